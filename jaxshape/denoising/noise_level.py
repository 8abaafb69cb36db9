"""The noise of a signal along the edges of its set function, and when that estimate misleads."""

import warnings

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxshape.denoising.constants import UNEVEN_COUNT, UNEVEN_RATIO
from jaxshape.denoising.readings import Readings
from jaxshape.kernels.xla.sharding import with_auto_axes
from jaxshape.noise.estimate import Noise, estimate_noise
from jaxshape.set_functions.neighbours import neighbours
from jaxshape.support import arrays

compiled_neighbours = jax.jit(with_auto_axes(neighbours))


def noise_along_edges(readings: Readings) -> Noise | None:
    """The estimate, or None if F has no edges."""
    if not arrays.is_concrete(readings):
        return _traced_noise(readings)
    pairs = compiled_neighbours(readings.F)
    if pairs is None:
        return None
    if not arrays.is_concrete(pairs):  # Inside `jit`, even a constant F has traced neighbours.
        return _traced_noise(readings)
    arguments = readings.z, readings.is_seen, readings.sample_weight, pairs
    return estimate_noise(*arrays.on_host(arguments))


@jax.jit
@with_auto_axes
def _traced_noise(readings: Readings) -> Noise | None:
    readings = lax.stop_gradient(readings)
    pairs = neighbours(readings.F)
    if pairs is None:
        return None
    return estimate_noise(readings.z, readings.is_seen, readings.sample_weight, pairs)


def checked_sigma(noise: Noise | None, *, is_needed: bool) -> Array | None:
    """The estimate, with warnings where it misleads. Without one: an error, or None."""
    if noise is not None and not arrays.is_concrete(noise):
        return jnp.where(noise.is_known, noise.sigma, jnp.nan)
    if noise is None or not noise.is_known:
        if not is_needed:
            return None
        cause = "F has no edges" if noise is None else "no edge of F joins two readings"
        raise ValueError(
            f"The noise is estimated from differences between neighbours, but {cause}. "
            "Pass sigma, the standard deviation of the noise."
        )
    if is_needed and (message := misleading_estimate(noise)):
        warnings.warn(message, RuntimeWarning, stacklevel=3)
    return noise.sigma


def misleading_estimate(noise: Noise) -> str | None:
    """A warning, if ties or unlike channels have misled the estimate."""
    if noise.coarse_sigma > 0:
        return (
            f"Most neighbours in z are equal, so the noise is estimated as {noise.sigma:.2g}. If z "
            "holds low counts, or rounded or held values, pass sigma, perhaps "
            f"{noise.coarse_sigma:.2g}."
        )
    is_measured = (noise.channel_pairs >= UNEVEN_COUNT) & (noise.channel_sigmas > 0)
    sigmas = noise.channel_sigmas[is_measured]
    if sigmas.size and sigmas.max() > UNEVEN_RATIO * sigmas.min():
        return (
            f"The noise of the channels ranges from {sigmas.min():.2g} to {sigmas.max():.2g}, but "
            "they share one sigma. Divide each channel by its own noise first."
        )
    return None
