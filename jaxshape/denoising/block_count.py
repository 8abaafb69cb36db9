"""A lam that leaves a given number of blocks, and with an exact solver the least one.

Where blocks can split, their number may dip and rise again as lam grows, and bisection would miss
the dip. So the search moves upward, and passes an interval of lam only if well over the target
number of blocks are the same at both of its ends. Where all are, the path between is a line.
"""

from types import ModuleType
from typing import NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxshape.denoising.constants import (
    BISECTION_PRECISION,
    BISECTION_RANGE,
    BRACKETING_FACTOR,
    COARSEST_PRECISION,
    PRECISION_PER_ELEMENT,
    SEARCH_RANGE,
    SHORT_INTERVAL,
)
from jaxshape.denoising.fitters import Fitter, SignalFit
from jaxshape.denoising.lam_search import run_search, select, typical_slope
from jaxshape.denoising.readings import Readings
from jaxshape.kernels.sequences.sums import block_totals
from jaxshape.kernels.xla.sharding import with_auto_axes
from jaxshape.support import arrays
from jaxshape.support.arrays import Numbers, on_host


def fit_by_count(fitter: Fitter, readings: Readings, n_blocks: int, is_monotone: bool) -> SignalFit:
    """With `is_monotone`, the number of blocks is known never to rise with lam."""
    centre = fitter.centre(readings)
    target = np.array(n_blocks, np.int32)
    if not fitter.is_exact:
        return run_search(fitter, readings, Bisection.start(readings, target), 0, trials=fitter)
    z, slope = on_host((readings.z, typical_slope(readings)))
    unit = readings.magnitude(centre) / slope
    zeros = arrays.namespace(z).zeros_like(z)
    low, high = np.array([1 / SEARCH_RANGE, SEARCH_RANGE], z.dtype)
    search = BlockSearch(
        lam=unit * low,
        unit=unit,
        target=target,
        only_merges=np.array(is_monotone),
        blocks=_Blocks(sizes=zeros, slopes=zeros),
        low=low,
        high=high,
        trial=low,
        stride=high,
    )
    return run_search(fitter, readings, search, centre, trials=fitter)


class _Blocks(NamedTuple):
    """The size and total subgradient of each block at its first reading, and 0 elsewhere."""

    sizes: Array
    slopes: Array

    @property
    def number(self) -> Array:
        return (self.sizes > 0).sum(dtype=np.int32)

    def stay_above(self, xp: ModuleType, target: Numbers, later: Self, ratio: Array) -> Array:
        """Whether the count exceeds `target` all the way to `later`, at `ratio` times this lam."""
        rounding = xp.finfo(self.slopes.dtype).eps ** (2 / 3) * xp.abs(self.slopes)
        is_same = (self.sizes == later.sizes) & (xp.abs(self.slopes - later.slopes) <= rounding)
        same = xp.sum(is_same & (self.sizes > 0), dtype=xp.int32)
        changed = xp.maximum(self.number, later.number) - same
        # The changed blocks may have formed one. Given time, each may have taken in another too.
        least = same - xp.minimum(changed, target + 2)
        return xp.where(ratio <= 1 + SHORT_INTERVAL, same >= target, least > target)


