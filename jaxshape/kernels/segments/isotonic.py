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
    size = weighted_z.size
    dtype = weighted_z.dtype
    work = Workspace()
    # A pool keeps its total at its first element, and the rest at its last. Without weights, an
    # element is thus a pool as it stands, and one that stays alone is never written.
    totals = work.buffer(weighted_z)
    errors = work.full(size, 0, dtype)
    further_members = work.full(size, 0)
    weights = None if sample_weight is None else work.buffer(sample_weight)
    means = totals if weights is None else work.full(size, 0, dtype)

    no_error = jnp.full((), -0.0, dtype)  # Adding this zero, unlike the other, compiles to nothing.

    def element(i: Array) -> _Pool:
        total = CompensatedSum(totals[i], no_error)
        return _Pool(i, i + 1, total, None if weights is None else weights[i])

    def ending_at(stop: Array) -> _Pool:
        start = stop - 1 - further_members[stop - 1]
        total = CompensatedSum(totals[start], errors[stop - 1])
        return _Pool(start, stop, total, None if weights is None else weights[stop - 1])

    def store(pool: _Pool) -> None:
        last = pool.stop - 1
        total = pool.weighted_z.normalized()
        mean = total.high / pool.weight
        if data is not None:  # A pool of equal data keeps their value to the last bit.
            datum = read(data, last)
            mean = jnp.where(datum * pool.weight == total.high, datum, mean)
        totals[pool.start], errors[last] = total
        means[last] = mean
        further_members[last] = last - pool.start
        if weights is not None:
            weights[last] = pool.weight

    def may_join(i: Array) -> Array | bool:
        return parts is None or read(parts, i - 1) == read(parts, i)

    def next_violates(state: tuple[Array, _Pool]) -> Array:
        i, pool = state
        # Ties join too, which is faster. A mispredicted branch would wait for a division.
        rises = pool.weighted_z.value <= means[i] * pool.weight
        return (i < size) & rises & may_join(i)

    def previous_violates(pool: _Pool) -> Array:
        rises = means[pool.start - 1] * pool.weight < pool.weighted_z.value
        return (pool.start > 0) & rises & may_join(pool.start)

    def absorb_next(state: tuple[Array, _Pool]) -> tuple[Array, _Pool]:
        i, pool = state
        later = element(i)
        total = pool.weighted_z.plus(later.weighted_z.high)
        total = CompensatedSum(once_known(total.low, total.high), total.low)
        return i + 1, pool.joined(later, total.normalized() if dtype == jnp.float32 else total)

    def absorb_previous(pool: _Pool) -> _Pool:
        earlier = ending_at(pool.start)
        return earlier.joined(pool, earlier.weighted_z.joined(pool.weighted_z))

    def falls(state: tuple[Array, Array]) -> Array:
        i, level = state
        return (i < size) & (means[i] < level)

    def skip(state: tuple[Array, Array]) -> tuple[Array, Array]:
        i, _ = state
        return i + 1, means[i]

    def pool_from(i: Array) -> Array:
        """Pool element i with its neighbours, and find the next that does not fall."""
        i, pool = work.while_loop(next_violates, absorb_next, (i + 1, element(i)))
        store(work.while_loop(previous_violates, absorb_previous, pool))
        i, _ = work.while_loop(falls, skip, (i, means[i - 1]))
        return i

    def write_pool(state: tuple[Array, Run]) -> tuple[Array, Run]:
        last, run = state
        start = last - further_members[last]
        own = Run.of(means[last], None if data is None else read(data, last))
        run = pick(run.absorbs(own), run, own)
        means[last] = run.value
        work.each(start, last, lambda i: means.__setitem__(i, run.value))
        return start - 1, run

    if weights is not None:
        work.each(0, size, lambda i: store(element(i)))
    work.while_loop(lambda i: i < size, pool_from, jnp.int32(0))
    below_all = Run(jnp.full((), -jnp.inf, dtype), jnp.zeros((), dtype))
    work.while_loop(lambda state: state[0] >= 0, write_pool, (jnp.int32(size - 1), below_all))
    return means.array
