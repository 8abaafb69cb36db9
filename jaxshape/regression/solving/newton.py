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

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxshape.kernels.sequences.sums import or_ones
from jaxshape.kernels.xla.batching import one_at_a_time
from jaxshape.kernels.xla.loops import pick
from jaxshape.kernels.xla.sharding import with_auto_axes
from jaxshape.regression.solving.certificate import Step, certify
from jaxshape.regression.solving.data_term import Expansion
from jaxshape.regression.solving.newton_round import Round, Trial, prox_method
from jaxshape.regression.solving.problem import RegressionProblem, Separation, Solution, Start
from jaxshape.set_functions.protocols import lift
from jaxshape.support import checks
from jaxshape.support.arrays import on_device
from jaxshape.support.status import Status, first_status

# Step sizes are multiples of one over the trace of the Hessian, which any gradient step could take.
FIRST_STEP_SIZE = 10.0
# The longest is eps to this power, which leaves a quarter of w's digits above the step's rounding.
LONGEST_STEP_POWER = -0.75
# The trace counts as at least this share of its first value. Otherwise a fit that has no minimum
# would run off until its gradient is zero.
LEAST_CURVATURE = 1e-3
# A round that took at most so many Newton steps raises the step size by this factor.
GROWTH = ((3, 10.0), (6, 4.0), (12, 2.0))
# A step size that proved too long shrinks by this factor.
SHRINKAGE = 0.1
# A problem close by starts from this share of the last step size.
WARM_SHARE = 0.03
# A round that takes this many Newton steps ends, and its step size counts as too long.
MAX_STEPS_IN_ROUND = 30
# A step's own rounding grows with its size. From this share of the residual, it may be too long.
ROUNDING_SHARE = 0.1
# It is too long if, besides, the move of w explains less than this share of the residual.
DRIFT_SHARE = 0.3
# A residual below this share of the least so far is progress, which rounding alone seldom fakes.
PROGRESS = 0.7
# After this many rounds without progress, the fit ends as STALLED.
PATIENCE = 15


class Iterate(NamedTuple):
    w: Array
    local: Expansion
    objective: Array

    @staticmethod
    def at(problem: RegressionProblem, w: Array) -> "Iterate":
        local = problem.data.expand(w)
        return Iterate(w, local, local.loss + problem.penalty.value(w))

    def first_status(
        self, problem: RegressionProblem, separation: Separation, trace: Array
    ) -> Array:
        """MAX_STEPS if a solver can start here."""
        data = problem.data
        one = jnp.ones_like(trace)
        is_valid = problem.penalty.prox_problem(self.w, one, problem.metric).is_valid()
        is_valid &= jnp.isfinite(self.local.loss + trace + self.local.gradient.sum())
        is_valid &= checks.are_nonnegative(data.weights)
        is_valid &= jnp.all(data.loss.is_legal(data.y) | (data.weights[None] == 0))
        return first_status(
            (~is_valid, Status.INVALID_INPUT),
            (separation.is_found, Status.DIVERGED),
            (True, Status.MAX_STEPS),
        )

    def solution(
        self, separation: Separation, steps: Array, status: Array, start: Start
    ) -> Solution:
        local = self.local
        is_void = status == Status.INVALID_INPUT
        w = jnp.where(separation.is_found, separation.w, self.w)
        w = jnp.where(is_void, jnp.nan, w)
        intercept = jnp.where(separation.is_found, separation.intercept, local.intercept)
        intercept = jnp.where(is_void, jnp.nan, intercept)
        return Solution(w, intercept, steps, status, local.scores, local.gradient, start)


class _State(NamedTuple):
    best: Iterate
    trial: Trial
    step_size: Array
    least_residual: Array
    idle: Array  # the rounds since the last progress
    steps: Array
    status: Array


