"""Stretches where the data rise or fall steadily, and the solution is the data themselves.

There the taut string lies along one wall of its tube. The scan would prove that for each element by
reading far ahead. One such proof, for the last of them, serves for all.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxshape.kernels.chains.taut_string import Anchor, lam_after
from jaxshape.kernels.sequences.sums import CompensatedSum
from jaxshape.kernels.xla.loops import Workspace, pick, read


class _Cap(NamedTuple):
    """The elements from `start` up to `stop`, and their `area` beyond the level of the first."""

    start: Array
    stop: Array
    area: CompensatedSum


def end_of_slope(work: Workspace, z: Array, edge_lam: Array, anchor: Anchor) -> tuple[Array, Array]:
    """The solution equals z from `anchor` up to the first result. The second is how far it read.

    The area that the penalty cuts off a peak, or fills into a valley, is at most the lam of its two
    edges. So a cap is widened from the end of the slope until it is larger. The rest is untouched.
    """
    size = z.size
    side = jnp.sign(anchor.offset)
    radius = jnp.abs(anchor.offset)

    def height(i: Array) -> Array:
        return side * read(z, i)

    def continues(i: Array, level: Array) -> Array:
        return (i < size) & (height(i) >= level) & (lam_after(edge_lam, i - 1) == radius)

    def is_too_small(cap: _Cap) -> Array:
        far_radius = jnp.where(cap.stop < size, lam_after(edge_lam, cap.stop - 1), 0)
        return (cap.start >= anchor.at) & ~(cap.area.value > radius + far_radius)

    def widen(cap: _Cap) -> _Cap:
        level = height(cap.start)
        width = (cap.stop - cap.start).astype(z.dtype)
        start, stop, gain = pick(
            continues(cap.stop, level),
            (cap.start, cap.stop + 1, height(cap.stop) - level),
            (cap.start - 1, cap.stop, (level - height(cap.start - 1)) * width),
        )
        return _Cap(start, stop, cap.area.plus(gain).normalized())

    top = work.while_loop(lambda i: continues(i, height(i - 1)), lambda i: i + 1, anchor.at + 1)
    cap = work.while_loop(is_too_small, widen, _Cap(top - 1, top, CompensatedSum.zero(z.dtype)))
    return cap.start + 1, cap.stop
