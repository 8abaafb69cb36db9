"""A priority queue with two ends, for use inside a kernel."""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxshape.kernels.loops import Workspace, pick
from jaxshape.kernels.sums import Sum


class Item(NamedTuple):
    key: Sum  # in twice the precision, so that close keys keep their order and their distance
    load: Array


class IntervalHeap:
    """Slots 2j and 2j + 1 hold an interval that contains those of j's children.

    Side 0 is the end with the least key, and side 1 the other. The caller keeps the count.
    """

    def __init__(self, work: Workspace, capacity: int, dtype: Any) -> None:
        self.work, self.fields = work, work.columns(jnp.zeros((capacity, 3), dtype))

    def __getitem__(self, slot: Array) -> Item:
        high, low, load = (field[slot] for field in self.fields)
        return Item(Sum(high, low), load)

    def __setitem__(self, slot: Array, item: Item) -> None:
        for field, value in zip(self.fields, (*item.key, item.load), strict=True):
            field[slot] = value

    def peek(self, count: Array, side: int) -> Item:
        return self[jnp.minimum(side, count - 1)]

    def push(self, count: Array, item: Item) -> Array:
        self[count] = partner = self[count & ~1]
        slot = count - ((count & 1) * (item.key.minus(partner.key) < 0).astype(jnp.int32))
        side = (item.key.minus(self[_parent(slot) + 1].key) > 0).astype(jnp.int32)
        sign = (1 - 2 * side).astype(item.load.dtype)

        def rise(slot: Array) -> Array:
            self[slot] = self[_parent(slot) + side]
            return _parent(slot) + side

        def is_outside(slot: Array) -> Array:
            return (slot > 1) & (sign * item.key.minus(self[_parent(slot) + side].key) < 0)

        self[self.work.while_loop(is_outside, rise, slot)] = item
        return count + 1

    def pop(self, count: Array, side: int) -> Array:
        count = count - 1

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
        return count


def _parent(slot: Array) -> Array:
    return jnp.maximum(((slot >> 1) - 1) & ~1, 0)
