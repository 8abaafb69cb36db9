"""The least lam that leaves a given number of blocks.

Where blocks can split, their number may dip and rise again as lam grows, and bisection would miss
the dip. So the search moves upward, and passes an interval of lam only if well over the target
number of blocks are the same at both of its ends. Where all are, the path between is a line.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxshape.arrays import namespace, on_host
from jaxshape.kernels.sequences.sums import block_totals
from jaxshape.kernels.xla.sharding import with_auto_axes
from jaxshape.learning.signals.fits import Readings, SignalFit
from jaxshape.learning.signals.lam_search import magnitude, select, typical_slope

# The search covers this factor each way from the lam that moves an element across the data.
REACH = 2.0**48
# The relative precision of lam is this times the number of elements, since their proxes cost more.
PRECISION_PER_ELEMENT, COARSEST = 1e-7, 0.01


class _Blocks(NamedTuple):
    """The size and total subgradient of each block at its first reading, and 0 elsewhere."""

    sizes: Array
    slopes: Array

    @property
    def count(self) -> Array:  # type: ignore[override]
        return (self.sizes > 0).sum(dtype=np.int32)

    def stay_above(self, target: Array, later: "_Blocks", ratio: Array) -> Array:
        """Whether the count exceeds `target` all the way to `later`, at `ratio` times this lam."""
        xp = namespace(self.sizes)
        rounding = xp.finfo(self.slopes.dtype).eps ** (2 / 3) * xp.abs(self.slopes)
        is_same = (self.sizes == later.sizes) & (xp.abs(self.slopes - later.slopes) <= rounding)
        same = xp.sum(is_same & (self.sizes > 0), dtype=xp.int32)
        changed = xp.maximum(self.count, later.count) - same
        # The changed blocks may have formed one. Given time, each may have taken in another too.
        return xp.where(
            ratio <= 1 + COARSEST, same >= target, same - xp.minimum(changed, target + 2) > target
        )


class BlockSearch(NamedTuple):
    """Ends, strides and trials are multiples of `unit`."""

    lam: Array
    is_done: Array
    unit: Array
    target: Array
    only_merges: Array
    trial: Array
    low: Array  # up to here there are too many blocks
    blocks: _Blocks  # at `low`
    high: Array  # here there are few enough
    high_count: Array
    stride: Array  # the ratio of the next trial to `low`

    @staticmethod
    def start(readings: Readings, centre: Array, target: Any, only_merges: Any) -> "BlockSearch":
        z, slope = on_host((readings.z, typical_slope(readings)))
        xp = namespace(z, slope)
        unit = magnitude(readings, centre) / slope
        least, most = (xp.full_like(unit, end) for end in (1 / REACH, REACH))
        blocks = _Blocks(xp.zeros_like(z), xp.zeros_like(z))
        given = unit, target, only_merges
        return BlockSearch(
            unit * least, xp.bool(False), *given, least, least, blocks, most, 0 * target, most
        )

    def updated(self, readings: Readings, fit: SignalFit) -> tuple["BlockSearch", Array]:
        xp = namespace(self.lam)
        finest = xp.finfo(self.lam.dtype).eps ** (2 / 3)
        precision = PRECISION_PER_ELEMENT * readings.length.astype(self.lam.dtype)
        precision = xp.clip(precision, finest, COARSEST)
        blocks, ratio = (
            on_host(_blocks_of(readings, fit.signal, fit.labels)),
            xp.maximum(self.trial / self.low, 1 + precision),
        )
        is_clear = self.only_merges | (ratio <= 1 + 2 * precision)
        is_clear |= self.blocks.stay_above(self.target, blocks, ratio)
        can_leap = self.only_merges | (self.blocks.count == 0)
        longer = xp.where(can_leap, REACH, xp.minimum(ratio, REACH**0.5) ** 2)
        passed = self._replace(low=self.trial, blocks=blocks, stride=longer)
        few_enough = self._replace(high=self.trial, high_count=blocks.count)
        doubtful = self._replace(stride=xp.sqrt(ratio))
        is_best = blocks.count <= self.target
        search = select(is_best, few_enough, select(is_clear, passed, doubtful))

        low, high = search.low, search.high
        # Too few blocks may mean that two merges lie close, so look closer.
        is_done = high <= low * (1 + xp.where(search.high_count == self.target, precision, finest))
        trial = xp.minimum(low * search.stride, xp.sqrt(low) * xp.sqrt(high))
        lam = self.unit * xp.where(is_done, xp.where(high == 1 / REACH, 0, high), trial)
        return search._replace(lam=lam, is_done=is_done, trial=trial), is_best


@jax.jit
@with_auto_axes
def _blocks_of(readings: Readings, signal: Array, labels: Array) -> _Blocks:
    index = jnp.arange(labels.size, dtype=jnp.int32)
    seen_index = jnp.where(readings.is_seen, index, labels.size)
    is_first = jnp.full_like(labels, labels.size).at[labels].min(seen_index)[labels] == index
    terms = (
        readings.is_seen.astype(signal.dtype),
        readings.F.astype(signal.dtype).subgradient(signal),
    )
    return _Blocks(*(jnp.where(is_first, block_totals(term, labels), 0) for term in terms))
