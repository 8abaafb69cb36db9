"""The taut string by a restarting scan, which keeps scalars only (as in Condat, 2013)."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxshape.kernels.loops import Workspace, native, read
from jaxshape.kernels.sums import Sum
from jaxshape.kernels.taut_string import Anchor, width_after

# The scan gives up once it has read each settled element about 2³ times.
READS_PER_ELEMENT_LOG2 = 3


class _Bound(NamedTuple):
    """The tightest limit so far on the value of the open block, and where it would end."""

    value: Array
    end: Array

    def tightened(self, is_tighter: Array, value: Array, end: Array) -> "_Bound":
        # Ends only grow. A `where` on the end would compile to a branch that noise mispredicts.
        latest = jnp.maximum(self.end, end * is_tighter.astype(jnp.int32))
        return _Bound(jnp.where(is_tighter, value, self.value), latest)


class _Block(NamedTuple):
    next: Array
    total: Sum
    low: _Bound
    high: _Bound


@native
def scan(z: Array, width: Array) -> tuple[Array, Anchor]:
    """The value of each block at its first element, NaN elsewhere, and the anchor reached."""
    size, zero = z.size, jnp.zeros((), z.dtype)
    work = Workspace()
    marks = work.full(size, jnp.nan, z.dtype)

    def add(total: Sum, term: Array) -> Sum:
        # Only float32 needs the rounding error, and keeping it lengthens every step.
        return total.plus(term) if z.dtype == jnp.float32 else Sum(total.high + term, total.low)

    def settle_block(state: tuple[Anchor, Array]) -> tuple[Anchor, Array]:
        anchor, budget = state
        # Sums are taken from the first datum, so an offset costs no precision.
        origin = read(z, anchor.at)

        def extend(block: _Block) -> _Block:
            end = block.next + 1
            half = width_after(width, block.next) * (end < size).astype(z.dtype)
            total = add(block.total, read(z, block.next) - origin)
            length = (end - anchor.at).astype(z.dtype)
            low = (total.high + (total.low - (anchor.offset + half))) / length
            high = (total.high + (total.low - (anchor.offset - half))) / length
            return _Block(
                end,
                total,
                block.low.tightened(low >= block.low.value, low, end),
                block.high.tightened(high <= block.high.value, high, end),
            )

        unbounded = _Bound(zero - jnp.inf, anchor.at), _Bound(zero + jnp.inf, anchor.at)
        block = work.while_loop(
            lambda block: (block.next < size) & (block.low.value <= block.high.value),
            extend,
            _Block(anchor.at, Sum.zero(z.dtype), *unbounded),
        )
        # The older of two crossed bounds is where the string touches the tube.
        falls = block.low.end < block.high.end
        end = jnp.maximum(jnp.minimum(block.low.end, block.high.end), anchor.at + 1)
        marks[anchor.at] = origin + jnp.where(falls, block.low.value, block.high.value)
        offset = (1 - 2 * falls.astype(z.dtype)) * width_after(width, end - 1)
        budget += end - anchor.at - ((block.next - anchor.at) >> READS_PER_ELEMENT_LOG2)
        return Anchor(end, offset), budget

    anchor, _ = work.while_loop(
        lambda state: (state[0].at < size) & (state[1] >= 0),
        settle_block,
        (Anchor(jnp.int32(0), zero), jnp.int32(size // 64)),
    )
    return marks.array, anchor
