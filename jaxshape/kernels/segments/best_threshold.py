"""Which of some keys to take, if taking one more always costs less than the last one did.

The best set holds the largest keys, but they need no sorting. As in quickselect, a range of keys is
parted at a pivot. It is dropped as soon as a bound shows that it holds no better place to stop.
"""

from collections.abc import Callable
from typing import NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxshape.kernels.sequences.sums import CompensatedSum
from jaxshape.kernels.xla.loops import Workspace, pick, read, unrolling
from jaxshape.kernels.xla.records import Records

T = TypeVar("T")

# In float32, the low part of a compensated sum stays accurate for this many terms.
TERMS_PER_NORMALIZATION = 128
# Screening is repeated while it decides one key for every 2 ** this that it leaves.
SLOWEST_SHRINKING = 3


def unsigned(index: Array) -> Array:
    """An index that is cheaper to use, since XLA need not clamp it from below."""
    return index.astype(jnp.uint32)


def fold_sums(
    work: Workspace,
    start: Array,
    stop: Array,
    step: Callable[[Array, T], T],
    state: T,
    *,
    unroll: int = 1,
) -> T:
    """`work.fold` for a state with compensated sums, which it normalises when they need it."""

    def is_sum(node: object) -> bool:
        return isinstance(node, CompensatedSum)

    def normalized(node: object) -> object:
        return node.normalized() if isinstance(node, CompensatedSum) else node

    def stretch(carry: tuple[Array, T]) -> tuple[Array, T]:
        first, state = carry
        end = jnp.minimum(first + TERMS_PER_NORMALIZATION, stop)
        state = work.fold(first, end, step, state, unroll=unroll)
        return end, jax.tree.map(normalized, state, is_leaf=is_sum)

    if not any(leaf.dtype == jnp.float32 for leaf in jax.tree.leaves(state)):
        return work.fold(start, stop, step, state, unroll=unroll)
    return work.while_loop(lambda carry: carry[0] < stop, stretch, (start, state))[1]


class Prices(NamedTuple):
    """The price of the key of each rank, which never rises, and the sums of those before it."""

    increments: Array
    sums: CompensatedSum

    def between(self, start: Array, stop: Array) -> CompensatedSum:
        high, low = self.sums
        start = unsigned(start)
        stop = unsigned(stop)
        total = CompensatedSum(read(high, stop), read(low, stop) - read(low, start))
        return total.plus(-read(high, start))

    def mean(self, start: Array, stop: Array) -> Array:
        return self.between(start, stop).value / (stop - start).astype(self.increments.dtype)


class Threshold(NamedTuple):
    """Take the keys of at least `threshold`, which fill the ranks before `stop`."""

    stop: Array
    threshold: Array
    profit: CompensatedSum


class _Screening(NamedTuple):
    """The keys between two prices are undecided, and compete for the ranks from `first` on."""

    undecided: Array
    decided: Array
    first: Array
    highest_price: Array
    lowest_price: Array


class _Range(NamedTuple):
    """The keys of some ranks in any order, and the profits of stopping at either end."""

    start: Array
    stop: Array
    least: Array
    greatest: Array
    mean_price: Array
    profit_before: CompensatedSum
    profit_after: CompensatedSum


