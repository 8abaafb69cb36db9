"""Total variation on a chain under Huber's loss, by dynamic programming in O(p log p).

The slope of the best cost of a prefix, as a function of its last value, is piecewise linear and
rising. Each datum adds a ramp to it, and each edge clips it at both ends. A heap holds its kinks.
"""

import jax.numpy as jnp
from jax import Array

from jaxshape.kernels.batching import one_at_a_time
from jaxshape.kernels.interval_heap import IntervalHeap
from jaxshape.kernels.loops import Workspace, native, read
from jaxshape.kernels.sums import Sum
from jaxshape.kernels.taut_string import width_after


@one_at_a_time
def huber_chain(linear: Array, mass: Array | None, width: Array, threshold: Array) -> Array:
    """The u at which the forces clip(bᵢ − mᵢuᵢ, ±threshold) balance the edges' tension."""
    masses = jnp.ones_like(linear) if mass is None else mass
    mean = linear.sum() / masses.sum()
    reach = jnp.max(jnp.where(masses > 0, jnp.abs(linear / masses - mean), 0))
    reach = jnp.where(reach > 0, reach, 1)
    rough = _program(linear, mass, width, threshold, mean, reach)
    return _polish(rough, linear, mass, width, threshold, reach)


def _mass_at(mass: Array | None, index: Array, like: Array) -> Array:
    return jnp.ones_like(like) if mass is None else read(mass, index)


@native
def _program(
    linear: Array, mass: Array | None, width: Array, threshold: Array, mean: Array, reach: Array
) -> Array:
    size, zero = linear.size, jnp.zeros((), linear.dtype)
    work = Workspace()
    kinks = IntervalHeap(work, 2 * size + 4, linear.dtype)
    limits = [work.full(size, 0, linear.dtype) for _ in range(2)]

    def clip(index: Array, count: Array, side: int, height: Array, half: Array) -> Array:
        """Flatten one end from `height` to `half`. The upper end is seen in a mirror."""
        sign = 1 - 2 * side

        def ahead(count: Array, x: Array, level: Array, slope: Array) -> tuple:
            position, bend = kinks.peek(count, side)
            return sign * position, level + slope * (sign * position - x), slope + sign * bend

        def is_low(state: tuple) -> Array:
            return (state[0] > 0) & (ahead(*state)[1] < -half)

        def pass_kink(state: tuple) -> tuple:
            passed = ahead(*state)
            return kinks.pop(state[0], side), *passed

        left, x, level, slope = work.while_loop(is_low, pass_kink, (count, zero, -height, zero))
        crossing = jnp.minimum(x + (-half - level) / slope, ahead(left, x, level, slope)[0])
        crossing = jnp.where((left > 0) & (slope > 0), crossing, x)
        limits[side][index] = sign * jnp.where(left < count, crossing, -jnp.inf)
        return work.when(
            left < count, lambda n: kinks.push(n, (sign * crossing, sign * slope)), left
        )

    def advance(index: Array, state: tuple[Array, Array]) -> tuple[Array, Array]:
        count, height = state
        weight = _mass_at(mass, index, zero)
        # No force exceeds this, and a ramp that is longer than needed only loses precision.
        force = jnp.minimum(threshold, 4 * weight * reach)
        centre = read(linear, index) - weight * mean

        def add_kink(end: Array, count: Array) -> Array:
            sign = (2 * end - 1).astype(zero.dtype)
            return kinks.push(count, ((centre + sign * force) / weight, -sign * weight))

        count = work.fold(0, 2 * (force > 0).astype(jnp.int32), add_kink, count)
        half = jnp.where(index + 1 < size, width_after(width, index), 0)
        for side in range(2):
            count = clip(index, count, side, height + force, half)
        return count, jnp.minimum(height + force, half)

    def retrace(step: Array, value: Array) -> Array:
        index = size - 1 - step
        value = jnp.clip(value, limits[0][index], limits[1][index])
        limits[0][index] = value + mean
        return value

    work.fold(0, size, advance, (jnp.int32(0), zero))
    work.fold(0, size, retrace, zero)
    return limits[0].array


@native
def _polish(
    rough: Array, linear: Array, mass: Array | None, width: Array, threshold: Array, reach: Array
) -> Array:
    """Correct each block by one Newton step on its own data, and close jumps of rounding size."""
    size, zero, eps = rough.size, jnp.zeros((), rough.dtype), jnp.finfo(rough.dtype).eps
    work = Workspace()
    values = work.full(size, 0, rough.dtype)

    def settle_block(state: tuple) -> tuple:
        first, inflow, previous, previous_rounding = state
        level = read(rough, first)

        def add(state: tuple[Array, Sum, Array]) -> tuple[Array, Sum, Array]:
            index, force, stiffness = state
            weight = _mass_at(mass, index, zero)
            residual = read(linear, index) - weight * level
            stiffness += jnp.where(jnp.abs(residual) <= threshold, weight, 0)
            return index + 1, force.plus(jnp.clip(residual, -threshold, threshold)), stiffness

        stop, force, stiffness = work.while_loop(
            lambda state: (
                (state[0] == first) | (state[0] < size) & (read(rough, state[0]) == level)
            ),
            add,
            (first, Sum.zero(rough.dtype), zero),
        )
        outflow = jnp.sign(level - read(rough, stop)) * width_after(width, stop - 1)
        step = force.plus(inflow).plus(-outflow).value / stiffness
        is_sound = jnp.abs(step) <= eps**0.5 * reach
        value = level + jnp.where(is_sound, step, 0)
        traffic = jnp.where(is_sound, (jnp.abs(inflow) + jnp.abs(outflow)) / stiffness, 0)
        rounding = eps * (jnp.abs(value) + 2 * traffic)
        drop = jnp.sign(inflow) * (previous - value)
        is_jump = (inflow == 0) | (drop > jnp.maximum(rounding, previous_rounding))
        value = jnp.where(is_jump, value, previous)

        def fill(index: Array) -> None:
            values[index] = value

        work.each(first, stop, fill)
        return stop, outflow, value, rounding

    work.while_loop(lambda state: state[0] < size, settle_block, (jnp.int32(0), zero, zero, zero))
    return values.array
