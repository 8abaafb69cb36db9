"""The Fujishige–Wolfe algorithm: minimise Σ (½ mᵢwᵢ² − bᵢwᵢ) + lam·f(w), given f's greedy.

The dual projects b / lam on the base polyhedron. Each round takes the greedy vertex of an
order, and by isotonic regression the best primal point with that order, which has exact ties.
The level sets of that point split the polyhedron into a product, and each factor has its own
corral, since a single one is slow. A level set changes only when the primal improves,
and it is proved right when its corral reaches the dual point that it implies.

A step has three rounds. The first takes Wolfe's order, that of the dual residual, on which
convergence rests. The others take orders near the corral's own: see `nearby_orders`.

Wolfe, "Finding the nearest point in a polytope", 1976.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxshape.kernels.polytopes.corral import Corrals, advance
from jaxshape.kernels.polytopes.dependence import rounding
from jaxshape.kernels.polytopes.nearby_orders import even_draw, nearby_scores
from jaxshape.kernels.segments.isotonic import isotonic
from jaxshape.kernels.sequences.runs import fill_runs, number_runs, run_starts
from jaxshape.kernels.sequences.sort import descending_order, inverse, unsort
from jaxshape.kernels.sequences.sums import block_totals, or_ones
from jaxshape.support import checks
from jaxshape.support.status import Limits, Status, first_status

# The corrals hold four matrices of p² numbers.
MAX_SIZE = 4096
# Greedy vertices in a step: Wolfe's, one near the corral's mean, and one near one of its points.
ROUNDS = 3
# Rounds without progress, after which what is left of the gap is put down to rounding.
PATIENCE = 30 * ROUNDS
# The longest cycle of partitions that Brent's test can find.
LONGEST_CYCLE = 256

Marginals = Callable[[Array], Array]


class Projection(NamedTuple):
    w: Array
    scaled_dual: Array
    rounding: Array  # how far an entry of w may be off
    steps: Array
    status: Array
    state: Corrals  # starts the next solve


class _Progress(NamedTuple):
    """The gap when it last fell by some factor, and the rounds since then."""

    gap: Array
    idle: Array

    def updated(self, gap: Array, factor: float, is_reset: Array) -> "_Progress":
        has_fallen = is_reset | (gap < factor * self.gap)
        return _Progress(
            jnp.where(has_fallen, gap, self.gap), jnp.where(has_fallen, 0, self.idle + 1)
        )


class _CycleTest(NamedTuple):
    """Brent's test for a cycle of partitions, which exact arithmetic never has.

    A cycle shows that F rounds more than was assumed, as a determinant does.
    """

    level_sets: Array
    moves: Array
    window: Array
    rounding_factor: Array  # the factor on the assumed rounding

    def updated(self, level_sets: Array, has_moved: Array) -> "_CycleTest":
        is_back = has_moved & jnp.all(level_sets == self.level_sets)
        moves = self.moves + has_moved.astype(jnp.int32)
        is_due = moves >= self.window
        return _CycleTest(
            jnp.where(is_due, level_sets, self.level_sets),
            jnp.where(is_due, 0, moves),
            jnp.where(is_due, jnp.minimum(2 * self.window, LONGEST_CYCLE), self.window),
            jnp.where(is_back, 2 * self.rounding_factor, self.rounding_factor),
        )


class _State(NamedTuple):
    corrals: Corrals
    order: Array
    levels: Array  # by rank
    slack: Array  # the rounding in each level
    any_progress: _Progress
    fast_progress: _Progress
    cycle_test: _CycleTest
    rounds: Array
    status: Array


def cold_start(size: int, dtype: jnp.dtype) -> Corrals:
    remedy = "Use a family with a dedicated solver."
    checks.require_size("The size p of the minimum-norm-point solver", size, MAX_SIZE, remedy)
    return Corrals.empty(size, dtype)


def warm_start(marginals: Marginals, w: Array, dual: Array, sample_weight: Array | None) -> Corrals:
    """A start from an earlier solution. Its dual is used only if it is tight on w's level sets."""
    order = descending_order(w)
    is_start = run_starts(w[order])
    vertex = marginals(order)
    slack = jnp.roll(jnp.cumsum((vertex - dual)[order]), 1)
    is_tight = jnp.all(~is_start | (jnp.abs(slack) <= rounding(vertex)))
    root_weight = 1 if sample_weight is None else jnp.sqrt(sample_weight)
    point = jnp.where(is_tight, dual, vertex) / root_weight
    # The dual comes with no order of its own, and that of its values is the best guess.
    order = descending_order(dual, unsort(number_runs(is_start), order))
    empty = cold_start(w.size, w.dtype)
    zero = jnp.zeros_like(point)
    return advance(empty, order, inverse(order), is_start, point, point, zero, zero[0])[0]


