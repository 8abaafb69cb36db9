"""Total variation on a chain under Huber's loss, by dynamic programming in O(p log p).

The slope of the best cost of a prefix, as a function of its last value, is piecewise linear and
rising. Each datum adds a ramp to it, and each edge clips it at both ends. A queue holds its kinks.

After Johnson, "A dynamic programming algorithm for the fused lasso and L0-segmentation", 2013.
"""

import functools
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxshape.kernels.chains.parallel_chain import parallel_huber_chain
from jaxshape.kernels.chains.taut_string import lam_after
from jaxshape.kernels.sequences.queues import IntervalHeap, Item, SortedRing, Span
from jaxshape.kernels.sequences.sums import CompensatedSum, or_ones, weight_at
from jaxshape.kernels.xla.batching import one_at_a_time
from jaxshape.kernels.xla.loops import Workspace, apply_if, native, pick, read
from jaxshape.kernels.xla.platforms import on_accelerators

# About 2·edge_lam / threshold kinks are alive at a time. Past this many, a heap takes over.
USUAL_KINKS = 256
# Up to this length the ring takes milliseconds at worst, and a heap would take a second to compile.
MAX_SIZE_WITHOUT_HEAP = 2048
# Levels within so many roundings of each other are equal.
TIE_ROUNDINGS = 8


class _Walk(NamedTuple):
    """A point of the slope's graph, on the way in from one end. The upper end is mirrored."""

    kinks: Span  # those still ahead
    x: CompensatedSum
    level: Array
    slope: Array


@on_accelerators(parallel_huber_chain)
@one_at_a_time
def huber_chain(
    weighted_z: Array, sample_weight: Array | None, edge_lam: Array, threshold: Array
) -> Array:
    """The u whose residuals clip(bᵢ − mᵢuᵢ, ±threshold) are a subgradient of the penalty."""
    dense_weight = or_ones(sample_weight, weighted_z)
    mean = weighted_z.sum() / dense_weight.sum()
    reach = jnp.max(jnp.where(dense_weight > 0, jnp.abs(weighted_z / dense_weight - mean), 0))
    program = functools.partial(
        _program, weighted_z, sample_weight, edge_lam, threshold, mean, reach
    )
    enough = 2 * weighted_z.size + 8
    if weighted_z.size <= MAX_SIZE_WITHOUT_HEAP:
        rough, _ = program(queue=SortedRing, capacity=1 << (enough - 1).bit_length())
    else:
        rough, is_finished = program(queue=SortedRing, capacity=USUAL_KINKS)
        rough = apply_if(
            ~is_finished, lambda _: program(queue=IntervalHeap, capacity=enough)[0], rough
        )
    return _polish(rough, weighted_z, sample_weight, edge_lam, threshold, reach)


