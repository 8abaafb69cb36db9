"""Orders whose greedy vertices lie near a corral, on the side of its goal.

Wolfe's vertex is the farthest one in the direction of the residual. A goal just inside a face gives
almost no weight to vertices far from that face, so its steps gain little. The orders already in the
corral show where the face is. Moving each element a few ranks from one of them, by its residual,
gives a vertex that takes real weight. This is in the spirit of Garber and Wolf's nearest extreme
point (2021), but works on ranks, because the greedy algorithm is all that is known of F.

The choice affects speed alone: every order gives a vertex, and so a valid proof.
"""

import jax.numpy as jnp
from jax import Array

from jaxshape.kernels.polytopes.corral import Corrals

# A typical move from a drawn order, as a fraction of the ranks' standard deviation in the corral.
# Step counts change little between 0.15 and 0.5.
DRAWN_REACH = 0.25
GOLDEN_FRACTION = 0x9E3779B9  # 2³² (√5 − 1) / 2


def nearby_scores(
    corrals: Corrals, residual: Array, level_sets: Array, around_mean: Array
) -> Array:
    """Scores to sort downward within each level set.

    They start from the corral's mean ranks, or else from those of its drawn point. The mean is
    better on cuts. It fails where a few ranks have huge marginals, as for √|A|: it hides which
    elements hold them.
    """

    def total(terms: Array) -> Array:
        # Plain sums compile faster than `block_totals`, and rounding is harmless here.
        return jnp.zeros_like(terms).at[level_sets].add(terms)[level_sets]

    size = total(jnp.ones_like(residual))
    centred = corrals.mean_ranks - total(corrals.mean_ranks) / size
    # Every order's ranks have variance (size² − 1) / 12. What their mean lacks is between orders.
    variance = jnp.maximum((size**2 - 1) / 12 - total(centred**2) / size, 0)
    typical = jnp.sqrt(total(residual**2) / size)
    # One rank more lets a corral of a single order move too.
    move = (jnp.sqrt(variance) + 1) * (residual / jnp.where(typical > 0, typical, 1))
    return jnp.where(around_mean, move - centred, DRAWN_REACH * move - corrals.drawn_ranks)


def even_draw(index: Array, dtype: jnp.dtype) -> Array:
    """A term of the golden-ratio sequence, which covers [0, 1] evenly and needs no key."""
    return (index.astype(jnp.uint32) * jnp.uint32(GOLDEN_FRACTION)).astype(dtype) / 2.0**32
