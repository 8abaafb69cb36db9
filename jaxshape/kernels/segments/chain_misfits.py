"""The misfit and the number of blocks of a chain's prox at many values of lam, from one pass.

If all edges are equal, blocks only merge, whatever the sample weights. A block of mass M and total
subgradient s stands at its mean less lam·s / M. Let two blocks close in at speed v and meet at
lam = t. At any lam, that merge accounts for v²·min(t, lam)² / (1 / M₁ + 1 / M₂) of the misfit.
No term is negative, so nothing cancels.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxshape.kernels.xla.loops import Workspace, native, read


class _Block(NamedTuple):
    mean: Array
    mass: Array
    speed: Array  # downward, as lam grows


class _MergeQueue:
    """A full binary tree of times, in which each node holds the least one below it.

    Every walk spans the whole depth. In a tree that fits the cache, that costs less than the
    mispredicted branches of stopping early.
    """

    def __init__(self, work: Workspace, size: int, like: Array) -> None:
        self.work = work
        self.depth = (size - 1).bit_length()
        self.leaves = 2**self.depth
        self.times = work.full(2 * self.leaves, jnp.inf, like.dtype)

    def fill(self, count: Array, time_of: Callable[[Array], Array]) -> None:
        def enter(index: Array) -> None:
            self.times[self.leaves + index] = time_of(index)

        def compare(step: Array) -> None:
            node = self.leaves - step
            self.times[node] = _lesser(self.times[2 * node], self.times[2 * node + 1])

        self.work.each(0, count, enter)
        self.work.each(1, self.leaves, compare)

    def __setitem__(self, index: Array, time: Array) -> None:
        node = self.leaves + index
        for _ in range(self.depth):
            self.times[node] = time
            time = _lesser(self.times[node ^ 1], time)
            node = node >> 1
        self.times[1] = time

    def earliest_time(self) -> Array:
        return self.times[1]

    def earliest_index(self) -> Array:
        node = jnp.int32(1)
        time = self.times[1]
        for _ in range(self.depth):
            node = 2 * node + (self.times[2 * node] > time).astype(jnp.int32)
        return node - self.leaves


def _lesser(a: Array, b: Array) -> Array:
    """The minimum, without the cost of looking for NaN."""
    return lax.select(a < b, a, b)


@native
def chain_misfits(z: Array, sample_weight: Array, lams: Array) -> tuple[Array, Array]:
    """Σ mᵢ(zᵢ − wᵢ)², and how many blocks hold weight, at each of the ascending `lams`."""
    size = z.size
    places = lams.size
    eps = jnp.finfo(z.dtype).eps
    zero = jnp.zeros((), z.dtype)
    work = Workspace()
    # A block's numbers stand at its first run, and each end of a block holds the other's index.
    # The drop before a run is 1 if the readings fall there, −1 if they rise, and 0 at both ends.
    means = work.full(size + 1, 0, z.dtype)
    masses = work.full(size + 1, 0, z.dtype)
    drops = work.full(size + 1, 0, z.dtype)
    other_end = work.buffer(jnp.arange(size, dtype=jnp.int32))
    queue = _MergeQueue(work, size, z)
    # What the merges between each lam and the one before it add: in all, and per lam² until then.
    misfits = work.full(places + 1, 0, z.dtype)
    rates = work.full(places + 1, 0, z.dtype)
    blocks = work.full(places + 1, 0)

    def join_run(i: Array, state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        """Elements without weight, and equal neighbours, belong to one block from the start."""
        runs, level, mass = state
        weight = read(sample_weight, i)
        value = jnp.where(weight > 0, read(z, i), level)
        is_new = (weight > 0) & ((runs == 0) | (value != level))
        drops[runs] = jnp.where(is_new & (runs > 0), jnp.sign(level - value), 0)
        runs = runs + is_new.astype(jnp.int32)
        mass = jnp.where(is_new, weight, mass + weight)
        means[jnp.maximum(runs - 1, 0)] = value
        masses[jnp.maximum(runs - 1, 0)] = mass
        return runs, value, mass

    def block(first: Array, last: Array) -> _Block:
        mass = masses[first]
        return _Block(means[first], mass, (drops[last + 1] - drops[first]) / mass)

    def closing_time(gap: Array, now: Array) -> Array:
        left = block(other_end[gap], gap)
        right = block(gap + 1, other_end[gap + 1])
        distance = drops[gap + 1] * (left.mean - right.mean)
        closing = abs(left.speed - right.speed)
        # Blocks that meet at this very moment merge now, even if they have both stopped.
        rounding = 2 * eps * (abs(left.mean) + abs(right.mean))
        is_apart = distance - now * closing > jnp.where(now > 0, rounding, 0)
        return jnp.where(is_apart, distance / closing, now)

    def merge(left_over: Array, place: Array) -> Array:
        now = queue.earliest_time()
        gap = queue.earliest_index()
        first = other_end[gap]
        last = other_end[gap + 1]
        left = block(first, gap)
        right = block(gap + 1, last)
        mass = left.mass + right.mass
        closing = left.speed - right.speed
        share = right.mass / mass
        rate = left.mass * share * closing * closing
        misfits[place] = misfits[place] + rate * now * now
        rates[place] = rates[place] + rate
        means[first] = left.mean + share * (right.mean - left.mean)
        masses[first] = mass
        other_end[first] = last
        other_end[last] = first
        queue[gap] = zero + jnp.inf

        def reschedule(is_right: Array) -> None:
            outer = first - 1 + is_right * (last + 1 - first)
            queue[outer] = closing_time(outer, now)

        # A loop over the sides that have a neighbour compiles `reschedule` only once.
        has_left = jnp.sign(first)
        has_right = jnp.sign(runs - 1 - last)
        work.each(1 - has_left, 1 + has_right, reschedule)
        return left_over - 1

    def merge_up_to(place: Array, count: Array) -> Array:
        limit = jnp.where(place < places, read(lams, place), jnp.inf)
        count = work.while_loop(
            lambda count: (count > 1) & (queue.earliest_time() < limit),
            lambda n: merge(n, place),
            count,
        )
        blocks[place] = count
        return count

    def add_earlier(place: Array, total: Array) -> Array:
        total = total + misfits[place]
        misfits[place] = total
        return total

    def add_later(step: Array, rate: Array) -> Array:
        place = places - 1 - step
        rate = rate + rates[place + 1]
        lam = read(lams, place)
        misfits[place] = misfits[place] + jnp.where(rate == 0, 0, rate * lam * lam)
        return rate

    runs, _, _ = work.fold(0, size, join_run, (jnp.int32(0), zero, zero))
    queue.fill(runs - 1, lambda gap: closing_time(gap, zero))
    work.fold(0, places + 1, merge_up_to, runs)
    work.fold(0, places, add_earlier, zero)
    work.fold(0, places, add_later, zero)
    return misfits.array[:-1], blocks.array[:-1]
