"""When the neighbours of a sequence merge, as each block moves at a constant speed.

Hoefling, "A path algorithm for the fused lasso signal approximator", 2010.
"""

import jax.numpy as jnp
from jax import Array

from jaxshape.kernels.sequences.sums import CompensatedSum
from jaxshape.kernels.xla.loops import Workspace, native, read


class _Tournament:
    """A binary tree over `count` times, in which each node holds the least one below it."""

    def __init__(self, work: Workspace, size: int, like: Array) -> None:
        self.work = work
        self.count = jnp.int32(0)
        self.times = work.full(2 * size, jnp.inf, like.dtype)
        self.winners = work.full(2 * size, 0)

    def __setitem__(self, index: Array, time: Array) -> None:
        def climb(state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
            node, least, winner = state
            self.times[node] = least
            self.winners[node] = winner
            rival = self.times[node ^ 1]
            is_beaten = (rival < least).astype(jnp.int32)
            winner += (self.winners[node ^ 1] - winner) * is_beaten
            return node >> 1, jnp.where(rival < least, rival, least), winner

        def is_stale(state: tuple[Array, Array, Array]) -> Array:
            node, least, winner = state
            return (node > 0) & ((self.times[node] != least) | (self.winners[node] != winner))

        self.work.while_loop(is_stale, climb, (self.count + index, time, index))


@native
def merge_times(
    values: Array, subgradient: Array, gaps: Array, stops: Array
) -> tuple[Array, Array]:
    """When each of the p − 1 gaps closes, infinity for never, and the rounding in those times.

    At time t a block stands at the mean of `values − t·subgradient` over its elements.
    `gaps` lists them in ascending groups, and `stops[i]` is where the group from i on ends.
    A group closes before any gap that is listed later and touches it. Small groups run in cache.
    """
    size = values.size
    eps = jnp.finfo(values.dtype).eps
    zero = jnp.zeros((), values.dtype)
    zeros = jnp.zeros_like(values)
    work = Workspace()
    # A block's sums stand at its first element, and each end of a block holds the other's index.
    fields = work.columns(jnp.stack([values, zeros, subgradient, zeros], axis=1))
    sums = fields[:2], fields[2:]
    other_end = work.buffer(jnp.arange(size, dtype=jnp.int32))
    places = work.full(size, -1)  # of each gap within the group at work
    queue = _Tournament(work, size, values)
    times = work.full(size, jnp.inf, values.dtype)
    errors = work.buffer(zeros)

    def means(first: Array, last: Array) -> list[Array]:
        return [high[first] / (last + 1 - first).astype(values.dtype) for high, _ in sums]

    def schedule(gap: Array, now: Array) -> None:
        left, left_speed = means(other_end[gap], gap)
        right, right_speed = means(gap + 1, other_end[gap + 1])
        distance = left - right
        closing = left_speed - right_speed
        side = jnp.sign(read(values, gap) - read(values, gap + 1))
        later = jnp.where(side * closing > 0, jnp.maximum(distance / closing, now), jnp.inf)
        # Blocks that meet at this very moment merge now, whichever way they would go on.
        rounding = 2 * eps * (abs(left) + abs(right) + now * (abs(left_speed) + abs(right_speed)))
        is_met = (now > 0) & (abs(distance - now * closing) <= rounding)
        time = jnp.where(is_met | (side == 0), now, later)
        queue[places[gap]] = time
        error = rounding / abs(closing) + 4 * eps * time
        errors[gap] = jnp.where(error < eps**0.5 * time, error, 0)

    def close_group(start: Array) -> Array:
        queue.count = read(stops, start) - start

        def enter(place: Array) -> None:
            places[read(gaps, start + place)] = place
            schedule(read(gaps, start + place), zero)

        def merge(step: Array) -> Array:
            now = queue.times[1]
            place = queue.winners[1]
            gap = read(gaps, start + place)
            times[gap] = now
            first = other_end[gap]
            last = other_end[gap + 1]
            for high, low in sums:
                total = CompensatedSum(high[first], low[first] + low[gap + 1]).plus(high[gap + 1])
                high[first], low[first] = total.normalized()
            other_end[first] = last
            other_end[last] = first
            queue[place] = zero + jnp.inf
            has_left = ((first > 0) & (places[first - 1] >= 0)).astype(jnp.int32)
            has_right = (places[last] >= 0).astype(jnp.int32)

            def reschedule(is_right: Array) -> None:
                schedule(first - 1 + is_right * (last + 1 - first), now)

            work.each(1 - has_left, 1 + has_right, reschedule)
            return step + 1

        work.each(0, queue.count, enter)
        work.while_loop(
            lambda step: (step < queue.count) & (queue.times[1] < jnp.inf), merge, jnp.int32(0)
        )
        return start + queue.count

    work.while_loop(lambda start: start < size - 1, close_group, jnp.int32(0))
    return times.array[:-1], errors.array[:-1]
