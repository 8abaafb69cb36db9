"""The best partition of a series into segments, by dynamic programming.

Each open segment keeps its own filter. The program is exact while every start that can still win
stays open. To make its time linear, starts that lie close together for their age compete, and only
the best is kept.

Jackson et al., "An algorithm for optimal partitioning of data on an interval", 2005.
Killick, Fearnhead and Eckley, "Optimal detection of changepoints with a linear computational
cost", 2012.
"""

from collections.abc import Callable
from typing import NamedTuple, TypeVar

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxshape.kernels.segments.level_filter import (
    Dynamics,
    Level,
    Table,
    empty_level,
    read_input,
    update_with_cell,
)
from jaxshape.kernels.xla.loops import Workspace, native, pick
from jaxshape.support.arrays import Numbers

# Room for the open starts, of which the caller's `per_octave` must leave fewer.
MAX_OPEN = 4096
# The rows between two thinnings, each of which costs about as much as a row.
THINNING_PERIOD = 16
# The same where no segment may start, so that the open ones do not grow in number.
IDLE_PERIOD = 256

T = TypeVar("T")


class Rules(NamedTuple):
    length: Numbers  # the rows from here on are padding
    min_size: Numbers
    per_octave: Numbers  # the starts that stay open for each doubling of age
    is_chained: Numbers  # whether a segment follows the best partition before it, or only `entry`


def pack_rules(length: int, min_size: int, per_octave: int, is_chained: bool) -> np.ndarray:
    """The `Rules` in one array, which costs less to pass than four."""
    return np.array([length, min_size, per_octave, is_chained], np.int32)


@native
def best_partitions(
    table: Table,
    dynamics: Dynamics,
    entry: Numbers,
    packed_rules: Numbers,
    *,
    channels: int,
    loss: str = "squared",
) -> tuple[Array, Array]:
    """For each row, the least cost of the series up to it, and where its last segment starts.

    A segment costs its loss, plus the `entry` of its first row, which may be infinite.
    """
    rules = Rules(*(read_input(packed_rules, i) for i in range(len(Rules._fields))))
    work = Workspace()
    zero = jnp.zeros((), float)
    least = work.full(entry.size, jnp.inf, float)
    last_starts = work.full(entry.size, 0)
    slots = min(entry.size, MAX_OPEN) + 1
    starts = work.full(slots, 0)
    totals = work.full(slots, 0, float)
    levels = work.columns(jnp.zeros((slots * channels, len(Level._fields))))

    def over_channels(step: Callable[[Array, T], T], state: T) -> T:
        return step(jnp.int32(0), state) if channels == 1 else work.fold(0, channels, step, state)

    def load(slot: Array, channel: Array) -> Level:
        return Level(*(column[slot * channels + channel] for column in levels))

    def store(slot: Array, channel: Array, level: Level) -> None:
        for column, value in zip(levels, level, strict=True):
            column[slot * channels + channel] = value

    def thin(count: Array, row: Array, price: Array) -> Array:
        """Keep the best start in each cell of a dyadic grid that widens with age."""

        def visit(slot: Array, kept: Array) -> Array:
            last = jnp.maximum(kept - 1, 0)
            start = starts[slot]
            rival = starts[last]
            total = totals[slot]
            cell_width = lax.div(row - start, rules.per_octave)
            # Two starts share a dyadic cell if they differ only in their low bits.
            is_close = (kept > 0) & ((start ^ rival) < cell_width)
            # A segment that is long enough must not lose to one that may end too short.
            is_close &= (row - start >= rules.min_size) | (row - rival < rules.min_size)
            # One that already costs more than a new segment will always do so.
            is_pruned = (total > price) & (rules.min_size == 1)
            loses = (is_close & (total >= totals[last])) | is_pruned
            target = kept - (is_close & ~loses).astype(jnp.int32)
            starts[target] = start
            totals[target] = total
            over_channels(lambda channel, _: store(target, channel, load(slot, channel)), None)
            return kept + (~is_close & ~loses).astype(jnp.int32)

        return work.fold(0, count, visit, jnp.int32(0))

    def advance(row: Array, state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        count, thinned_at, before = state
        price = read_input(entry, row) + jnp.where(rules.is_chained > 0, before, 0)
        may_start = (price < jnp.inf) & (row + rules.min_size <= rules.length)
        is_due = row >= thinned_at + jnp.where(may_start, THINNING_PERIOD, IDLE_PERIOD)
        count = work.when(is_due, lambda count: thin(count, row, price), count)
        starts[count] = row
        totals[count] = price
        count += may_start.astype(jnp.int32)

        def compare(slot: Array, best: tuple[Array, Array]) -> tuple[Array, Array]:
            start = starts[slot]

            def extend(channel: Array, total: Array) -> Array:
                level = pick(row == start, empty_level(), load(slot, channel))
                level, cost = update_with_cell(
                    level, table, dynamics, row * channels + channel, channel, loss
                )
                store(slot, channel, level)
                return total + cost

            total = over_channels(extend, totals[slot])
            totals[slot] = total
            is_better = (total < best[1]) & (row + 1 - start >= rules.min_size)
            return pick(is_better, (start, total), best)

        best_start, cost = work.fold(0, count, compare, (jnp.int32(0), zero + jnp.inf))
        last_starts[row] = best_start
        least[row] = cost
        return count, jnp.where(is_due, row, thinned_at), cost

    work.fold(0, rules.length, advance, (jnp.int32(0), jnp.int32(0), zero))
    return least.array, last_starts.array