class BlockSearch(NamedTuple):
    """Ends, strides and trials are multiples of `unit`."""

    lam: Numbers
    unit: Numbers
    target: Numbers
    only_merges: Numbers
    blocks: _Blocks  # at `low`
    low: Array  # up to here there are too many blocks
    high: Array  # here there are few enough
    trial: Array
    stride: Array  # the ratio of the next trial to `low`
    high_count: Numbers = np.zeros((), np.int32)
    is_done: Numbers = np.zeros((), bool)

    def updated(self, xp: ModuleType, readings: Readings, fit: SignalFit) -> tuple[Self, Array]:
        finest = xp.finfo(self.lam.dtype).eps ** (2 / 3)
        precision = PRECISION_PER_ELEMENT * readings.sample_size.astype(self.lam.dtype)
        precision = xp.clip(precision, finest, COARSEST_PRECISION)
        blocks = on_host(_blocks_of(readings, fit.signal, fit.labels))
        ratio = xp.maximum(self.trial / self.low, 1 + precision)
        has_no_dip = self.only_merges | (ratio <= 1 + 2 * precision)
        has_no_dip |= self.blocks.stay_above(xp, self.target, blocks, ratio)
        may_skip_ahead = self.only_merges | (self.blocks.number == 0)
        next_stride = xp.where(
            may_skip_ahead, SEARCH_RANGE, xp.minimum(ratio, SEARCH_RANGE**0.5) ** 2
        )
        passed = self._replace(low=self.trial, blocks=blocks, stride=next_stride)
        few_enough = self._replace(high=self.trial, high_count=blocks.number)
        shortened = self._replace(stride=xp.sqrt(ratio))
        is_best = blocks.number <= self.target
        search = select(is_best, few_enough, select(has_no_dip, passed, shortened))

        low = search.low
        high = search.high
        # Too few blocks may mean that two merges lie close, so look closer.
        tolerance = xp.where(search.high_count == self.target, precision, finest)
        is_done = high <= low * (1 + tolerance)
        midpoint = xp.sqrt(low) * xp.sqrt(high)
        trial = xp.minimum(low * search.stride, midpoint)
        chosen = xp.where(high == 1 / SEARCH_RANGE, 0, high)
        lam = self.unit * xp.where(is_done, chosen, trial)
        return search._replace(lam=lam, is_done=is_done, trial=trial), is_best


@jax.jit
@with_auto_axes
def _blocks_of(readings: Readings, signal: Array, labels: Array) -> _Blocks:
    index = jnp.arange(labels.size, dtype=jnp.int32)
    seen_index = jnp.where(readings.is_seen, index, labels.size)
    first_readings = jnp.full_like(labels, labels.size).at[labels].min(seen_index)
    is_first = first_readings[labels] == index
    subgradient = readings.F.astype(signal.dtype).subgradient(signal)
    sizes = block_totals(jnp.asarray(readings.is_seen, signal.dtype), labels)
    slopes = block_totals(subgradient, labels)
    return _Blocks(jnp.where(is_first, sizes, 0), jnp.where(is_first, slopes, 0))


class Bisection(NamedTuple):
    """Bisection for a lam that leaves `target` blocks, or else the nearest number below.

    It does not seek the least such lam, since an iterative solver cannot tell blocks at a knot.
    """

    lam: Numbers
    is_done: Numbers
    target: Numbers
    unit: Numbers
    low: Numbers  # here there are too many blocks
    high: Numbers  # here there are few enough

    @staticmethod
    def start(readings: Readings, target: Numbers) -> "Bisection":
        z, is_seen, slope = on_host((readings.z, readings.is_seen, typical_slope(readings)))
        means = z.sum(axis=0, keepdims=True) / is_seen.sum(axis=0, keepdims=True, dtype=z.dtype)
        unit = readings.magnitude(means) / slope
        unit = arrays.where(unit > 0, unit, 1)
        return Bisection(unit, np.array(False), target, unit, low=0 * unit, high=np.inf * unit)

    def updated(self, xp: ModuleType, readings: Readings, fit: SignalFit) -> tuple[Self, Array]:
        count = fit.labels.max() + 1
        is_beyond_reach = self.lam > BISECTION_RANGE * self.unit
        is_best = (count <= self.target) | is_beyond_reach
        low, high = select(is_best, (self.low, self.lam), (self.lam, self.high))
        is_done = (count == self.target) | (high <= low * (1 + BISECTION_PRECISION))
        is_done |= (high < self.unit / BISECTION_RANGE) | is_beyond_reach
        is_done |= xp.isnan(fit.signal).any()
        between = xp.where(low > 0, xp.sqrt(low) * xp.sqrt(high), high / BRACKETING_FACTOR)
        trial = xp.where(high == xp.inf, BRACKETING_FACTOR * low, between)
        chosen = xp.where(high == xp.inf, self.lam, high)
        lam = xp.where(is_done, chosen, trial)
        return self._replace(lam=lam, is_done=is_done, low=low, high=high), is_best
