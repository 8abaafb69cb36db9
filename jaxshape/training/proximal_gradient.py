"""ISTA and FISTA, with backtracking and adaptive restarts."""

import functools
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike

from jaxshape.kernels.flows.rough_prox import Accuracy
from jaxshape.kernels.xla.loops import pick
from jaxshape.proximal.methods.table import choose
from jaxshape.proximal.problem import Bounds
from jaxshape.proximal.prox_series import prox_series
from jaxshape.set_functions.base import SetFunction
from jaxshape.support import checks
from jaxshape.support.arrays import Numbers
from jaxshape.support.status import Status, first_status
from jaxshape.support.stopping import MAX_STEPS, checked_tol
from jaxshape.training import constants
from jaxshape.training.objective import (
    Fit,
    Objective,
    checked_group_objective,
    checked_objective,
    checked_step,
    has_bad_gradient,
)


class Plan(NamedTuple):
    """The static choices of a run."""

    accelerated: bool = True
    method: str = "auto"
    recorded_steps: int = 0


class StepControl(NamedTuple):
    """How long the steps are, and when they end."""

    tol: Numbers
    max_steps: Array
    step_size: Numbers | None = None


def _proximal_method(accelerated: bool, name: str, summary: str) -> Callable[..., Fit]:
    def solver(
        loss: Callable[..., Array],
        F: SetFunction,
        w0: ArrayLike,
        lam: ArrayLike,
        *,
        l1: ArrayLike = 0.0,
        bounds: Bounds | None = None,
        tol: ArrayLike | None = None,
        max_steps: int = MAX_STEPS,
        args: tuple = (),
        step_size: ArrayLike | None = None,
        method: str = "auto",
        record: bool = False,
        channel_axis: int | None = None,
    ) -> Fit:
        """Minimise loss(w, *args) + lam·f(w) + Σ l1ᵢ|wᵢ| by {summary}.

        `fista` has momentum, and so takes fewer steps than `ista`. Each runs under `jit` and
        `vmap`, and has no derivative. For a linear model, see `regress`.

        Args:
            loss: A smooth, convex function from w and `args` to a scalar.
            F: The set function, whose penalty is f.
            w0: The start, of F's shape, and with one more axis if there are channels.
            lam: The strength of the penalty.
            l1: The strength of a lasso penalty: a scalar, or an array of F's shape.
            bounds: A pair (low, high) of scalars that w must lie between. Either may be None.
            tol: It stops when the proximal gradient is at most this times the loss's gradient, or
                when rounding ends all progress. The default is 1e-8, or 1e-6 in float32.
            max_steps: The limit on steps.
            args: Further arguments of `loss`. New values do not compile again.
            step_size: A fixed step. By default, steps are found by backtracking.
            method: The solver of the prox, as in `prox`.
            record: Keep the objective after each step, as `history`.
            channel_axis: The axis of w that holds channels. The penalty is then that of
                `group_prox`, so they share their blocks. F must be an undirected cut, and `l1`,
                `bounds` and `method` must keep their defaults.

        Returns:
            A `Fit`.

        Example:
            >>> import numpy as np, jaxshape as js
            >>> loss = lambda w: ((w - np.array([0, 4])) ** 2).sum() / 2
            >>> fit = js.{name}(loss, js.chain(2), [0, 0], 1.0)
            >>> [round(value, 3) for value in fit.w.tolist()]
            [1.0, 3.0]
        """
        if channel_axis is None:
            objective, start = checked_objective(loss, args, F, w0, lam, l1, bounds)
        else:
            _refuse_with_channels(l1, bounds, method)
            objective, start = checked_group_objective(loss, args, F, w0, lam, channel_axis)
        steps = checks.step_limit(max_steps)
        tol = checked_tol(tol, start.dtype)
        step = checked_step(step_size, start.dtype)
        choose(F, False, method)  # Refuses an unknown name.
        plan = Plan(accelerated, method, steps if record else 0)
        fit = descend(objective, start, StepControl(tol, jnp.int32(steps), step), plan)
        if channel_axis is None:
            return fit._replace(w=fit.w.reshape(F.shape))
        return fit._replace(w=jnp.moveaxis(fit.w.reshape(*F.shape, -1), -1, channel_axis))

    solver.__name__ = solver.__qualname__ = name
    solver.__doc__ = (solver.__doc__ or "").format(summary=summary, name=name)
    return solver


