"""Stable sorting by radix, several times faster on a CPU than XLA's comparison sort.

A range of keys is distributed into buckets by the leading digit in which they differ. Long buckets
are split in turn, unless they are in order, and one pass of insertion finishes the short ones.
The time is linear on every input.

Knuth, The Art of Computer Programming, volume 3, section 5.2.5.
"""

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxshape.kernels.xla.loops import LONG_ARRAY, WINDOW, Workspace, native, unrolling, window
from jaxshape.kernels.xla.platforms import on_accelerators

# Up to this length XLA's own sort is as fast, and compiles faster.
SHORT = 32
# A bucket of up to this many keys is left to insertion. A longer one exceeds a `WINDOW`.
SHORT_BUCKET = 24
# The counts of a longer digit would not stay in the cache.
MAX_DIGIT_BITS = 16
# A range too long for the cache is written to few places at once. Its digit has this many bits, or
# as many more as it takes to get past a float's exponent and into the top of its mantissa.
FEW_DIGIT_BITS = 8
MANTISSA_DIGIT_BITS = 4


def descending_order(values: Array, parts: Array | None = None) -> Array:
    """Indices that sort by `parts` upward, then by `values` downward, then by index."""
    return sort_descending(values, parts)[1]


def sort_descending(values: Array, parts: Array | None = None) -> tuple[Array, Array]:
    """`values[order]`, without derivatives, and the `order` of `descending_order`."""
    values = lax.stop_gradient(values)
    order = jnp.arange(values.size, dtype=jnp.int32)
    if values.size <= SHORT:
        columns = (-values,) if parts is None else (parts, -values)
        order = lax.sort((*columns, order), num_keys=len(columns))[-1]
        return values[order], order
    keys = _as_keys(values)
    if parts is None:
        keys, order = _radix_sort(keys, order)
        return _as_values(keys, values.dtype), order

    def sort_by(order: Array, column: Array) -> tuple[Array, None]:
        return _radix_sort(column[order], order)[1], None

    # As a loop, both sorts share one compiled kernel.
    order, _ = lax.scan(sort_by, order, jnp.stack([keys, parts.astype(keys.dtype)]))
    return values[order], order


def inverse(order: Array) -> Array:
    """The position of each index in the permutation `order`."""
    return unsort(jnp.arange(order.size, dtype=jnp.int32), order)


def unsort(sorted_values: Array, order: Array) -> Array:
    """The array whose entries at `order` are `sorted_values`."""
    # XLA would set a fresh array aside from the start of the program, but makes this copy last.
    return sorted_values.at[order].set(
        sorted_values, unique_indices=True, mode="promise_in_bounds", wrap_negative_indices=False
    )


def _as_keys(values: Array) -> Array:
    """Integers that rise as the values fall. NaN comes last."""
    if jnp.issubdtype(values.dtype, jnp.integer):
        return ~values
    integer = np.dtype(f"int{8 * values.dtype.itemsize}")
    magnitude = lax.bitcast_convert_type(jnp.abs(values), integer)
    return jnp.where(values > 0, -magnitude, jnp.where(values == 0, 0, magnitude))


def _as_values(keys: Array, dtype: np.dtype) -> Array:
    if jnp.issubdtype(dtype, jnp.integer):
        return ~keys
    magnitude = lax.bitcast_convert_type(jnp.abs(keys), dtype)
    return jnp.where(keys > 0, -magnitude, magnitude)


def _bit_length(number: Array) -> Array:
    return (8 * number.dtype.itemsize - lax.clz(number)).astype(jnp.int32)


def _bits_below_digit(span: Array, count: Array) -> Array:
    """The shift that spreads `count` keys over about as many buckets, if they fit in the cache."""
    span_bits = _bit_length(span)
    count_bits = _bit_length(count)
    mantissa_bits = np.finfo(np.float64 if span.dtype.itemsize == 8 else np.float32).nmant
    few = jnp.clip(span_bits - mantissa_bits + MANTISSA_DIGIT_BITS, FEW_DIGIT_BITS, MAX_DIGIT_BITS)
    digit_bits = jnp.where(count_bits > MAX_DIGIT_BITS, few, count_bits)
    return jnp.maximum(span_bits - digit_bits, 0).astype(span.dtype)


