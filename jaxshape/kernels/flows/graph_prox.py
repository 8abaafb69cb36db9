"""Total variation on a graph, by divide and conquer on minimum cuts.

A connected part is cut at its mean level. If one side is empty the part is a block. Otherwise the
edges between the sides are full for good, and each side goes on with the flow that it has.

Hochbaum, 2001; Chambolle and Darbon, "On total variation minimization and surface evolution using
parametric maximum flows", 2009.
"""

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxshape.kernels.flows.components import level_neighbours
from jaxshape.kernels.flows.edges import Arcs, Edges, list_arcs, openings_of
from jaxshape.kernels.flows.levels import exact_levels
from jaxshape.kernels.flows.parallel_graph import parallel_graph_prox, parallel_min_cut
from jaxshape.kernels.flows.relaxation import relaxed_flow
from jaxshape.kernels.flows.residual_graph import ResidualGraph
from jaxshape.kernels.flows.search_trees import augment
from jaxshape.kernels.sequences.sort import unsort
from jaxshape.kernels.sequences.sums import CompensatedSum, or_ones, weight_at
from jaxshape.kernels.xla.batching import one_at_a_time
from jaxshape.kernels.xla.loops import Workspace, native, pick, read
from jaxshape.kernels.xla.platforms import on_accelerators

# On smaller graphs, search trees do not repay the time to compile them.
MIN_SIZE_FOR_TREES = 2**11


@on_accelerators(parallel_graph_prox)
@one_at_a_time
def graph_prox(
    edges: Edges, weighted_z: Array, sample_weight: Array | None, layout: Array | None
) -> tuple[Array, Array]:
    """The minimiser of Σ (½ mᵢwᵢ² − bᵢwᵢ) + the cut's extension, and the optimal flow's divergence.

    A block without sample weight takes the value of its nearest neighbour, or else the mean.
    `layout` gives each node a place in memory near those of its neighbours.
    """
    if edges.tail.size == 0:
        dense_weight = or_ones(sample_weight, weighted_z)
        alone = jnp.where(
            dense_weight > 0, weighted_z / dense_weight, weighted_z.sum() / dense_weight.sum()
        )
        return alone, jnp.zeros_like(weighted_z)
    flow = relaxed_flow(edges, weighted_z, sample_weight)
    return prox_from(flow, edges, weighted_z, sample_weight, layout)


def prox_from(
    flow: Array | None,
    edges: Edges,
    weighted_z: Array,
    sample_weight: Array | None,
    layout: Array | None,
) -> tuple[Array, Array]:
    """`graph_prox` on a CPU, from any flow within the capacities. A better one saves work."""
    if layout is None:
        return _solve_from(flow, edges, weighted_z, sample_weight)
    edges = edges._replace(tail=layout[edges.tail], head=layout[edges.head])
    moved = jax.tree.map(lambda values: unsort(values, layout), (weighted_z, sample_weight))
    levels, outflow = _solve_from(flow, edges, *moved)
    return levels[layout], outflow[layout]


def _solve_from(
    flow: Array | None, edges: Edges, weighted_z: Array, sample_weight: Array | None
) -> tuple[Array, Array]:
    size = weighted_z.size
    dense_weight = or_ones(sample_weight, weighted_z)
    outflow = jnp.zeros_like(weighted_z) if flow is None else edges.divergence(flow, size)
    levels = jnp.full_like(weighted_z, weighted_z.sum() / dense_weight.sum())
    arcs, forward_arc = list_arcs(edges, flow, size=size)
    levels, blocks, outflow, room = _divide(arcs, weighted_z, sample_weight, outflow, levels)

    crossing = jnp.where(room[forward_arc] == 0, edges.forward, -edges.backward)
    crossing = jnp.where(blocks[edges.tail] == blocks[edges.head], 0, crossing)
    levels, rounding = exact_levels(edges, weighted_z, sample_weight, levels, blocks, crossing)
    return level_neighbours(edges.tail, edges.live_head, levels, rounding), outflow


@on_accelerators(parallel_min_cut)
@one_at_a_time
def min_cut(edges: Edges, gain: Array) -> Array:
    """The smallest set A that minimises the capacity leaving it, less `gain(A)`."""
    if edges.tail.size == 0:
        return gain > 0
    arcs, _ = list_arcs(edges, None, size=gain.size)
    if gain.size < MIN_SIZE_FOR_TREES:
        return _reach_of_excess(arcs, gain) >= 0
    found = augment(arcs, gain)

    def push_the_rest() -> Array:
        openings, _ = openings_of(found.room, found.room[arcs.reverse])
        return (
            _reach_of_excess(arcs._replace(room=found.room, openings=openings), found.excess) >= 0
        )

    return lax.cond(found.is_maximal, lambda: found.is_reached, push_the_rest)


@native
def _reach_of_excess(arcs: Arcs, gain: Array) -> Array:
    work = Workspace()
    graph = ResidualGraph(work, arcs, gain, jnp.zeros_like(gain))
    size = jnp.int32(gain.size)

    def enqueue(node: Array) -> None:
        graph.queue[node] = node

    work.each(0, size, enqueue)
    clock = graph.find_cut(size, jnp.int32(0))
    work.each(0, size, enqueue)
    graph.search(size, jnp.zeros((), bool), clock)
    return graph.place.array