def _refuse_with_channels(l1: ArrayLike, bounds: Bounds | None, method: str) -> None:
    has_l1 = not checks.is_concrete(l1) or np.any(l1)
    if has_l1 or bounds is not None:
        raise ValueError(
            f"{'l1' if has_l1 else 'bounds'} cannot be combined with channel_axis, since the prox "
            "of vectors has no such term. Put a smooth form of it in the loss, or penalise each "
            "channel on its own with tile(F, channels, axis)."
        )
    if method != "auto":
        raise ValueError(
            f"method={method!r} cannot be combined with channel_axis, since the prox of vectors "
            'has one solver. Leave it at "auto".'
        )


ista = _proximal_method(False, "ista", "proximal gradient steps")
fista = _proximal_method(True, "fista", "accelerated proximal steps")


class _Point(NamedTuple):
    w: Array
    loss: Array
    gradient: Array


class _Trial(NamedTuple):
    point: _Point
    step: Array
    shorter: Array  # the step to try next, or 0 if this one is accepted
    attempts: Array
    status: Array
    prox_state: object


class _State(NamedTuple):
    point: _Point
    extrapolated: Array  # where the next gradient is taken
    momentum: Array
    step: Array
    growth: Array
    least_residual: Array
    last_progress: Array  # w when it last made progress
    idle: Array  # the number of steps since then
    steps: Array
    status: Array
    slack: Array  # of the next prox, for a step of unit length
    last_improvement: Array  # the step at which the residual last fell
    prox_state: object
    history: Array


@functools.partial(jax.jit, static_argnames="plan")
def descend(objective: Objective, start: Array, control: StepControl, plan: Plan) -> Fit:
    """The solver on flat arrays.

    Steps of rounding size can mean the optimum, or a valley too flat for the precision to see.
    A second run from another start tells them apart.
    """
    inputs = objective, start, control
    objective, start, control = checks.without_derivative("fista or ista", inputs)
    noise = np.random.default_rng(0).uniform(-1, 1, start.size).astype(start.dtype)
    perturbation = 1 + constants.RESTART_PERTURBATION * noise

    def run(carry: tuple[Array, Array], _: None) -> tuple[tuple[Array, Array], tuple[Fit, Array]]:
        w, max_steps = carry
        fit, is_doubtful = _run(objective, w, control._replace(max_steps=max_steps), plan)
        next_max_steps = jnp.where(is_doubtful, max_steps, 0)
        return (fit.w * perturbation, next_max_steps), (fit, is_doubtful)

    # A scan compiles the solver once for both runs.
    fits, is_doubtful = lax.scan(run, (start, control.max_steps), length=2)[1]
    fit = jax.tree.map(lambda both: both[0], fits)
    is_confirmed = _agree(objective, fits.w, fit.w * perturbation, control.tol)
    has_stalled = is_doubtful[0] & ~is_confirmed
    return fit._replace(status=jnp.where(has_stalled, Status.STALLED, fit.status))


def _agree(objective: Objective, answers: Array, second_start: Array, tol: Numbers) -> Array:
    """Whether two answers are one point or, as minimisers need not be unique, equally good."""
    share = jnp.maximum(constants.RESTART_TOLERANCE, 100 * tol)
    points = jnp.concatenate([answers, objective.penalty.clipped(second_start)[None]])
    losses, penalties = lax.map(lambda w: (objective.loss(w), objective.penalty.value(w)), points)
    rounding = 8 * jnp.finfo(answers.dtype).eps * abs(losses[0])
    # Near a minimum, the loss changes with the square of the distance.
    loss_tolerance = share**2 * abs(losses[2] - losses[0]) + rounding
    has_same_loss = abs(losses[1] - losses[0]) <= loss_tolerance
    has_same_penalty = abs(penalties[1] - penalties[0]) <= share / 10 * abs(penalties[0])
    distance = jnp.abs(answers[1] - answers[0]).max()
    is_same_point = distance <= share * jnp.abs(answers[0]).max()
    return (has_same_loss & has_same_penalty) | is_same_point


