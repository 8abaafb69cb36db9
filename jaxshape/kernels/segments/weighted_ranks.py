"""Minimise Σ (½ mᵢwᵢ² − bᵢwᵢ) + lam·Σ cₖ·(the k-th largest entry of w), where c never rises.

The sample weights are m, b is `weighted_z`, and c is `increments`. With uneven weights, the order
of w is not that of the data. But the elements above any level t are those with the largest keys
(bᵢ − mᵢt) / lam, as many as make the keys exceed their increments by most. So each part is split at
its mean level, until none splits (Fujishige, 1980; Groenevelt, 1991).

The mean is known only to rounding, and an error of that size in a heavy element would hide a light
one. So a part is tried just above its mean and just below, and is a block if neither splits it.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxshape.kernels.segments.best_threshold import Prices, ThresholdSearch, fold_sums, unsigned
from jaxshape.kernels.sequences.runs import fill_runs, number_runs, run_starts
from jaxshape.kernels.sequences.scans import accumulate_runs, next_marked, reduce_runs
from jaxshape.kernels.sequences.sums import CompensatedSum, block_totals
from jaxshape.kernels.xla.loops import Workspace, native, pick, read, unrolling
from jaxshape.kernels.xla.platforms import on_accelerators
from jaxshape.kernels.xla.records import Records

# Splits at the mean seldom go this much deeper than splits into halves would.
SPARE_DEPTH = 12
# Up to this length, a part is too likely to be a block for a guess to pay.
SHORT_PART = 8
# A guess lies just off the middle, where symmetric data put values that rounding might part.
GUESS = 0.4937
AT_GUESS, ABOVE_MEAN, BELOW_MEAN, DONE = np.arange(4, dtype=np.int32)


class Terms(NamedTuple):
    """The first `length` elements count, and their increments sum to `total` before rounding."""

    weighted_z: Array
    sample_weight: Array
    increments: Array
    total: Array
    lam: Array
    length: Array


class _Sums(NamedTuple):
    weighted_z: CompensatedSum
    weight: CompensatedSum
    magnitude: Array  # of `weighted_z`

    def mean(self, lam: Array, increment: Array) -> tuple[Array, Array]:
        """The level of a part whose increments have this sum, and the rounding in that level."""
        weight = self.weight.value
        mean = self.weighted_z.plus(-_shrinkage(lam, increment)).value / weight
        return mean, 2 * jnp.finfo(mean.dtype).eps * (jnp.abs(mean) + self.magnitude / weight)


class _Part(NamedTuple):
    """The elements of some ranks, whose values are known to lie from `floor` to `ceiling`."""

    start: Array
    stop: Array
    depth: Array
    parent_size: Array
    floor: Array
    ceiling: Array


class _Attempt(NamedTuple):
    stage: Array
    height: Array  # of the stack of parts
    mean: Array
    rounding: Array


def _shrinkage(lam: Array, increments: Array) -> Array:
    """lam times the increments. A zero stays zero when lam is infinite."""
    return jnp.where(increments == 0, 0, lam * increments)


def ranked_prox(terms: Terms) -> tuple[Array, Array]:
    """The minimiser from its highest value down, and the element of each rank.

    The elements without weight must not be able to lower the objective without end.
    """
    # Keys are divided by lam, which must not erase them where there is no penalty.
    lam = jnp.where(jnp.any(terms.increments != 0), terms.lam, 0)
    marks, order = _split(terms._replace(lam=jnp.maximum(lam, jnp.finfo(lam.dtype).tiny)))
    return fill_runs(marks, None), order


def ranked_dual(terms: Terms, ranked: Array, order: Array) -> Array:
    """lam times an optimal dual, by rank, given what `ranked_prox` returned."""
    ranks = jnp.arange(order.size, dtype=jnp.int32)
    is_start = run_starts(ranked) | (ranks >= terms.length)
    labels = number_runs(is_start)
    weight = terms.sample_weight[order]
    first = jnp.full_like(ranks, order.size).at[labels].min(ranks)[labels]
    last = jnp.zeros_like(ranks).at[labels].max(ranks)[labels]
    least = _shrinkage(terms.lam, terms.increments[last])
    most = _shrinkage(terms.lam, terms.increments[first])
    # Rounding in w spoils the residual of a heavy element, so it takes what its block has left.
    residual = jnp.clip(terms.weighted_z[order] - weight * ranked, least, most)
    price = block_totals(terms.increments, labels, precise=True)
    price = jnp.where(last - first + 1 == terms.length, terms.total, price)
    left = _shrinkage(terms.lam, price) - block_totals(residual, labels)
    share = jnp.where(weight > 0, weight / block_totals(weight, labels), 0)
    return jnp.clip(residual + share * left, least, most)


def _mark(mean: Array, weight: Array, start: Array, floor: Array, ceiling: Array) -> Array:
    """The value of a block, or NaN if it has no weight and joins the block above it."""
    value = jnp.where(jnp.isfinite(mean), jnp.clip(mean, floor, ceiling), jnp.inf)
    return jnp.where(weight > 0, value, jnp.where(start == 0, floor, jnp.nan))


class _Round(NamedTuple):
    idle_rounds: Array  # since the last split
    side: Array  # of the mean that is tried next
    order: Array
    is_start: Array
    floor: Array
    ceiling: Array
    marks: Array


def _parallel_split(terms: Terms) -> tuple[Array, Array]:
    """The twin of `_split`, which sorts the keys of all parts in each round."""
    increments = terms.increments
    lam = terms.lam
    ranks = jnp.arange(increments.size, dtype=jnp.int32)
    zeros = jnp.zeros_like(increments)

    def join(
        a: tuple[_Sums, CompensatedSum], b: tuple[_Sums, CompensatedSum]
    ) -> tuple[_Sums, CompensatedSum]:
        sums, price = a
        later_sums, later_price = b
        weighted_z = sums.weighted_z.joined(later_sums.weighted_z)
        weight = sums.weight.joined(later_sums.weight)
        magnitude = sums.magnitude + later_sums.magnitude
        return _Sums(weighted_z, weight, magnitude), price.joined(later_price)

    def better(
        a: tuple[CompensatedSum, Array], b: tuple[CompensatedSum, Array]
    ) -> tuple[CompensatedSum, Array]:
        return pick(b[0].minus(a[0]) > 0, b, a)

    def split_all(state: _Round) -> _Round:
        is_start = state.is_start
        is_end = jnp.roll(state.is_start, -1)
        first = lax.cummax(jnp.where(is_start, ranks, 0))
        last = next_marked(is_end)
        b = terms.weighted_z[state.order]
        m = terms.sample_weight[state.order]
        own = _Sums(CompensatedSum(b, zeros), CompensatedSum(m, zeros), jnp.abs(b))
        sums, price = reduce_runs(join, (own, CompensatedSum(increments, zeros)), is_start)
        is_whole = (first == 0) & (last == terms.length - 1)
        mean, rounding = sums.mean(lam, jnp.where(is_whole, terms.total, price.value))
        level = mean + state.side * rounding
        is_open = (state.floor < level) & (level < state.ceiling) & (ranks < terms.length)

        keys = jnp.where(is_open, (b - m * level) / lam, 0)
        _, negated, order = lax.sort((first, -keys, state.order), num_keys=2)
        keys = -negated
        highest_price = increments[first]
        lowest_price = increments[last]
        is_taken = keys >= highest_price
        is_undecided = (keys > lowest_price) & (keys < highest_price)
        surplus = CompensatedSum(jnp.where(is_undecided, keys, 0), zeros)
        surplus = surplus.plus(jnp.where(is_undecided, -increments, 0))
        profit = accumulate_runs(CompensatedSum.joined, surplus, is_start)
        # The best stop follows the last key that is taken at once, or some undecided key.
        is_stop = is_undecided & (is_end | (keys != jnp.roll(keys, -1)))
        profit = pick(is_stop, profit, CompensatedSum(zeros, zeros))
        gain, stop = reduce_runs(better, (profit, ranks + 1), is_start)
        taken = reduce_runs(jnp.add, is_taken.astype(jnp.int32), is_start)
        stop = jnp.where(gain.value > 0, stop, first + taken)

        splits = is_open & (first < stop) & (stop <= last)
        marks = _mark(mean, sums.weight.value, first, state.floor, state.ceiling)
        return _Round(
            idle_rounds=jnp.where(splits.any(), 0, state.idle_rounds + 1),
            side=-state.side,
            order=order,
            is_start=is_start | (splits & (ranks == stop)),
            floor=jnp.where(splits & (ranks < stop), level, state.floor),
            ceiling=jnp.where(splits & (ranks >= stop), level, state.ceiling),
            marks=jnp.where(ranks < terms.length, marks, jnp.nan),
        )

    is_start = (ranks == 0) | (ranks == terms.length)
    side = jnp.ones((), zeros.dtype)
    start = _Round(jnp.int32(0), side, ranks, is_start, zeros - jnp.inf, zeros + jnp.inf, zeros)
    found = lax.while_loop(lambda state: state.idle_rounds < 2, split_all, start)
    return found.marks, found.order


@on_accelerators(_parallel_split)
def _split(terms: Terms) -> tuple[Array, Array]:
    """The value of each block at its first rank, with NaN elsewhere, and the order."""
    b = terms.weighted_z
    m = terms.sample_weight
    lam = terms.lam
    # Side by side, the two numbers of an element share a cache line.
    rows = jnp.stack([b, m], axis=1).reshape(-1)
    prices = Prices(terms.increments, _sums_before(terms.increments))
    marks, order, ceilings = _split_depth_first(rows, prices, terms.total, lam, terms.length)
    ceiling = ceilings[:-1]
    floor = ceilings[1:]
    alone = (b[order] - _shrinkage(lam, terms.increments)) / m[order]
    alone = _mark(alone, m[order], jnp.arange(b.size, dtype=jnp.int32), floor, ceiling)
    return jnp.where(jnp.isnan(ceiling) | jnp.isnan(floor), marks, alone), order


@native
def _sums_before(terms: Array) -> CompensatedSum:
    work = Workspace()
    high = work.full(terms.size + 1, 0, terms.dtype)
    low = work.full(terms.size + 1, 0, terms.dtype)

    def add(i: Array, total: CompensatedSum) -> CompensatedSum:
        total = total.plus(read(terms, i))
        high[i + 1] = total.high
        low[i + 1] = total.low
        return total

    fold_sums(work, jnp.int32(0), jnp.int32(terms.size), add, CompensatedSum.zero(terms.dtype))
    return CompensatedSum(high.array, low.array)


@native
def _split_depth_first(
    rows: Array, prices: Prices, total: Array, lam: Array, length: Array
) -> tuple[Array, Array, Array]:
    """The marks of the blocks of several elements, the order, and the ceiling of each block."""
    size = prices.increments.size
    dtype = rows.dtype
    work = Workspace(hoists=False)
    unroll = unrolling(size)
    order = work.buffer(jnp.arange(size, dtype=jnp.int32))
    marks = work.full(size, jnp.nan, dtype)
    ceilings = work.full(size + 1, jnp.nan, dtype)
    # The keys are kept, since computing one twice might round it in two ways.
    keys = work.full(size, 0, dtype)
    search = ThresholdSearch(work, prices)
    # Splits can peel off one element at a time. So past the usual depth, every second level halves
    # the floats between a part's floor and ceiling, and at the greatest depth none are left.
    usual_depth = size.bit_length() + SPARE_DEPTH
    greatest_depth = usual_depth + 2 * (8 * dtype.itemsize + 1)
    zero = CompensatedSum.zero(dtype)
    infinity = jnp.full((), jnp.inf, dtype)
    whole = _Part(jnp.int32(0), length, jnp.int32(0), length, -infinity, infinity)
    waiting = Records(work, greatest_depth + 2, whole)

    def element(rank: Array) -> tuple[Array, Array]:
        row = 2 * unsigned(order[unsigned(rank)])
        return read(rows, row), read(rows, row + 1)

    def add(rank: Array, sums: _Sums) -> _Sums:
        b, m = element(rank)
        return _Sums(sums.weighted_z.plus(b), sums.weight.plus(m), sums.magnitude + jnp.abs(b))

    def mean_of(part: _Part) -> tuple[Array, Array]:
        """Its mean and the rounding in it. If it is split later, its first block is marked anew."""
        sums = fold_sums(work, part.start, part.stop, add, _Sums(zero, zero, zero.high))
        price = prices.between(part.start, part.stop).value
        mean, rounding = sums.mean(lam, jnp.where(part.stop - part.start == length, total, price))
        marks[part.start] = _mark(mean, sums.weight.value, part.start, part.floor, part.ceiling)
        return mean, rounding

    def divide(part: _Part, level: Array, threshold: Array, height: Array) -> Array:
        def place(rank: Array, front: Array) -> Array:
            here = unsigned(rank)
            there = unsigned(front)
            order[here], order[there] = order[there], order[here]
            return front + (keys[here] >= threshold).astype(jnp.int32)

        middle = work.fold(part.start, part.stop, place, part.start, unroll=unroll)
        ceilings[middle] = jnp.where(
            (part.start < middle) & (middle < part.stop), level, ceilings[middle]
        )
        part = part._replace(depth=part.depth + 1, parent_size=part.stop - part.start)
        for side in (
            part._replace(start=middle, ceiling=level),
            part._replace(stop=middle, floor=level),
        ):
            waiting[height] = side
            height += (side.stop - side.start > 1).astype(jnp.int32)
        return height

    def solve_part(height: Array) -> Array:
        part = waiting[height - 1]
        # Any level may split a part, so a long one first tries a guess, which needs no sums.
        bisects = (part.depth > usual_depth) & (part.depth & 1 == 0)
        guess = GUESS * part.floor + (1 - GUESS) * part.ceiling
        guess = jnp.where(bisects, _halfway(part.floor, part.ceiling), guess)
        guesses = (part.floor < guess) & (guess < part.ceiling) & (part.depth < greatest_depth)
        # A part that lost little is likely to be mostly one block, which the mean finds sooner.
        count = part.stop - part.start
        has_shrunk = part.parent_size - count > count >> 2
        guesses &= bisects | ((count > SHORT_PART) & has_shrunk)

        def attempt(state: _Attempt) -> _Attempt:
            stage = state.stage
            mean, rounding = work.when(
                stage == ABOVE_MEAN, lambda _: mean_of(part), (state.mean, state.rounding)
            )
            level = mean + jnp.where(stage == ABOVE_MEAN, rounding, -rounding)
            level = jnp.where(stage == AT_GUESS, guess, level)
            is_open = (part.floor < level) & (level < part.ceiling) & (part.depth < greatest_depth)

            def key_at(rank: Array) -> Array:
                b, m = element(rank)
                key = (b - m * level) / lam
                keys[unsigned(rank)] = key
                return key

            best = search.best(key_at, part.start, part.stop)
            has_two_sides = (part.start < best.stop) & (best.stop < part.stop)
            divides = is_open & (has_two_sides | (bisects & (stage == AT_GUESS)))
            height = work.when(
                divides, lambda h: divide(part, level, best.threshold, h), state.height
            )
            return _Attempt(jnp.where(divides, DONE, stage + 1), height, mean, rounding)

        stage = jnp.where(guesses, AT_GUESS, ABOVE_MEAN)
        first = _Attempt(stage, height - 1, zero.high, zero.high)
        return work.while_loop(lambda state: state.stage < DONE, attempt, first).height

    ceilings[0] = infinity
    ceilings[length] = -infinity
    waiting[0] = whole
    work.while_loop(lambda height: height > 0, solve_part, jnp.int32(1))
    return marks.array, order.array, ceilings.array


def _halfway(low: Array, high: Array) -> Array:
    """The float with as many others between it and `low` as between it and `high`."""
    integer = np.dtype(f"int{8 * low.dtype.itemsize}")

    def position(value: Array) -> Array:
        magnitude = lax.bitcast_convert_type(jnp.abs(value), integer)
        return jnp.where(value < 0, -magnitude, magnitude)

    middle = (position(low) >> 1) + (position(high) >> 1)
    magnitude = lax.bitcast_convert_type(jnp.abs(middle), low.dtype)
    return jnp.where(middle < 0, -magnitude, magnitude)
