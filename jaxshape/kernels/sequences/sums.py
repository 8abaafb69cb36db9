"""Sums that keep their rounding error, so that float32 survives a million terms.

Ogita, Rump and Oishi, "Accurate sum and dot product", 2005.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax
from jax.typing import DTypeLike

from jaxshape.kernels.sequences.scans import accumulate_runs, reduce_runs
from jaxshape.kernels.xla.loops import WINDOW, Workspace, native, pick, read, unrolling, window
from jaxshape.kernels.xla.platforms import on_accelerators


class CompensatedSum(NamedTuple):
    """A sum of about twice the working precision: `high + low`."""

    high: Array
    low: Array

    @staticmethod
    def zero(dtype: DTypeLike) -> "CompensatedSum":
        return CompensatedSum(jnp.zeros((), dtype), jnp.zeros((), dtype))

    def plus(self, term: Array) -> "CompensatedSum":
        """Knuth's error-free addition."""
        high = self.high + term
        absorbed = high - self.high
        return CompensatedSum(
            high, self.low + ((self.high - (high - absorbed)) + (term - absorbed))
        )

    def joined(self, other: "CompensatedSum") -> "CompensatedSum":
        return CompensatedSum(self.high, self.low + other.low).plus(other.high).normalized()

    def normalized(self) -> "CompensatedSum":
        """The same sum with `low` below the last bit of `high`, so that `low` stays accurate."""
        high = self.high + self.low
        return CompensatedSum(high, self.low - (high - self.high))

    def minus(self, other: "CompensatedSum") -> Array:
        return (self.high - other.high) + (self.low - other.low)

    @property
    def value(self) -> Array:
        return self.high + self.low


def _parallel_running_sums(terms: Array) -> Array:
    sums = CompensatedSum(terms, jnp.zeros_like(terms))
    return accumulate_runs(CompensatedSum.joined, sums, jnp.zeros(terms.size, bool)).high


@on_accelerators(_parallel_running_sums)
@native
def running_sums(terms: Array) -> Array:
    """The cumulative sums of `terms`, each rounded once."""
    work = Workspace()
    sums = work.buffer(jnp.zeros_like(terms))

    def add(i: Array, total: CompensatedSum) -> CompensatedSum:
        total = total.plus(read(terms, i)).normalized()
        sums[i] = total.high
        return total

    work.fold(0, terms.size, add, CompensatedSum.zero(terms.dtype))
    return sums.array


def block_totals(terms: Array, labels: Array, *, precise: bool = False) -> Array:
    """For each element, the sum of `terms` over its block. Labels lie in `range(terms.size)`.

    float64 is summed plainly, which is faster, unless the sum must be `precise` to its last bit.
    """
    if terms.dtype != jnp.float32 and not precise:
        return jnp.zeros_like(terms).at[labels].add(terms, mode="promise_in_bounds")[labels]
    # The map is linear and symmetric. Posing it as a solve gives the kernel both derivatives.
    return lax.custom_linear_solve(
        lambda x: x, terms, lambda _, x: _block_sums(x, labels)[labels], symmetric=True
    )


def _parallel_block_sums(terms: Array, labels: Array) -> Array:
    labels, terms = lax.sort((labels, terms), num_keys=1)
    sums = reduce_runs(
        CompensatedSum.joined,
        CompensatedSum(terms, jnp.zeros_like(terms)),
        labels != jnp.roll(labels, 1),
    )
    return jnp.zeros_like(terms).at[labels].set(sums.high)


@on_accelerators(_parallel_block_sums)
@native
def _block_sums(terms: Array, labels: Array) -> Array:
    work = Workspace()
    high, low = (work.buffer(jnp.zeros_like(terms)) for _ in range(2))

    def add(i: Array) -> None:
        label = read(labels, i)
        high[label], low[label] = (
            CompensatedSum(high[label], low[label]).plus(read(terms, i)).normalized()
        )

    work.each(0, terms.size, add)
    return high.array


def run_means(terms: Array, is_start: Array) -> Array:
    """For each element, the mean of `terms` over its run. It works in place, with no labels."""
    return lax.custom_linear_solve(
        lambda x: x, terms, lambda _, x: _run_means(x, is_start), symmetric=True
    )


def _parallel_run_means(terms: Array, is_start: Array) -> Array:
    def join(
        a: tuple[CompensatedSum, Array], b: tuple[CompensatedSum, Array]
    ) -> tuple[CompensatedSum, Array]:
        return a[0].joined(b[0]), a[1] + b[1]

    items = CompensatedSum(terms, jnp.zeros_like(terms)), jnp.ones(terms.size, jnp.int32)
    totals, sizes = reduce_runs(join, items, is_start)
    return totals.high / sizes.astype(terms.dtype)


@on_accelerators(_parallel_run_means)
@native
def _run_means(terms: Array, is_start: Array) -> Array:
    size = terms.size
    dtype = terms.dtype
    work = Workspace()
    empty = (CompensatedSum.zero(dtype), jnp.int32(0))
    means = work.buffer(terms)

    def average(i: Array, so_far: tuple[CompensatedSum, Array]) -> tuple[CompensatedSum, Array]:
        total, count = pick(read(is_start, i), empty, so_far)
        if dtype == jnp.float32:
            total = total.plus(means[i]).normalized()
        else:
            total = total._replace(high=total.high + means[i])
        means[i] = total.high / (count + 1).astype(dtype)
        return total, count + 1

    def spread_back(step: Array, mean: Array) -> Array:
        i = size - 1 - step
        mean = jnp.where(read(is_start, i + 1), means[i], mean)
        means[i] = mean
        return mean

    work.fold(0, size, average, empty, unroll=unrolling(size))
    work.fold(1, size, spread_back, means[size - 1], unroll=unrolling(size))
    return means.array


@on_accelerators(lambda values: jnp.isfinite(values).all())
@native
def all_finite(values: Array) -> Array:
    """In one pass on one thread. XLA's own reduction spends longer on waking a second."""

    def add(step: Array, zeros: Array) -> Array:
        return zeros + 0 * window(values, step * WINDOW)

    zeros = jnp.zeros(min(WINDOW, values.size), values.dtype)
    return Workspace().fold(0, -(-values.size // WINDOW), add, zeros).sum() == 0


def or_ones(sample_weight: Array | None, like: Array) -> Array:
    """Sample weights as an array. None stands for ones, which lets kernels skip them."""
    return jnp.ones_like(like) if sample_weight is None else sample_weight


def weight_at(sample_weight: Array | None, index: Array, like: Array) -> Array:
    """The same for one element, within a kernel."""
    return jnp.ones((), like.dtype) if sample_weight is None else read(sample_weight, index)
