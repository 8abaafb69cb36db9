"""A coarse correction, or leap, for a flow of vectors whose blocks are wide.

A dual step carries flow across one edge only. Here the blocks are contracted to nodes, and the
smaller problem gives the flow between them. Within each block, an electrical flow then takes every
node to the block's value. That is the optimum if no edge overfills, and otherwise a start for
further steps.
"""

import itertools
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxshape.kernels.flows.edges import Edges
from jaxshape.kernels.flows.electrical_flow import electrical_flow
from jaxshape.kernels.flows.group_steps import (
    MOMENTUM_DELAY,
    Quadratic,
    safe_rates,
    slacks,
    within_balls,
)
from jaxshape.kernels.xla.loops import Workspace, native, read
from jaxshape.kernels.xla.platforms import on_accelerators

# Steps soon cross a graph with fewer edges, or a grid with no longer side, so that leaps would not
# repay their compilation.
MIN_EDGES = 512
SHORT_SIDE = 64
# A leap needs blocks so wide that less than one in so many edges joins two of them.
SHRINKAGE = 8
# Steps on the blocks end once they move no flow by more than this many roundings of its capacity.
STOP_ROUNDINGS = 100
# They also end after so many, since the blocks may be the wrong ones.
MAX_STEPS = 10_000
# Large and odd, so that the pairs of blocks scatter over a table.
HASH_FACTORS = np.uint32(0x9E3779B1), np.uint32(0x85EBCA77)


class _Contracted(NamedTuple):
    edges: Edges  # between blocks, from the lower label to the higher, and then empty ones
    stop: Array  # where the empty ones start
    place: Array  # among these of each edge of the whole graph, or the last if it is inner


