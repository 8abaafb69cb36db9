"""A weighted graph as a list of edges, and as lists of arcs for each node."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxshape.kernels.xla.loops import Workspace, native, read
from jaxshape.support.serialization import exportable

# The bits of an arc's `openings`: it has room, and its reverse has room.
OUTWARD = 1
INWARD = 2


def capacity(weights: Array, lam: Array) -> Array:
    """lam·weights, finite and never negative, with ∞·0 = 0."""
    product = lam * weights
    return jnp.where(product > 0, jnp.minimum(product, jnp.finfo(product.dtype).max / 8), 0)


@exportable
class Edges(NamedTuple):
    """A flow from `tail` to `head` may range from `-backward` to `forward`."""

    tail: Array
    head: Array
    forward: Array
    backward: Array

    @staticmethod
    def undirected(tail: Array, head: Array, weights: Array) -> "Edges":
        weights = jnp.broadcast_to(weights, tail.shape)
        return Edges(tail, head, weights, weights)

    @staticmethod
    def joined(*groups: "Edges") -> "Edges":
        return Edges(*(jnp.concatenate(column) for column in zip(*groups, strict=True)))

    @property
    def is_live(self) -> Array:
        return ((self.forward > 0) | (self.backward > 0)) & (self.tail != self.head)

    @property
    def live_head(self) -> Array:
        """The heads, with each dead edge made a loop."""
        return jnp.where(self.is_live, self.head, self.tail)

    @property
    def live_stop(self) -> Array:
        """One past the last live edge. Loops end here, so padding costs them nothing."""
        return jnp.arange(1, self.tail.size + 1, dtype=jnp.int32).max(where=self.is_live, initial=0)

    def within(self, size: int) -> "Edges":
        """With its ends clamped, so that a bad traced index cannot keep a loop going."""
        return self._replace(tail=self.tail.clip(0, size - 1), head=self.head.clip(0, size - 1))

    def scaled(self, lam: Array) -> "Edges":
        return Edges(
            self.tail, self.head, capacity(self.forward, lam), capacity(self.backward, lam)
        )

    def full_flow(self, drop: Array) -> Array:
        """The flow that fills each edge downhill, and leaves a level one empty."""
        return jnp.where(drop > 0, self.forward, jnp.where(drop < 0, -self.backward, 0))

    def drops(self, values: Array) -> Array:
        return values[self.tail] - values[self.head]

    def divergence(self, flow: Array, size: int) -> Array:
        nothing = jnp.zeros((size, *flow.shape[1:]), flow.dtype)
        return nothing.at[self.tail].add(flow).at[self.head].add(-flow)

    def at_both_ends(self, terms: Array, size: int) -> Array:
        """For each node, the sum of `terms` over its edges."""
        return jnp.zeros(size, terms.dtype).at[self.tail].add(terms).at[self.head].add(terms)


class Arcs(NamedTuple):
    """Both directions of each live edge. Those that leave v are `first[v] .. first[v + 1] − 1`."""

    first: Array
    target: Array
    reverse: Array
    room: Array
    openings: Array  # All that a search needs of `room` and `reverse`, in far less memory.


def openings_of(room: Array, reverse_room: Array) -> tuple[Array, Array]:
    """The openings of an arc and of its reverse."""
    out = (room > 0).astype(jnp.int8)
    back = (reverse_room > 0).astype(jnp.int8)
    return OUTWARD * out + INWARD * back, OUTWARD * back + INWARD * out


def list_arcs(edges: Edges, flow: Array | None, *, size: int) -> tuple[Arcs, Array]:
    """Group the arcs by node with a counting sort, with the room that `flow` leaves on each.

    Also return the arc that runs forward along each edge.
    """
    return _list_arcs(edges, flow, edges.live_stop, size=size)


@native
def _list_arcs(edges: Edges, flow: Array | None, stop: Array, *, size: int) -> tuple[Arcs, Array]:
    count = edges.tail.size
    work = Workspace()
    first = work.full(size + 1, 0)
    # One spare slot takes the writes for dead edges.
    target = work.full(2 * count + 1, 0)
    reverse = work.full(2 * count + 1, 0)
    room = work.full(2 * count + 1, 0, edges.forward.dtype)
    openings = work.full(2 * count + 1, 0, jnp.int8)
    of_edge = work.full(count, 0)

    def edge_at(index: Array) -> tuple[Edges, Array]:
        edge = Edges(*(read(column, index) for column in edges)).within(size)
        return edge, edge.is_live.astype(jnp.int32)

    def tally(index: Array) -> None:
        edge, is_live = edge_at(index)
        first[edge.tail] += is_live
        first[edge.head] += is_live

    def accumulate(node: Array, total: Array) -> Array:
        total = total + first[node]
        first[node] = total
        return total

    def place(step: Array) -> None:
        index = stop - 1 - step
        edge, is_live = edge_at(index)
        sent = 0 if flow is None else read(flow, index)
        out = first[edge.tail] - is_live
        first[edge.tail] = out
        back = first[edge.head] - is_live
        first[edge.head] = back
        out, back = (jnp.where(is_live, slot, 2 * count) for slot in (out, back))
        target[out] = edge.head
        reverse[out] = back
        target[back] = edge.tail
        reverse[back] = out
        room_out = edge.forward - sent
        room_back = edge.backward + sent
        room[out] = room_out
        room[back] = room_back
        openings[out], openings[back] = openings_of(room_out, room_back)
        of_edge[index] = out

    work.each(0, stop, tally)
    work.fold(0, size + 1, accumulate, jnp.int32(0))
    work.each(0, stop, place)
    return Arcs(first.array, target.array, reverse.array, room.array, openings.array), of_edge.array