@native
def _program(
    weighted_z: Array,
    sample_weight: Array | None,
    edge_lam: Array,
    threshold: Array,
    mean: Array,
    reach: Array,
    *,
    queue: type[SortedRing | IntervalHeap],
    capacity: int,
) -> tuple[Array, Array]:
    """The solution to within rounding, and whether the kinks always fitted in the queue."""
    size = weighted_z.size
    zero = jnp.zeros((), weighted_z.dtype)
    work = Workspace()
    kinks = queue(work, capacity, weighted_z.dtype)
    limits = [work.full(size, 0, weighted_z.dtype) for _ in range(2)]

    def clip(
        index: Array,
        side: int,
        walk: _Walk,
        radius: Array,
        top: CompensatedSum,
        may_reach_top: Array,
    ) -> Span:
        """Walk in from one end to the level −radius, and make the graph flat outside it."""
        sign = 1 - 2 * side
        is_needed = walk.level < -radius
        # Where the graph is flat at that level, the fit is not unique. Stopping before the flat
        # piece, whichever way it rounds, makes such readings follow the next block.
        slack = TIE_ROUNDINGS * jnp.finfo(zero.dtype).eps * jnp.minimum(-walk.level, 2 * radius)

        def ahead(walk: _Walk) -> _Walk:
            x, bend = kinks.peek(walk.kinks, side)
            level = walk.level + walk.slope * (sign * x.minus(walk.x))
            return _Walk(walk.kinks, x, level, walk.slope + sign * bend)

        def is_short(walk: _Walk) -> Array:
            goal = -radius - jnp.where(walk.slope > 0, slack, 0)
            return is_needed & (walk.kinks.length > 0) & (ahead(walk).level < goal)

        walk = work.while_loop(
            is_short,
            lambda walk: ahead(walk)._replace(kinks=kinks.pop(walk.kinks, side)),
            walk,
        )
        step = jnp.where(walk.slope > 0, (-radius - walk.level) / walk.slope, 0)
        # On a flat piece the slope is only rounding, and the step must not pass the next kink.
        limit = pick(walk.kinks.length > 0, ahead(walk).x, pick(may_reach_top, top, walk.x))
        step = jnp.minimum(step, jnp.maximum(sign * limit.minus(walk.x), 0))
        crossing = walk.x.plus(sign * step).normalized()
        limits[side][index] = jnp.where(is_needed, crossing.high, -sign * jnp.inf)
        return kinks.push_at_end(walk.kinks, side, Item(crossing, sign * walk.slope), is_needed)

    def advance(state: tuple[Array, Span, Array]) -> tuple[Array, Span, Array]:
        index, span, height = state
        weight = weight_at(sample_weight, index, zero)
        # No clipped residual exceeds this, and a longer ramp than needed only loses precision.
        influence = jnp.minimum(threshold, 4 * weight * reach)
        radius = jnp.where(index + 1 < size, lam_after(edge_lam, index), 0)
        height += influence
        centre, run = (
            jnp.where(influence > 0, a / weight, 0) for a in (read(weighted_z, index), influence)
        )
        ends = CompensatedSum(centre, -run), CompensatedSum(centre, run)
        # An end of the new ramp that would be the first to leave the queue never enters it.
        is_passed = [
            (height > radius)
            & ((span.length == 0) | (sign * end.minus(kinks.peek(span, side).key) <= 0))
            for side, (sign, end) in enumerate(zip((1, -1), ends, strict=True))
        ]

        def add_kink(side: Array, span: Span) -> Span:
            sign = (1 - 2 * side).astype(zero.dtype)
            return kinks.push(span, Item(CompensatedSum(centre, -sign * run), sign * weight))

        first = is_passed[0].astype(jnp.int32)
        stop = 2 - is_passed[1].astype(jnp.int32)
        span = work.fold(first, jnp.where(influence > 0, stop, 0), add_kink, span)
        # The first walk may run up to an upper end that is not in the queue. Beyond, all is flat.
        has_ramp = [passed & (influence > 0) for passed in is_passed]
        for side, end in enumerate(ends):
            walk = _Walk(span, end, -height, jnp.where(has_ramp[side], weight, 0))
            span = clip(index, side, walk, radius, ends[1], has_ramp[1] & (side == 0))
        return index + 1, span, jnp.minimum(height, radius)

    def retrace(step: Array, value: Array) -> Array:
        index = size - 1 - step
        value = jnp.clip(value, limits[0][index], limits[1][index])
        limits[0][index] = value
        return value

    reached, _, _ = work.while_loop(
        lambda state: (state[0] < size) & (state[1].length < capacity - 4),
        advance,
        (jnp.int32(0), Span(jnp.int32(0), jnp.int32(0)), zero),
    )
    work.fold(0, size, retrace, mean)
    return limits[0].array, reached == size


@native
def _polish(
    rough: Array,
    weighted_z: Array,
    sample_weight: Array | None,
    edge_lam: Array,
    threshold: Array,
    reach: Array,
) -> Array:
    """Correct each block by one Newton step on its own data, and close jumps of rounding size."""
    size = rough.size
    zero = jnp.zeros((), rough.dtype)
    eps = jnp.finfo(rough.dtype).eps
    work = Workspace()
    values = work.full(size, 0, rough.dtype)

    def settle_block(state: tuple) -> tuple:
        first, inflow, previous, previous_rounding = state
        level = read(rough, first)

        def add(state: tuple[Array, CompensatedSum, Array]) -> tuple[Array, CompensatedSum, Array]:
            index, influence, curvature = state
            weight = weight_at(sample_weight, index, zero)
            residual = read(weighted_z, index) - weight * level
            curvature += jnp.where(jnp.abs(residual) <= threshold, weight, 0)
            return index + 1, influence.plus(jnp.clip(residual, -threshold, threshold)), curvature

        stop, influence, curvature = work.while_loop(
            lambda state: (
                (state[0] == first) | (state[0] < size) & (read(rough, state[0]) == level)
            ),
            add,
            (first, CompensatedSum.zero(rough.dtype), zero),
        )
        outflow = jnp.sign(level - read(rough, stop)) * lam_after(edge_lam, stop - 1)
        step = influence.plus(inflow).plus(-outflow).value / curvature
        is_sound = jnp.abs(step) <= eps**0.5 * reach
        value = level + jnp.where(is_sound, step, 0)
        absolute_flow = jnp.where(is_sound, (jnp.abs(inflow) + jnp.abs(outflow)) / curvature, 0)
        rounding = eps * (jnp.abs(value) + 2 * absolute_flow)
        drop = jnp.sign(inflow) * (previous - value)
        is_jump = (inflow == 0) | (drop > jnp.maximum(rounding, previous_rounding))
        value = jnp.where(is_jump, value, previous)

        def fill(index: Array) -> None:
            values[index] = value

        work.each(first, stop, fill)
        return stop, outflow, value, rounding

    work.while_loop(lambda state: state[0] < size, settle_block, (jnp.int32(0), zero, zero, zero))
    return values.array
