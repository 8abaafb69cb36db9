"""The best partition of a series into flat or linear segments, by dynamic programming.

Each open segment keeps its sums from its own first reading, so neither an offset nor a long series
costs precision. The program is exact while every start stays open. To make its time linear, starts
that lie close together for their age compete, and only the best is kept.

Jackson et al., "An algorithm for optimal partitioning of data on an interval", 2005.
"""

from collections.abc import Callable
from typing import Any, NamedTuple, TypeVar

import jax.numpy as jnp
from jax import Array, lax

from jaxshape.kernels.xla.loops import Workspace, native, pick, read

MAX_OPEN = 4096
THINNING_PERIOD = 16

T = TypeVar("T")


class Rules(NamedTuple):
    length: Array  # the rows from here on are padding
    min_size: Array
    per_octave: Array  # the starts that stay open for each doubling of age
    is_chained: Array  # whether a segment follows the best partition before it, or only `entry`


@native
def best_partitions(
    values: Array, weights: Array, entry: Array, rules: Rules, *, channels: int, linear: bool
) -> tuple[Array, Array]:
    """For each row, the least cost of the series up to it, and where its last segment starts.

    `values` and `weights` hold rows of `channels` numbers. A segment costs its weighted squared
    residuals, plus the `entry` of its first row, which may be infinite.
    """
    zero = jnp.zeros((), values.dtype)
    work = Workspace()
    least, last_starts = work.full(entry.size, jnp.inf, zero.dtype), work.full(entry.size, 0)
    starts = work.full(MAX_OPEN + 1, 0)
    paid, totals = work.columns(jnp.zeros((MAX_OPEN + 1, 2), zero.dtype))
    sums = work.columns(jnp.zeros(((MAX_OPEN + 1) * channels, 6 if linear else 3), zero.dtype))

    def over_channels(step: Callable[[Any, T], T], state: T) -> T:
        return step(0, state) if channels == 1 else work.fold(0, channels, step, state)

    def extend(slot: Array, start: Array, row: Array) -> Array:
        """Add `row` to the segment in `slot`, and return its sum of squared residuals."""
        t = (row - start).astype(zero.dtype)

        def add(channel: Array, cost: Array) -> Array:
            weight = read(weights, row * channels + channel)
            z = read(values, row * channels + channel) - read(values, start * channels + channel)
            terms = (1, z, z * z, t, t * t, t * z)[: len(sums)]
            cell = slot * channels + channel
            moments = [
                jnp.where(row == start, 0, column[cell]) + weight * term
                for column, term in zip(sums, terms, strict=True)
            ]
            for column, moment in zip(sums, moments, strict=True):
                column[cell] = moment
            return cost + _squared_residuals(*moments)

        return over_channels(add, zero)

    def thin(count: Array, row: Array) -> Array:
        """Keep the best start in each cell of a dyadic grid that widens with age."""

        def visit(slot: Array, kept: Array) -> Array:
            start, rival, last = starts[slot], starts[kept - 1], kept - 1
            is_close = (start ^ rival) < lax.div(row - start, rules.per_octave)
            # A segment that is long enough must not lose to one that may end too short.
            is_close &= (row - start >= rules.min_size) | (row - rival < rules.min_size)
            loses = is_close & (totals[slot] >= totals[last])
            target = kept - (is_close & ~loses).astype(jnp.int32)
            starts[target], paid[target], totals[target] = start, paid[slot], totals[slot]

            def copy(channel: Array, _: None) -> None:
                for column in sums:
                    column[target * channels + channel] = column[slot * channels + channel]

            over_channels(copy, None)
            return kept + (~is_close).astype(jnp.int32)

        return work.fold(1, count, visit, jnp.minimum(count, 1))

    def advance(row: Array, state: tuple[Array, Array]) -> tuple[Array, Array]:
        count, before = state
        is_due = (row & (THINNING_PERIOD - 1) == 0) & (row > rules.per_octave)
        count = work.when(is_due, lambda count: thin(count, row), count)
        price = read(entry, row) + jnp.where(rules.is_chained, before, 0)
        starts[count], paid[count] = row, price
        count += ((price < jnp.inf) & (row + rules.min_size <= rules.length)).astype(jnp.int32)

        def compare(slot: Array, best: tuple[Array, Array]) -> tuple[Array, Array]:
            start = starts[slot]
            totals[slot] = total = paid[slot] + extend(slot, start, row)
            is_better = (total < best[1]) & (row + 1 - start >= rules.min_size)
            return pick(is_better, (start, total), best)

        last_starts[row], cost = work.fold(0, count, compare, (jnp.int32(0), zero + jnp.inf))
        least[row] = cost
        return count, cost

    work.fold(0, rules.length, advance, (jnp.int32(0), zero))
    return least.array, last_starts.array


def _squared_residuals(weight: Array, z: Array, zz: Array, *line: Array) -> Array:
    """From the weighted sums of 1, z and z², and for a line those of t, t² and t·z."""
    inverse = 1 / jnp.maximum(weight, jnp.finfo(weight.dtype).tiny)
    cost = zz - z * z * inverse
    if line:
        t, tt, tz = line
        spread, covariance = tt - t * t * inverse, tz - t * z * inverse
        has_slope = spread > jnp.finfo(weight.dtype).eps ** 0.75 * tt
        cost -= jnp.where(has_slope, covariance * covariance / spread, 0)
    return jnp.maximum(cost, 0)
