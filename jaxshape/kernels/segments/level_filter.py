"""The cost of a segment whose level is flat, slopes or wanders, one reading at a time.

This is Kalman's filter for a random walk plus noise, started afresh in each segment. A slope is a
regression on time, filtered alike. Without the walk, the squared errors of prediction add up to
the residual sum of squares of a mean or a line. No large sums are subtracted, so neither an offset
nor a long series costs precision. Under the losses "poisson" and "variance" the level is flat, and
the costs add up to the deviance of a Poisson or a gamma distribution.
"""

import math
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from jaxshape.kernels.xla.loops import Workspace, native, pick, read
from jaxshape.support.arrays import Numbers

# What a reading adds to `error_sums`: nothing, its error, or its error and a degree of freedom.
SKIPPED, CONSTANT, NOISY = range(3)
# A floor under denominators, so that no information gives 0 and not NaN.
TINY = 1e-300
# A running product is divided by this once it exceeds it, long before it could overflow.
LARGEST_PRODUCT = 1e100


class Table(NamedTuple):
    """Rows of one number for each channel, flattened."""

    values: Numbers
    weights: Numbers
    step_variances: Numbers  # of a walk's step after each row, up to a factor


class Dynamics(NamedTuple):
    """For each channel, a factor on the weights, and one on the variances of a walk's steps."""

    precision: Numbers
    wander: Numbers
    slopes: Numbers  # one number: 1 if segments slope, or else 0


class Level(NamedTuple):
    """What the readings of a segment say so far. It starts as zeros."""

    information: Array  # the inverse variance of `mean`
    mean: Array
    lag: Array  # of the next row, behind which `mean` lies
    slope_information: Array
    slope: Array


def read_input(array: Numbers, index: ArrayLike) -> Array:
    """`read` for a kernel's argument, which the caller may have passed in NumPy."""
    return read(jnp.asarray(array), index)


def update_level(
    level: Level, z: Array, weight: Array, step: Array, slopes: Array
) -> tuple[Level, Array]:
    """The level after a reading and a step of variance `step`, and the cost of that reading."""
    information = level.information + weight
    inverse = 1 / jnp.maximum(information, TINY)
    gain = weight * inverse
    prior_share = level.information * inverse
    precision = weight * prior_share
    error = z - level.mean - level.slope * level.lag
    slope_information = level.slope_information + precision * level.lag**2
    slope_inverse = 1 / jnp.maximum(slope_information, TINY)
    unexplained = jnp.where(slope_information > 0, level.slope_information * slope_inverse, 1)
    after = Level(
        information / (1 + step * information),
        level.mean + gain * (z - level.mean),
        level.lag * prior_share + slopes,
        slope_information,
        level.slope + precision * level.lag * slope_inverse * error,
    )
    return after, precision * unexplained * error**2


def added_deviance(before: Level, after: Level, z: Array, weight: Array, loss: str) -> Array:
    """What it costs to give a reading and those before it one mean, in place of one each."""

    def part(weight: Array, mean: Array) -> Array:
        log_ratio = jnp.log(jnp.maximum(mean, TINY) / jnp.maximum(after.mean, TINY))
        cost = 2 * weight * mean * log_ratio if loss == "poisson" else -weight * log_ratio
        return jnp.where(weight > 0, cost, 0)

    return part(before.information, before.mean) + part(weight, z)


def update_with_cell(
    level: Level, table: Table, dynamics: Dynamics, cell: Array, channel: Array, loss: str
) -> tuple[Level, Array]:
    """`update_level` for one entry of the table."""
    z, weight, step_variance = (read_input(column, cell) for column in table)
    weight = weight * read_input(dynamics.precision, channel)
    step = step_variance * read_input(dynamics.wander, channel)
    after, cost = update_level(level, z, weight, step, jnp.asarray(dynamics.slopes))
    return after, cost if loss == "squared" else added_deviance(level, after, z, weight, loss)


def empty_level() -> Level:
    return Level(*[jnp.zeros((), float)] * len(Level._fields))


