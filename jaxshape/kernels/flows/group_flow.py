"""Total variation with a vector at each node: minimise Σ loss(w − z) + Σ capacityₑ·‖wᵢ − wⱼ‖₂.

The dual is a flow of vectors, which takes the steps of `group_steps.py`. Nodes joined by edges that
are not full share their mean, and the duality gap is that of this tied answer.

Those steps need a squared loss with positive weights. At a missing reading, or an outlier under
Huber's loss, each round of steps uses a quadratic that touches the loss from above. The points at
which they touch have momentum too, since the objective is often nearly flat in such a reading.

Where the blocks are wide, the run leaps ahead by way of their graph (`group_blocks.py`).
On a chain, an interior-point method finds the flow first, and these steps only confirm it.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxshape.kernels.chains.group_chain import interior_point
from jaxshape.kernels.flows.components import components
from jaxshape.kernels.flows.edges import Edges
from jaxshape.kernels.flows.group_blocks import are_wide, leap, may_be_wide
from jaxshape.kernels.flows.group_steps import (
    ROUND,
    Drift,
    Iterate,
    Quadratic,
    dual_round,
    lengths,
    slacks,
    within_balls,
)
from jaxshape.kernels.sequences.runs import first_members
from jaxshape.kernels.xla.loops import pick
from jaxshape.kernels.xla.platforms import in_turn_on_cpu, on_accelerators
from jaxshape.support.arrays import Numbers
from jaxshape.support.status import Limits, Status, first_status

# Once scaled, readings differ by at most 2 and the weights average 1 or less. So no optimal flow is
# longer than this times the number of entries, and a larger capacity acts as an infinite one.
MAX_FLOW_PER_ENTRY = 4.0

# A stage adds one in so many to the steps, and at least so many.
STAGE = 4
LEAST_STAGE = 2 * ROUND
# After so many steps, each stage tries whether closing the smallest jumps would end the run.
SLOW_RUN = 25 * ROUND

# The first leap waits for about as many steps as it costs. Those by shifts are cheaper.
FIRST_LEAP = 2 * ROUND
FIRST_LEAP_ON_GRID = 8 * ROUND
# After a leap that is undone, the next waits until the steps have grown by this factor.
LEAP_DELAY = 3
# The effort on the contracted graph is so many whole steps, and one for each so many of the run.
LEAST_EFFORT = 4
STEPS_PER_EFFORT = 64

# The most weight, relative to a typical reading's, that holds a missing one near its last value.
MAX_PROXIMAL_WEIGHT = 0.1
# A round moves such a reading only part of its way, so the gap counts the squared move this often.
PROXIMAL_GAP_FACTOR = 1e3

# Rounding can cancel the momentum, and the gap then halves only as the steps double. So a run's
# patience is twice the steps at the last halving, plus these, which protect the first rounds.
GRACE_STEPS = 4 * ROUND
# After this share of its patience, a run may put a small gap down to rounding.
STALL_ONSET = 0.75
# The gap that it accepts, in roundings of the objective, is the share used to this power. It is
# steep so that a run that is merely slow goes on, and one that is stuck soon ends.
STALL_POWER = 4
# Rounding cannot explain a larger gap than this, however long the run has waited.
MAX_STALL_ROUNDINGS = 1000

# A gap g bounds the whole error by √(2g), so a true tie may show as a jump of up to 2√g.
# If closing all such jumps costs too much, the distance shrinks by this factor, for so many tries.
TIE_SHRINKAGE = 8
TIE_TRIES = 4

# On a grid each channel has steps of its own to compile, which only a few channels repay.
MAX_SHIFTED_CHANNELS = 4
# The interior-point method's work grows with the cube of the number of channels.
MAX_CHAIN_CHANNELS = 32
# Its curvatures are at least eps to this power, so that missing readings leave its system regular.
MIN_CURVATURE_POWER = 0.75


class Layout(NamedTuple):
    """What is known of the graph while tracing."""

    is_chain: bool
    strides: tuple[int, ...]  # of a grid's axes, and then of any diagonals


class GroupProblem(NamedTuple):
    edges: Edges  # undirected, with their capacities as `forward`
    z: Array  # a row for each node, finite even where it has no weight
    weight: Array  # like z, or one column
    threshold: Array | None = None  # Huber's, on weight·(z − w)

    def influence(self, w: Array) -> Array:
        """The loss's slope at w, negated."""
        residual = self.weight * (self.z - w)
        if self.threshold is None:
            return residual
        return residual.clip(-self.threshold, self.threshold)