def _run(objective: Objective, start: Array, control: StepControl, plan: Plan) -> tuple[Fit, Array]:
    """One run, and whether its convergence is in doubt."""
    eps = jnp.finfo(start.dtype).eps
    relative_rounding = constants.ROUNDING_MULTIPLE * eps
    series = prox_series(objective.penalty, plan.method)

    def evaluate(w: Array) -> _Point:
        return _Point(w, *objective.evaluate(w))

    def try_step(base: _Point, slack: Array, residual: Array, last: _Trial) -> _Trial:
        step = last.shorter
        accuracy = Accuracy(change=step * slack, error=step * residual)
        solved = series.prox(base.w - step * base.gradient, step, last.prox_state, accuracy)
        point = evaluate(solved.w)
        move = point.w - base.w
        distance = _norm(move)
        # Curvature is measured on gradients, since near the optimum losses differ by rounding.
        gradient_change = jnp.sum((point.gradient - base.gradient) * (move / distance))
        curvature = step * gradient_change / distance
        # How far the loss lies above a quadratic bound, which holds if the step is short enough.
        excess = point.loss - base.loss - jnp.sum(base.gradient * move) - distance**2 / step
        loss_rounding = eps**0.5 * (abs(base.loss) + abs(first.loss))
        is_short = (curvature <= 1) & (excess <= loss_rounding)
        is_short |= distance <= relative_rounding * _norm(point.w)
        is_accepted = (is_short & jnp.isfinite(point.loss)) | (control.step_size is not None)
        shorter = step * _backtrack_factor(curvature)
        shorter = jnp.where(is_accepted & (solved.status == 0), 0, shorter)
        return _Trial(point, step, shorter, last.attempts + 1, solved.status, solved.state)

    def iterate(state: _State) -> _State:
        base = evaluate(state.extrapolated) if plan.accelerated else state.point
        # Momentum can carry the iterate out of the loss's domain.
        is_outside_domain = ~jnp.isfinite(base.loss + base.gradient.sum())
        base = pick(is_outside_domain, state.point, base)
        allowed = constants.MAX_BACKTRACKS if control.step_size is None else 1
        # The last step gives the answer, so it is exact.
        slack = jnp.where(state.steps + 1 < control.max_steps, state.slack, 0)

        def needs_try(last: _Trial) -> Array:
            can_retry = (last.attempts < allowed) & (last.status != Status.MAX_STEPS)
            return (last.attempts == 0) | ((last.shorter > 0) & can_retry)

        untried = _Trial(base, state.step, state.step, jnp.int32(0), jnp.int32(0), state.prox_state)
        attempt = functools.partial(try_step, base, slack, state.least_residual)
        trial = lax.while_loop(needs_try, attempt, untried)
        point = trial.point
        moved = _norm(trial.point.w - base.w)
        residual = moved / trial.step
        has_improved = residual < constants.IMPROVEMENT_RATIO * state.least_residual
        # Momentum can add steps of rounding size up to real progress.
        has_drifted = _norm(point.w - state.last_progress) > eps ** (2 / 3) * _norm(point.w)
        idle = jnp.where(has_improved | has_drifted, 0, state.idle + 1)
        is_rounding = moved <= relative_rounding * (_norm(point.w) + eps * _norm(start))
        patience = constants.PATIENCE + state.steps // constants.STEPS_PER_EXTRA_PATIENCE
        is_rounding &= idle > patience
        is_solved = (residual <= control.tol * _norm(base.gradient)) | is_rounding
        # Backtracking stops just short of overflow, so getting near it counts too.
        largest = abs(point.loss) + _norm(point.gradient) + _norm(point.w)
        is_finite = largest < eps * jnp.finfo(start.dtype).max
        status = first_status(
            (has_bad_gradient(point.loss, point.gradient), Status.BAD_GRADIENT),
            (~is_finite | (trial.status == Status.INVALID_INPUT), Status.DIVERGED),
            (trial.status != 0, jnp.maximum(trial.status, Status.STALLED)),
            (trial.shorter > 0, Status.STALLED),
            (is_solved, Status.CONVERGED),
            (True, Status.MAX_STEPS),
        )
        # Restart when the momentum points uphill (O'Donoghue and Candès).
        advance = point.w - state.point.w
        is_uphill = is_outside_domain | (jnp.sum((base.w - point.w) * advance) > 0)
        last_momentum = jnp.where(is_uphill, 1, state.momentum)
        momentum = (1 + jnp.sqrt(1 + 4 * last_momentum**2)) / 2
        growth = jnp.where(trial.attempts > 1, constants.GROWTH, state.growth)
        is_measured = (moved > relative_rounding * _norm(point.w)) & (control.step_size is None)
        history = state.history
        if plan.recorded_steps:
            history = history.at[state.steps].set(point.loss + objective.penalty.value(point.w))
        last_improvement = jnp.where(has_improved, state.steps, state.last_improvement)
        # Inexact proxes may be the cause of slow progress.
        has_slowed = state.steps > 2 * last_improvement + constants.INEXACT_PATIENCE
        next_state = _State(
            point=point,
            extrapolated=point.w + (last_momentum - 1) / momentum * advance,
            momentum=momentum,
            step=trial.step * jnp.where(is_measured, growth, 1),
            growth=growth,
            least_residual=jnp.where(has_improved, residual, state.least_residual),
            last_progress=jnp.where(idle == 0, point.w, state.last_progress),
            idle=idle,
            steps=state.steps + 1,
            status=status,
            slack=jnp.where(has_slowed, 0, constants.PROX_SLACK * residual),
            last_improvement=last_improvement,
            prox_state=trial.prox_state,
            history=history,
        )
        # Only an exact step may end the run. An inexact one that would is taken again.
        must_repeat = series.was_rough(trial.prox_state) & (status != Status.MAX_STEPS)
        again = state._replace(slack=jnp.zeros_like(slack), prox_state=trial.prox_state)
        return pick(must_repeat, again, next_state)

    first = evaluate(objective.penalty.clipped(start))
    one = jnp.ones((), start.dtype)
    zero = jnp.int32(0)
    is_valid = series.is_valid(start)
    step = _first_step(objective, first) if control.step_size is None else control.step_size
    # A start that fits the data has no gradient, and only the penalty moves it.
    first_residual = jnp.fmax(_norm(first.gradient), _norm(objective.penalty.slope(first.w)))
    state = _State(
        point=first,
        extrapolated=first.w,
        momentum=one,
        step=jnp.asarray(step),
        growth=constants.FIRST_GROWTH * one,
        least_residual=jnp.inf * one,
        last_progress=first.w,
        idle=zero,
        steps=zero,
        status=first_status(
            (~is_valid, Status.INVALID_INPUT),
            (has_bad_gradient(first.loss, first.gradient), Status.BAD_GRADIENT),
            (True, Status.MAX_STEPS),
        ),
        slack=constants.PROX_SLACK * first_residual,
        last_improvement=zero,
        prox_state=series.init(start),
        history=jnp.full(plan.recorded_steps, jnp.nan, start.dtype),
    )
    state = lax.while_loop(
        lambda state: (state.status == Status.MAX_STEPS) & (state.steps < control.max_steps),
        iterate,
        state,
    )
    w = jnp.where(is_valid, state.point.w, jnp.nan)
    history = state.history if plan.recorded_steps else None
    fit = Fit(w, state.point.loss + objective.penalty.value(w), state.steps, state.status, history)
    hidden_gradient = eps * _norm(w) / state.step
    is_doubtful = hidden_gradient > constants.MAX_HIDDEN_GRADIENT * _norm(state.point.gradient)
    return fit, fit.converged & is_doubtful


def _backtrack_factor(curvature: Array) -> Array:
    """What a rejected step is multiplied by. `curvature` is the loss's, times that step."""
    factor = constants.BACKTRACK_SAFETY / curvature
    factor = jnp.clip(factor, constants.MIN_BACKTRACK_FACTOR, constants.MAX_BACKTRACK_FACTOR)
    return jnp.where(curvature > 0, factor, constants.DEFAULT_BACKTRACK_FACTOR)


def _first_step(objective: Objective, point: _Point) -> Array:
    """Long enough to move w by its own size, so that rounding cannot swallow it."""
    slope = _norm(point.gradient)
    slope = jnp.where(slope > 0, slope, _norm(objective.penalty.slope(point.w)))
    return jnp.maximum(_norm(point.w), 1) / jnp.where(slope > 0, slope, 1)


def _norm(vector: Array) -> Array:
    """The Euclidean norm, without overflow or underflow in the squares."""
    largest = jnp.max(jnp.abs(vector))
    return largest * jnp.linalg.norm(vector / jnp.where(largest > 0, largest, 1))