def min_norm_point(
    marginals: Marginals,
    weighted_z: Array,
    sample_weight: Array | None,
    lam: Array,
    limits: Limits,
    corrals: Corrals | None,
    parts: Array | None = None,
) -> Projection:
    """Solve from an earlier solve's state, or None. Sample weights are positive, or None.

    `marginals(order)` is the greedy vertex of an order. With `parts`, each part is solved alone,
    with the lower-numbered ones contracted.
    """
    corrals = cold_start(weighted_z.size, weighted_z.dtype) if corrals is None else corrals
    eps = jnp.finfo(weighted_z.dtype).eps
    zero = jnp.zeros((), weighted_z.dtype)
    dense_weight = or_ones(sample_weight, weighted_z)
    root_weight = jnp.sqrt(dense_weight)
    mean = weighted_z.sum() / dense_weight.sum()
    deviations = (weighted_z - mean * dense_weight) / root_weight
    # Removing the mean saves precision under an offset, and would lose it beside an outlier.
    mean = jnp.where(abs(mean) > jnp.max(jnp.abs(deviations / root_weight)), mean, 0)
    centred = weighted_z - mean * dense_weight
    # A lam far below rounding would overflow the target, and raising it moves nothing.
    least_lam = eps**2 * jnp.max(jnp.abs(centred)) / extent(marginals, weighted_z.size)
    unit = jnp.maximum(lam, least_lam)
    unit = jnp.where(unit > 0, unit, 1)
    # In these units the target is projected on the polyhedron itself, whatever lam is.
    target = centred / root_weight / unit

    allowed_gap = limits.tol * jnp.sum((deviations / unit) ** 2) / 2

    def run_round(state: _State) -> _State:
        corrals = state.corrals
        was_start = corrals.stops > 0
        x = target - corrals.position
        level_sets = unsort(number_runs(was_start), corrals.members)
        if parts is not None:
            level_sets = jnp.where(was_start[0], level_sets, parts)
        turn = state.rounds % ROUNDS
        residual = x / root_weight - unsort(state.levels, state.order)
        nearby = nearby_scores(corrals, residual, level_sets, around_mean=turn == 1)
        order = descending_order(jnp.where(turn == 0, x / root_weight, nearby), level_sets)
        vertex = marginals(order) / root_weight
        ranked_weight = None if sample_weight is None else sample_weight[order]
        ranked_parts = None if parts is None else parts[order]
        levels = isotonic(
            ((target - vertex) * root_weight)[order], ranked_weight, None, ranked_parts
        )

        error = 4 * eps * (jnp.abs(target) + jnp.abs(vertex) + jnp.abs(corrals.position))
        error *= state.cycle_test.rounding_factor
        pools = number_runs(run_starts(levels))
        pooled_error = block_totals((error * root_weight)[order], pools)
        slack = pooled_error / block_totals(dense_weight[order], pools)
        # A new split must exceed rounding, or it could come and go for ever.
        least_drop = jnp.where(was_start, 0, slack + jnp.roll(slack, 1))
        is_start = jnp.diff(levels, prepend=jnp.inf) < -least_drop
        if ranked_parts is not None:
            is_start |= run_starts(ranked_parts)
        goal = target - unsort(levels, order) * root_weight
        # If F is submodular, the position s has s(A) ≤ F(A) on every prefix A of the order.
        excess = jnp.max(jnp.cumsum(((corrals.position - vertex) * root_weight)[order]))
        is_not_submodular = was_start[0] & (excess > jnp.sum(error * root_weight) / eps**0.5)

        ranks = inverse(order)
        quantile = even_draw(state.rounds // ROUNDS, x.dtype)
        corrals, missing = advance(corrals, order, ranks, is_start, vertex, goal, error, quantile)
        gap = jnp.sum((goal - corrals.position) ** 2) / 2
        has_moved = jnp.any(is_start != was_start)
        cycle_test = state.cycle_test.updated(unsort(number_runs(is_start), order), has_moved)
        any_progress = state.any_progress.updated(gap, 1, has_moved)
        fast_progress = state.fast_progress.updated(gap, 0.25, has_moved)
        # Once the gap is below the rounding of the objective, it is worth only quick gains.
        is_enough = (gap <= jnp.sum(error**2) / (32 * eps)) & (fast_progress.idle > PATIENCE)
        is_solved = (missing == 0) | is_enough | (gap < allowed_gap)
        status = first_status(
            (~jnp.isfinite(gap), Status.DIVERGED),
            (is_not_submodular, Status.NOT_SUBMODULAR),
            (cycle_test.rounding_factor > eps ** (-1 / 3), Status.STALLED),
            (is_solved, Status.CONVERGED),
            (any_progress.idle > 2 * PATIENCE, Status.STALLED),
            (True, Status.MAX_STEPS),
        )
        progress = any_progress, fast_progress, cycle_test
        return _State(corrals, order, levels, slack, *progress, state.rounds + 1, status)

    def goes_on(state: _State) -> Array:
        has_steps_left = state.rounds // ROUNDS < jnp.maximum(limits.max_steps, 1)
        return (state.status == Status.MAX_STEPS) & has_steps_left

    no_progress = _Progress(zero + jnp.inf, jnp.int32(0))
    start = _State(
        corrals=corrals,
        order=corrals.members,
        levels=target,
        slack=target,
        any_progress=no_progress,
        fast_progress=no_progress,
        cycle_test=_CycleTest(
            corrals.members - weighted_z.size, jnp.int32(0), jnp.int32(1), zero + 1
        ),
        rounds=jnp.int32(0),
        status=jnp.int32(Status.MAX_STEPS),
    )
    end = lax.while_loop(goes_on, run_round, start)
    levels = fill_runs(end.levels, end.levels + end.slack / (2 * eps))
    w = unit * unsort(levels, end.order) + mean
    scaled_dual = lam * root_weight * end.corrals.position
    slack = unit * unsort(end.slack, end.order)
    steps = (end.rounds + ROUNDS - 1) // ROUNDS
    return Projection(w, scaled_dual, slack, steps, end.status, end.corrals)


def extent(marginals: Marginals, size: int) -> Array:
    """The size of a typical entry of the polyhedron's vertices, never zero."""
    largest = jnp.max(jnp.abs(marginals(jnp.arange(size, dtype=jnp.int32))))
    return jnp.where(largest > 0, largest, 1)
