"""Choosing sigma and lam from the data."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxshape.kernels.batching import one_at_a_time
from jaxshape.kernels.loops import pick
from jaxshape.kernels.sort import descending_order
from jaxshape.learning.fits import CLIPPED_VARIANCE, Readings, fit_signal

# The median of |x − y| for independent standard normal x and y.
MEDIAN_DIFFERENCE = 0.9538725524089398
# The grid of lam for SURE, in octaves from the lam that moves an element by one deviation.
GRID = np.arange(-3, 30, 1 / 3)
# SURE is jagged, since it counts blocks. Among values within this many of its own deviations of
# the least, the lowest point of a curve smoothed over SMOOTHING octaves is the better choice.
NEAR_TIE, SMOOTHING = 2.0, 0.8
# The search for a number of blocks covers this many octaves each way.
OCTAVES = 48.0
CENTRE_SAMPLE = 255


@jax.jit
def estimate_sigma(readings: Readings) -> Array | None:
    """The median absolute difference along edges, as a Gaussian deviation. NaN without any."""
    F, z, _ = lax.stop_gradient(readings)
    differences = F.differences(z)
    if differences is None:
        return None
    fallback = jnp.where(readings.is_seen.sum() > 1, jnp.nan, 0).astype(z.dtype)
    if differences.size == 0:
        return fallback
    count = jnp.sum(~jnp.isnan(differences))
    sizes = jnp.where(jnp.isnan(differences), -1, jnp.abs(differences))
    middle = descending_order(sizes)[jnp.stack([(count - 1) // 2, count // 2])]
    return jnp.where(count > 0, sizes[middle].mean() / MEDIAN_DIFFERENCE, fallback)


@functools.partial(jax.jit, static_argnames="robust")
@one_at_a_time
def least_sure_lam(readings: Readings, sigma: Array, *, robust: bool) -> Array:
    """The lam with the least ‖residuals‖² + 2·variance·blocks, which is SURE up to a constant."""
    noise, centred = jnp.where(sigma > 0, sigma, 1), _centred(readings)
    unit, dtype = noise / _typical_pull(readings), sigma.dtype
    price = 2 * (CLIPPED_VARIANCE if robust else 1)

    lams, places = unit * jnp.asarray(2**GRID, dtype), jnp.arange(GRID.size, dtype=jnp.int32)

    def probe(state: tuple[Array, ...]) -> tuple[Array, ...]:
        index, _, risks, counts = state
        fit = fit_signal(centred, lams[index], noise, robust)
        misfit, count = jnp.sum((fit.residuals / noise) ** 2), _count(readings, fit.labels)
        risks = jnp.where(places >= index, misfit + price * count.astype(dtype), risks)
        # The misfit only grows with lam, so past the best risk nothing better can come.
        goes_on = (misfit < risks.min()) & (count > 1) & (index + 1 < GRID.size)
        return index + 1, goes_on, risks, counts.at[index].set(count.astype(dtype))

    start: tuple[Array, ...] = jnp.int32(0), sigma > 0, 0 * lams, 0 * lams
    probed, _, risks, counts = lax.while_loop(lambda state: state[1], probe, start)
    excess = risks - risks.min()
    is_near = (excess <= NEAR_TIE * price * jnp.sqrt(counts[risks.argmin()])) & (places < probed)
    kernel = np.exp(-(((GRID[:, None] - GRID) / SMOOTHING) ** 2) / 2)
    smooth = jnp.asarray(kernel / kernel.sum(axis=1, keepdims=True), dtype) @ excess
    lam = jnp.where(is_near.any(), lams[jnp.where(is_near, smooth, jnp.inf).argmin()], jnp.nan)
    # Without noise, only outliers are left to remove, and a lam of rounding size does that.
    noiseless = 16 * jnp.finfo(dtype).eps * _magnitude(readings) * unit if robust else 0
    return jnp.where(sigma == 0, noiseless, jnp.where(sigma > 0, lam, jnp.nan))


@functools.partial(jax.jit, static_argnames="robust")
@one_at_a_time
def lam_for_blocks(
    readings: Readings, sigma: Array | None, target: Array, *, robust: bool
) -> Array:
    """The least lam, to 1%, that leaves at most `target` blocks, by bisection."""
    readings, dtype = _centred(readings), readings.z.dtype
    unit = _magnitude(readings) / _typical_pull(readings)

    def is_wide(state: tuple[Array, Array, Array]) -> Array:
        low, high, count = state
        return high > low * jnp.where(count == target, 1.01, 1 + jnp.finfo(dtype).eps ** (2 / 3))

    def halve(state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        low, high, count = state
        middle = jnp.sqrt(low) * jnp.sqrt(high)
        found = _count(readings, fit_signal(readings, unit * middle, sigma, robust).labels)
        return pick(found <= target, (low, middle, found), (middle, high, count))

    least, most = jnp.asarray(2**-OCTAVES, dtype), jnp.asarray(2**OCTAVES, dtype)
    low, high, _ = lax.while_loop(is_wide, halve, (least, most, jnp.int32(0)))
    return jnp.where(low == least, 0, unit * high)


def _centred(readings: Readings) -> Readings:
    """A shift changes no block, but an offset would round small jumps away and miscount them."""
    z = readings.z
    sample = z[:: -(-z.size // CENTRE_SAMPLE)]
    return readings._replace(z=z - jnp.nan_to_num(jnp.nanmedian(sample)))


def _count(readings: Readings, labels: Array) -> Array:
    """The blocks that hold a reading."""
    is_held = jnp.zeros(labels.size, bool).at[labels].max(readings.is_seen)
    return jnp.sum(is_held, dtype=jnp.int32)


def _magnitude(readings: Readings) -> Array:
    return jnp.max(jnp.where(readings.is_seen, jnp.abs(readings.z), 0))


def _typical_pull(readings: Readings) -> Array:
    """How far a unit of lam moves a typical element at first."""
    shuffled = jax.random.permutation(jax.random.key(0), readings.z.size).astype(jnp.int32)
    pull = jnp.sqrt(jnp.mean(readings.F.marginals(shuffled) ** 2))
    return jnp.where(pull > 0, pull, 1)
