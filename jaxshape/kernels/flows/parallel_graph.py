"""Minimum cuts and total variation on a graph, in whole-array steps.

All nodes push and relabel at once (Goldberg and Tarjan, 1988), between breadth-first searches that
make their heights exact. A part whose flow is maximal splits at its mean level, while the others
go on pushing. Accelerated steps on the dual (Beck and Teboulle, 2009) find most of the flow first.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxshape.kernels.flows.components import components, level_neighbours
from jaxshape.kernels.flows.edges import Edges
from jaxshape.kernels.flows.levels import exact_levels
from jaxshape.kernels.sequences.scans import accumulate_runs
from jaxshape.kernels.sequences.sort import unsort
from jaxshape.kernels.sequences.sums import block_totals, or_ones

# The height of a node that can reach no deficit.
UNREACHED = 2**30
# Dual steps, for each node along the side of a square graph of the same size.
DUAL_STEPS_PER_SIDE = 4
# The limit on those steps, after which the pushes find the rest of the flow.
MAX_DUAL_STEPS = 2048
# Pushes between two searches, beyond one for each level of the last search.
EXTRA_PUSHES = 4


class _Preflow(NamedTuple):
    flow: Array
    excess: Array
    height: Array

    @property
    def is_active(self) -> Array:
        return (self.excess > 0) & (self.height < UNREACHED)


class _Parts(NamedTuple):
    leader: Array  # the first node of each node's part, which need not be connected
    is_open: Array
    level: Array
    flow: Array
    excess: Array


def parallel_graph_prox(
    edges: Edges, weighted_z: Array, sample_weight: Array | None, layout: Array | None
) -> tuple[Array, Array]:
    """The twin of `graph_prox`. It has no use for a layout."""
    size = weighted_z.size
    weight = or_ones(sample_weight, weighted_z)
    edges = edges.within(size)
    parts = _divide(edges, weighted_z, weight, _dual_steps(edges, weighted_z, weight))
    is_inside = parts.leader[edges.tail] == parts.leader[edges.head]
    blocks = components(edges.tail, edges.head, is_inside & edges.is_live, size=size)
    crossing = jnp.where(is_inside, 0, parts.flow)
    levels, rounding = exact_levels(edges, weighted_z, sample_weight, parts.level, blocks, crossing)
    levels = level_neighbours(edges.tail, edges.live_head, levels, rounding)
    if sample_weight is not None:
        levels = _attach_weightless(edges, levels, weight, weighted_z.sum() / weight.sum())
    return levels, edges.divergence(parts.flow, size)


def parallel_min_cut(edges: Edges, gain: Array) -> Array:
    """The twin of `min_cut`."""
    if edges.tail.size == 0:
        return gain > 0
    # With every arc turned round, the nodes that reach a deficit are the smallest minimiser.
    edges = edges.within(gain.size)._replace(forward=edges.backward, backward=edges.forward)

    arcs = lax.sort_key_val(
        jnp.concatenate([edges.tail, edges.head]), jnp.arange(2 * edges.tail.size, dtype=jnp.int32)
    )

    def advance(state: tuple[_Preflow, Array]) -> tuple[_Preflow, Array]:
        flow, excess, _ = _push(edges, edges.is_live, *state, arcs)
        return _search(edges, edges.is_live, flow, excess)

    start = _search(edges, edges.is_live, jnp.zeros_like(edges.forward), -gain)
    preflow, _ = lax.while_loop(lambda state: state[0].is_active.any(), advance, start)
    return preflow.height < UNREACHED


def _dual_steps(edges: Edges, weighted_z: Array, weight: Array) -> Array:
    """A feasible flow near the optimal one. Edges at a node without weight stay empty."""
    size = weighted_z.size
    dtype = weighted_z.dtype
    centred = weighted_z - weight * (weighted_z.sum() / weight.sum())
    inverse_weight = jnp.where(weight > 0, 1 / weight, 0)
    is_used = edges.is_live & (weight[edges.tail] > 0) & (weight[edges.head] > 0)
    degree = edges.at_both_ends(is_used.astype(dtype), size)
    # Gershgorin's bound on the curvature, edge by edge.
    curvature = degree * inverse_weight
    rate = jnp.where(is_used, 1 / (curvature[edges.tail] + curvature[edges.head]), 0)

    def step(index: Array, flows: tuple[Array, Array]) -> tuple[Array, Array]:
        flow, previous = flows
        ahead = flow + (flow - previous) * (index.astype(dtype) / (index + 3).astype(dtype))
        level = (centred - edges.divergence(ahead, size)) * inverse_weight
        moved = ahead + rate * edges.drops(level)
        return jnp.clip(moved, -edges.backward, edges.forward), flow

    side = jnp.sqrt(jnp.sum(degree > 0, dtype=dtype))
    steps = jnp.minimum(DUAL_STEPS_PER_SIDE * side, MAX_DUAL_STEPS).astype(jnp.int32)
    flow, _ = lax.fori_loop(jnp.int32(0), steps, step, (jnp.zeros_like(rate),) * 2)
    return jnp.where(jnp.isfinite(flow), flow, 0)


def _divide(edges: Edges, weighted_z: Array, weight: Array, flow: Array) -> _Parts:
    size = weighted_z.size
    nodes = jnp.arange(size, dtype=jnp.int32)

    def balanced(parts: _Parts, is_new: Array) -> _Parts:
        """Give each new part its mean level, and its nodes their excess over that level."""
        total_weight = block_totals(weight, parts.leader)
        outflow = edges.divergence(parts.flow, size)

        def mean(terms: Array) -> Array:
            return jnp.where(total_weight > 0, block_totals(terms, parts.leader) / total_weight, 0)

        level = parts.level + mean((weighted_z - weight * parts.level) - outflow)
        excess = (weighted_z - weight * level) - outflow
        # The mean's own rounding, times the size of the part, could hide a real cut.
        shift = mean(excess)
        return parts._replace(
            is_open=parts.is_open & (total_weight > 0),
            level=jnp.where(is_new, level + shift, parts.level),
            excess=jnp.where(is_new, excess - weight * shift, parts.excess),
        )

    def advance(parts: _Parts) -> _Parts:
        leader = parts.leader
        is_inside = edges.is_live & (leader[edges.tail] == leader[edges.head])
        is_inside &= parts.is_open[edges.tail]
        preflow, depth = _search(edges, is_inside, parts.flow, parts.excess)
        has_active_node = jnp.zeros(size, bool).at[leader].max(preflow.is_active)[leader]
        is_ready = parts.is_open & ~has_active_node
        is_above = is_ready & (preflow.height == UNREACHED)
        side = is_above.astype(jnp.int32)
        firsts = jnp.full((size, 2), size, jnp.int32).at[leader, side].min(nodes)
        is_split = (firsts < size).all(axis=1)[leader]
        flow, excess, _ = _push(edges, is_inside, preflow, depth)
        is_open = parts.is_open & (has_active_node | is_split)
        return balanced(_Parts(firsts[leader, side], is_open, parts.level, flow, excess), is_split)

    everything = jnp.ones(size, bool)
    zeros = jnp.zeros_like(weighted_z)
    start = balanced(_Parts(0 * nodes, everything, zeros, flow, zeros), everything)
    return lax.while_loop(lambda parts: parts.is_open.any(), advance, start)


def _lowest_neighbours(edges: Edges, is_usable: Array, flow: Array, height: Array) -> Array:
    """The least height that each node reaches by one arc with room."""
    at_tail = height[edges.tail]
    at_head = height[edges.head]
    ahead = jnp.where(is_usable & (flow < edges.forward), at_head, UNREACHED)
    behind = jnp.where(is_usable & (flow > -edges.backward), at_tail, UNREACHED)
    return jnp.full_like(height, UNREACHED).at[edges.tail].min(ahead).at[edges.head].min(behind)


def _search(edges: Edges, is_usable: Array, flow: Array, excess: Array) -> tuple[_Preflow, Array]:
    """The preflow with each node's distance to a deficit as its height, and the steps it took."""

    def expand(state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        _, height, depth = state
        lower = jnp.minimum(height, _lowest_neighbours(edges, is_usable, flow, height) + 1)
        return (lower < height).any(), lower, depth + 1

    start = jnp.bool(True), jnp.where(excess < 0, 0, jnp.int32(UNREACHED)), jnp.int32(0)
    _, height, depth = lax.while_loop(lambda state: state[0], expand, start)
    return _Preflow(flow, excess, height), depth


def _wanted_before(arcs: tuple[Array, Array], wanted: Array, is_forward: Array) -> Array:
    """For each edge, what the earlier arcs of its source want. `arcs` lists them by source."""
    sources, order = arcs
    forward = jnp.where(is_forward, wanted, 0)
    backward = jnp.where(is_forward, 0, wanted)
    by_arc = jnp.concatenate([forward, backward])[order]
    before = accumulate_runs(jnp.add, by_arc, sources != jnp.roll(sources, 1)) - by_arc
    at_tail, at_head = unsort(before, order).reshape(2, -1)
    return jnp.where(is_forward, at_tail, at_head)


def _push(
    edges: Edges,
    is_usable: Array,
    preflow: _Preflow,
    depth: Array,
    arcs: tuple[Array, Array] | None = None,
) -> _Preflow:
    """Each active node shares its excess among its arcs that run downhill, by their room.

    Given `arcs`, it fills them in turn instead. That is slower, but divides nothing, so cuts whose
    costs tie exactly still do.
    """

    def push(state: tuple[Array, _Preflow]) -> tuple[Array, _Preflow]:
        count, (flow, excess, height) = state
        offered = jnp.where(state[1].is_active, excess, 0)
        drop = edges.drops(height)
        is_forward = drop > 0
        source = jnp.where(is_forward, edges.tail, edges.head)
        target = jnp.where(is_forward, edges.head, edges.tail)
        full = jnp.where(is_forward, edges.forward, -edges.backward)
        room = jnp.where(is_usable & (drop != 0), jnp.abs(full - flow), 0)
        wanted = jnp.minimum(room, offered[source])
        demand = jnp.zeros_like(excess).at[source].add(wanted)
        if arcs is None:
            sent = wanted * jnp.where(demand > offered, offered / demand, 1)[source]
        else:
            sent = jnp.clip(offered[source] - _wanted_before(arcs, wanted, is_forward), 0, wanted)
            sent = jnp.where((demand > offered)[source], sent, wanted)
        moved = jnp.clip(flow + jnp.where(is_forward, sent, -sent), -edges.backward, edges.forward)
        # Arcs fill and nodes empty exactly, so that rounding leaves no remainder to push for ever.
        flow = jnp.where((sent == room) & (room > 0), full, moved)
        left = excess - jnp.minimum(demand, offered)
        raised = jnp.minimum(_lowest_neighbours(edges, is_usable, flow, height) + 1, UNREACHED)
        height = jnp.where(left >= 0, jnp.maximum(raised, height), height)
        return count + 1, _Preflow(flow, left.at[target].add(sent), height)

    def goes_on(state: tuple[Array, _Preflow]) -> Array:
        return (state[0] < depth + EXTRA_PUSHES) & state[1].is_active.any()

    return lax.while_loop(goes_on, push, (jnp.int32(0), preflow))[1]


def _attach_weightless(edges: Edges, levels: Array, weight: Array, mean: Array) -> Array:
    """Join each block without weight to its nearest neighbour, which costs nothing.

    Blocks move up in one pass and down in the next, so that no two cross.
    """
    size = levels.size
    ends = jnp.stack([edges.tail, edges.live_head])

    def attach(state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        _, upward, levels = state
        own = levels[ends]
        other = levels[ends[::-1]]
        blocks = components(ends[0], ends[1], own[0] == own[1], size=size)
        is_weightless = ~jnp.zeros(size, bool).at[blocks].max(weight > 0)[blocks]
        far = jnp.full_like(levels, jnp.inf)
        above = far.at[blocks[ends]].min(jnp.where(other > own, other, jnp.inf))[blocks]
        below = (-far).at[blocks[ends]].max(jnp.where(other < own, other, -jnp.inf))[blocks]
        is_loose = is_weightless & ((above < jnp.inf) | (below > -jnp.inf))
        moves = is_loose & ((above - levels <= levels - below) == upward)
        levels = jnp.where(moves, jnp.where(upward, above, below), levels)
        return is_loose.any(), ~upward, jnp.where(is_weightless & ~is_loose, mean, levels)

    start = (weight == 0).any() & jnp.isfinite(levels).all(), jnp.bool(True), levels
    return lax.while_loop(lambda state: state[0], attach, start)[2]