@on_accelerators(lambda keys, items: tuple(lax.sort((keys, items), num_keys=1)))
@native
def _radix_sort(unsorted_keys: Array, their_items: Array) -> tuple[Array, Array]:
    """Signed integer keys in stable ascending order, and the items that travel with them."""
    size = unsorted_keys.size
    dtype = unsorted_keys.dtype
    work = Workspace()
    unroll = unrolling(size)
    keys = work.buffer(unsorted_keys)
    items = work.buffer(their_items)
    spare_keys = work.full(size, 0, dtype)
    spare_items = work.full(size, 0)
    counts = work.full(1 << min(size.bit_length(), MAX_DIGIT_BITS), 0)
    # A stack of the ranges still to be split. At first it holds the whole.
    starts, stops = (work.full(size // SHORT_BUCKET + 1, end) for end in (0, size))

    def sorted_until(start: Array, stop: Array | int) -> Array:
        """At least `stop` if the range is in order, or else a place just before it first falls."""

        def rises(i: Array) -> Array:
            first = jnp.minimum(i, stop - WINDOW)
            return (i < stop) & (window(keys.array, first - 1) <= window(keys.array, first)).all()

        return work.while_loop(rises, lambda i: i + WINDOW, start + 1)

    def next_descent(start: Array) -> Array:
        return work.while_loop(
            lambda i: (i < size) & (keys[i - 1] <= keys[i]), lambda i: i + 1, start
        )

    def extremes(start: Array, stop: Array) -> tuple[Array, Array]:
        def widen(step: Array, seen: tuple[Array, Array]) -> tuple[Array, Array]:
            some = window(keys.array, lax.min(start + step * WINDOW, stop - WINDOW))
            return lax.min(seen[0], some.min()), lax.max(seen[1], some.max())

        first = keys[start]
        return work.fold(0, lax.div(stop - start, np.int32(WINDOW)) + 1, widen, (first, first))

    def split(start: Array, stop: Array, height: Array) -> Array:
        """Distribute a range into buckets, and stack the long ones."""
        least, greatest = extremes(start, stop)
        # A difference of keys may wrap around, and is then read as unsigned.
        shift = _bits_below_digit(greatest - least, stop - start)

        def bucket_of(key: Array) -> Array:
            return lax.shift_right_logical(key - least, shift).astype(jnp.uint32)

        def count(i: Array) -> None:
            key = keys[i]
            spare_keys[i] = key
            spare_items[i] = items[i]
            counts[bucket_of(key)] += 1

        def lay_out(bucket: Array, state: tuple[Array, Array]) -> tuple[Array, Array]:
            first, longest = state
            members = counts[bucket]
            counts[bucket] = first
            return first + members, lax.max(longest, members)

        def place(i: Array) -> None:
            key = spare_keys[i]
            bucket = bucket_of(key)
            position = counts[bucket]
            counts[bucket] = position + 1
            keys[position] = key
            items[position] = spare_items[i]

        def push_if_long(bucket: Array, state: tuple[Array, Array]) -> tuple[Array, Array]:
            first, height = state
            end = counts[bucket]
            starts[height] = first
            stops[height] = end
            return end, height + (end - first > SHORT_BUCKET).astype(jnp.int32)

        buckets = bucket_of(greatest).astype(jnp.int32) + 1
        work.fill_onward(counts, jnp.int32(0), buckets, 0)
        work.each(start, stop, count, unroll=unroll)
        _, longest = work.fold(0, buckets, lay_out, (start, jnp.int32(0)), unroll=unroll)
        work.each(start, stop, place, unroll=unroll)
        candidates = jnp.where(longest > SHORT_BUCKET, buckets, 0)
        return work.fold(0, candidates, push_if_long, (start, height))[1]

    def pop_range(height: Array) -> Array:
        start = starts[height - 1]
        stop = stops[height - 1]
        is_unsorted = sorted_until(start, stop) < stop
        return work.when(is_unsorted, lambda height: split(start, stop, height), height - 1)

    def insert(i: Array) -> Array:
        key = keys[i]
        item = items[i]

        def move_up(slot: Array) -> Array:
            keys[slot] = keys[slot - 1]
            items[slot] = items[slot - 1]
            return slot - 1

        slot = work.while_loop(lambda slot: (slot > 0) & (keys[slot - 1] > key), move_up, i)
        keys[slot] = key
        items[slot] = item
        return next_descent(i + 1)

    def mirror(i: Array) -> None:
        for column in keys, items:
            column[i], column[size - 1 - i] = column[size - 1 - i], column[i]

    if size > LONG_ARRAY:  # Keys that always fall need only be reversed.
        falling = work.while_loop(
            lambda i: (i < size) & (keys[i - 1] > keys[i]), lambda i: i + 1, jnp.int32(1)
        )
        work.each(0, jnp.where(falling == size, size // 2, 0), mirror)
    work.while_loop(lambda height: height > 0, pop_range, jnp.int32(1))
    work.while_loop(lambda i: i < size, insert, sorted_until(jnp.int32(0), size))
    return keys.array, items.array
