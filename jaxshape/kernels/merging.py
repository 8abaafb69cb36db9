"""When the neighbours of a sequence merge, as each block moves at a constant speed."""

import jax.numpy as jnp
from jax import Array

from jaxshape.kernels.loops import Workspace, native, pick, read
from jaxshape.kernels.sums import Sum


class _Tournament:
    """A binary tree over times, in which each node holds the least time below it."""

    def __init__(self, work: Workspace, size: int, like: Array) -> None:
        self.work, self.leaves = work, 1 << max(size - 1, 1).bit_length()
        self.times = work.full(2 * self.leaves, jnp.inf, like.dtype)

    def __getitem__(self, index: Array) -> Array:
        return self.times[self.leaves + index]

    def __setitem__(self, index: Array, time: Array) -> None:
        def climb(state: tuple[Array, Array]) -> tuple[Array, Array]:
            node, least = state
            self.times[node] = least
            sibling = self.times[node ^ 1]
            return node >> 1, jnp.where(sibling < least, sibling, least)

        self.work.while_loop(
            lambda state: (state[0] > 0) & (self.times[state[0]] != state[1]),
            climb,
            (self.leaves + index, time),
        )

    def winner(self) -> Array:
        def descend(node: Array) -> Array:
            return 2 * node + (self.times[2 * node + 1] < self.times[2 * node]).astype(jnp.int32)

        return self.work.while_loop(lambda n: n < self.leaves, descend, jnp.int32(1)) - self.leaves


@native
def merge_times(values: Array, pull: Array) -> tuple[Array, Array]:
    """When each of the p − 1 gaps closes, infinity for never, and the gaps in that sequence.

    At time t a block stands at the mean of `values − t·pull` over its elements.
    """
    size, eps = values.size, jnp.finfo(values.dtype).eps
    work = Workspace()
    # A block's sums stand at its first element, and each end of a block holds the other's index.
    sums = [(work.buffer(terms), work.full(size, 0, values.dtype)) for terms in (values, pull)]
    other_end = work.buffer(jnp.arange(size, dtype=jnp.int32))
    due = _Tournament(work, size, values)
    times, sequence = work.full(size, jnp.inf, values.dtype), work.full(size, 0)

    def means(first: Array, last: Array) -> list[Array]:
        return [high[first] / (last + 1 - first).astype(values.dtype) for high, _ in sums]

    def approach(gap: Array, now: Array) -> tuple[Array, Array, Array]:
        """The gap's width at time 0, how fast it closes, and the rounding in its width now."""
        left, left_speed = means(other_end[gap], gap)
        right, right_speed = means(gap + 1, other_end[gap + 1])
        distance, closing = left - right, left_speed - right_speed
        rounding = 2 * eps * (abs(left) + abs(right) + now * (abs(left_speed) + abs(right_speed)))
        return distance, closing, rounding

    def schedule(gap: Array, now: Array) -> None:
        distance, closing, rounding = approach(gap, now)
        is_met = (now > 0) & (abs(distance - now * closing) <= rounding)
        side = jnp.sign(read(values, gap) - read(values, gap + 1))
        later = jnp.where(side * closing > 0, jnp.maximum(distance / closing, now), jnp.inf)
        # Blocks that meet at this very moment merge now, whichever way they would go on.
        due[gap] = jnp.where(is_met | (side == 0), now, later)

    def merge(state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        step, knot, knot_blur = state
        gap = due.winner()
        _, closing, rounding = approach(gap, due[gap])
        blur = jnp.minimum(rounding / abs(closing), eps**0.5 * due[gap])
        # Times that differ by rounding alone make one knot.
        is_new = due[gap] > knot + jnp.maximum(blur, knot_blur)
        now, blur = pick(is_new, (due[gap], blur), (knot, knot_blur))
        times[gap], sequence[step] = now, gap
        first, last = other_end[gap], other_end[gap + 1]
        for high, low in sums:
            total = Sum(high[first], low[first] + low[gap + 1]).plus(high[gap + 1])
            high[first], low[first] = total.normalized()
        other_end[first], other_end[last] = last, first

        def reschedule(side: Array) -> None:
            schedule(jnp.where(side == 0, first - 1, last), now)

        work.each(
            (first == 0).astype(jnp.int32), 1 + (last < size - 1).astype(jnp.int32), reschedule
        )
        due[gap] = zero + jnp.inf
        return step + 1, now, blur

    zero = jnp.zeros((), values.dtype)
    work.each(0, size - 1, lambda gap: schedule(gap, zero))
    work.while_loop(
        lambda state: (state[0] < size - 1) & (due.times[1] < jnp.inf),
        merge,
        (jnp.int32(0), zero, zero),
    )
    return times.array[:-1], sequence.array[:-1]