def may_be_wide(edges: Edges, size: int, strides: tuple[int, ...]) -> bool:
    sides = (outer // inner for outer, inner in itertools.pairwise((size, *strides)))
    return max(sides, default=size) > SHORT_SIDE and edges.tail.size >= MIN_EDGES


def are_wide(edges: Edges, labels: Array) -> Array:
    return jnp.sum(edges.is_live & (edges.drops(labels) != 0)) < edges.is_live.sum() // SHRINKAGE


@on_accelerators(lambda edges, loss, flow, labels, effort: flow)
def leap(edges: Edges, loss: Quadratic, flow: Array, labels: Array, effort: Array) -> Array:
    """A better flow, if `labels` are the true blocks. Edges with slack must connect each of them.

    The steps on the blocks visit as many edges as `effort` steps on the whole graph would.
    """
    slack = slacks(edges, flow)
    weight = jnp.zeros_like(loss.centre).at[labels].add(loss.weight)
    centre = jnp.zeros_like(loss.centre).at[labels].add(loss.weight * loss.centre) / weight
    tail = labels[edges.tail]
    head = labels[edges.live_head]
    contracted = _contracted(tail, head, edges.forward)
    # Parallel edges share their flow in proportion to their capacities.
    sign = jnp.sign(head - tail).astype(flow.dtype)[:, None]
    share = edges.forward / contracted.edges.forward[contracted.place]
    start = jnp.zeros((contracted.edges.tail.size, flow.shape[1]), flow.dtype)
    steps = effort * (tail.size // jnp.maximum(contracted.stop, 1)).clip(max=MAX_STEPS)
    between = _contracted_steps(
        (*contracted.edges[:3], safe_rates(contracted.edges, weight)),
        Quadratic(weight.ravel(), centre.ravel()),
        start.at[contracted.place].add(sign * flow).ravel(),
        contracted.stop,
        steps.clip(max=MAX_STEPS),
        channels=flow.shape[1],
    )
    between = sign * share[:, None] * between.reshape(start.shape)[contracted.place]
    flow = jnp.where(sign == 0, flow, between)
    w = loss.minimiser(edges, flow)
    excess = loss.weight * (w - loss.block_means(w, labels))
    # Edges conduct in proportion to their slack, which steers the flow around the fuller ones.
    flow += electrical_flow(Edges.undirected(edges.tail, edges.head, slack), excess)
    return within_balls(flow, edges.forward)


@native
def _contracted(tail: Array, head: Array, capacity: Array) -> _Contracted:
    """Merge parallel edges by a hash table. There is room for them if the blocks `are_wide`."""
    work = Workspace()
    room = tail.size // SHRINKAGE
    table = work.full(2 * room + 1, room)
    place = work.full(tail.size, room)
    lows = work.full(room + 1, 0)
    highs = work.full(room + 1, 0)
    total = work.full(room + 1, 0, capacity.dtype)

    def visit(index: Array, count: Array) -> Array:
        ends = read(tail, index), read(head, index)
        low = jnp.minimum(*ends)
        high = jnp.maximum(*ends)

        def is_taken(slot: Array) -> Array:
            found = table[slot]
            return (found < room) & ((lows[found] != low) | (highs[found] != high))

        def insert(count: Array) -> Array:
            key = low.astype(jnp.uint32) * HASH_FACTORS[0] + high.astype(jnp.uint32)
            slot = (key * HASH_FACTORS[1] % np.uint32(table.array.size)).astype(jnp.int32)
            slot = work.while_loop(is_taken, lambda slot: (slot + 1) % table.array.size, slot)
            found = jnp.minimum(table[slot], count)
            table[slot] = found
            place[index] = found
            lows[found] = low
            highs[found] = high
            total[found] += read(capacity, index)
            return jnp.clip(found + 1, count, room)

        return work.when(low != high, insert, count)

    count = work.fold(0, tail.size, visit, jnp.int32(0))
    return _Contracted(Edges(lows.array, highs.array, total.array, total.array), count, place.array)


@native
def _contracted_steps(
    edges: tuple[Array, ...],
    loss: Quadratic,
    start: Array,
    count: Array,
    steps: Array,
    *,
    channels: int,
) -> Array:
    """The steps of `group_steps.py` on the first `count` edges. The rows are laid end to end."""
    work = Workspace()
    tail, head, capacity, rates = edges
    zero = jnp.zeros((), start.dtype)
    flow = work.buffer(start)
    previous = work.buffer(start + 0)
    w = work.buffer(loss.centre)
    least_move = STOP_ROUNDINGS * jnp.finfo(start.dtype).eps

    def ends_of(entry: Array) -> list[Array]:
        edge, channel = jnp.divmod(entry, channels)
        return [read(end, edge) * channels + channel for end in (tail, head)]

    def reset(entry: Array) -> None:
        for end in ends_of(entry):
            w[end] = read(loss.centre, end)

    def advance(state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        done, age, _ = state

        def look_ahead(entry: Array) -> None:
            now = flow[entry]
            ahead = now + age / (age + MOMENTUM_DELAY) * (now - previous[entry])
            flow[entry] = ahead
            previous[entry] = now
            for end, sent in zip(ends_of(entry), (-ahead, ahead), strict=True):
                w[end] += sent / read(loss.weight, end)

        def update(edge: Array, totals: tuple[Array, Array]) -> tuple[Array, Array]:
            first = edge * channels
            limit = read(capacity, edge)
            rate = read(rates, edge)

            def move(entry: Array, squares: Array) -> Array:
                one, other = ends_of(entry)
                moved = flow[entry] + rate * (w[one] - w[other])
                flow[entry] = moved
                return squares + moved * moved

            def project(entry: Array, totals: tuple[Array, Array]) -> tuple[Array, Array]:
                one, other = ends_of(entry)
                new = scale * flow[entry]
                flow[entry] = new
                change = new - previous[entry]
                has_moved = jnp.abs(change) > least_move * limit
                return totals[0] | has_moved, totals[1] + change * (w[one] - w[other])

            length = jnp.sqrt(work.fold(first, first + channels, move, zero))
            scale = jnp.where(length > limit, limit / length, 1)
            return work.fold(first, first + channels, project, totals)

        work.each(0, count * channels, reset)
        work.each(0, count * channels, look_ahead)
        has_moved, gain = work.fold(0, count, update, (jnp.bool(False), zero))
        return done + 1, jnp.where(gain < 0, 0, age + 1), has_moved

    work.while_loop(lambda s: (s[0] < steps) & s[2], advance, (jnp.int32(0), zero, jnp.bool(True)))
    return flow.array
