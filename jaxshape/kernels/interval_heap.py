"""A priority queue with two ends, for use inside a kernel."""

from typing import Any

import jax.numpy as jnp
from jax import Array

from jaxshape.kernels.loops import Workspace, pick

Item = tuple[Array, Array]  # a key, and what it carries


class IntervalHeap:
    """Slots 2j and 2j + 1 hold an interval that contains those of j's children.

    Side 0 is the end with the least key, and side 1 the other. The caller keeps the count.
    """

    def __init__(self, work: Workspace, capacity: int, dtype: Any) -> None:
        self.work = work
        self.keys, self.loads = (work.full(capacity, 0, dtype) for _ in range(2))

    def __getitem__(self, slot: Array) -> Item:
        return self.keys[slot], self.loads[slot]

    def __setitem__(self, slot: Array, item: Item) -> None:
        self.keys[slot], self.loads[slot] = item

    def peek(self, count: Array, side: int) -> Item:
        return self[jnp.minimum(side, count - 1)]

    def push(self, count: Array, item: Item) -> Array:
        key = item[0]
        self[count] = partner = self[count & ~1]
        slot = count - ((count & 1) * (key < partner[0]).astype(jnp.int32))
        side = (key > self.keys[_parent(slot) + 1]).astype(jnp.int32)
        sign = (1 - 2 * side).astype(key.dtype)

        def rise(slot: Array) -> Array:
            self[slot] = self[_parent(slot) + side]
            return _parent(slot) + side

        def is_outside(slot: Array) -> Array:
            return (slot > 1) & (sign * key < sign * self.keys[_parent(slot) + side])

        self[self.work.while_loop(is_outside, rise, slot)] = item
        return count + 1

    def pop(self, count: Array, side: int) -> Array:
        count, sign = count - 1, 1 - 2 * side

        def sink(state: tuple[Array, Item]) -> tuple[Array, Item]:
            slot, item = state
            partner = self[slot ^ 1]
            is_crossed = (slot ^ 1 < count) & (sign * item[0] > sign * partner[0])
            item, self[slot ^ 1] = pick(is_crossed, (partner, item), (item, partner))
            children = 2 * (slot & ~1) + 2
            one, other = (jnp.minimum(children + side + step, count - 1) for step in (0, 2))
            is_other = (children + 2 < count) & (sign * self.keys[other] < sign * self.keys[one])
            child = one + (other - one) * is_other.astype(jnp.int32)
            rival = self[child]
            goes_on = (children < count) & (sign * rival[0] < sign * item[0])
            self[slot] = pick(goes_on, rival, item)
            return (child + 1) * goes_on.astype(jnp.int32) - 1, item

        self.work.while_loop(lambda state: state[0] >= 0, sink, (jnp.int32(side), self[count]))
        return count


def _parent(slot: Array) -> Array:
    return jnp.maximum(((slot >> 1) - 1) & ~1, 0)