class WarmStart(NamedTuple):
    """What a close problem on the same graph ended with. NaN stands for a cold start."""

    w: Numbers
    fill: Numbers


class GroupSolved(NamedTuple):
    w: Array
    labels: Array
    gap: Array
    steps: Array
    status: Array
    fill: Array  # the flow over the capacity


class _Tied(NamedTuple):
    w: Array
    labels: Array
    gap: Array
    objective: Array


class _Attempt(NamedTuple):
    tries: Array
    distance: Array  # the longest jump that the next try closes
    tied: _Tied


class _State(NamedTuple):
    steps: Array
    iterate: Iterate
    loss: Quadratic
    tied: _Tied
    drift: Drift
    halved_gap: Array  # the gap when it last halved
    halved_at: Array  # the step at which it did


class _Run(NamedTuple):
    state: _State
    leap_at: Array  # the step from which the next leap is due
    answer: _Tied
    is_solved: Array


@in_turn_on_cpu
def group_flow(
    problem: GroupProblem, limits: Limits, start: WarmStart | None, *, layout: Layout
) -> GroupSolved:
    """Run until the gap is `limits.tol` times the objective."""
    edges, z, weight, threshold = problem
    edges = edges.within(len(z))
    # On a unit scale no square overflows, and an offset costs no precision.
    weight = jnp.broadcast_to(weight, z.shape)
    mean = _ratio(jnp.sum(weight * z, axis=0), weight.sum(axis=0))[None]
    centred = jnp.where(weight > 0, z - mean, 0)
    spread = jnp.abs(centred).max()
    spread = jnp.where(spread > 0, spread, 1)
    mean_weight = weight.sum() / jnp.sum(weight > 0, dtype=z.dtype)
    flow_unit = spread * mean_weight
    capacity = jnp.where(edges.is_live, edges.forward, 0) / flow_unit
    capacity = jnp.minimum(capacity, MAX_FLOW_PER_ENTRY * z.size)
    unit = GroupProblem(
        Edges(edges.tail, edges.head, capacity, capacity),
        centred / spread,
        weight / mean_weight,
        None if threshold is None else threshold / flow_unit,
    )
    layout = Layout(
        layout.is_chain and len(z) > 1 and z.shape[1] <= MAX_CHAIN_CHANNELS,
        layout.strides if z.shape[1] <= MAX_SHIFTED_CHANNELS else (),
    )
    if layout.is_chain:
        w, flow = _chain_start(unit, limits.tol)
    elif start is None:
        w, flow = _cold_start(unit, limits.tol)
    else:
        w = jnp.where(jnp.isfinite(start.w), (start.w - mean) / spread, unit.z)
        flow = capacity[:, None] * jnp.nan_to_num(start.fill)
    found = _solve(unit, limits, layout, w, flow)
    w = (mean + spread * found.w)[first_members(found.labels)]
    return found._replace(w=w, gap=found.gap * flow_unit * spread)


def _cold_start(problem: GroupProblem, tol: Numbers) -> tuple[Array, Array]:
    return problem.z, jnp.zeros((problem.edges.tail.size, problem.z.shape[1]), problem.z.dtype)


@on_accelerators(_cold_start)
def _chain_start(problem: GroupProblem, tol: Numbers) -> tuple[Array, Array]:
    least = jnp.finfo(problem.z.dtype).eps ** MIN_CURVATURE_POWER

    def loss(w: Array) -> tuple[Array, Array]:
        influence = problem.influence(w)
        is_exact = influence == problem.weight * (problem.z - w)
        secant = _ratio(jnp.abs(influence), jnp.abs(problem.z - w))
        return influence, jnp.maximum(jnp.where(is_exact, problem.weight, secant), least)

    w, flow = interior_point(loss, jnp.zeros_like(problem.z), problem.edges.forward, tol)
    return w, within_balls(flow, problem.edges.forward)