@jax.jit
@with_auto_axes
@one_at_a_time
def newton(problem: RegressionProblem, separation: Separation, start: Start) -> Solution:
    """The minimum or, if `separation` is found, its direction with the status DIVERGED."""
    data = problem.data
    penalty = problem.penalty
    metric = problem.metric
    eps = jnp.finfo(start.w.dtype).eps

    first = Iterate.at(problem, penalty.clipped(on_device(start.w)))
    curvatures = data.column_curvatures(first.local.root_curvatures)
    # The Hessian repeats one block for each task.
    trace = jnp.sum(curvatures / or_ones(metric, first.w)) / data.tasks
    first_trace = jnp.where(trace > 0, trace, 1)
    first_curvature = jnp.sum(first.local.root_curvatures**2)

    def play_round(state: _State) -> _State:
        last = state.best
        this = Round(problem, curvatures > 0, last.w, last.local, state.step_size)
        most_steps = jnp.minimum(MAX_STEPS_IN_ROUND, problem.max_steps - state.steps)
        trial, steps = this.solve(state.trial, most_steps)
        new = Iterate.at(problem, trial.lifted[: last.w.size])
        flattening = jnp.sum(new.local.root_curvatures**2) / first_curvature
        trace = first_trace * jnp.fmax(flattening, LEAST_CURVATURE)
        step = Step(last.w, state.step_size, new.w, trial.subgradient)
        found = certify(problem, step, new.local, trace, this.has_data)
        found = found._replace(status=jnp.where(trial.status == 0, found.status, Status.MAX_STEPS))
        fall = last.objective - new.objective
        is_accepted = (fall >= -found.objective_rounding) | (found.status == Status.CONVERGED)
        is_accepted &= jnp.isfinite(new.objective)

        growth = jnp.ones_like(trace)
        for most, factor in reversed(GROWTH):
            growth = jnp.where(steps <= most, factor, growth)
        step_rounding = eps * state.step_size * trace * found.slope
        is_rounded = step_rounding > ROUNDING_SHARE * found.residual
        is_rounded &= found.drift < DRIFT_SHARE * found.residual
        is_rounded &= found.residual > found.rounding
        is_too_long = ~is_accepted | is_rounded | (steps >= MAX_STEPS_IN_ROUND)
        step_size = state.step_size * jnp.where(is_too_long, SHRINKAGE, growth)
        has_gained = is_accepted & (found.residual < PROGRESS * state.least_residual)
        has_fallen = fall > jnp.maximum(found.objective_rounding, eps**0.5 * abs(new.objective))
        idle = jnp.where(has_gained | has_fallen, 0, state.idle + 1)
        return _State(
            best=pick(is_accepted, new, last),
            # Measured from the new w, the dual point that this round reached is its error.
            trial=trial._replace(v=jnp.where(is_accepted, trial.error, 0)),
            step_size=jnp.minimum(step_size, eps**LONGEST_STEP_POWER / trace),
            least_residual=jnp.where(has_gained, found.residual, state.least_residual),
            idle=idle,
            steps=state.steps + steps,
            status=first_status(
                (is_accepted & (found.status != Status.MAX_STEPS), found.status),
                (trial.status == Status.NOT_SUBMODULAR, trial.status),
                (idle > PATIENCE, Status.STALLED),
                (True, Status.MAX_STEPS),
            ),
        )

    def goes_on(state: _State) -> Array:
        return (state.status == Status.MAX_STEPS) & (state.steps < problem.max_steps)

    # Scaled down with lam, the dual of the last fit stays feasible, and keeps its blocks.
    has_lam_fallen = (penalty.lam < start.lam) & (start.lam < jnp.inf)
    ratio = jnp.where(has_lam_fallen, penalty.lam / start.lam, 1)
    scales = first.local.root_curvatures
    dual = jnp.where(scales > eps, (ratio - 1) * first.local.slopes / scales, 0)
    zero = jnp.int32(0)
    first_trial = Trial(
        v=dual,
        error=dual,
        lifted=lift(penalty.F, first.w),
        subgradient=0 * first.w,
        status=zero,
        prox_state=prox_method(problem).init(penalty.F, first.w.dtype),
    )
    state = _State(
        best=first,
        trial=first_trial,
        step_size=jnp.maximum(start.step_size, FIRST_STEP_SIZE / first_trace),
        least_residual=trace + jnp.inf,
        idle=zero,
        steps=zero,
        status=first.first_status(problem, separation, trace),
    )
    state = lax.while_loop(goes_on, play_round, state)
    following = Start(state.best.w, state.step_size * WARM_SHARE, penalty.lam)
    return state.best.solution(separation, state.steps, state.status, following)
