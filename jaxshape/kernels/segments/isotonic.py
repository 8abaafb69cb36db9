"""Isotonic regression by pooling adjacent violators, in linear time (Ayer et al., 1955)."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxshape.kernels.chains.parallel_chain import parallel_best_prefixes, parallel_isotonic
from jaxshape.kernels.sequences.runs import Run
from jaxshape.kernels.sequences.sums import CompensatedSum
from jaxshape.kernels.xla.loops import Workspace, native, once_known, pick, read
from jaxshape.kernels.xla.platforms import on_accelerators


class _Pool(NamedTuple):
    """The elements from `start` up to `stop`, which share one value."""

    start: Array
    stop: Array
    weighted_z: CompensatedSum
    sample_weight: Array | None

    @property
    def weight(self) -> Array:
        if self.sample_weight is None:
            return (self.stop - self.start).astype(self.weighted_z.high.dtype)
        return self.sample_weight

    @property
    def mean(self) -> Array:
        return self.weighted_z.value / self.weight

    def joined(self, later: "_Pool", total: CompensatedSum) -> "_Pool":
        if self.sample_weight is None or later.sample_weight is None:
            return _Pool(self.start, later.stop, total, None)
        return _Pool(self.start, later.stop, total, self.sample_weight + later.sample_weight)


@on_accelerators(parallel_best_prefixes)
def best_prefixes(gain: Array, parts: Array | None) -> Array:
    """In each run of `parts`, the shortest prefix with the largest total gain."""
    return isotonic(gain, None, None, parts) > 0


@on_accelerators(parallel_isotonic)
@native
def isotonic(
    weighted_z: Array, sample_weight: Array | None, data: Array | None, parts: Array | None = None
) -> Array:
    """The non-increasing minimiser of Σ (½ mᵢwᵢ² − bᵢwᵢ), for positive weights m, or None for ones.

    Neighbouring pools within rounding of each other get one value: see `Run`. No pool spans two
    runs of `parts`.
    """
    size, dtype = weighted_z.size, weighted_z.dtype
    work = Workspace()
    # The stack of pools grows over the elements already read. Pool k spans edges k and k + 1.
    high, low, edges = work.buffer(weighted_z), work.full(size, 0, dtype), work.full(size + 1, 0)
    weights = None if sample_weight is None else work.buffer(sample_weight)

    no_error = jnp.full((), -0.0, dtype)  # Adding this zero, unlike the other, compiles to nothing.

    def element(i: Array) -> _Pool:
        return _Pool(
            i, i + 1, CompensatedSum(high[i], no_error), None if weights is None else weights[i]
        )

    def stacked(k: Array, *, rounded: bool = True) -> _Pool:
        total = CompensatedSum(high[k], no_error if rounded else low[k])
        return _Pool(edges[k], edges[k + 1], total, None if weights is None else weights[k])

    def may_join(earlier: _Pool, later: _Pool) -> Array | bool:
        return parts is None or read(parts, earlier.start) == read(parts, later.start)

    def next_violates(state: tuple[Array, _Pool]) -> Array:
        i, pool = state
        later = element(i)
        # Ties join too, which is faster. A mispredicted branch would wait for a division.
        rises = pool.weighted_z.value <= later.mean * pool.weight
        return (i < size) & rises & may_join(pool, later)

    def previous_violates(state: tuple[Array, _Pool]) -> Array:
        height, pool = state
        earlier = stacked(height - 1)
        return (height > 0) & (earlier.mean < pool.mean) & may_join(earlier, pool)

    def absorb_next(state: tuple[Array, _Pool]) -> tuple[Array, _Pool]:
        i, pool = state
        later = element(i)
        total = pool.weighted_z.plus(later.weighted_z.high)
        total = CompensatedSum(once_known(total.low, total.high), total.low)
        return i + 1, pool.joined(later, total.normalized() if dtype == jnp.float32 else total)

    def absorb_previous(state: tuple[Array, _Pool]) -> tuple[Array, _Pool]:
        height, pool = state
        earlier = stacked(height - 1, rounded=False)
        total = CompensatedSum(
            earlier.weighted_z.high, earlier.weighted_z.low + pool.weighted_z.low
        )
        return height - 1, earlier.joined(pool, total.plus(pool.weighted_z.high).normalized())

    def push_pool(state: tuple[Array, Array]) -> tuple[Array, Array]:
        i, height = state
        i, pool = work.while_loop(next_violates, absorb_next, (i + 1, element(i)))
        height, pool = work.while_loop(previous_violates, absorb_previous, (height, pool))
        high[height], low[height] = pool.weighted_z.normalized()
        edges[height + 1] = i
        if weights is not None:
            weights[height] = pool.weight
        return i, height + 1

    def write_pool(k: Array, run: Run) -> Run:
        # The sums no longer need their low parts, which make room for the answer.
        pool = stacked(k)
        datum = None if data is None else read(data, pool.start)
        mean = pool.mean
        if datum is not None:  # A pool of equal data keeps their value to the last bit.
            mean = jnp.where(datum * pool.weight == pool.weighted_z.high, datum, mean)
        own = Run.of(mean, datum)
        run = pick(run.absorbs(own), run, own)
        work.fill_onward(low, pool.start, pool.stop, run.value)
        return run

    _, pools = work.while_loop(lambda s: s[0] < size, push_pool, (jnp.int32(0), jnp.int32(0)))
    above_all = Run(jnp.full((), jnp.inf, dtype), jnp.zeros((), dtype))
    work.fold(0, pools, write_pool, above_all)
    return low.array
