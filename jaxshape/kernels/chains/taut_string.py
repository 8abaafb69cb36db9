"""Chain total variation as the shortest string through a tube, in linear time.

The tube follows the points (cumulative weight, cumulative `weighted_z`), with radius `edge_lam[i]`
after element i. The solution is the string's slope. The string is known up to an apex, from which
two convex hulls open like a funnel towards the roof and the floor of the tube.

Davies and Kovac, "Local extremes, runs, strings and multiresolution", 2001.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxshape.kernels.sequences.sums import CompensatedSum
from jaxshape.kernels.xla.loops import LONG_ARRAY, Workspace, apply_if, native, read

# Hulls seldom outgrow this many corners, and clearing room for all costs more than solving.
USUAL_CORNERS = 2**15


class Anchor(NamedTuple):
    """A known point of the string: `offset` above the tube's centre, before element `at`."""

    at: Array
    offset: Array


class _Corner(NamedTuple):
    at: Array
    offset: Array
    sums: tuple[CompensatedSum, ...]  # of `weighted_z`, and of any sample weights


class _Funnel(NamedTuple):
    """Positions in one deque: the floor's hull runs down from `apex`, and the roof's up."""

    floor: Array
    apex: Array
    roof: Array


def lam_after(edge_lam: Array, index: Array) -> Array:
    return edge_lam if edge_lam.ndim == 0 else read(edge_lam, index)


def taut_string(
    marks: Array,
    weighted_z: Array,
    sample_weight: Array | None,
    edge_lam: Array,
    start: Anchor,
    stop: Array,
) -> Array:
    """Write into `marks` the value of each block from `start` on, at its first element.

    The chain has `stop` elements. Sample weights are positive, or None for ones.
    """

    def attempt(marks: Array, start: Anchor, capacity: int) -> tuple[Array, Anchor]:
        def resume(state: tuple[Array, Anchor]) -> tuple[Array, Anchor]:
            return _advance_funnel(
                *state, weighted_z, sample_weight, edge_lam, stop, capacity=capacity
            )

        return apply_if(start.at < stop, resume, (marks, start))

    enough = 1 << (2 * weighted_z.size + 4).bit_length()
    if enough > USUAL_CORNERS:
        marks, start = attempt(marks, start, USUAL_CORNERS)
    return attempt(marks, start, enough)[0]


@native
def _advance_funnel(
    marks: Array,
    start: Anchor,
    weighted_z: Array,
    sample_weight: Array | None,
    edge_lam: Array,
    stop: Array,
    *,
    capacity: int,
) -> tuple[Array, Anchor]:
    """Advance until `stop`, or until the funnel fills its ring. Return the apex reached."""
    dtype = weighted_z.dtype
    summed = (weighted_z,) if sample_weight is None else (weighted_z, sample_weight)
    work = Workspace()
    values = work.buffer(marks)
    indices = work.full(capacity, 0)
    # A corner's slope is that of the segment towards the apex.
    offsets, slopes, *parts = work.columns(jnp.zeros((capacity, 2 + 2 * len(summed)), dtype))
    sums = list(zip(parts[::2], parts[1::2], strict=True))

    def ring(slot: Array) -> Array:
        return slot & (capacity - 1)

    def store(slot: Array, corner: _Corner) -> None:
        slot = ring(slot)
        indices[slot] = corner.at
        offsets[slot] = corner.offset
        for (high, low), total in zip(sums, corner.sums, strict=True):
            high[slot], low[slot] = total

    def slope_to(corner: _Corner, slot: Array) -> Array:
        slot = ring(slot)
        rise, *run = (
            total.minus(CompensatedSum(high[slot], low[slot]))
            for (high, low), total in zip(sums, corner.sums, strict=True)
        )
        rise += corner.offset - offsets[slot]
        if sample_weight is None:
            return rise / (corner.at - indices[slot]).astype(dtype)
        return rise / jnp.maximum(run[0], read(sample_weight, indices[slot]))

    def add_corner(
        corner: _Corner, side: Array | int, end: Array, apex: Array, other_end: Array
    ) -> tuple[Array, Array]:
        """Join `corner` to the hull on `side`: 1 for the roof, -1 for the floor."""

        sign = jnp.asarray(side, dtype)
        corner = corner._replace(offset=sign * corner.offset)

        def is_past_apex(slot: Array) -> Array:
            return (side * (apex - slot) >= 0).astype(jnp.int32)

        def is_in_the_way(slot: Array) -> Array:
            """On its own hull the new corner hides others. Past the apex, others block it."""
            rival = slot - side * is_past_apex(slot)
            has_corner = (slot != other_end) & (indices[ring(rival)] < corner.at)
            # Both slopes are taken at the rival: one over a long block would hide a short one.
            return has_corner & (sign * slope_to(corner, rival) <= sign * slopes[ring(rival)])

        def step_back(slot: Array) -> Array:
            # Passing a corner of the other hull bends the string there, which settles a block.
            first = indices[ring(slot)]
            settled = slopes[ring(slot - side)]
            values[first] = jnp.where(is_past_apex(slot), settled, jnp.nan)
            return slot - side

        inner = work.while_loop(is_in_the_way, step_back, end)
        slope = slope_to(corner, inner)
        store(inner + side, corner)
        slopes[ring(inner + side)] = slope
        return inner + side, apex + (inner - apex) * is_past_apex(inner)

    def has_room(state: tuple[_Corner, _Funnel]) -> Array:
        centre, funnel = state
        return (centre.at < stop) & (funnel.roof - funnel.floor < capacity - 2)

    def advance(state: tuple[_Corner, _Funnel]) -> tuple[_Corner, _Funnel]:
        (i, offset, totals), (floor, apex, roof) = state
        totals = tuple(t.plus(read(x, i)).normalized() for t, x in zip(totals, summed, strict=True))
        radius = jnp.where(i + 1 == stop, 0, lam_after(edge_lam, i))
        corner = _Corner(i + 1, radius, totals)

        def join(turn: Array | int, ends: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
            end, apex = add_corner(corner, 1 - 2 * turn, *ends)
            return ends[2], apex, end

        if weighted_z.size > LONG_ARRAY and capacity <= USUAL_CORNERS:
            roof, apex, floor = join(1, join(0, (roof, apex, floor)))
        else:  # Short or seldom run, so a loop that compiles once is worth more.
            roof, apex, floor = work.fold(0, 2, join, (roof, apex, floor))
        return _Corner(i + 1, offset, totals), _Funnel(floor, apex, roof)

    def follow_roof(slot: Array) -> None:
        values[indices[ring(slot)]] = slopes[ring(slot + 1)]

    zero = jnp.int32(0)
    origin = _Corner(*start, tuple(CompensatedSum.zero(dtype) for _ in summed))
    store(zero, origin)
    centre, funnel = work.while_loop(has_room, advance, (origin, _Funnel(zero, zero, zero)))
    last = jnp.where(centre.at == stop, funnel.roof, funnel.apex)
    work.each(funnel.apex, last, follow_roof)
    return values.array, Anchor(indices[ring(last)], offsets[ring(last)])
