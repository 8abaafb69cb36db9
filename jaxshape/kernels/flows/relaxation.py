"""A nearly optimal flow, by over-relaxed coordinate descent on the dual of total variation.

It shortens the work of the exact solver, which is right from any feasible flow, and stands in for
it where a rough answer will do. The dual is that of Chambolle (2004), and the steps are those of
projected over-relaxation (Cryer, 1971).
"""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxshape.kernels.flows.edges import Edges
from jaxshape.kernels.sequences.sums import or_ones
from jaxshape.kernels.xla.loops import Buffer, Workspace, native, read
from jaxshape.kernels.xla.platforms import on_accelerators

# Smaller graphs are solved sooner without it.
MIN_SIZE = 256
MAX_SWEEPS = 256
# With more edges for each node than a volume has, sweeps cost more beside the exact solver. They
# then end at a squared change that is this many times the usual one.
DENSE_EDGES_PER_NODE = 3
DENSE_SETTLING = 4
# From the flow of a close problem: the fewest and the most sweeps, and how far each overshoots.
MIN_WARM_SWEEPS = 4
MAX_WARM_SWEEPS = 64
WARM_FACTOR = 1.6
# Before an exact solve, such a flow gets this share of the sweeps that would cross a square.
WARM_SHARE = 0.25
# A loop over so few channels would cost more than the work in it.
MAX_UNROLLED_CHANNELS = 4


class _Limits(NamedTuple):
    edges: Array
    sweeps: Array
    settled: Array  # A sweep's squared change at which they end. Cold, it is a share of the first.


def relaxed_flow(edges: Edges, weighted_z: Array, sample_weight: Array | None) -> Array | None:
    if weighted_z.size < MIN_SIZE:
        return None
    ends = jnp.where(edges.is_live, jnp.stack([edges.tail, edges.head]), weighted_z.size)
    is_linked = jnp.zeros(weighted_z.size, bool).at[ends].set(True, mode="drop")
    size = is_linked.sum(dtype=weighted_z.dtype)
    weight = or_ones(sample_weight, weighted_z)
    mean = weighted_z.sum(where=is_linked) / weight.sum(where=is_linked)
    centred = weighted_z - weight * mean
    sweeps = _most_sweeps(edges, jnp.where(is_linked, centred, 0), size)
    is_dense = edges.is_live.sum(dtype=size.dtype) > DENSE_EDGES_PER_NODE * size
    limits = _Limits(edges.live_stop, sweeps, jnp.where(is_dense, DENSE_SETTLING, 1) / size)
    if sample_weight is None:
        return _relax(edges, centred, None, limits)
    inverse_weight = jnp.where(sample_weight > 0, 1 / sample_weight, 0)
    flow = _relax(edges, centred * inverse_weight, inverse_weight, limits)
    return jnp.where(jnp.isfinite(flow), flow, 0)


def _most_sweeps(edges: Edges, excess: Array, size: Array) -> Array:
    """Enough sweeps to cross a square of `size` nodes, or a few if no edge would fill in those.

    Sweeps pay by finding the full edges. The exact solver is quicker at moving flow freely.
    """
    sweeps = jnp.where(size < MIN_SIZE, 0, jnp.minimum(MAX_SWEEPS, jnp.sqrt(size)))
    flow_per_sweep = jnp.sqrt(jnp.sum(excess**2) / size) / 4
    may_fill = edges.is_live & (
        jnp.minimum(edges.forward, edges.backward) < sweeps * flow_per_sweep
    )
    return jnp.where(may_fill.any(), sweeps, sweeps / 8).astype(jnp.int32)


