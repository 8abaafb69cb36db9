"""Chains, robust chains and isotonic regression in whole-array steps.

Each round cuts all runs at once, each at its own mean level, until none splits (Hochbaum, 2001).
A minimum cut on a chain is a recursion of clipped sums, and so a scan. Isotonic regression is the
chain whose edges may fall for free and can never rise.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxshape.kernels.sequences.runs import merge_close_runs, rounding
from jaxshape.kernels.sequences.scans import (
    accumulate_runs,
    add_each,
    clipped_sums,
    next_marked,
    reduce_runs,
)
from jaxshape.kernels.sequences.sums import or_ones

# An edge that is full only to within so many roundings is not cut.
SATURATION_ROUNDINGS = 4


class _Links(NamedTuple):
    """The cost of a unit's fall, and of a rise, from each element to the next. The last has 0."""

    fall: Array
    rise: Array


class _Runs(NamedTuple):
    rounds_unsplit: Array  # the rounds since the last split
    is_end: Array
    flow: Array  # across the end of each run, and 0 within it
    level: Array
    weight: Array  # of the whole run, without its outliers
    side: Array  # in a robust chain, 1 or −1 at an outlier above or below its run, and otherwise 0

    @property
    def is_start(self) -> Array:
        return jnp.roll(self.is_end, 1)


def parallel_chain_prox(weighted_z: Array, sample_weight: Array | None, edge_lam: Array) -> Array:
    """The twin of `chain_prox`."""
    links = _chain_links(edge_lam, weighted_z, sample_weight)
    return _merged_levels(_divide(weighted_z, sample_weight, links, None), sample_weight)


def parallel_huber_chain(
    weighted_z: Array, sample_weight: Array | None, edge_lam: Array, threshold: Array
) -> Array:
    """The twin of `huber_chain`."""
    links = _chain_links(edge_lam, weighted_z, sample_weight)
    runs = _divide(weighted_z, sample_weight, links, threshold)
    runs = runs._replace(level=_merged_levels(runs, sample_weight))
    return _follow_next_block(runs, weighted_z, or_ones(sample_weight, weighted_z), threshold)


def parallel_isotonic(
    weighted_z: Array, sample_weight: Array | None, data: Array | None, parts: Array | None = None
) -> Array:
    """The twin of `isotonic`."""
    levels = _divide(weighted_z, sample_weight, _never_rising(weighted_z, parts), None).level
    return merge_close_runs(levels, rounding(levels, data))


def parallel_chain_min_cut(gain: Array, edge_lam: Array) -> Array:
    """The twin of `chain_min_cut`."""
    return _min_cut(gain, _chain_links(edge_lam, gain, None))


def parallel_best_prefixes(gain: Array, parts: Array | None) -> Array:
    """The twin of `best_prefixes`."""
    return _min_cut(gain, _never_rising(gain, parts))


def _min_cut(gain: Array, links: _Links) -> Array:
    """The smallest set that minimises its cut less its gain, by Viterbi's algorithm."""
    advantage = gain + clipped_sums(gain, -links.rise, links.fall, 0)
    is_in = advantage > links.fall
    may_follow = advantage > -links.rise
    return is_in[next_marked(is_in | ~may_follow)]


def _divide(
    weighted_z: Array, sample_weight: Array | None, links: _Links, threshold: Array | None
) -> _Runs:
    """With a `threshold`, a reading whose residual passes it leaves its run as an outlier."""
    weight = or_ones(sample_weight, weighted_z)
    widened = 1 + SATURATION_ROUNDINGS * float(jnp.finfo(weighted_z.dtype).eps)

    def split(runs: _Runs) -> _Runs:
        outflow = runs.flow - jnp.roll(runs.flow, 1)
        # Measured from the last level, the new one is known to far below its own last bit.
        residual = weighted_z - weight * runs.level
        own_weight = weight
        if threshold is not None:
            residual = jnp.where(runs.side == 0, residual, runs.side * threshold)
            own_weight = jnp.where(runs.side == 0, weight, 0)
        excess, run_weight = reduce_runs(add_each, (residual - outflow, own_weight), runs.is_start)
        shift = jnp.where(run_weight > 0, excess / run_weight, 0)
        residual -= own_weight * shift
        influence = residual if threshold is None else jnp.clip(residual, -threshold, threshold)
        inside = _Links(*(jnp.where(runs.is_end, 0, widened * capacity) for capacity in links))
        is_above = _min_cut(influence - outflow, inside)
        is_cut = ~runs.is_end & (is_above != jnp.roll(is_above, -1))
        flow = jnp.where(is_cut, jnp.where(is_above, links.fall, -links.rise), runs.flow)
        side = runs.side
        has_changed = is_cut.any()
        if threshold is not None:
            leaves = jnp.where(is_above, -residual, residual) > threshold
            side = jnp.where(leaves, jnp.sign(residual), side)
            has_changed = has_changed | leaves.any()
        rounds_unsplit = jnp.where(has_changed, 0, runs.rounds_unsplit + 1)
        return _Runs(
            rounds_unsplit, runs.is_end | is_cut, flow, runs.level + shift, run_weight, side
        )

    zeros = jnp.zeros_like(weighted_z)
    is_free = (links.fall == 0) & (links.rise == 0)
    start = _Runs(jnp.int32(0), is_free, zeros, zeros, zeros, zeros)
    # The first round without a split may still move the levels far, with the rounding of that move.
    return lax.while_loop(lambda runs: runs.rounds_unsplit < 2, split, start)


