"""The best partition of one channel into flat segments, exactly, in about linear time.

The least cost so far, as a function of the last segment's level, is made of pieces of parabolas,
one parabola for each start. A new start is a constant that cuts them off. A start with no piece
left can never win, and on noisy data only about log(rows) remain.

Maidstone, Hocking, Rigaill and Fearnhead, "On optimal multiple changepoint algorithms for large
data", 2017.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxshape.kernels.segments.level_filter import TINY, read_input
from jaxshape.kernels.segments.partition import Rules
from jaxshape.kernels.xla.loops import Workspace, native, pick, unrolling
from jaxshape.support.arrays import Numbers
from jaxshape.support.padding import SMALLEST

# A curve without noise keeps every start alive, which would take quadratic time. The search gives
# up once it has visited this many pieces for each row.
MEAN_PIECES = 1024
# It also gives up once it holds this many at once, which bounds its memory.
MAX_PIECES = 2**14
# For a short series, clearing a larger table would take longer than the search.
SHORT_PIECES = 128


class Parabola(NamedTuple):
    """cost + weight·(level − mean)²."""

    weight: Numbers
    mean: Numbers
    cost: Numbers

    def plus(self, other: "Parabola") -> "Parabola":
        weight = self.weight + other.weight
        distance = other.mean - self.mean
        shift = other.weight / jnp.maximum(weight, TINY) * distance
        cost = self.cost + other.cost + self.weight * shift * distance
        return Parabola(weight, self.mean + shift, cost)


@native
def best_flat_partitions(
    values: Numbers, weights: Numbers, ahead: Parabola | None, entry: Numbers, packed_rules: Numbers
) -> tuple[Array, Array]:
    """As `best_partitions`. If it gives up, the last row's start is −1.

    `ahead` holds, for each row, the cost of the `min_size` − 1 rows after it, if there are any.
    The pieces lag that far behind, so that each of their segments is long enough.
    """
    rules = Rules(*(read_input(packed_rules, i) for i in range(len(Rules._fields))))
    work = Workspace()
    zero = jnp.zeros((), float)
    least = work.full(entry.size, jnp.inf, float)
    last_starts = work.full(entry.size, -1)
    # Each row reads the pieces from one half of the table and writes them to the other.
    half = SHORT_PIECES if entry.size <= SMALLEST else min(4 * entry.size, MAX_PIECES)
    rights, starts, *parabolas = work.columns(jnp.zeros((2 * half, 5)))

    def advance(state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        row, count, visits = state
        source = (row & 1) * half
        target = (1 - (row & 1)) * half
        is_chained = (rules.is_chained > 0) & (row > 0)
        price = read_input(entry, row) + jnp.where(is_chained, least[jnp.maximum(row - 1, 0)], 0)
        reading = Parabola(read_input(weights, row), read_input(values, row), -zero)
        fresh = reading._replace(cost=price)
        here = row.astype(float)
        rest = None if ahead is None else Parabola(*(read_input(column, row) for column in ahead))

        def store_piece(slot: Array, right: Array, start: Array, parabola: Parabola) -> None:
            rights[slot] = right
            starts[slot] = start
            for column, value in zip(parabolas, parabola, strict=True):
                column[slot] = value

        def final_cost(parabola: Parabola) -> Numbers:
            return (parabola if rest is None else parabola.plus(rest)).cost

        def clip_piece(slot: Array, state: tuple) -> tuple:
            """Keep the levels at which this piece beats a new start, which takes the others."""
            free, left, covered, best = state
            right = rights[slot]
            start = starts[slot]
            old = Parabola(*(column[slot] for column in parabolas))
            is_below = old.cost < price
            headroom = jnp.where(is_below, price - old.cost, 0)
            reach = jnp.sqrt(headroom / jnp.maximum(old.weight, TINY))
            low = jnp.maximum(left, old.mean - reach)
            high = jnp.minimum(right, old.mean + reach)
            survives = is_below & (low <= high)
            new = old.plus(reading)

            def fill_gap(free: Array) -> Array:
                store_piece(free, low, here, fresh)
                return free + 1

            free = work.when(survives & (low > covered), fill_gap, free)
            store_piece(free, high, start, new)
            cost = final_cost(new)
            best = pick(cost <= best[0], (cost, start), best)
            free += survives.astype(jnp.int32)
            covered = jnp.where(survives, high, covered)
            return free, right, covered, best

        begin = target, zero - jnp.inf, zero - jnp.inf, (final_cost(fresh), here)
        done = work.fold(
            source, source + count, clip_piece, begin, unroll=min(unrolling(entry.size), 2)
        )
        free, _, covered, (cost, start) = done
        store_piece(free, zero + jnp.inf, here, fresh)
        end = row + rules.min_size - 1
        least[end] = cost
        last_starts[end] = start.astype(jnp.int32)
        has_last_piece = (covered < jnp.inf).astype(jnp.int32)
        return row + 1, free - target + has_last_piece, visits + count

    def continues(state: tuple[Array, Array, Array]) -> Array:
        row, count, visits = state
        is_affordable = (2 * count + 2 <= half) & (visits <= MEAN_PIECES * (zero + rules.length))
        return (row + rules.min_size <= rules.length) & is_affordable

    work.while_loop(continues, advance, (jnp.int32(0), jnp.int32(0), zero))
    return least.array, last_starts.array
