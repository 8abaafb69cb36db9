"""Choosing sigma and lam from the data."""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxshape.kernels.batching import one_at_a_time
from jaxshape.kernels.loops import pick
from jaxshape.kernels.sort import descending_order
from jaxshape.learning.fits import CLIPPED_VARIANCE, Readings, fit_signal

# The median of |x − y| for independent standard normal x and y.
MEDIAN_DIFFERENCE = 0.9538725524089398
# The search for the least SURE climbs from the first lam by half octaves, then refines.
FIRST_OCTAVE, MAX_CLIMB, REFINEMENTS = -3.0, 80, 2
# The search for a number of blocks covers this many octaves each way.
OCTAVES = 48.0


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


class _Search(NamedTuple):
    octave: Array
    refined: Array  # how many probes have followed the climb, or −1 during it
    best_octave: Array
    best_risk: Array
    centre: Array


@functools.partial(jax.jit, static_argnames="robust")
@one_at_a_time
def least_sure_lam(readings: Readings, sigma: Array, *, robust: bool) -> Array:
    """The lam with the least ‖residuals‖² + 2·variance·blocks, which is SURE up to a constant."""
    noise = jnp.where(sigma > 0, sigma, 1)
    unit, dtype = noise / _typical_pull(readings), sigma.dtype
    price = 2 * (CLIPPED_VARIANCE if robust else 1)

    def probe(search: _Search) -> _Search:
        fit = fit_signal(readings, unit * 2**search.octave, noise, robust)
        misfit = jnp.sum((fit.residuals / noise) ** 2)
        risk = misfit + price * _count(readings, fit.labels).astype(dtype)
        is_better = (risk < search.best_risk) | jnp.isnan(risk)
        best = pick(is_better, (search.octave, risk), (search.best_octave, search.best_risk))
        # The misfit only grows with lam, so past the best risk nothing better can come.
        is_past = ~(misfit + price < best[1]) | (search.octave >= FIRST_OCTAVE + MAX_CLIMB / 2)
        is_climbing = (search.refined < 0) & ~is_past & (fit.labels.max() > 0)
        refined = jnp.where(is_climbing, -1, search.refined + 1)
        centre = jnp.where(refined % 2 == 0, best[0], search.centre)
        offset = (2 * (refined % 2) - 1).astype(dtype) / (4 << (refined // 2)).astype(dtype)
        octave = jnp.where(is_climbing, search.octave + 0.5, centre + offset)
        return _Search(octave, refined, *best, centre)

    first = jnp.asarray(FIRST_OCTAVE, dtype)
    search = lax.while_loop(
        lambda search: (search.refined < 2 * REFINEMENTS) & (sigma > 0),
        probe,
        _Search(first, jnp.int32(-1), first, first + jnp.inf, first),
    )
    lam = jnp.where(jnp.isnan(search.best_risk), jnp.nan, unit * 2**search.best_octave)
    # Without noise, only outliers are left to remove, and a lam of rounding size does that.
    noiseless = 16 * jnp.finfo(dtype).eps * _magnitude(readings) * unit if robust else 0
    return jnp.where(sigma == 0, noiseless, jnp.where(sigma > 0, lam, jnp.nan))


@functools.partial(jax.jit, static_argnames="robust")
@one_at_a_time
def lam_for_blocks(
    readings: Readings, sigma: Array | None, target: Array, *, robust: bool
) -> Array:
    """The least lam, to 1%, that leaves at most `target` blocks, by bisection."""
    dtype = readings.z.dtype
    unit = _magnitude(readings) / _typical_pull(readings)

    def is_wide(state: tuple[Array, Array, Array]) -> Array:
        low, high, count = state
        return high > low * jnp.where(count == target, 1.01, 1 + 8 * jnp.finfo(dtype).eps)

    def halve(state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        low, high, count = state
        middle = jnp.sqrt(low) * jnp.sqrt(high)
        found = _count(readings, fit_signal(readings, unit * middle, sigma, robust).labels)
        return pick(found <= target, (low, middle, found), (middle, high, count))

    least, most = jnp.asarray(2**-OCTAVES, dtype), jnp.asarray(2**OCTAVES, dtype)
    low, high, _ = lax.while_loop(is_wide, halve, (least, most, jnp.int32(0)))
    return jnp.where(low == least, 0, unit * high)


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