def _solve(
    problem: GroupProblem, limits: Limits, layout: Layout, w: Array, flow: Array
) -> GroupSolved:
    edges = problem.edges
    z = problem.z
    size = len(z)
    eps = jnp.finfo(z.dtype).eps

    def has_converged(state: _State) -> Array:
        gap = state.tied.gap
        objective = state.tied.objective
        # The longer the gap has not halved, the surer it is that rounding holds it up.
        waited = state.steps.astype(z.dtype) / (2 * state.halved_at.astype(z.dtype) + GRACE_STEPS)
        roundings = jnp.minimum(waited**STALL_POWER, MAX_STALL_ROUNDINGS)
        roundings = jnp.where(waited > STALL_ONSET, roundings, 0)
        # At the last step, a gap within one rounding of the objective is no failure.
        roundings = jnp.where(state.steps < limits.max_steps, roundings, jnp.maximum(roundings, 1))
        is_rounding = gap <= roundings * eps * (objective + z.size * eps)
        return (gap <= limits.tol * objective) | is_rounding

    def run_round(state: _State) -> _State:
        loss = _majorant(problem, state.drift.ahead)
        iterate = dual_round(edges, loss, state.iterate, ROUND, layout.strides)
        tied = _tie(problem, loss, iterate.flow, 0)
        steps = state.steps + ROUND
        has_halved = tied.gap < state.halved_gap / 2
        return _State(
            steps=steps,
            iterate=iterate,
            loss=loss,
            tied=tied,
            drift=state.drift.followed(state.tied.w, tied.w),
            halved_gap=jnp.where(has_halved, tied.gap, state.halved_gap),
            halved_at=jnp.where(has_halved, steps, state.halved_at),
        )

    def goes_on(state: _State) -> Array:
        return ~has_converged(state) & (state.steps < limits.max_steps) & ~jnp.isnan(state.tied.gap)

    def run_stage(run: _Run) -> _Run:
        """One round from a leap, or else rounds until the steps have grown by a share."""
        last = run.state
        leaps = jnp.bool(False)
        iterate = last.iterate
        if may_be_wide(edges, size, layout.strides) and not layout.is_chain:
            leaps = (last.steps >= run.leap_at) & are_wide(edges, last.tied.labels)
            effort = LEAST_EFFORT + last.steps // STEPS_PER_EFFORT
            given = edges, last.loss, iterate.flow, last.tied.labels, effort
            iterate = lax.cond(leaps, lambda: Iterate.at_rest(leap(*given)), lambda: last.iterate)
        stop = last.steps + jnp.where(leaps, ROUND, jnp.maximum(last.steps // STAGE, LEAST_STAGE))
        state = lax.while_loop(
            lambda s: goes_on(s) & (s.steps < stop), run_round, last._replace(iterate=iterate)
        )
        is_undone = leaps & ~_has_repaid(edges, last, state)
        state = pick(is_undone, last._replace(steps=state.steps), state)
        leap_at = jnp.where(is_undone, LEAP_DELAY * state.steps, run.leap_at)

        # Near a knot, a jump may be too small for its flow ever to settle. Closing it ends the run.
        target = limits.tol * state.tied.objective
        is_last = ~goes_on(state)
        allowed_gap = jnp.where(is_last, jnp.maximum(target, state.tied.gap), target)
        tries = jnp.where(is_last | (state.steps >= SLOW_RUN), TIE_TRIES, 0)
        answer = _tie_close_blocks(problem, state, allowed_gap, tries)
        return _Run(state, leap_at, answer, has_converged(state) | (answer.gap <= target))

    zero = jnp.zeros((), z.dtype)
    unknown = jnp.full((), jnp.inf, z.dtype)
    no_steps = jnp.int32(0)
    untied = _Tied(w, jnp.arange(size, dtype=jnp.int32), unknown, zero)
    start = _State(
        no_steps,
        Iterate.at_rest(flow),
        Quadratic(jnp.ones_like(z), z),
        untied,
        Drift(w, jnp.zeros((size, 1), z.dtype)),
        unknown,
        no_steps,
    )
    run = _Run(
        start,
        jnp.int32(FIRST_LEAP_ON_GRID if layout.strides else FIRST_LEAP),
        untied,
        jnp.bool(False),
    )
    run = lax.while_loop(lambda run: goes_on(run.state) & ~run.is_solved, run_stage, run)
    w, labels, gap, _ = run.answer
    status = first_status((jnp.isnan(gap), Status.DIVERGED), (~run.is_solved, Status.MAX_STEPS))
    fill = _ratio(run.state.iterate.flow, edges.forward[:, None])
    return GroupSolved(w, labels, gap, run.state.steps, status, fill)


def _has_repaid(edges: Edges, before: _State, after: _State) -> Array:
    """Whether a leap halved the gap, or gained more than the momentum that it cost would have."""
    flow, previous, _ = before.iterate
    gain = before.loss.gain(edges, flow, after.iterate.flow)
    pace = jnp.abs(before.loss.gain(edges, previous, flow))
    steps = (before.steps // STAGE).astype(pace.dtype)
    return (after.tied.gap < before.tied.gap / 2) | (gain > steps * pace)


def _majorant(problem: GroupProblem, w: Array) -> Quadratic:
    """A quadratic with the loss's slope at w, that lies above it. Mostly it is the loss itself."""
    edges = problem.edges
    z = problem.z
    weight = problem.weight
    influence = problem.influence(w)
    size = len(z)
    is_exact = (weight > 0) & (influence == weight * (z - w))
    # The least weight is light enough for the edges to move a node across its widest jump in one
    # round.
    widest = lengths(edges.drops(w))
    widest = jnp.zeros(size, w.dtype).at[edges.tail].max(widest).at[edges.head].max(widest)
    total_capacity = edges.at_both_ends(edges.forward, size)
    light_enough = total_capacity / (widest + 2 * MAX_PROXIMAL_WEIGHT * total_capacity)
    least = jnp.where(total_capacity > 0, jnp.minimum(MAX_PROXIMAL_WEIGHT, light_enough), 1)
    curvature = jnp.maximum(_ratio(jnp.abs(influence), jnp.abs(z - w)), least[:, None])
    return Quadratic(
        jnp.where(is_exact, weight, curvature), jnp.where(is_exact, z, w + influence / curvature)
    )


def _tie(problem: GroupProblem, loss: Quadratic, flow: Array, distance: Array | float) -> _Tied:
    """The answer of `flow`, tied along edges that have slack or whose jump is within `distance`."""
    edges = problem.edges
    capacity = problem.edges.forward
    untied_w = loss.minimiser(edges, flow)
    is_close = edges.is_live & (lengths(edges.drops(untied_w)) <= distance)
    labels = components(
        edges.tail, edges.head, is_close | (slacks(edges, flow) > 0), size=len(untied_w)
    )
    w = loss.block_means(untied_w, labels)
    jump = edges.drops(w)
    height = lengths(jump)
    # capacity·‖jump‖ − flow·jump on a full edge, in a form that does not cancel.
    misalignment = _ratio(flow, capacity[:, None]) - _ratio(jump, height[:, None])
    gap = jnp.sum(loss.weight * (w - untied_w) ** 2)
    gap += jnp.sum(capacity * height * lengths(misalignment) ** 2)
    influence = problem.influence(w)
    is_exact = (loss.weight == problem.weight) & (loss.centre == problem.z)
    majorant_influence = jnp.where(
        is_exact, problem.weight * (problem.z - w), loss.weight * (loss.centre - w)
    )
    slope_error = influence - majorant_influence
    gap += PROXIMAL_GAP_FACTOR * jnp.sum(slope_error**2 / loss.weight)
    objective = jnp.sum(_ratio(influence**2, problem.weight)) / 2 + jnp.sum(flow * jump)
    return _Tied(w, labels, gap / 2, objective)


def _tie_close_blocks(
    problem: GroupProblem, state: _State, allowed_gap: Array, tries: Array
) -> _Tied:
    """Close the longest jumps that the gap allows.

    A node can belong to a block although all its edges are full, and `_tie` alone leaves it out.
    """

    def attempt(last: _Attempt) -> _Attempt:
        tied = _tie(problem, state.loss, state.iterate.flow, last.distance)
        return _Attempt(last.tries + 1, last.distance / TIE_SHRINKAGE, tied)

    def has_failed(last: _Attempt) -> Array:
        return (last.tries < tries) & ((last.tries == 0) | (last.tied.gap > allowed_gap))

    start = _Attempt(jnp.int32(0), 2 * jnp.sqrt(allowed_gap), state.tied)
    tied = lax.while_loop(has_failed, attempt, start).tied
    return pick(tied.gap <= allowed_gap, tied, state.tied)


def _ratio(numerator: Array | float, denominator: Array) -> Array:
    return jnp.where(denominator > 0, numerator / denominator, 0)
