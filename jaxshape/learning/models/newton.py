"""A linear model with any penalty, by the semismooth Newton augmented Lagrangian method.

Each round minimises the loss's quadratic model, plus the penalty, plus ‖w − w₀‖² / 2σ. The dual of
that is smooth: its gradient takes one prox, and its Hessian only the blocks of that prox. As the
step size σ grows, the rounds converge faster than linearly. Every iterate is a prox, so it has
exact ties and comes with a subgradient of the penalty. Its sum with the loss's gradient is the
certificate of optimality.

Li, Sun and Toh, "On efficiently solving the subproblems of a level-set method for fused lasso
problems", 2018.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxshape.kernels.sequences.sums import or_ones
from jaxshape.kernels.xla.batching import one_at_a_time
from jaxshape.kernels.xla.loops import pick
from jaxshape.kernels.xla.precision import dot
from jaxshape.learning.models.datafit import DataTerm, Expansion
from jaxshape.learning.models.newton_round import Round, Trial, prox_method
from jaxshape.learning.penalty import Penalty
from jaxshape.set_functions.protocols import lift
from jaxshape.status import Status, first_status

# Step sizes are multiples of one over the trace of the Hessian, which any gradient step could take.
FIRST_STEP_SIZE = 10.0
# A round that took at most so many Newton steps raises the step size by this factor.
GROWTH = ((3, 10.0), (6, 4.0), (12, 2.0))
SHRINKAGE = 0.1
# A problem close by starts from this share of the last step size.
WARM_SHARE = 0.03
MAX_STEPS_IN_ROUND = 30
# Rounds without progress, after which rounding has the last word.
PATIENCE = 15
# A drift of this share of the rounding moves w by a few of its last bits, at the longest step.
SETTLED = 3e-5


class Settings(NamedTuple):
    tol: Array
    max_steps: Array
    metric: Array | None  # positive weights of the columns, in which the prox is taken
    width: Array  # the columns from here on are padding


class Start(NamedTuple):
    w: Array
    # Those of the fit that gave w, or 0 for a cold start.
    step_size: Array
    lam: Array


class Solution(NamedTuple):
    w: Array
    intercept: Array
    steps: Array
    status: Array
    scores: Array
    gradient: Array
    next_start: Start  # for a problem close by


class _State(NamedTuple):
    w: Array
    local: Expansion
    objective: Array
    trial: Trial
    step_size: Array
    least_residual: Array
    idle: Array
    steps: Array
    status: Array


class _Verdict(NamedTuple):
    """How near to optimal the w of a round is."""

    residual: Array  # the length of a subgradient of the objective
    status: Array  # MAX_STEPS while more rounds are needed
    is_blurred: Array  # whether rounding in a long step makes up most of the residual
    slack: Array  # the rounding in the objective


@one_at_a_time
def newton(data: DataTerm, penalty: Penalty, settings: Settings, start: Start) -> Solution:
    w, eps = penalty.clipped(start.w), jnp.finfo(start.w.dtype).eps
    local = data.expand(w)
    trace = jnp.sum(data.column_curvatures(local.roots) / or_ones(settings.metric, w))
    if data.tasks > 1:  # The Hessian repeats one block for each task.
        trace /= data.tasks
    first_trace, first_curvature = jnp.where(trace > 0, trace, 1), dot(local.roots, local.roots)

    def play_round(state: _State) -> _State:
        posed = Round(data, penalty, *settings[2:], state.w, state.local, state.step_size)  # type: ignore[call-arg]
        most_steps = jnp.minimum(MAX_STEPS_IN_ROUND, settings.max_steps - state.steps)
        trial, steps = posed.solve(state.trial, most_steps)
        w = trial.lifted[: state.w.size]
        local = data.expand(w)
        objective = local.loss + penalty.value(w)
        # The floor keeps a fit that has no minimum from running off until its gradient is zero.
        trace = first_trace * jnp.fmax(dot(local.roots, local.roots) / first_curvature, 1e-3)
        residual, status, is_blurred, slack = _judge(posed, trial, local, trace, settings.tol)
        fall = state.objective - objective
        is_accepted = ((fall >= -slack) | (status == Status.CONVERGED)) & jnp.isfinite(objective)

        growth = jnp.ones_like(trace)
        for most, factor in reversed(GROWTH):
            growth = jnp.where(steps <= most, factor, growth)
        is_too_long = ~is_accepted | is_blurred | (steps >= MAX_STEPS_IN_ROUND)
        step_size = state.step_size * jnp.where(is_too_long, SHRINKAGE, growth)
        has_gained = is_accepted & (residual < 0.7 * state.least_residual)
        has_fallen = fall > jnp.maximum(slack, eps**0.5 * jnp.abs(objective))
        idle = jnp.where(has_gained | has_fallen, 0, state.idle + 1)
        status = first_status(
            (is_accepted & (status != Status.MAX_STEPS), status),
            (trial.status == Status.NOT_SUBMODULAR, trial.status),
            (idle > PATIENCE, Status.STALLED),
            (True, Status.MAX_STEPS),
        )
        return _State(
            *pick(is_accepted, (w, local, objective), state[:3]),
            # Measured from the new w, the dual point that this round reached is its error.
            trial=trial._replace(v=jnp.where(is_accepted, trial.error, 0)),
            step_size=jnp.minimum(step_size, eps**-0.75 / trace),
            least_residual=jnp.where(has_gained, residual, state.least_residual),
            idle=idle,
            steps=state.steps + steps,
            status=status,
        )

    def goes_on(state: _State) -> Array:
        return (state.status == Status.MAX_STEPS) & (state.steps < settings.max_steps)

    is_valid = penalty.prox_problem(w, jnp.ones_like(trace), settings.metric).is_valid()
    is_valid &= jnp.isfinite(local.loss + trace + local.gradient.sum())
    # Scaled down with lam, the dual of the last fit stays feasible, and keeps its blocks.
    ratio = jnp.where((penalty.lam < start.lam) & (start.lam < jnp.inf), penalty.lam / start.lam, 1)
    dual = jnp.where(local.roots > eps, (ratio - 1) * local.slopes / local.roots, 0)
    zero, prox_state = jnp.int32(0), prox_method(penalty, settings.metric).init(penalty.F, w.dtype)
    first = _State(
        w=w,
        local=local,
        objective=local.loss + penalty.value(w),
        trial=Trial(dual, dual, lift(penalty.F, w), 0 * w, zero, prox_state),
        step_size=jnp.maximum(start.step_size, FIRST_STEP_SIZE / first_trace),
        least_residual=trace + jnp.inf,
        idle=zero,
        steps=zero,
        status=first_status((~is_valid, Status.INVALID_INPUT), (True, Status.MAX_STEPS)),
    )
    end = lax.while_loop(goes_on, play_round, first)
    w, intercept = (jnp.where(is_valid, a, jnp.nan) for a in (end.w, end.local.intercept))
    next_start = Start(end.w, end.step_size * WARM_SHARE, penalty.lam)
    return Solution(
        w, intercept, end.steps, end.status, end.local.scores, end.local.gradient, next_start
    )


def _judge(posed: Round, trial: Trial, local: Expansion, trace: Array, tol: Array) -> _Verdict:
    data, penalty, metric, width, origin, _, step_size = posed
    w, metric, limits = (
        trial.lifted[: origin.size],
        or_ones(metric, origin),
        jnp.finfo(origin.dtype),
    )

    def norm(gradient: Array) -> Array:
        return jnp.sqrt(dot(gradient, gradient / metric))

    residual, slope = norm(local.gradient + trial.subgradient), norm(local.gradient)
    # The scores may be sums that cancel, and their rounding reaches the gradient.
    magnitude = jnp.sqrt(trace) * norm(metric * w) + jnp.linalg.norm(local.roots * local.scores)
    magnitude += jnp.sqrt(dot(data.shares, data.y**2 if data.loss == "squared" else data.y))
    rounding = 4 * limits.eps * jnp.sqrt(trace) * magnitude
    # That rounding lies along steep directions. The slope along flat ones shows as a drift of w.
    drift = norm(metric * (w - origin)) / step_size
    cancelled = jnp.sqrt(trace * data.y.size / (dot(local.roots, local.roots))) * jnp.linalg.norm(
        local.slopes
    )
    is_settled = drift <= tol * slope + 8 * limits.eps * (slope + cancelled) + SETTLED * rounding
    # With too few rows only the penalty decides w, so it must stand above the rounding.
    strength = norm(penalty.slope(jnp.arange(w.size, dtype=w.dtype) % 2 + 1))
    is_hidden = (jnp.sum(data.shares > 0, dtype=jnp.int32) < width) & (penalty.lam < jnp.inf)
    is_hidden &= (strength > 0) & (strength < rounding)
    status = first_status(
        (trial.status != 0, Status.MAX_STEPS),
        (residual <= tol * slope, Status.CONVERGED),
        (
            (residual <= rounding) & is_settled,
            jnp.where(is_hidden, Status.STALLED, Status.CONVERGED),
        ),
        (magnitude > limits.eps * limits.max**0.5, Status.DIVERGED),
        (True, Status.MAX_STEPS),
    )
    is_blurred = (limits.eps * step_size * trace * slope > 0.1 * residual) & (
        drift < 0.3 * residual
    )
    size = (
        jnp.abs(local.loss) + jnp.abs(penalty.value(w)) + magnitude * jnp.sqrt(jnp.abs(local.loss))
    )
    slack = 64 * limits.eps * (size + limits.eps * magnitude**2)
    return _Verdict(residual, status, is_blurred & (residual > rounding), slack)
