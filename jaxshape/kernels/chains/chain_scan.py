"""The taut string by a restarting scan, which keeps scalars only (as in Condat, 2013)."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxshape.kernels.chains.slopes import end_of_slope
from jaxshape.kernels.chains.taut_string import Anchor, lam_after
from jaxshape.kernels.sequences.runs import rounding
from jaxshape.kernels.sequences.sums import CompensatedSum
from jaxshape.kernels.xla.loops import LONG_ARRAY, Workspace, native, read

# The scan gives up once it has read each settled element about 2³ times.
READS_PER_ELEMENT_LOG2 = 3
# Elements in each turn of the loop, which then stores its state less often.
UNROLLED = 4
# A block that keeps its datum, and took this many more elements to prove, may be part of a slope.
LONG_PROOF = 16


class _Bound(NamedTuple):
    """The tightest limit so far on the value of the open block, and where it would end."""

    value: Array
    end: Array

    def raised(self, value: Array, end: Array) -> "_Bound":
        # A choice compiles to a branch, which noise mispredicts, unless it is between floats
        # and is the only user of one comparison. Ends only grow, so they need no choice.
        latest = jnp.maximum(self.end, end * (value >= self.value).astype(jnp.int32))
        return _Bound(jnp.where(value > self.value, value, self.value), latest)

    def lowered(self, value: Array, end: Array) -> "_Bound":
        latest = jnp.maximum(self.end, end * (value <= self.value).astype(jnp.int32))
        return _Bound(jnp.where(value < self.value, value, self.value), latest)


class _Progress(NamedTuple):
    anchor: Anchor
    budget: Array
    is_on_slope: Array


class _Block(NamedTuple):
    next: Array
    total: CompensatedSum
    sample_weight: CompensatedSum | None
    low: _Bound
    high: _Bound


@native
def scan(
    weighted_z: Array, sample_weight: Array | None, edge_lam: Array, count: Array | None
) -> tuple[Array, Anchor]:
    """The solution up to an anchor, and that anchor.

    Sample weights are positive, or None for ones. With `count`, only that many elements count.
    """
    size = weighted_z.size if count is None else count
    dtype = weighted_z.dtype
    zero = jnp.zeros((), dtype)
    nothing = CompensatedSum.zero(dtype)
    seeks_slopes = sample_weight is None and weighted_z.size > LONG_ARRAY
    work = Workspace()
    values = work.full(weighted_z.size, 0, dtype)

    def datum(i: Array) -> Array:
        if sample_weight is None:
            return read(weighted_z, i)
        return read(weighted_z, i) / read(sample_weight, i)

    def add(total: CompensatedSum, term: Array) -> CompensatedSum:
        # Only float32 needs the rounding error, and keeping it lengthens every step.
        if dtype == jnp.float32:
            return total.plus(term)
        return CompensatedSum(total.high + term, total.low)

    def less(total: CompensatedSum, term: Array) -> Array:
        return total.high + (total.low - term) if dtype == jnp.float32 else total.high - term

    def settle_block(progress: _Progress) -> _Progress:
        anchor, budget, _ = progress
        # Sums are taken from the first datum, so an offset costs no precision.
        origin = datum(anchor.at)

        def is_open(block: _Block) -> Array:
            return (block.next < size) & (block.low.value <= block.high.value)

        def extend(block: _Block) -> _Block:
            # Bounds that go on past the close stay crossed, and show it without waiting for `idle`.
            first = block.next
            lowest = block.low.value
            highest = block.high.value
            for step in range(UNROLLED):
                end = first + step + 1
                radius = lam_after(edge_lam, end - 1) * (end < size).astype(dtype)
                if sample_weight is None or block.sample_weight is None:
                    total = add(block.total, read(weighted_z, end - 1) - origin)
                    weight = None
                    length = (end - anchor.at).astype(dtype)
                else:
                    total = add(
                        block.total,
                        read(weighted_z, end - 1) - read(sample_weight, end - 1) * origin,
                    )
                    weight = block.sample_weight.plus(read(sample_weight, end - 1))
                    length = weight.value
                low = less(total, anchor.offset + radius) / length
                high = less(total, anchor.offset - radius) / length
                idle = jnp.where(lowest <= highest, jnp.where(end <= size, zero, jnp.inf), jnp.inf)
                lowest = jnp.where(low > lowest, low, lowest)
                highest = jnp.where(high < highest, high, highest)
                if step:  # A step past the block's close must move neither bound.
                    low = low - idle
                    high = high + idle
                bounds = block.low.raised(low, end), block.high.lowered(high, end)
                block = _Block(end, total, weight, *bounds)
            return block

        unbounded = _Bound(zero - jnp.inf, anchor.at), _Bound(zero + jnp.inf, anchor.at)
        empty = _Block(anchor.at, nothing, None if sample_weight is None else nothing, *unbounded)
        block = work.while_loop(is_open, extend, empty)
        # The older of two crossed bounds is where the string touches the tube.
        falls = block.low.end < block.high.end
        end = jnp.maximum(jnp.minimum(block.low.end, block.high.end), anchor.at + 1)
        value = origin + jnp.where(falls, block.low.value, block.high.value)
        previous = values[jnp.maximum(anchor.at - 1, 0)]
        lost = jnp.maximum(rounding(value, origin), rounding(previous, datum(anchor.at - 1)))
        if sample_weight is not None:  # Weighting the data and dividing again rounds twice more.
            lost += rounding(value, value)
        value = jnp.where((anchor.at > 0) & (jnp.abs(value - previous) <= lost), previous, value)
        work.fill_onward(values, anchor.at, end, value)
        offset = (1 - 2 * falls.astype(dtype)) * lam_after(edge_lam, end - 1)
        budget += end - anchor.at - ((block.next - anchor.at) >> READS_PER_ELEMENT_LOG2)
        is_on_slope = (value == origin) & (block.next - end > LONG_PROOF) if seeks_slopes else False
        return _Progress(Anchor(end, offset), budget, jnp.asarray(is_on_slope))

    def can_go_on(progress: _Progress) -> Array:
        return (progress.anchor.at < size) & (progress.budget >= 0)

    def settle_blocks(progress: _Progress) -> _Progress:
        return work.while_loop(lambda p: can_go_on(p) & ~p.is_on_slope, settle_block, progress)

    def follow_slope(progress: _Progress) -> _Progress:
        anchor, budget, _ = progress
        end, last_read = end_of_slope(work, weighted_z, edge_lam, anchor)
        work.each(anchor.at, end, lambda i: values.__setitem__(i, datum(i)), unroll=UNROLLED)
        budget += end - anchor.at - ((last_read - anchor.at) >> READS_PER_ELEMENT_LOG2)
        return _Progress(Anchor(end, anchor.offset), budget, jnp.bool(False))

    def settle_stretch(progress: _Progress) -> _Progress:
        progress = settle_blocks(progress)
        return work.when(progress.is_on_slope, follow_slope, progress)

    start = _Progress(Anchor(jnp.int32(0), zero), jnp.int32(weighted_z.size // 64), jnp.bool(False))
    if seeks_slopes:
        end = work.while_loop(can_go_on, settle_stretch, start)
    else:
        end = settle_blocks(start)
    return values.array, end.anchor