def _merged_levels(runs: _Runs, sample_weight: Array | None) -> Array:
    crossing = jnp.abs(runs.flow) + jnp.abs(jnp.roll(runs.flow, 1))
    # Weighting the data and dividing again rounds twice more.
    lost = jnp.abs(runs.level) * (1 if sample_weight is None else 2)
    lost += jnp.where(runs.weight > 0, 2 * crossing / runs.weight, 0)
    return merge_close_runs(runs.level, jnp.finfo(lost.dtype).eps * lost)


def _follow_next_block(runs: _Runs, weighted_z: Array, weight: Array, threshold: Array) -> Array:
    """A run of outliers alone may lie anywhere in an interval. Move it toward the next run."""
    eps = jnp.finfo(weighted_z.dtype).eps
    residual = weighted_z - weight * runs.level
    tie = jnp.minimum(2 * eps * (jnp.abs(weighted_z) + threshold), eps**0.5 * threshold)
    is_inlier = (weight > 0) & (runs.side == 0) & (jnp.abs(residual) < threshold - tie)
    is_held = reduce_runs(jnp.logical_or, is_inlier, runs.is_start)
    inflow = jnp.roll(runs.flow, 1)

    def farthest(sign: int) -> Array:
        """How far up, or down, each run can go before it meets a reading or the run before it."""
        reading = jnp.where(sign * residual > 0, (sign * weighted_z - threshold) / weight, jnp.inf)
        own = jnp.where(is_held, sign * runs.level, reading)
        bound = accumulate_runs(jnp.minimum, own, runs.is_start & (sign * inflow <= 0))
        return sign * jnp.maximum(bound, sign * runs.level)

    low = farthest(-1)
    high = farthest(1)
    mean = weighted_z.sum() / weight.sum()
    following = clipped_sums(jnp.zeros_like(low), low[::-1], high[::-1], mean)[::-1]
    return jnp.where(is_held, runs.level, jnp.clip(following, low, high))


def _uncuttable(like: Array) -> float:
    return float(jnp.finfo(like.dtype).max) / 8


def _never_rising(like: Array, parts: Array | None) -> _Links:
    is_linked = jnp.ones(like.size - 1, bool) if parts is None else parts[1:] == parts[:-1]
    zeros = jnp.zeros_like(like)
    return _Links(zeros, jnp.where(jnp.pad(is_linked, (0, 1)), _uncuttable(like), zeros))


def _chain_links(edge_lam: Array, like: Array, sample_weight: Array | None) -> _Links:
    """Between two elements with weight, only the first weakest edge may be cut."""
    capacity = jnp.broadcast_to(jnp.minimum(edge_lam, _uncuttable(like)), (like.size - 1,))
    if sample_weight is not None and like.size > 1:
        has_weight = sample_weight > 0
        positions = jnp.arange(capacity.size, dtype=jnp.int32)

        def weaker(one: tuple[Array, Array], other: tuple[Array, Array]) -> tuple[Array, Array]:
            return jnp.minimum(one[0], other[0]), jnp.where(other[0] < one[0], other[1], one[1])

        _, weakest = reduce_runs(weaker, (capacity, positions), has_weight[:-1])
        first = jnp.argmax(has_weight)
        last = capacity.size - jnp.argmax(has_weight[::-1])
        is_between = (positions >= first.astype(jnp.int32)) & (positions < last.astype(jnp.int32))
        capacity = jnp.where((weakest == positions) & is_between, capacity, _uncuttable(like))
    capacity = jnp.pad(capacity, (0, 1))
    return _Links(capacity, capacity)
