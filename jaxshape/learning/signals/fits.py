"""One fit of a signal at one lam, plain or robust."""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxshape.arrays import namespace
from jaxshape.kernels.xla.sharding import with_auto_axes
from jaxshape.proximal.derivative import exact_solve
from jaxshape.proximal.group_derivative import degrees_of_freedom
from jaxshape.proximal.group_prox import default_limits, group_problem, solve_rows
from jaxshape.proximal.problem import Problem
from jaxshape.set_functions import protocols
from jaxshape.set_functions.base import SetFunction
from jaxshape.set_functions.families.noisy_cut import noisy_cut

# In noise deviations. Huber's loss then keeps 95% of the efficiency of the mean.
HUBER_THRESHOLD = 1.345
# The variance of standard normal noise, once clipped there.
CLIPPED_VARIANCE = 0.7102
# An error is gross past this many deviations, or past the largest that noise alone would reach.
GROSS_ERROR = 3.5


class Readings(NamedTuple):
    """Flat data. At a missing reading, z and `sample_weight` are 0. None stands for ones.

    With several channels, z has a row for each element, and weights of its own shape.
    """

    F: SetFunction
    z: Array
    sample_weight: Array | None
    length: Array  # the entries from here on are padding
    tol: Array | None = None  # for several channels, whose solver is iterative
    covariance: Array | None = None  # of the channels' noise over sigma², or None if independent

    @property
    def is_real(self) -> Array:
        xp = namespace(self.z, self.length)
        return xp.arange(self.z.size, dtype=jnp.int32).reshape(self.z.shape) < self.length

    @property
    def is_seen(self) -> Array:
        return self.is_real if self.sample_weight is None else self.sample_weight > 0

    @property
    def typical_weight(self) -> Any:
        weights = self.sample_weight
        return 1.0 if weights is None else weights.sum() / (weights > 0).sum().astype(weights.dtype)

    @property
    def noisy_channels(self) -> Array | int:
        if self.covariance is None:
            return self.z.size // len(self.z)
        return self.covariance.diagonal().sum()


class SignalFit(NamedTuple):
    signal: Array  # NaN if the solver failed
    labels: Array
    misfit: Array  # Σ weight·(residual / sigma)², with residuals clipped if robust
    blocks: Array  # how many hold a reading, or what several channels have for degrees of freedom
    outliers: Array


def channel_product(left: Array, right: Array) -> Array:
    """A matrix product in full precision, in NumPy if both are."""
    if namespace(left, right) is jnp:
        return jnp.matmul(left, right, precision="highest")
    return left @ right


def huber_threshold(lam: Array, sigma: Array) -> Array:
    """Without noise it follows lam, so that a chain sheds runs of up to three outliers."""
    return jnp.where(sigma > 0, HUBER_THRESHOLD * sigma, lam * 0.6)


@functools.partial(jax.jit, static_argnums=3)
@with_auto_axes
def fit_signal(readings: Readings, lam: Array, sigma: Array | None, robust: bool) -> SignalFit:
    z, sample_weight = readings.z, readings.sample_weight
    threshold = jnp.asarray(jnp.inf, z.dtype)
    if robust:
        assert sigma is not None
        huber = huber_threshold(lam, sigma * readings.typical_weight**0.5)
        threshold = jnp.where((huber == 0) | jnp.isinf(huber), 1, huber)
    if z.ndim == 1:
        signal, labels, blocks = _fit_values(readings, lam, threshold if robust else None)
    else:
        signal, labels, blocks = _fit_rows(readings, lam, threshold if robust else None, sigma)
    if robust:
        signal = jnp.where(sigma >= 0, signal, jnp.nan)  # type: ignore[operator]
    residuals = jnp.where(readings.is_seen, z - signal, 0)
    root = 1 if sample_weight is None else jnp.sqrt(jnp.where(readings.is_seen, sample_weight, 1))
    residuals *= root
    scaled = jnp.clip(residuals, -threshold / root, threshold / root) / (
        1 if sigma is None else jnp.where(sigma == 0, 1, sigma)
    )
    outliers = jnp.zeros(z.shape, bool)
    if robust:
        assert sigma is not None
        deviations = jnp.sqrt(2 * jnp.log(readings.length.astype(z.dtype)))
        limit = jnp.maximum(deviations, GROSS_ERROR) * sigma
        outliers = jnp.abs(residuals) > jnp.maximum(limit, 2 * huber / readings.typical_weight**0.5)
    return SignalFit(signal, labels, jnp.sum(scaled**2), blocks, outliers)


def _fit_values(readings: Readings, lam: Array, threshold: Array | None) -> tuple[Array, ...]:
    z, sample_weight = readings.z, readings.sample_weight
    F = readings.F.astype(z.dtype)
    if threshold is None:
        lifted = exact_solve(Problem(F, z, lam, sample_weight))
    else:
        # The noisy cut takes a ratio, which must stay finite and positive.
        span = jnp.finfo(z.dtype).eps ** 2
        ratio = jnp.where(lam >= 0, jnp.clip(lam / threshold, span, 1 / span), jnp.nan)
        problem = Problem(noisy_cut(F, 1 / ratio), z, ratio * threshold, sample_weight)
        _, signal, hidden = jnp.split(exact_solve(problem), [z.size, 2 * z.size])
        signal = jnp.where((lam == 0) & readings.is_seen & ~jnp.isnan(signal), z, signal)
        lifted = jnp.concatenate([signal, hidden])
    labels = protocols.lifted(F).blocks(lifted)[: z.size]
    is_held = jnp.zeros(z.size, bool).at[labels].max(readings.is_seen, mode="promise_in_bounds")
    return lifted[: z.size], labels, jnp.sum(is_held, dtype=jnp.int32)


def _fit_rows(
    readings: Readings, lam: Array, threshold: Array | None, sigma: Array | None
) -> tuple[Array, ...]:
    F, z, sample_weight, tol = readings.F, readings.z, readings.sample_weight, readings.tol
    problem, is_valid = group_problem(F, z, lam, sample_weight, threshold)
    solved = solve_rows(F, problem, is_valid, default_limits(z.dtype)._replace(tol=tol))  # type: ignore[arg-type]
    blocks = jnp.ones((), z.dtype)
    if sigma is not None:  # Only SURE needs the freedom. Less a constant, one block counts as 1.
        freedom = degrees_of_freedom(problem, solved.w, solved.labels, readings.covariance)
        beyond_one = freedom - readings.noisy_channels
        blocks += jnp.where(solved.labels.max() > 0, jnp.maximum(beyond_one, 1e-3), 0)
    return solved.w * jnp.where(solved.status == 0, 1, jnp.nan), solved.labels, blocks
