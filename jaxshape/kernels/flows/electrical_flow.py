"""The flow of least energy that meets given supplies, by conjugate gradients.

The preconditioner is Gaussian elimination in which a random tree stands in for each clique of fill
(Kyng and Sachdeva, 2016). It is exact on a path, and a few steps suffice on a graph of any width.
"""

import itertools
import math
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxshape.kernels.flows.edges import Edges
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


class _Progress(NamedTuple):
    steps: Array
    length: Array  # of the next step
    energy: Array  # of the unmet supplies, as the factor estimates it
    most: Array  # that it has been


def electrical_flow(edges: Edges, supply: Array) -> Array:
    """A flow whose divergence is nearly `supply`, which has a row for each node.

    The conductances are `edges.forward`. The supplies of each component must add up to 0.
    """
    links = edges.tail, edges.live_head, edges.forward
    factor = _eliminated(links, size=len(supply))
    potentials = lax.map(lambda column: _potential(factor, links, column), supply.T)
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
        following[edge] = old = first[near]
        first[near] = jnp.where(one == other, old, edge)

    def eliminate(state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        turn, node, start = state

        def collect(state: tuple[Array, Array]) -> tuple[Array, Array]:
            edge, stop = state
            other = far_end[edge]
            is_new = (known := entry_of[other]) < start
            entry_of[other] = entry = jnp.where(is_new, stop, known)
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
            rest[stop - start - 1 - step] = total = total + share[stop - 1 - step]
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
            share[entry] = part = share[entry] * inverse
            partner = jnp.where(is_last, entry, partner)
            link(freed[entry - start], target[entry], target[partner], part * later)

        _, stop = work.while_loop(lambda s: s[0] >= 0, collect, (first[node], start))
        work.each(start + 1, jnp.where(stop - start <= MOST_SORTED, stop, 0), insert)
        total = work.fold(0, stop - start, add, jnp.zeros((), dtype))
        resistance[node] = inverse = jnp.where(total > 0, 1 / total, 0)
        work.each(start, stop, reconnect)
        return turn + 1, (node + stride) % size, stop

    zero = jnp.int32(0)
    work.fold(0, size, schedule, zero)
    work.each(0, count, lambda edge: link(edge, *(read(column, edge) for column in links)))
    *_, stop = work.while_loop(lambda s: (s[0] < size) & (s[2] < room), eliminate, (zero,) * 3)
    return _Factor(source.array, target.array, share.array, stop, resistance.array)


@native
def _potential(factor: _Factor, links: tuple[Array, Array, Array], supply: Array) -> Array:
    work = Workspace()
    size = supply.size
    zero = jnp.zeros((), supply.dtype)
    unmet = work.buffer(supply)
    potential, guess, direction, outflow = (work.full(size, 0, supply.dtype) for _ in range(4))

    def pass_on(entry: Array) -> None:
        source, target, share = (read(column, entry) for column in factor[:3])
        guess[target] += share * guess[source]

    def scale(node: Array, energy: Array) -> Array:
        held = guess[node]
        guess[node] = own = held * read(factor.resistance, node)
        return energy + own * held

    def pass_back(step: Array) -> None:
        source, target, share = (read(column, factor.stop - 1 - step) for column in factor[:3])
        guess[source] += share * guess[target]

    def conduct(edge: Array, curvature: Array) -> Array:
        tail, head, conductance = (read(column, edge) for column in links)
        drop = direction[tail] - direction[head]
        outflow[tail] += conductance * drop
        outflow[head] -= conductance * drop
        return curvature + conductance * drop * drop

    def advance(state: _Progress) -> _Progress:
        def move(node: Array) -> None:
            potential[node] += state.length * direction[node]
            unmet[node] = guess[node] = unmet[node] - state.length * outflow[node]

        def turn(node: Array) -> None:
            direction[node] = guess[node] + kept * direction[node]
            outflow[node] = zero

        work.each(0, size, move)
        work.each(0, factor.stop, pass_on)
        energy = work.fold(0, size, scale, zero)
        kept = jnp.where(state.energy > 0, energy / state.energy, 0)
        work.each(0, factor.stop, pass_back)
        work.each(0, size, turn)
        curvature = work.fold(0, links[0].size, conduct, zero)
        length = jnp.where(curvature > 0, energy / curvature, 0)
        return _Progress(state.steps + 1, length, energy, jnp.maximum(state.most, energy))

    def goes_on(state: _Progress) -> Array:
        return (state.steps == 0) | (state.steps < MAX_STEPS) & (state.energy > TOL**2 * state.most)

    work.while_loop(goes_on, advance, _Progress(jnp.int32(0), zero, zero, zero))
    return potential.array