class ThresholdSearch:
    """The buffers for any number of searches within one kernel."""

    def __init__(self, work: Workspace, prices: Prices) -> None:
        self.work = work
        self.prices = prices
        size = prices.increments.size
        dtype = prices.increments.dtype
        self.unroll = unrolling(size)
        self.keys = work.full(size + 1, 0, dtype)
        # Each pivot halves the width of a range, which a float allows only so often.
        halvings = jnp.finfo(dtype).maxexp - jnp.finfo(dtype).minexp + jnp.finfo(dtype).nmant
        rank = jnp.int32(0)
        key = jnp.zeros((), dtype)
        profit = CompensatedSum.zero(dtype)
        example = _Range(rank, rank, key, key, key, profit, profit)
        self.ranges = Records(work, min(size, halvings) + 2, example)

    def best(self, key_at: Callable[[Array], Array], start: Array, stop: Array) -> Threshold:
        """The most profitable choice among the keys and the ranks from `start` up to `stop`."""
        work = self.work
        keys = self.keys
        increments = self.prices.increments
        precision = jnp.finfo(increments.dtype)

        def narrow(last: _Screening) -> _Screening:
            """The undecided keys compete for fewer ranks, whose prices lie closer together."""
            # The threshold must stay above the keys that have been refused.
            gap = _greater(jnp.abs(last.lowest_price) * precision.eps, precision.tiny)
            highest_price = _greater(
                read(increments, unsigned(last.first)), last.lowest_price + gap
            )
            lowest_price = read(increments, unsigned(last.first + last.undecided - 1))
            return self._screen(
                lambda i: keys[unsigned(i - last.first)],
                last.first,
                last.undecided,
                _lesser(highest_price, last.highest_price),
                _greater(lowest_price, last.lowest_price),
            )

        def is_shrinking(last: _Screening) -> Array:
            return (last.undecided > 0) & (last.decided > last.undecided >> SLOWEST_SHRINKING)

        highest_price = read(increments, start)
        lowest_price = read(increments, stop - 1)
        found = self._screen(key_at, start, stop - start, highest_price, lowest_price)
        found = work.while_loop(is_shrinking, narrow, found)
        nothing = Threshold(
            found.first, found.highest_price, CompensatedSum.zero(highest_price.dtype)
        )
        return work.when(
            found.undecided > 0, lambda none: self._search(none, found.undecided), nothing
        )

    def _screen(
        self,
        key_at: Callable[[Array], Array],
        start: Array,
        count: Array,
        highest_price: Array,
        lowest_price: Array,
    ) -> _Screening:
        """Decide the keys beyond all prices at once. However large, they then round no sum."""

        def step(i: Array, counts: tuple[Array, Array]) -> tuple[Array, Array]:
            first, undecided = counts
            key = key_at(i)
            self.keys[unsigned(undecided)] = key
            is_taken = key >= highest_price
            is_undecided = (key > lowest_price) & (key < highest_price)
            return first + is_taken.astype(jnp.int32), undecided + is_undecided.astype(jnp.int32)

        first, undecided = self.work.fold(
            start, start + count, step, (start, jnp.int32(0)), unroll=self.unroll
        )
        return _Screening(undecided, count - undecided, first, highest_price, lowest_price)

    def _search(self, nothing: Threshold, count: Array) -> Threshold:
        """The same for the first `count` keys of the buffer, whose ranks follow `nothing`."""
        work = self.work
        keys = self.keys
        prices = self.prices
        ranges = self.ranges
        first = nothing.stop
        zero = nothing.profit
        infinity = jnp.full((), jnp.inf, zero.high.dtype)
        largest_float = jnp.finfo(zero.high.dtype).max

        def profit(
            before: CompensatedSum, taken: CompensatedSum, start: Array, stop: Array
        ) -> CompensatedSum:
            price = prices.between(start, stop)
            return before.joined(taken).joined(CompensatedSum(-price.high, -price.low))

        def better(best: Threshold, other: Threshold) -> Threshold:
            return pick(other.profit.minus(best.profit) > 0, other, best)

        def may_improve(span: _Range, best: Threshold) -> Array:
            """Whether the profit has room to climb to the best one from both ends."""
            # The first few ranks cost at least the mean price each, and the last few at most.
            rise = span.greatest - span.mean_price
            fall = span.mean_price - span.least
            ranks = best.profit.minus(span.profit_before) / rise
            ranks += best.profit.minus(span.profit_after) / fall
            has_room = ranks < (span.stop - span.start).astype(ranks.dtype)
            # Equal keys are best taken all together or not at all.
            return (span.least < span.greatest) & (rise > 0) & (fall > 0) & has_room

        def divide(span: _Range, height: Array, best: Threshold) -> tuple[Array, Threshold]:
            pivot = span.least / 2 + span.greatest / 2
            pivot = jnp.where((span.least < pivot) & (pivot < span.greatest), pivot, span.least)

            def place(
                i: Array, state: tuple[Array, CompensatedSum, Array, Array]
            ) -> tuple[Array, CompensatedSum, Array, Array]:
                front, taken, above, below = state
                key = keys[unsigned(i)]
                displaced = keys[unsigned(front)]
                keys[unsigned(i)] = displaced
                keys[unsigned(front)] = key
                # Selecting in place of multiplying would compile to a mispredicted branch.
                is_above = (key > pivot).astype(key.dtype)
                return (
                    front + (key > pivot).astype(jnp.int32),
                    taken.plus(is_above * key),
                    _lesser(key + (1 - is_above) * largest_float, above),
                    _greater(key - is_above * largest_float, below),
                )

            start = span.start - first
            stop = span.stop - first
            front, taken, above, below = fold_sums(
                work, start, stop, place, (start, zero, infinity, -infinity), unroll=self.unroll
            )
            middle = first + front
            profit_at_middle = profit(span.profit_before, taken, span.start, middle)
            best = better(best, Threshold(middle, above, profit_at_middle))
            upper = span._replace(
                stop=middle,
                least=above,
                mean_price=prices.mean(span.start, middle),
                profit_after=profit_at_middle,
            )
            lower = span._replace(
                start=middle,
                greatest=below,
                mean_price=prices.mean(middle, span.stop),
                profit_before=profit_at_middle,
            )
            # The side toward which the profit climbs is searched first, to drop the other sooner.
            climbs = below > read(prices.increments, middle)
            for side in pick(climbs, (upper, lower), (lower, upper)):
                ranges[height] = side
                height += may_improve(side, best).astype(jnp.int32)
            return height, best

        def pop(state: tuple[Array, Threshold]) -> tuple[Array, Threshold]:
            height, best = state
            top = height - 1
            span = ranges[top]
            return work.when(may_improve(span, best), lambda s: divide(span, *s), (top, best))

        def summarise(
            i: Array, state: tuple[CompensatedSum, Array, Array]
        ) -> tuple[CompensatedSum, Array, Array]:
            total, least, greatest = state
            key = keys[unsigned(i)]
            return total.plus(key), _lesser(key, least), _greater(key, greatest)

        total, least, greatest = fold_sums(
            work, jnp.int32(0), count, summarise, (zero, infinity, -infinity)
        )
        stop = first + count
        everything = Threshold(stop, least, profit(zero, total, first, stop))
        whole = _Range(
            first, stop, least, greatest, prices.mean(first, stop), zero, everything.profit
        )
        best = better(nothing, everything)
        ranges[0] = whole
        height = may_improve(whole, best).astype(jnp.int32)
        return work.while_loop(lambda state: state[0] > 0, pop, (height, best))[1]


# Unlike `minimum` and `maximum`, which attend to NaN, each of these is one instruction.


def _lesser(a: Array, b: Array) -> Array:
    return jnp.where(a < b, a, b)


def _greater(a: Array, b: Array | np.floating) -> Array:
    return jnp.where(a > b, a, b)