@native
def _relax(edges: Edges, start: Array, inverse_weight: Array | None, limits: _Limits) -> Array:
    """`inverse_weight` is how far a unit of flow moves each node's level. None stands for ones."""
    work = Workspace()
    level = work.buffer(start)
    flow = work.full(edges.tail.size, 0, start.dtype)

    def advance(state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        index, stop, first = state
        done = index.astype(start.dtype)
        left = (stop - 1 - index).astype(start.dtype)
        # Overshooting grows as flow must travel farther. Plain steps at the end smooth it out.
        factor = 1 + done / (done + 8) * jnp.minimum(1, 8 * left / (done + 1))
        change = _sweep(work, edges, limits.edges, level, flow, inverse_weight, factor)
        first = jnp.where(index == 0, change, first)
        is_settled = change <= limits.settled * first
        early_stop = jnp.minimum(stop, index + index // 8 + 3)
        return index + 1, jnp.where(is_settled, early_stop, stop), first

    begin = jnp.int32(0), limits.sweeps, jnp.zeros((), start.dtype)
    work.while_loop(lambda state: state[0] < state[1], advance, begin)
    return flow.array


def resumed_flow(edges: Edges, z: Array, flow: Array, change: Array) -> tuple[Array, Array, Array]:
    """Sweep on from `flow`, until a sweep changes it by less than `change` in norm.

    Return the levels, the flow, and whether it settled so within the limit on sweeps.
    """
    sweeps = jnp.where(change > 0, jnp.int32(MAX_WARM_SWEEPS), 0)
    return _resume(edges, z, flow, _Limits(jnp.int32(flow.size), sweeps, change**2))


def refreshed_flow(edges: Edges, z: Array, flow: Array) -> Array:
    """`relaxed_flow` from the flow of a close problem, which takes a share of the sweeps."""
    sweeps = min(MAX_WARM_SWEEPS, round(z.size**0.5 * WARM_SHARE))
    limits = _Limits(jnp.int32(flow.size), jnp.int32(sweeps), jnp.zeros((), z.dtype))
    # An offset would round the drops along the edges.
    return _resume(edges, z - z.mean(), flow, limits)[1]


@native
def _resume(edges: Edges, z: Array, start: Array, limits: _Limits) -> tuple[Array, Array, Array]:
    work = Workspace()
    level = work.buffer(z)
    flow = work.buffer(start)

    def send(index: Array) -> None:
        sent = flow[index]
        level[read(edges.tail, index)] -= sent
        level[read(edges.head, index)] += sent

    def advance(state: tuple[Array, Array]) -> tuple[Array, Array]:
        factor = jnp.asarray(WARM_FACTOR, z.dtype)
        change = _sweep(work, edges, limits.edges, level, flow, None, factor)
        return state[0] + 1, (change < limits.settled) & (state[0] + 1 >= MIN_WARM_SWEEPS)

    work.each(0, limits.edges, send)
    begin = jnp.int32(0), jnp.bool(False)
    _, is_settled = work.while_loop(lambda s: (s[0] < limits.sweeps) & ~s[1], advance, begin)
    return level.array, flow.array, is_settled


def _sweep(
    work: Workspace,
    edges: Edges,
    count: Array,
    level: Buffer,
    flow: Buffer,
    inverse_weight: Array | None,
    factor: Array,
) -> Array:
    """Even out the first `count` edges in turn. Return the sum of the squared changes."""

    def equalize(index: Array) -> Array:
        tail, head, forward, backward = (read(column, index) for column in edges)
        high = level[tail]
        low = level[head]
        old = flow[index]
        if inverse_weight is None:
            tail_inverse = jnp.ones_like(factor)
            head_inverse = tail_inverse
            rate = factor / 2
        else:
            tail_inverse = read(inverse_weight, tail)
            head_inverse = read(inverse_weight, head)
            rate = jnp.where(
                tail_inverse * head_inverse > 0, factor / (tail_inverse + head_inverse), 0
            )
        new = old + rate * (high - low)
        new = jnp.where(new < forward, new, forward)
        new = jnp.where(new > -backward, new, -backward)
        flow[index] = new
        level[tail] = high - (new - old) * tail_inverse
        level[head] = low + (new - old) * head_inverse
        return (new - old) ** 2

    # Two edges a step, since XLA 0.10 keeps a loop's state in memory. Past the end, indices
    # are clamped, and the last edge has a second turn.
    def equalize_pair(pair: Array, change: Array) -> Array:
        return change + (equalize(2 * pair) + equalize(2 * pair + 1))

    return work.fold(0, (count + 1) // 2, equalize_pair, jnp.zeros_like(factor))


@on_accelerators(lambda edges, z, flow, change: (z, flow, jnp.bool(False)))
def resumed_group_flow(
    edges: Edges, z: Array, flow: Array, change: Array
) -> tuple[Array, Array, Array]:
    """`resumed_flow` with a row for each node and edge. The edges are undirected."""
    sweeps = jnp.where(change > 0, jnp.int32(MAX_WARM_SWEEPS), 0)
    limits = _Limits(jnp.int32(len(flow)), sweeps, change**2)
    levels, swept, is_settled = _resume_rows(
        edges[:3], z.ravel(), flow.ravel(), limits, channels=z.shape[1]
    )
    return levels.reshape(z.shape), swept.reshape(flow.shape), is_settled


@native
def _resume_rows(
    edges: tuple[Array, ...], z: Array, start: Array, limits: _Limits, *, channels: int
) -> tuple[Array, Array, Array]:
    """The rows are laid end to end. Each edge's flow is projected onto a ball."""
    work = Workspace()
    level = work.buffer(z)
    flow = work.buffer(start)
    tails, heads, capacities = edges
    zero = jnp.zeros((), z.dtype)

    def sum_over_channels(edge: Array, term: Callable[[Array, Array, Array], Array]) -> Array:
        """`term` takes a channel's places in the rows of the edge, its tail and its head."""
        rows = edge, read(tails, edge), read(heads, edge)

        def add(channel: Array, total: Array) -> Array:
            return total + term(*(row * channels + channel for row in rows))

        if channels > MAX_UNROLLED_CHANNELS:
            return work.fold(0, channels, add, zero)
        total = zero
        for channel in range(channels):
            total = add(jnp.int32(channel), total)
        return total

    def send(amount: Array, tail: Array, head: Array) -> Array:
        level[tail] -= amount
        level[head] += amount
        return amount**2

    def send_start(edge: Array) -> None:
        sum_over_channels(edge, lambda entry, tail, head: send(flow[entry], tail, head))

    def unprojected(entry: Array, tail: Array, head: Array) -> Array:
        return flow[entry] + WARM_FACTOR / 2 * (level[tail] - level[head])

    def equalize(edge: Array, change: Array) -> Array:
        length = jnp.sqrt(sum_over_channels(edge, lambda *places: unprojected(*places) ** 2))
        capacity = read(capacities, edge)
        # A choice between two quotients would compile to a branch that the data mispredicts.
        radius = capacity + jnp.finfo(z.dtype).tiny
        scale = capacity / jnp.where(length > radius, length, radius)

        def update(entry: Array, tail: Array, head: Array) -> Array:
            old = flow[entry]
            new = scale * unprojected(entry, tail, head)
            flow[entry] = new
            return send(new - old, tail, head)

        return change + sum_over_channels(edge, update)

    def advance(state: tuple[Array, Array]) -> tuple[Array, Array]:
        change = work.fold(0, limits.edges, equalize, zero)
        return state[0] + 1, (change < limits.settled) & (state[0] + 1 >= MIN_WARM_SWEEPS)

    work.each(0, limits.edges, send_start)
    begin = jnp.int32(0), jnp.bool(False)
    _, is_settled = work.while_loop(lambda s: (s[0] < limits.sweeps) & ~s[1], advance, begin)
    return level.array, flow.array, is_settled
