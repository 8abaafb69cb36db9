"""Telling constant regions, which hold no noise, from readings that are equal by chance.

Masks, padding and saturated areas are such regions. Everything here runs in NumPy or in JAX.
"""

import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxshape.kernels.xla.platforms import in_turn_on_cpu
from jaxshape.noise.constants import (
    GROWTH_STEPS,
    LEAST_PAIRS,
    LEAST_TIES,
    MOST_TIE_SHARE,
    PAIRS_PER_BORDER_PAIR,
)
from jaxshape.support import arrays
from jaxshape.support.arrays import Numbers, SameKind

# The tail and the head of each pair, and whether it is live, as in `Pairs`.
PairArrays = tuple[Numbers, Numbers, Numbers]


def noisy_pairs(z: Numbers, pairs: PairArrays) -> Numbers:
    """Which live pairs show the noise of the vector z: those that touch no constant region.

    If the rest of z does not look like noise, then z is coarse or has none, and all pairs count.
    """
    tail, head, is_live = pairs
    is_tie = is_live & (z[tail] == z[head])
    if arrays.namespace(z, *pairs) is not np:
        return _traced_noisy_pairs(z, pairs, is_tie)
    return _outside_regions(z, pairs, is_tie) if is_tie.sum() >= LEAST_TIES else is_live


@in_turn_on_cpu
def _traced_noisy_pairs(z: Numbers, pairs: PairArrays, is_tie: Numbers) -> Numbers:
    """Taken in turn, the signals of a batch that have too few ties skip the search for regions."""
    _, _, is_live = pairs
    has_ties = is_tie.sum(dtype=jnp.int32) >= LEAST_TIES
    return lax.cond(has_ties, lambda: _outside_regions(z, pairs, is_tie), lambda: is_live)


def _outside_regions(z: Numbers, pairs: PairArrays, is_tie: Numbers) -> Numbers:
    xp = arrays.namespace(z, *pairs)
    tail, head, is_live = pairs
    is_constant = _constant_elements(pairs, is_tie, z.size)
    is_varying = is_live & ~is_constant[tail] & ~is_constant[head]
    is_border = is_live & (is_constant[tail] != is_constant[head])
    varying_count = xp.sum(is_varying, dtype=z.dtype)
    border_count = xp.sum(is_border, dtype=z.dtype)
    tie_count = xp.sum(is_varying & is_tie, dtype=z.dtype)
    has_enough_pairs = varying_count >= xp.maximum(
        LEAST_PAIRS, PAIRS_PER_BORDER_PAIR * border_count
    )
    has_few_ties = tie_count <= MOST_TIE_SHARE * varying_count
    return xp.where(has_enough_pairs & has_few_ties, is_varying, is_live)


def totals_at_ends(
    pairs: PairArrays, for_tail: SameKind, for_head: SameKind, size: int
) -> SameKind:
    """For each element, the sum of what its pairs hold for it."""
    tail, head, _ = pairs
    xp = arrays.namespace(*pairs, for_tail, for_head)
    if xp is np:
        totals = xp.bincount(tail, for_tail, size) + xp.bincount(head, for_head, size)
        return totals.astype(for_tail.dtype)
    return xp.zeros(size, for_tail.dtype).at[tail].add(for_tail).at[head].add(for_head)


def _constant_elements(pairs: PairArrays, is_tie: Numbers, size: int) -> Numbers:
    tail, head, is_live = pairs

    def over_ties(values: Numbers) -> Numbers:
        """The sum over the neighbours that equal each element."""
        values = values.astype(np.int32)
        return totals_at_ends(pairs, ties * values[head], ties * values[tail], size)

    ties = is_tie.astype(np.int32)
    jumps = (is_live & ~is_tie).astype(np.int32)
    degree = totals_at_ends(pairs, ties, ties, size)
    is_flat = totals_at_ends(pairs, jumps, jumps, size) == 0
    second_ties = over_ties(is_flat * (degree - 1))
    is_constant = is_flat & (degree + second_ties >= LEAST_TIES)
    for _ in range(GROWTH_STEPS):
        is_constant |= over_ties(is_constant) > 0
    return is_constant
