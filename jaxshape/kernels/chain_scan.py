"""The taut string by a restarting scan, which keeps scalars only (as in Condat, 2013)."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxshape.kernels.loops import Workspace, native, read
from jaxshape.kernels.runs import UNROLLED, rounding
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
    """The solution up to an anchor, and that anchor."""
    size, zero = z.size, jnp.zeros((), z.dtype)
    work = Workspace()
    values = work.full(size, 0, z.dtype)

    def add(total: Sum, term: Array) -> Sum:
        # Only float32 needs the rounding error, and keeping it lengthens every step.
        return total.plus(term) if z.dtype == jnp.float32 else Sum(total.high + term, total.low)

    def settle_block(state: tuple[Anchor, Array]) -> tuple[Anchor, Array]:
        anchor, budget = state
        # Sums are taken from the first datum, so an offset costs no precision.
        origin = read(z, anchor.at)

        def is_open(block: _Block) -> Array:
            return (block.next < size) & (block.low.value <= block.high.value)

        def extend(block: _Block) -> _Block:
            first = block.next
            for step in range(UNROLLED):
                is_live, end = is_open(block) if step else True, first + step + 1
                half = width_after(width, end - 1) * (end < size).astype(z.dtype)
                total = add(block.total, read(z, end - 1) - origin)
                length = (end - anchor.at).astype(z.dtype)
                low = (total.high + (total.low - (anchor.offset + half))) / length
                high = (total.high + (total.low - (anchor.offset - half))) / length
                block = _Block(
                    end,
                    total,
                    block.low.tightened(is_live & (low >= block.low.value), low, end),
                    block.high.tightened(is_live & (high <= block.high.value), high, end),
                )
            return block

        unbounded = _Bound(zero - jnp.inf, anchor.at), _Bound(zero + jnp.inf, anchor.at)
        block = work.while_loop(is_open, extend, _Block(anchor.at, Sum.zero(z.dtype), *unbounded))
        # The older of two crossed bounds is where the string touches the tube.
        falls = block.low.end < block.high.end
        end = jnp.maximum(jnp.minimum(block.low.end, block.high.end), anchor.at + 1)
        value = origin + jnp.where(falls, block.low.value, block.high.value)
        previous = values[jnp.maximum(anchor.at - 1, 0)]
        lost = jnp.maximum(rounding(value, origin), rounding(previous, read(z, anchor.at - 1)))
        value = jnp.where((anchor.at > 0) & (jnp.abs(value - previous) <= lost), previous, value)
        work.each(anchor.at, end, lambda i: values.__setitem__(i, value))
        offset = (1 - 2 * falls.astype(z.dtype)) * width_after(width, end - 1)
        budget += end - anchor.at - ((block.next - anchor.at) >> READS_PER_ELEMENT_LOG2)
        return Anchor(end, offset), budget

    anchor, _ = work.while_loop(
        lambda state: (state[0].at < size) & (state[1] >= 0),
        settle_block,
        (Anchor(jnp.int32(0), zero), jnp.int32(size // 64)),
    )
    return values.array, anchor
