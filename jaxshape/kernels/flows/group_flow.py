"""Total variation with a vector at each node: minimise Σ loss(w − z) + Σ capacityₑ·‖wᵢ − wⱼ‖₂.

The dual is a flow of vectors, each within a ball, and takes accelerated projected steps (Beck and
Teboulle, 2009) with restarts (O'Donoghue and Candès, 2015). Nodes joined by edges that are not full
share their mean, and the duality gap is that of this tied answer.

Those steps need a squared loss with positive weights. At a missing reading, or an outlier under
Huber's loss, each round of steps uses a quadratic that touches the loss from above.

On a chain, an interior-point method finds the flow first, and these steps only confirm it.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxshape.kernels.chains.group_chain import interior_point
from jaxshape.kernels.flows.components import components
from jaxshape.kernels.flows.edges import Edges
from jaxshape.kernels.sequences.runs import first_members
from jaxshape.kernels.xla.loops import pick
from jaxshape.kernels.xla.platforms import in_turn_on_cpu, on_accelerators
from jaxshape.status import Limits, Status, first_status

# Steps between two checks of the gap, which costs about five.
ROUND = 40
# The most weight, beside a typical reading's, that holds a missing one near its last value.
PROXIMAL_WEIGHT = 0.1
# A round moves such a reading only part of its way, so the square of its move counts this often.
CAUTION = 1e3
# A run that has stopped gaining may end with a gap of up to this many roundings of the objective.
MOST_ROUNDINGS = 1000
# The interior-point method's work grows with the cube of the number of channels.
MAX_CHAIN_CHANNELS = 32


class GroupProblem(NamedTuple):
    edges: Edges  # undirected, with their capacities as `forward`
    z: Array  # a row for each node, finite even where it has no weight
    weight: Array  # like z, or one column
    threshold: Array | None = None  # Huber's, on weight·(z − w)

    def influence(self, w: Array) -> Array:
        """The loss's slope at w, negated."""
        residual = self.weight * (self.z - w)
        return (
            residual if self.threshold is None else residual.clip(-self.threshold, self.threshold)
        )


class GroupSolved(NamedTuple):
    w: Array
    labels: Array
    gap: Array
    steps: Array
    status: Array


class _Quadratic(NamedTuple):
    weight: Array
    centre: Array

    def minimiser(self, edges: Edges, flow: Array) -> Array:
        return self.centre - edges.divergence(flow, len(self.centre)) / self.weight


class _Tied(NamedTuple):
    w: Array
    labels: Array
    gap: Array
    objective: Array


class _State(NamedTuple):
    steps: Array
    flow: Array
    previous: Array
    age: Array  # of the momentum
    loss: _Quadratic
    tied: _Tied
    record: Array  # the gap when it last halved
    record_step: Array


def lengths(rows: Array) -> Array:
    return jnp.sqrt(jnp.sum(rows * rows, axis=1))


@in_turn_on_cpu
def group_flow(problem: GroupProblem, limits: Limits, *, is_chain: bool) -> GroupSolved:
    """Run until the gap is `limits.tol` times the objective."""
    edges, z, weight, threshold = problem
    edges = edges.within(len(z))
    # On a unit scale no square overflows, and an offset costs no precision.
    weight = jnp.broadcast_to(weight, z.shape)
    mean = _ratio(jnp.sum(weight * z, axis=0), weight.sum(axis=0))[None]
    centred = jnp.where(weight > 0, z - mean, 0)
    spread = jnp.abs(centred).max()
    spread = jnp.where(spread > 0, spread, 1)
    typical = weight.sum() / jnp.sum(weight > 0, dtype=z.dtype)
    force = spread * typical
    # No optimal flow is this long, so a larger capacity acts as an infinite one.
    capacity = jnp.minimum(jnp.where(edges.is_live, edges.forward, 0) / force, 4.0 * z.size)
    unit = GroupProblem(
        Edges(edges.tail, edges.head, capacity, capacity),
        centred / spread,
        weight / typical,
        None if threshold is None else threshold / force,
    )
    has_start = is_chain and len(z) > 1 and z.shape[1] <= MAX_CHAIN_CHANNELS
    found = _solve(unit, limits, *(_chain_start if has_start else _cold_start)(unit, limits.tol))
    w = (mean + spread * found.w)[first_members(found.labels)]
    return found._replace(w=w, gap=found.gap * force * spread)


