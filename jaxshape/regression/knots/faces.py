"""The order among the blocks of w, and the lam at which a block must split, for each family.

Between knots, the loss's negative gradient is r = r₀ + lam·r₁, and r / lam must be a subgradient.
So each part C of a block needs r₀(C) ≤ lam·room(C), where room(C) is what f charges for raising C,
less r₁(C). As lam falls, the part with the largest r₀(C) / room(C) breaks away first.
"""

import abc
import dataclasses
from collections.abc import Callable
from typing import NamedTuple, Self

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxshape.kernels.chains.chain import divergence
from jaxshape.kernels.flows.edges import Edges
from jaxshape.kernels.xla.loops import Workspace, native, pick, read
from jaxshape.set_functions.base import SetFunction
from jaxshape.set_functions.families.cardinality import Cardinality
from jaxshape.set_functions.families.chain import Chain
from jaxshape.set_functions.network import Graph, as_network

# Dinkelbach's method takes a handful of rounds, so this is only a safeguard.
MAX_ROUNDS = 100
# A round that gains fewer eps than this is the last.
LEAST_GAIN = 1024


class Split(NamedTuple):
    lam: Array
    upper: Array  # the part of one block that rises above the rest


class Forces(NamedTuple):
    """The negative gradient along one piece of the path, which begins at `lam`."""

    r0: Array
    r1: Array
    lam: Array
    noise: Array  # a sum of r0 that rounding could explain

    def breaking_lam(self, pull: Array, room: Array) -> Array:
        """For parts with these sums of r₀ and this room. One without room breaks at once."""
        has_room = room * self.lam > pull
        lam = jnp.where(has_room, pull / room, self.lam)
        return jnp.where(pull > self.noise, lam, 0)


class Face(abc.ABC):
    """The cone of the w that share one order of blocks. `slots` numbers the block of each node."""

    @abc.abstractmethod
    def is_isolated(self) -> Array:
        """Whether f ignores each node."""

    @abc.abstractmethod
    def subgradient(self) -> Array:
        """A vector with the sum of f's subgradients on each block."""

    @abc.abstractmethod
    def neighbours(self, slots: Array, count: int) -> tuple[Array, Array]:
        """Pairs of an upper and a lower slot, of `count`, that merge if they meet, or 0 and 0."""

    @abc.abstractmethod
    def merged(self, block: Array) -> Self: ...

    @abc.abstractmethod
    def parted(self, block: Array, upper: Array) -> Self: ...

    @abc.abstractmethod
    def first_split(self, slots: Array, forces: Forces, floor: Array) -> Split:
        """The next split, or any with a lam of at most `floor` if none comes before that."""


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, eq=False)
class CutFace(Face):
    edges: Edges
    signs: Array  # of the drop along each edge
    size: int = dataclasses.field(metadata={"static": True})

    def is_isolated(self) -> Array:
        return self.edges.at_both_ends(self.edges.is_live.astype(jnp.int32), self.size) == 0

    def subgradient(self) -> Array:
        return self.edges.divergence(self.edges.full_flow(self.signs), self.size)

    def neighbours(self, slots: Array, count: int) -> tuple[Array, Array]:
        tail = jnp.where(self.signs == 0, 0, slots[self.edges.tail])
        head = jnp.where(self.signs == 0, 0, slots[self.edges.head])
        upper = jnp.where(self.signs > 0, tail, head)
        lower = jnp.where(self.signs > 0, head, tail)
        return upper, lower

    def merged(self, block: Array) -> Self:
        return dataclasses.replace(self, signs=jnp.where(self._within(block), 0, self.signs))

    def parted(self, block: Array, upper: Array) -> Self:
        signs = self.edges.drops(upper.astype(self.signs.dtype))
        return dataclasses.replace(self, signs=jnp.where(self._within(block), signs, self.signs))

    def first_split(self, slots: Array, forces: Forces, floor: Array) -> Split:
        tail, head, forward, backward = self.edges
        is_inner = self.signs == 0
        inner = Edges(tail, head, jnp.where(is_inner, forward, 0), jnp.where(is_inner, backward, 0))
        slope = forces.r1 - self.subgradient()

        def totals(terms: Array) -> Array:
            return jnp.zeros(self.size + 1, terms.dtype).at[slots].add(terms)

        def most_violated(lam: Array) -> Split:
            upper = Graph(inner, shape=(self.size,)).minimize(forces.r0 + lam * slope, lam, None)
            flow = inner.full_flow(inner.drops(upper.astype(jnp.int32)))
            room = totals(jnp.where(upper, inner.divergence(flow, self.size) - slope, 0))
            lams = forces.breaking_lam(totals(jnp.where(upper, forces.r0, 0)), room)
            return Split(lams.max(), upper & (slots == jnp.argmax(lams)))

        # At lam = 0 a hard edge would count for nothing.
        positive_floor = jnp.maximum(floor, jnp.finfo(floor.dtype).tiny ** 0.5)
        return _dinkelbach(most_violated, positive_floor, slots)

    def _within(self, block: Array) -> Array:
        return block[self.edges.tail] & block[self.edges.head] & self.edges.is_live


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, eq=False)
class ChainFace(CutFace):
    """The flow along a chain is a running sum, so no cut need be searched for."""

    def subgradient(self) -> Array:
        return divergence(self.edges.full_flow(self.signs))

    def neighbours(self, slots: Array, count: int) -> tuple[Array, Array]:
        # Each block has one neighbour on its right, which takes the sign of the drop to it.
        ends = jnp.where(self.signs == 0, 0, slots[:-1])
        right = jnp.zeros(count, jnp.int32).at[ends].set(self.signs * slots[1:])
        left = jnp.where(right == 0, 0, jnp.arange(count, dtype=jnp.int32))
        upper = jnp.where(right > 0, left, -right)
        lower = jnp.where(right > 0, right, left)
        return upper, lower

    def first_split(self, slots: Array, forces: Forces, floor: Array) -> Split:
        capacities = jnp.where((self.signs == 0) & self.edges.is_live, self.edges.forward, jnp.inf)
        edge, flow, room = _first_full_edge(forces.r0, forces.r1, capacities, forces.noise)
        is_before = jnp.arange(self.size) <= edge
        upper = (slots == slots[edge]) & (is_before == (flow > 0))
        return Split(forces.breaking_lam(jnp.abs(flow), room), upper)

    def _within(self, block: Array) -> Array:
        return block[:-1] & block[1:] & self.edges.is_live


