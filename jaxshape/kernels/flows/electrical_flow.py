"""The flow of least energy that meets given supplies, by conjugate gradients.

The preconditioner is Gaussian elimination in which a random tree stands in for each clique of fill
(Kyng and Sachdeva, 2016). It is exact on a path, and a few steps suffice on a graph of any width.
"""

import functools
import itertools
import math
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxshape.kernels.flows.edges import Edges
from jaxshape.kernels.sequences.conjugate_gradients import solve_to_energy
from jaxshape.kernels.xla.loops import Workspace, native, read

# The relative error at which the steps end, and their limit.
TOL = 1e-3
MAX_STEPS = 30
# The factor's room, in entries for each edge. A grid needs less than half of it.
FILL = 8
# Sorted neighbours give a closer factor, but insertion would be slow at a hub.
MOST_SORTED = 32
GOLDEN = (5**0.5 - 1) / 2


class _Factor(NamedTuple):
    """Each entry passes a share of an eliminated node's supply on to a later node."""

    source: Array
    target: Array
    share: Array
    stop: Array  # one past the last entry
    resistance: Array  # of each node when it is eliminated, and 0 for the last of a component


def electrical_flow(edges: Edges, supply: Array) -> Array:
    """A flow whose divergence is nearly `supply`, which has a row for each node.

    The conductances are `edges.forward`. The supplies of each component must add up to 0.
    """
    links = edges.tail, edges.live_head, edges.forward
    factor = _eliminated(links, size=len(supply))
    laplacian = functools.partial(_outflow, links)
    precondition = functools.partial(_solve_factored, factor)

    def potential(column: Array) -> Array:
        return solve_to_energy(laplacian, precondition, column, TOL, MAX_STEPS)

    potentials = lax.map(potential, supply.T)
    return edges.forward[:, None] * edges.drops(potentials.T)


def _uniform(index: Array) -> Array:
    """A number from 0 up to 1 that looks unrelated to its neighbours'."""
    factor = np.uint32(GOLDEN * 2**32)
    bits = index.astype(jnp.uint32) * factor
    return ((bits ^ bits >> 15) * factor >> 8).astype(jnp.float32) / 2**24


@native
def _eliminated(links: tuple[Array, Array, Array], *, size: int) -> _Factor:
    work = Workspace()
    count = links[0].size
    dtype = links[2].dtype
    room = min(FILL * count, 2**30)
    # Nodes take their turns by a stride that spreads them evenly.
    stride = next(s for s in itertools.count(int(GOLDEN * size)) if math.gcd(s, size) == 1)
    turn_of = work.full(size, 0)
    entry_of = work.full(size, -1)
    # Each edge is in a linked list at the end that goes first.
    first = work.full(size, -1)
    following = work.full(count, 0)
    far_end = work.full(count, 0)
    conductance = work.full(count, 0, dtype)
    resistance = work.full(size, 0, dtype)
    source = work.full(room + size, 0)
    target = work.full(room + size, 0)
    share = work.full(room + size, 0, dtype)
    # For each neighbour of the current node: an edge to reuse, and the sum from there on.
    freed = work.full(size, 0)
    rest = work.full(size, 0, dtype)

    def schedule(turn: Array, node: Array) -> Array:
        turn_of[node] = turn
        return (node + stride) % size

    def link(edge: Array, one: Array, other: Array, strength: Array) -> None:
        near = jnp.where(turn_of[one] < turn_of[other], one, other)
        far_end[edge] = one + other - near
        conductance[edge] = strength
        old = first[near]
        following[edge] = old
        first[near] = jnp.where(one == other, old, edge)

    def eliminate(state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        turn, node, start = state

        def collect(state: tuple[Array, Array]) -> tuple[Array, Array]:
            edge, stop = state
            other = far_end[edge]
            known = entry_of[other]
            is_new = known < start
            entry = jnp.where(is_new, stop, known)
            entry_of[other] = entry
            source[entry] = node
            target[entry] = other
            freed[entry - start] = edge
            share[entry] += conductance[edge]
            return following[edge], stop + is_new

        def insert(entry: Array) -> None:
            other = target[entry]
            strength = share[entry]

            def shift(place: Array) -> Array:
                target[place] = target[place - 1]
                share[place] = share[place - 1]
                return place - 1

            place = work.while_loop(lambda p: (p > start) & (share[p - 1] > strength), shift, entry)
            target[place] = other
            share[place] = strength

        def add(step: Array, total: Array) -> Array:
            total = total + share[stop - 1 - step]
            rest[stop - start - 1 - step] = total
            return total

        def reconnect(entry: Array) -> None:
            """Link this neighbour to a later one, drawn in proportion to its conductance."""
            is_last = entry == stop - 1
            later = rest[entry + 1 - start]
            drawn = _uniform(entry).astype(dtype) * later

            def bisect(ends: tuple[Array, Array]) -> tuple[Array, Array]:
                middle = ends[0] + (ends[1] - ends[0]) // 2
                is_beyond = rest[middle - start] > drawn
                return jnp.where(is_beyond, middle, ends[0]), jnp.where(is_beyond, ends[1], middle)

            partner, _ = work.while_loop(lambda e: e[1] - e[0] > 1, bisect, (entry + 1, stop))
            part = share[entry] * inverse
            share[entry] = part
            partner = jnp.where(is_last, entry, partner)
            link(freed[entry - start], target[entry], target[partner], part * later)

        _, stop = work.while_loop(lambda s: s[0] >= 0, collect, (first[node], start))
        work.each(start + 1, jnp.where(stop - start <= MOST_SORTED, stop, 0), insert)
        total = work.fold(0, stop - start, add, jnp.zeros((), dtype))
        inverse = jnp.where(total > 0, 1 / total, 0)
        resistance[node] = inverse
        work.each(start, stop, reconnect)
        return turn + 1, (node + stride) % size, stop

    zero = jnp.int32(0)
    work.fold(0, size, schedule, zero)
    work.each(0, count, lambda edge: link(edge, *(read(column, edge) for column in links)))
    *_, stop = work.while_loop(lambda s: (s[0] < size) & (s[2] < room), eliminate, (zero,) * 3)
    return _Factor(source.array, target.array, share.array, stop, resistance.array)


@native
def _solve_factored(factor: _Factor, supply: Array) -> Array:
    """The potentials that the factor gives, by forward and back substitution."""
    work = Workspace()
    values = work.buffer(supply)

    def substitute_forward(entry: Array) -> None:
        source, target, share = (read(column, entry) for column in factor[:3])
        values[target] += share * values[source]

    def scale(node: Array) -> None:
        values[node] *= read(factor.resistance, node)

    def substitute_back(step: Array) -> None:
        source, target, share = (read(column, factor.stop - 1 - step) for column in factor[:3])
        values[source] += share * values[target]

    work.each(0, factor.stop, substitute_forward)
    work.each(0, supply.size, scale)
    work.each(0, factor.stop, substitute_back)
    return values.array


@native
def _outflow(links: tuple[Array, Array, Array], potential: Array) -> Array:
    """The graph's Laplacian times `potential`."""
    work = Workspace()
    outflow = work.full(potential.size, 0, potential.dtype)

    def conduct(edge: Array) -> None:
        tail, head, conductance = (read(column, edge) for column in links)
        current = conductance * (read(potential, tail) - read(potential, head))
        outflow[tail] += current
        outflow[head] -= current

    work.each(0, links[0].size, conduct)
    return outflow.array