@native
def error_sums(
    table: Table,
    roles: Numbers,
    is_start: Numbers,
    dynamics: Dynamics,
    sizes: Numbers,
    *,
    channels: int,
) -> Array:
    """What the likelihood of given segments needs, for several dynamics of each channel in turn.

    `sizes` holds the number of rows, and of entries of `dynamics` in use. For each entry the result
    has three sums over the standardised errors of prediction: of their squares, of the products
    of neighbours, and of the logarithms of the factors by which their variances exceed the noise's.
    """
    work = Workspace()
    zero = jnp.zeros((), float)
    results = work.columns(jnp.zeros((jnp.size(dynamics.wander), 3)))

    def run(entry: Array) -> None:
        precision = read_input(dynamics.precision, entry)
        wander = read_input(dynamics.wander, entry)

        def advance(row: Array, state: tuple) -> tuple:
            level, last, squares, products, logs, factor = state
            level = pick(read_input(is_start, row), empty_level(), level)
            cell = row * channels + entry % channels
            z, weight, step_variance = (read_input(column, cell) for column in table)
            role = read_input(roles, cell)
            weight = jnp.where(role == SKIPPED, 0, weight * precision)
            after, cost = update_level(
                level, z, weight, step_variance * wander, jnp.asarray(dynamics.slopes)
            )
            error = jnp.copysign(jnp.sqrt(cost), z - level.mean - level.slope * level.lag)
            is_predicted = (role == NOISY) & (level.information > 0)
            excess = jnp.where(is_predicted, weight / jnp.maximum(level.information, TINY), 0)
            # A logarithm for each row would double the time, so the factors are multiplied.
            factor *= 1 + excess
            is_large = factor > LARGEST_PRODUCT
            factor = jnp.where(is_large, factor * (1 / LARGEST_PRODUCT), factor)
            logs += jnp.where(is_large, math.log(LARGEST_PRODUCT), 0)
            squares += cost
            products += error * last
            last = jnp.where(role == SKIPPED, last, error)
            return after, last, squares, products, logs, factor

        begin = empty_level(), zero, zero, zero, zero, zero + 1
        *_, squares, products, logs, factor = work.fold(0, read_input(sizes, 0), advance, begin)
        sums = squares, products, logs + jnp.log(factor)
        for column, total in zip(results, sums, strict=True):
            column[entry] = total

    work.each(0, read_input(sizes, 1), run)
    return results[0].rows.array


@native
def plausible_places(
    table: Table,
    dynamics: Dynamics,
    ends: Numbers,
    count: Numbers,
    margin: Numbers,
    *,
    channels: int,
    loss: str = "squared",
) -> tuple[Array, Array]:
    """The first and last rows at which each change costs at most `margin` more than at its best.

    `ends` holds 0, the `count` changes and the number of rows. A change's neighbours stay fixed.
    """
    work = Workspace()
    costs = work.full(ends.size, 0, float)
    lows = work.full(ends.size, 0)
    highs = work.full(ends.size, 0)

    def profile(change: Array) -> None:
        first, place, stop = (read_input(ends, change + i) for i in range(3))
        work.each(first + 1, stop, lambda row: costs.__setitem__(row, 0.0))

        def sweep(turn: Array) -> None:
            """Add the cost of the rows before each place, or of those from it on."""
            channel = turn >> 1
            is_forward = turn & 1 == 0

            def advance(i: Array, state: tuple[Level, Array]) -> tuple[Level, Array]:
                level, total = state
                row = jnp.where(is_forward, first + i, stop - 1 - i)
                cell = row * channels + channel
                level, cost = update_with_cell(level, table, dynamics, cell, channel, loss)
                after = row + is_forward.astype(jnp.int32)
                total += cost
                costs[after] = costs[after] + total
                return level, total

            work.fold(0, stop - first - 1, advance, (empty_level(), jnp.zeros((), float)))

        work.each(0, 2 * channels, sweep)
        limit = costs[place] + margin

        def widen(row: Array, hull: tuple[Array, Array]) -> tuple[Array, Array]:
            wider = jnp.minimum(hull[0], row), jnp.maximum(hull[1], row)
            return pick(costs[row] <= limit, wider, hull)

        lows[change], highs[change] = work.fold(first + 1, stop, widen, (place, place))

    work.each(0, count, profile)
    return lows.array, highs.array