class _Edge(NamedTuple):
    place: Array
    flow: Array  # at lam = 0
    room: Array


@native
def _first_full_edge(r0: Array, r1: Array, capacities: Array, noise: Array) -> _Edge:
    """The edge with the largest |flow| / room, among those whose flow is more than noise."""

    def visit(i: Array, state: tuple[Array, Array, _Edge]) -> tuple[Array, Array, _Edge]:
        flow, slope, best = state
        flow = flow + read(r0, i)
        slope = slope + read(r1, i)
        room = jnp.maximum(read(capacities, i) - jnp.where(flow > 0, slope, -slope), 0)
        is_sooner = (abs(flow) > noise) & (abs(flow) * best.room > abs(best.flow) * room)
        return flow, slope, pick(is_sooner, _Edge(i, flow, room), best)

    zero = jnp.zeros_like(noise)
    none = _Edge(jnp.int32(0), zero, zero + 1)
    return Workspace().fold(0, capacities.size, visit, (zero, zero, none))[2]


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, eq=False)
class CardinalityFace(Face):
    F: Cardinality
    ranks: Array  # of each element's block, from the top down. Padding comes last.

    def is_isolated(self) -> Array:
        return jnp.arange(self.F.size) >= (self.F.size if self.F.length is None else self.F.length)

    def subgradient(self) -> Array:
        return self.F.marginals(jnp.argsort(self.ranks).astype(jnp.int32))

    def neighbours(self, slots: Array, count: int) -> tuple[Array, Array]:
        order = jnp.argsort(self.ranks).astype(jnp.int32)
        upper = order[:-1]
        lower = order[1:]
        is_pair = (self.ranks[upper] < self.ranks[lower]) & ~self.is_isolated()[lower]
        return jnp.where(is_pair, slots[upper], 0), jnp.where(is_pair, slots[lower], 0)

    def merged(self, block: Array) -> Self:
        return dataclasses.replace(self, ranks=jnp.where(block, self._rank(block), self.ranks))

    def parted(self, block: Array, upper: Array) -> Self:
        is_below = (self.ranks >= self._rank(block)) & ~upper
        return dataclasses.replace(self, ranks=self.ranks + is_below.astype(jnp.int32))

    def first_split(self, slots: Array, forces: Forces, floor: Array) -> Split:
        def most_violated(lam: Array) -> Split:
            # The best part of each size takes the largest forces, so only sizes compete.
            order = jnp.lexsort((-(forces.r0 + lam * forces.r1), self.ranks))
            room = jnp.cumsum(self.F.increments - forces.r1[order])
            lams = forces.breaking_lam(jnp.cumsum(forces.r0[order]), room)
            ends_inside_block = slots[order] == jnp.roll(slots[order], -1)
            lams = jnp.where(ends_inside_block, lams, 0).at[-1].set(0)
            last = jnp.argmax(lams)
            is_prefix = jnp.zeros(order.size, bool).at[order].set(jnp.arange(order.size) <= last)
            return Split(lams[last], is_prefix & (slots == slots[order[last]]))

        return _dinkelbach(most_violated, floor, slots)

    def _rank(self, block: Array) -> Array:
        return self.ranks.max(where=block, initial=0)


def face_of(F: SetFunction, x: Array) -> Face:
    """That of x, which has F's hidden nodes too. For a cardinality function it is constant."""
    if isinstance(F, Cardinality):
        face = CardinalityFace(F, jnp.zeros(F.size, jnp.int32))
        return CardinalityFace(F, face.is_isolated().astype(jnp.int32))
    edges = as_network(F).edges()
    signs = jnp.where(edges.is_live, jnp.sign(edges.drops(x)), 0).astype(jnp.int32)
    if isinstance(F, Chain) and F.size > 1:
        return ChainFace(edges, signs, x.size)
    return CutFace(edges, signs, x.size)


def _dinkelbach(most_violated: Callable[[Array], Split], floor: Array, slots: Array) -> Split:
    """Raise lam to where the most violated part breaks, until no part is violated."""

    def improve(state: tuple[Array, Split]) -> tuple[Array, Split]:
        rounds, last = state
        found = most_violated(last.lam)
        is_better = found.lam > last.lam * (1 + LEAST_GAIN * jnp.finfo(floor.dtype).eps)
        best = pick(is_better, found, last)
        goes_on = is_better & (found.lam < jnp.inf)
        return jnp.where(goes_on, rounds + 1, MAX_ROUNDS), best

    none = Split(floor, jnp.zeros(slots.size, bool))
    found = lax.while_loop(lambda state: state[0] < MAX_ROUNDS, improve, (jnp.int32(0), none))[1]
    return found._replace(lam=jnp.where(found.upper.any(), found.lam, 0))