def _cold_start(problem: GroupProblem, tol: Array) -> tuple[Array, Array]:
    return problem.z, jnp.zeros((problem.edges.tail.size, problem.z.shape[1]), problem.z.dtype)


@on_accelerators(_cold_start)
def _chain_start(problem: GroupProblem, tol: Array) -> tuple[Array, Array]:
    least = jnp.finfo(problem.z.dtype).eps ** 0.75

    def loss(w: Array) -> tuple[Array, Array]:
        influence = problem.influence(w)
        is_exact = influence == problem.weight * (problem.z - w)
        secant = _ratio(jnp.abs(influence), jnp.abs(problem.z - w))
        return influence, jnp.maximum(jnp.where(is_exact, problem.weight, secant), least)

    w, flow = interior_point(loss, jnp.zeros_like(problem.z), problem.edges.forward, tol)
    return w, _within_balls(flow, problem.edges.forward)


def _solve(problem: GroupProblem, limits: Limits, w: Array, flow: Array) -> GroupSolved:
    edges, z = problem.edges, problem.z
    size, eps = len(z), jnp.finfo(z.dtype).eps
    degree = edges.at_both_ends(edges.is_live.astype(z.dtype), size)

    def has_converged(state: _State) -> Array:
        gap, objective = state.tied.gap, state.tied.objective
        # The longer the gap has not halved, the surer it is that rounding holds it up. Rounding
        # can also cost the momentum, and the gap then halves just as the steps double.
        waited = state.steps.astype(z.dtype) / (2 * state.record_step.astype(z.dtype) + 4 * ROUND)
        roundings = jnp.where(waited > 0.75, jnp.minimum(waited**4, MOST_ROUNDINGS), 0)
        # At the last step, a gap within one rounding of the objective is no failure.
        roundings = jnp.where(state.steps < limits.max_steps, roundings, jnp.maximum(roundings, 1))
        is_rounding = gap <= roundings * eps * (objective + z.size * eps)
        return (gap <= limits.tol * objective) | is_rounding

    def run_round(state: _State) -> _State:
        loss = _majorant(problem, state.tied.w)
        # Gershgorin's bound on the dual's curvature, edge by edge.
        curvature = degree / loss.weight.min(axis=1)
        rate = _ratio(1, curvature[edges.tail] + curvature[edges.head])[:, None]

        def step(_: Array, moving: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
            flow, previous, age = moving
            ahead = flow + age / (age + 3) * (flow - previous)
            moved = ahead + rate * edges.drops(loss.minimiser(edges, ahead))
            return _within_balls(moved, edges.forward), flow, age + 1

        flow, previous, age = lax.fori_loop(0, ROUND, step, state[1:4], unroll=2)
        is_uphill = jnp.sum((flow - previous) * edges.drops(loss.minimiser(edges, flow))) < 0
        tied, steps = _tie(problem, loss, flow, 0), state.steps + ROUND
        has_halved = tied.gap < state.record / 2
        record = jnp.where(has_halved, tied.gap, state.record)
        record_step = jnp.where(has_halved, steps, state.record_step)
        return _State(
            steps, flow, previous, jnp.where(is_uphill, 0, age), loss, tied, record, record_step
        )

    def goes_on(state: _State) -> Array:
        return ~has_converged(state) & (state.steps < limits.max_steps) & ~jnp.isnan(state.tied.gap)

    zero, unknown, no_steps = jnp.zeros((), z.dtype), jnp.full((), jnp.inf, z.dtype), jnp.int32(0)
    untied = _Tied(w, jnp.arange(size, dtype=jnp.int32), unknown, zero)
    start = _State(
        no_steps, flow, flow, zero, _Quadratic(jnp.ones_like(z), z), untied, unknown, no_steps
    )
    state = lax.while_loop(goes_on, run_round, start)
    status = first_status(
        (jnp.isnan(state.tied.gap), Status.DIVERGED), (~has_converged(state), Status.MAX_STEPS)
    )
    tied = _tie_close_blocks(
        problem, state, jnp.maximum(limits.tol * state.tied.objective, state.tied.gap)
    )
    return GroupSolved(*tied[:3], state.steps, status)


def _majorant(problem: GroupProblem, w: Array) -> _Quadratic:
    """A quadratic with the loss's slope at w, that lies above it. Mostly it is the loss itself."""
    edges, z, weight, _ = problem
    influence, size = problem.influence(w), len(z)
    is_exact = (weight > 0) & (influence == weight * (z - w))
    # Light enough for the edges to pull a node across its widest jump in one round.
    widest = lengths(edges.drops(w))
    widest = jnp.zeros(size, w.dtype).at[edges.tail].max(widest).at[edges.head].max(widest)
    pull = edges.at_both_ends(edges.forward, size)
    least = jnp.where(
        pull > 0, jnp.minimum(PROXIMAL_WEIGHT, pull / (widest + 2 * PROXIMAL_WEIGHT * pull)), 1
    )
    held = jnp.maximum(_ratio(jnp.abs(influence), jnp.abs(z - w)), least[:, None])
    return _Quadratic(
        jnp.where(is_exact, weight, held), jnp.where(is_exact, z, w + influence / held)
    )


def _tie(problem: GroupProblem, loss: _Quadratic, flow: Array, distance: Array | float) -> _Tied:
    """The answer of `flow`, tied along edges that have room or whose jump is within `distance`."""
    edges, capacity = problem.edges, problem.edges.forward
    loose, room = loss.minimiser(edges, flow), capacity - lengths(flow)
    room = jnp.where(room > 8 * jnp.finfo(flow.dtype).eps * capacity, room, 0)
    is_joined = edges.is_live & ((room > 0) | (lengths(edges.drops(loose)) <= distance))
    labels = components(edges.tail, edges.head, is_joined, size=len(loose))

    def mean(rows: Array) -> Array:
        total, weight = (
            jnp.zeros_like(rows).at[labels].add(a) for a in (loss.weight * rows, loss.weight)
        )
        return _ratio(total, weight)[labels]

    w = mean(loose)
    w += mean(loose - w)  # A long sum in float32 is too coarse for one pass.
    jump = edges.drops(w)
    height = lengths(jump)
    # capacity·‖jump‖ − flow·jump on a full edge, in a form that does not cancel.
    askew = _ratio(flow, capacity[:, None]) - _ratio(jump, height[:, None])
    gap = jnp.sum(loss.weight * (w - loose) ** 2) + jnp.sum(capacity * height * lengths(askew) ** 2)
    influence = problem.influence(w)
    is_exact = (loss.weight == problem.weight) & (loss.centre == problem.z)
    unsettled = influence - jnp.where(
        is_exact, problem.weight * (problem.z - w), loss.weight * (loss.centre - w)
    )
    gap += CAUTION * jnp.sum(unsettled**2 / loss.weight)
    objective = jnp.sum(_ratio(influence**2, problem.weight)) / 2 + jnp.sum(flow * jump)
    return _Tied(w, labels, gap / 2, objective)


def _tie_close_blocks(problem: GroupProblem, state: _State, allowed_gap: Array) -> _Tied:
    """Full edges can surround a node of a block. Close the longest jumps that the gap allows."""

    def attempt(last: tuple[Array, Array, _Tied]) -> tuple[Array, Array, _Tied]:
        tries, distance, _ = last
        return tries + 1, distance / 8, _tie(problem, state.loss, state.flow, distance)

    def has_failed(last: tuple[Array, Array, _Tied]) -> Array:
        return (last[0] == 0) | (last[0] < 4) & (last[2].gap > allowed_gap)

    start = jnp.int32(0), 2 * jnp.sqrt(allowed_gap), state.tied
    tied = lax.while_loop(has_failed, attempt, start)[2]
    return pick(tied.gap <= allowed_gap, tied, state.tied)


def _within_balls(flow: Array, capacity: Array) -> Array:
    length = lengths(flow)
    return flow * jnp.where(length > capacity, capacity / length, 1)[:, None]


def _ratio(numerator: Array | float, denominator: Array) -> Array:
    return jnp.where(denominator > 0, numerator / denominator, 0)
