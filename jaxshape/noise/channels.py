"""How the noise of several channels is correlated, apart from the texture that they share."""

import functools
from types import ModuleType

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxshape.kernels.sequences.selection import median
from jaxshape.noise.constant_regions import totals_at_ends
from jaxshape.noise.constants import JUMP_DEVIATIONS, LEAST_PAIRS_TO_HALVE, TEXTURE_CORRELATION
from jaxshape.set_functions.protocols import Pairs


def noise_correlation(
    xp: ModuleType, scores: Array, is_used: Array, pairs: Pairs, size: int
) -> Array:
    """The correlation matrix of the noise, from each channel's standardised differences.

    Texture is correlated too, but comes in patches. So only the quarter of the pairs with the
    smoothest surroundings counts.
    """
    dtype = scores.dtype
    product = np.matmul if xp is np else functools.partial(jnp.matmul, precision="highest")
    scores = xp.where(is_used, xp.clip(scores, -JUMP_DEVIATIONS, JUMP_DEVIATIONS), 0)
    channels = xp.sum(is_used, axis=0, dtype=dtype)
    energy = xp.sum(scores**2, axis=0) / xp.maximum(channels, 1)
    pairs_around = _total_around(xp.minimum(channels, 1), pairs, size)
    roughness = _total_around(energy, pairs, size) / xp.maximum(pairs_around, 1)
    is_smooth = channels > 0
    for _ in range(2):
        can_halve = xp.sum(is_smooth) >= LEAST_PAIRS_TO_HALVE
        is_smooth &= (roughness <= median(roughness, is_smooth)) | ~can_halve

    def among(is_chosen: Array) -> tuple[Array, Array]:
        """The correlations and counts. Two channels are compared on the pairs that both have."""
        is_kept = (is_used & is_chosen[None] & (abs(scores) < JUMP_DEVIATIONS)).astype(dtype)
        kept = scores * is_kept
        squares = product(kept**2, is_kept.T)
        lengths = xp.sqrt(squares * squares.T)
        correlation = product(kept, kept.T) / xp.where(lengths > 0, lengths, 1)
        return correlation, product(is_kept, is_kept.T)

    smooth_correlation, counts = among(is_smooth)
    rough_correlation, _ = among((channels > 0) & ~is_smooth)
    # Noise is correlated alike everywhere, so what the rough pairs add is due to texture.
    texture = xp.maximum(rough_correlation - smooth_correlation, TEXTURE_CORRELATION)
    standard_error = 1 / xp.sqrt(xp.maximum(counts, 1))
    # Firm thresholding: what texture or chance would give counts as 0, and twice that in full.
    threshold = xp.minimum(texture + standard_error, 0.5)
    strength = abs(smooth_correlation)
    shrunk = xp.sign(smooth_correlation) * xp.clip(2 * (strength - threshold), 0, strength)
    return xp.where(xp.eye(len(scores), dtype=bool), 1, shrunk)


def _total_around(values: Array, pairs: Pairs, size: int) -> Array:
    """The sum over the pairs that lie one edge away from each pair.

    On a chain or a grid they share no element with it, and so none of its noise.
    """
    tail, head, is_live = pairs
    live = is_live.astype(values.dtype)
    near = totals_at_ends(pairs, values, values, size)
    past_tail = live * (near[tail] - values)
    past_head = live * (near[head] - values)
    far = totals_at_ends(pairs, past_head, past_tail, size)
    return far[tail] - past_head + far[head] - past_tail
