"""Priority queues with two ends, for use inside a kernel. Side 0 is the end with the least key.

Van Leeuwen and Wood, "Interval heaps", 1993.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array
from jax.typing import DTypeLike

from jaxshape.kernels.sequences.sums import CompensatedSum
from jaxshape.kernels.xla.loops import Workspace, pick


class Item(NamedTuple):
    key: CompensatedSum  # so that close keys keep their order and their distance
    load: Array


class Span(NamedTuple):
    """The slots in use. The caller keeps it, as part of its loop's state."""

    length: Array
    first: Array


class _Slots:
    def __init__(self, work: Workspace, capacity: int, dtype: DTypeLike) -> None:
        self.work = work
        self.capacity = capacity
        self.fields = work.columns(jnp.zeros((capacity, 3), dtype))

    def __getitem__(self, slot: Array) -> Item:
        high, low, load = (field[slot] for field in self.fields)
        return Item(CompensatedSum(high, low), load)

    def __setitem__(self, slot: Array, item: Item) -> None:
        for field, value in zip(self.fields, (*item.key, item.load), strict=True):
            field[slot] = value


class SortedRing(_Slots):
    """O(1) at the ends and O(n) within, so the faster while it is short. Its capacity is 2ᵏ."""

    def _at(self, span: Span, depth: Array | int, side: Array | int) -> Array:
        return (span.first + depth + side * (span.length - 1 - 2 * depth)) & (self.capacity - 1)

    def peek(self, span: Span, side: int) -> Item:
        return self[self._at(span, 0, side)]

    def pop(self, span: Span, side: int) -> Span:
        return Span(span.length - 1, span.first + 1 - side)

    def push_at_end(self, span: Span, side: int, item: Item, is_wanted: Array) -> Span:
        self[self._at(span, -1, side)] = item
        added = is_wanted.astype(jnp.int32)
        return Span(span.length + added, span.first - (1 - side) * added)

    def push(self, span: Span, item: Item) -> Span:
        """Insert from the nearer end."""
        side = (item.key.minus(self[self._at(span, span.length >> 1, 0)].key) > 0).astype(jnp.int32)
        sign = (1 - 2 * side).astype(item.load.dtype)

        def is_outside(depth: Array) -> Array:
            other = self[self._at(span, depth, side)]
            return (depth < span.length) & (sign * other.key.minus(item.key) < 0)

        def shift(depth: Array) -> Array:
            self[self._at(span, depth - 1, side)] = self[self._at(span, depth, side)]
            return depth + 1

        self[self._at(span, self.work.while_loop(is_outside, shift, jnp.int32(0)) - 1, side)] = item
        return Span(span.length + 1, span.first - 1 + side)


class IntervalHeap(_Slots):
    """O(log n) throughout. Slots 2j and 2j + 1 hold an interval that contains j's children."""

    def peek(self, span: Span, side: int) -> Item:
        return self[jnp.minimum(side, span.length - 1)]

    def push_at_end(self, span: Span, side: int, item: Item, is_wanted: Array) -> Span:
        return self.work.when(is_wanted, lambda span: self.push(span, item), span)

    def push(self, span: Span, item: Item) -> Span:
        count = span.length
        partner = self[count & ~1]
        self[count] = partner
        slot = count - ((count & 1) * (item.key.minus(partner.key) < 0).astype(jnp.int32))
        side = (item.key.minus(self[_parent(slot) + 1].key) > 0).astype(jnp.int32)
        sign = (1 - 2 * side).astype(item.load.dtype)

        def rise(slot: Array) -> Array:
            self[slot] = self[_parent(slot) + side]
            return _parent(slot) + side

        def is_outside(slot: Array) -> Array:
            return (slot > 1) & (sign * item.key.minus(self[_parent(slot) + side].key) < 0)

        self[self.work.while_loop(is_outside, rise, slot)] = item
        return span._replace(length=count + 1)

    def pop(self, span: Span, side: int) -> Span:
        count = span.length - 1

        def precedes(one: Item, other: Item) -> Array:
            return (1 - 2 * side) * one.key.minus(other.key) < 0

        def sink(state: tuple[Array, Item]) -> tuple[Array, Item]:
            slot, item = state
            partner = self[slot ^ 1]
            is_crossed = (slot ^ 1 < count) & precedes(partner, item)
            item, self[slot ^ 1] = pick(is_crossed, (partner, item), (item, partner))
            children = 2 * (slot & ~1) + 2
            one, other = (jnp.minimum(children + side + step, count - 1) for step in (0, 2))
            is_other = (children + 2 < count) & precedes(self[other], self[one])
            child = one + (other - one) * is_other.astype(jnp.int32)
            rival = self[child]
            goes_on = (children < count) & precedes(rival, item)
            self[slot] = pick(goes_on, rival, item)
            return (child + 1) * goes_on.astype(jnp.int32) - 1, item

        self.work.while_loop(lambda state: state[0] >= 0, sink, (jnp.int32(side), self[count]))
        return span._replace(length=count)


def _parent(slot: Array) -> Array:
    return jnp.maximum(((slot >> 1) - 1) & ~1, 0)
