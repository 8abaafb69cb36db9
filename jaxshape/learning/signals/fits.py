"""One fit of a signal at one lam, plain or robust."""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxshape.kernels.xla.sharding import with_auto_axes
from jaxshape.proximal.derivative import exact_solve
from jaxshape.proximal.problem import Problem
from jaxshape.set_functions import protocols
from jaxshape.set_functions.base import SetFunction
from jaxshape.set_functions.noisy_cut import noisy_cut

# In noise deviations. Huber's loss then keeps 95% of the efficiency of the mean.
HUBER_THRESHOLD = 1.345
# The variance of standard normal noise, once clipped there.
CLIPPED_VARIANCE = 0.7102
# An error is gross past this many deviations, or past the largest that noise alone would reach.
GROSS_ERROR = 3.5


class Readings(NamedTuple):
    """Flat data. At a missing reading, z is NaN and `sample_weight` is 0. None stands for ones."""

    F: SetFunction
    z: Array
    sample_weight: Array | None
    length: Array  # the elements from here on are padding

    @property
    def is_seen(self) -> Array:
        if self.sample_weight is None:
            return jnp.arange(self.z.size, dtype=jnp.int32) < self.length
        return self.sample_weight > 0

    @property
    def typical_weight(self) -> Any:
        weights = self.sample_weight
        return 1.0 if weights is None else weights.sum() / (weights > 0).sum().astype(weights.dtype)


class SignalFit(NamedTuple):
    signal: Array  # NaN if the solver failed
    labels: Array
    misfit: Array  # Σ weight·(residual / sigma)², with residuals clipped if robust
    blocks: Array  # how many hold a reading
    outliers: Array


def huber_threshold(lam: Array, sigma: Array) -> Array:
    """Without noise it follows lam, so that a chain sheds runs of up to three outliers."""
    return jnp.where(sigma > 0, HUBER_THRESHOLD * sigma, lam * 0.6)


@functools.partial(jax.jit, static_argnums=3)
@with_auto_axes
def fit_signal(readings: Readings, lam: Array, sigma: Array | None, robust: bool) -> SignalFit:
    F, z, sample_weight, _ = readings
    F = F.astype(z.dtype)
    problem, threshold = Problem(F, z, lam, sample_weight), jnp.asarray(jnp.inf, z.dtype)
    if robust:
        assert sigma is not None
        threshold = huber = huber_threshold(lam, sigma * readings.typical_weight**0.5)
        threshold = jnp.where((threshold == 0) | jnp.isinf(threshold), 1, threshold)
        # The noisy cut takes a ratio, which must stay finite and positive.
        span = jnp.finfo(z.dtype).eps ** 2
        ratio = jnp.where(lam >= 0, jnp.clip(lam / threshold, span, 1 / span), jnp.nan)
        problem = Problem(noisy_cut(F, 1 / ratio), z, ratio * threshold, sample_weight)
    lifted = exact_solve(problem)[z.size if robust else 0 :]
    signal = lifted[: z.size]
    if robust:
        signal = jnp.where((lam == 0) & readings.is_seen & ~jnp.isnan(signal), z, signal)
        lifted = jnp.concatenate([signal, lifted[z.size :]])
        signal = jnp.where(sigma >= 0, signal, jnp.nan)  # type: ignore[operator]
    labels = protocols.lifted(F).blocks(lifted)[: z.size]
    residuals = jnp.where(readings.is_seen, z - signal, 0)
    root = 1 if sample_weight is None else jnp.sqrt(jnp.where(readings.is_seen, sample_weight, 1))
    residuals *= root
    scaled = jnp.clip(residuals, -threshold / root, threshold / root) / (
        1 if sigma is None else sigma
    )
    is_held = jnp.zeros(z.size, bool).at[labels].max(readings.is_seen, mode="promise_in_bounds")
    outliers = jnp.zeros(z.size, bool)
    if robust:
        assert sigma is not None
        deviations = jnp.sqrt(2 * jnp.log(readings.length.astype(z.dtype)))
        limit = jnp.maximum(deviations, GROSS_ERROR) * sigma
        outliers = jnp.abs(residuals) > jnp.maximum(limit, 2 * huber / readings.typical_weight**0.5)
    return SignalFit(
        signal, labels, jnp.sum(scaled**2), jnp.sum(is_held, dtype=jnp.int32), outliers
    )
