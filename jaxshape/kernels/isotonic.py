"""Isotonic regression by pooling adjacent violators, in linear time."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxshape.kernels.loops import Workspace, native, read
from jaxshape.kernels.runs import fill_runs
from jaxshape.kernels.sums import Sum


class _Pool(NamedTuple):
    first: Array
    linear: Sum
    mass: Array


def isotonic(
    linear: Array, mass: Array | None, data: Array | None, parts: Array | None = None
) -> Array:
    """The non-increasing minimiser of Σ (½ mᵢwᵢ² − bᵢwᵢ), for positive masses or None for ones.

    Neighbouring pools within rounding of each other get one value: see `fill_runs`. No pool spans
    two runs of `parts`.
    """
    return fill_runs(_pool(linear, mass, parts), data)


@native
def _pool(linear: Array, mass: Array | None, parts: Array | None) -> Array:
    """The value of each pool at its first element, and NaN elsewhere."""
    size, dtype = linear.size, linear.dtype
    work = Workspace()
    # A pool's sum stands at its first element, and each end of a pool holds the other's index.
    high = work.buffer(linear)
    low = work.full(size, 0, dtype)
    other_end = work.full(size, 0)
    masses = None if mass is None else work.buffer(mass)

    def load(first: Array, last: Array) -> _Pool:
        total = (last + 1 - first).astype(dtype) if masses is None else masses[first]
        return _Pool(first, Sum(high[first], low[first]), total)

    def add_element(i: Array) -> None:
        def earlier(pool: _Pool) -> _Pool:
            return load(other_end[pool.first - 1], pool.first - 1)

        def violates(pool: _Pool) -> Array:
            before = earlier(pool)
            can_join = pool.first > 0
            if parts is not None:
                can_join &= read(parts, before.first) == read(parts, i)
            return can_join & (before.linear.high / before.mass < pool.linear.high / pool.mass)

        def absorb(pool: _Pool) -> _Pool:
            before = earlier(pool)
            high[pool.first] = jnp.nan
            total = Sum(before.linear.high, before.linear.low + pool.linear.low)
            total = total.plus(pool.linear.high).normalized()
            if masses is None:
                return _Pool(before.first, total, (i + 1 - before.first).astype(dtype))
            return _Pool(before.first, total, before.mass + pool.mass)

        pool = work.while_loop(violates, absorb, load(i, i))
        high[pool.first], low[pool.first] = pool.linear
        other_end[pool.first], other_end[i] = i, pool.first
        if masses is not None:
            masses[pool.first] = pool.mass

    def average(i: Array) -> None:
        high[i] /= load(i, other_end[i]).mass

    work.each(0, size, add_element)
    work.each(0, size, average)
    return high.array