class _Partition:
    """Open parts have labels from 0 up. A finished block has the label `~leader`."""

    def __init__(
        self, graph: ResidualGraph, weighted_z: Array, sample_weight: Array | None, levels: Array
    ):
        self.graph = graph
        self.work = graph.work
        self.weighted_z = weighted_z
        self.sample_weight = sample_weight
        self.level = self.work.buffer(levels)
        self.label = self.work.full(weighted_z.size, 0)
        self.members = self.work.full(weighted_z.size + 1, 0)

    def weight_of(self, node: Array) -> Array:
        return weight_at(self.sample_weight, node, self.weighted_z)

    def gather(self, start: Array, fresh: Array) -> Array:
        """List the nodes connected to `start` under its label, relabel them, and count them."""
        old = self.label[start]
        self.label[start] = fresh
        self.members[0] = start

        def follow(arc: Array, count: Array) -> Array:
            other = read(self.graph.arcs.target, arc)
            label = self.label[other]
            is_new = (label == old).astype(jnp.int32)
            self.members[count] = other
            self.label[other] = label + (fresh - label) * is_new
            return count + is_new

        def expand(state: tuple[Array, Array]) -> tuple[Array, Array]:
            index, count = state
            first, stop = self.graph.arcs_of(self.members[index])
            return index + 1, self.work.fold(first, stop, follow, count)

        one = jnp.int32(1)
        return self.work.while_loop(lambda state: state[0] < state[1], expand, (one - 1, one))[1]

    def balance(self, count: Array) -> Array:
        """Give the members their mean level and their excess over it. Return their weight."""
        graph = self.graph
        zero = CompensatedSum.zero(self.weighted_z.dtype)

        def add(
            index: Array, totals: tuple[CompensatedSum, CompensatedSum]
        ) -> tuple[CompensatedSum, CompensatedSum]:
            node = self.members[index]
            net_z = read(self.weighted_z, node) - graph.outflow[node]
            return totals[0].plus(net_z), totals[1].plus(self.weight_of(node))

        net_z, weight = (total.value for total in self.work.fold(0, count, add, (zero, zero)))
        mean = jnp.where(weight > 0, net_z / weight, self.level[self.members[0]])

        def measure(index: Array, total: CompensatedSum) -> CompensatedSum:
            node = self.members[index]
            residual = read(self.weighted_z, node) - self.weight_of(node) * mean
            excess = residual - graph.outflow[node]
            graph.excess[node] = excess
            return total.plus(excess)

        # The mean's own rounding, times the size of the part, could hide a real cut.
        remainder = self.work.fold(0, count, measure, zero).value
        shift = jnp.where(weight > 0, remainder / weight, 0)

        def correct(index: Array) -> None:
            node = self.members[index]
            graph.queue[index] = node
            graph.excess[node] -= self.weight_of(node) * shift
            self.level[node] = mean + shift

        self.work.each(0, count, correct)
        return weight

    def refine(self, node: Array, fresh: Array, clock: Array) -> tuple[Array, Array]:
        """Cut the part of `node` in two, or finish it as a block."""
        count = self.gather(node, fresh)
        is_open = (self.balance(count) > 0) & (count > 1)
        clock = self.graph.find_cut(jnp.where(is_open, count, 0), clock)

        def take_side(index: Array, above: Array) -> Array:
            member = self.members[index]
            side = self.graph.is_above(member)
            self.label[member] = fresh + side
            return above + side

        def finish(index: Array) -> None:
            self.label[self.members[index]] = ~node

        above = self.work.fold(0, count, take_side, jnp.int32(0))
        self.work.each(0, jnp.where(is_open & (above > 0) & (above < count), 0, count), finish)
        return fresh + 2, clock

    def attach_if_weightless(self, leader: Array) -> None:
        """Join a block without sample weight to its nearest neighbour, which costs nothing."""
        count = self.gather(leader, jnp.int32(0))
        level = self.level[leader]

        def compare(arc: Array, best: tuple[Array, Array]) -> tuple[Array, Array]:
            other = read(self.graph.arcs.target, arc)
            distance = jnp.abs(self.level[other] - level)
            return pick((self.label[other] != 0) & (distance < best[0]), (distance, other), best)

        def inspect(index: Array, best: tuple[Array, Array]) -> tuple[Array, Array]:
            member = self.members[index]
            best = pick(self.weight_of(member) > 0, (-jnp.ones_like(level), leader), best)
            return self.work.fold(*self.graph.arcs_of(member), compare, best)

        _, nearest = self.work.fold(0, count, inspect, (jnp.full_like(level, jnp.inf), leader))
        label = jnp.where(nearest == leader, ~leader, self.label[nearest])
        level = self.level[nearest]

        def join(index: Array) -> None:
            member = self.members[index]
            self.label[member] = label
            self.level[member] = level

        self.work.each(0, count, join)


@native
def _divide(
    arcs: Arcs, weighted_z: Array, sample_weight: Array | None, outflow: Array, levels: Array
) -> tuple[Array, Array, Array, Array]:
    """The level and the leader of each node's block, the flow's divergence, and the arcs' room."""
    work = Workspace()
    graph = ResidualGraph(work, arcs, jnp.zeros_like(weighted_z), outflow)
    parts = _Partition(graph, weighted_z, sample_weight, levels)

    def settle(node: Array, counters: tuple[Array, Array]) -> tuple[Array, Array]:
        return work.while_loop(
            lambda _: parts.label[node] >= 0, lambda state: parts.refine(node, *state), counters
        )

    def attach(node: Array) -> None:
        may_be_weightless = (parts.label[node] == ~node) & (parts.weight_of(node) == 0)
        work.when(may_be_weightless, lambda _: parts.attach_if_weightless(node), None)

    work.fold(0, weighted_z.size, settle, (jnp.int32(2), jnp.int32(0)))
    if sample_weight is not None:
        work.each(0, weighted_z.size, attach)
    return parts.level.array, ~parts.label.array, graph.outflow.array, graph.room.array
