"""One fit of a signal at one lam. A fitter solves for values or for channels, under its loss."""

from dataclasses import dataclass, field, replace
from typing import NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxshape.denoising.constants import (
    GROSS_ERROR,
    HUBER_THRESHOLD,
    HUBER_VARIANCE,
    LARGE_FIT_ENTRIES,
    LARGE_FIT_TOL,
    LEAST_EXTRA_FREEDOM,
    NOISELESS_THRESHOLD,
    TRIAL_TOL,
)
from jaxshape.denoising.readings import Readings
from jaxshape.kernels.flows.group_flow import WarmStart
from jaxshape.kernels.sequences.selection import median
from jaxshape.kernels.xla.sharding import with_auto_axes
from jaxshape.proximal.derivative import exact_solve
from jaxshape.proximal.group_derivative import degrees_of_freedom
from jaxshape.proximal.group_prox import default_limits, group_problem, solve_rows
from jaxshape.proximal.problem import Problem
from jaxshape.set_functions import protocols
from jaxshape.set_functions.base import SetFunction
from jaxshape.set_functions.families.noisy_cut import noisy_cut
from jaxshape.set_functions.network import as_network
from jaxshape.support.arrays import Numbers, on_host


class SignalFit(NamedTuple):
    lam: Array
    signal: Array  # NaN if the solver failed
    labels: Array
    misfit: Array  # Σ weight·(residual / sigma)², with residuals clipped if robust
    blocks: Array  # how many hold a reading, or what several channels have for degrees of freedom
    outliers: Array
    end: WarmStart | None  # where an iterative solver ended


class _Solved(NamedTuple):
    signal: Array
    labels: Array
    blocks: Array
    end: WarmStart | None = None


@jax.tree_util.register_static
@dataclass(frozen=True)
class SquaredLoss:
    is_robust = False
    clipped_variance = 1.0  # of standard normal noise, once it is clipped as residuals are

    def fit(self, fitter: "Fitter", readings: Readings, lam: Array) -> SignalFit:
        signal, labels, blocks, end = fitter.solve(readings, lam, None)
        residuals, _ = _residuals(readings, signal)
        misfit = _misfit(readings, residuals)
        return SignalFit(lam, signal, labels, misfit, blocks, jnp.zeros(signal.shape, bool), end)


@jax.tree_util.register_static
@dataclass(frozen=True)
class HuberLoss:
    is_robust = True
    clipped_variance = HUBER_VARIANCE

    def fit(self, fitter: "Fitter", readings: Readings, lam: Array) -> SignalFit:
        sigma = readings.sigma
        typical_root = readings.typical_weight**0.5
        assert sigma is not None
        huber = jnp.where(
            sigma > 0, HUBER_THRESHOLD * (sigma * typical_root), lam * NOISELESS_THRESHOLD
        )
        threshold = jnp.where((huber == 0) | jnp.isinf(huber), 1, huber)
        signal, labels, blocks, end = fitter.solve(readings, lam, threshold)
        signal = jnp.where(sigma >= 0, signal, jnp.nan)
        residuals, root = _residuals(readings, signal)
        misfit = _misfit(readings, jnp.clip(residuals, -threshold / root, threshold / root))
        # The largest of n Gaussian errors is about √(2·log n) deviations.
        largest_error = jnp.sqrt(2 * jnp.log(readings.sample_size.astype(signal.dtype)))
        limit = jnp.maximum(largest_error, GROSS_ERROR) * sigma
        limit = jnp.maximum(limit, 2 * huber / typical_root)
        return SignalFit(lam, signal, labels, misfit, blocks, jnp.abs(residuals) > limit, end)


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class ValueFitter:
    """Fits one value to each element, exactly."""

    loss: SquaredLoss | HuberLoss
    is_exact = True
    start = None

    def for_trials(self) -> Self:
        return self

    def starting_from(self, start: WarmStart | None) -> Self:
        return self

    def centre(self, readings: Readings) -> Numbers:
        """The offset that a search takes from z."""
        return median(*on_host((readings.z, readings.is_seen)))

    def jump_size(self, jumps: Array) -> Array:
        return jnp.abs(jumps)

    def solve(self, readings: Readings, lam: Array, threshold: Array | None) -> _Solved:
        """The signal, its labels and its degrees of freedom. A threshold is Huber's."""
        z = jnp.asarray(readings.z)
        sample_weight = readings.sample_weight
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
        has_reading = (
            jnp.zeros(z.size, bool).at[labels].max(readings.is_seen, mode="promise_in_bounds")
        )
        return _Solved(lifted[: z.size], labels, jnp.sum(has_reading, dtype=jnp.int32))


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class ChannelFitter:
    """Fits a row of channels to each element, iteratively, down to a duality gap of `tol`."""

    loss: SquaredLoss | HuberLoss
    tol: Numbers
    start: WarmStart
    # Only the trials of SURE need the degrees of freedom.
    counts_freedom: Numbers = field(default_factory=lambda: np.array(False))
    is_exact = False

    @classmethod
    def of(cls, loss: SquaredLoss | HuberLoss, readings: Readings) -> Self:
        z = readings.z
        edges = _tails.eval_shape(readings.F).size
        tol = (
            z.dtype.type(LARGE_FIT_TOL)
            if z.size > LARGE_FIT_ENTRIES
            else default_limits(z.dtype).tol
        )
        # A cold start has the shapes of a warm one, so that all fits share one program.
        unknown = z.dtype.type(np.nan)
        w = np.broadcast_to(unknown, z.shape)
        fill = np.broadcast_to(unknown, (edges, z.shape[1]))
        return cls(loss, tol, WarmStart(w, fill))

    def for_trials(self) -> Self:
        return replace(
            self, tol=np.asarray(TRIAL_TOL, self.tol.dtype), counts_freedom=np.array(True)
        )

    def starting_from(self, start: WarmStart | None) -> Self:
        return self if start is None else replace(self, start=start)

    def centre(self, readings: Readings) -> float:
        return 0

    def jump_size(self, rows: Array) -> Array:
        """The root mean square over the channels, with a derivative of 0 at 0, as `abs` has."""
        squares = jnp.mean(rows**2, axis=-1)
        return jnp.where(squares == 0, 0, jnp.sqrt(jnp.where(squares == 0, 1, squares)))

    def solve(self, readings: Readings, lam: Array, threshold: Array | None) -> _Solved:
        F = readings.F
        z = jnp.asarray(readings.z)
        problem, is_valid = group_problem(F, z, lam, readings.traced_weight, threshold)
        limits = default_limits(z.dtype)._replace(tol=self.tol)
        solved = solve_rows(F, problem, is_valid, limits, self.start)
        one = jnp.ones((), z.dtype)
        blocks = one

        def freedom() -> Array:
            """Less a constant, so that one block counts as 1."""
            covariance = None if readings.covariance is None else jnp.asarray(readings.covariance)
            trace = degrees_of_freedom(problem, solved.w, solved.labels, covariance)
            return one + jnp.maximum(trace - readings.noisy_channels, LEAST_EXTRA_FREEDOM)

        if readings.sigma is not None:
            blocks = lax.cond(self.counts_freedom & (solved.labels.max() > 0), freedom, lambda: one)
        signal = solved.w * jnp.where(solved.status == 0, 1, jnp.nan)
        return _Solved(signal, solved.labels, blocks, WarmStart(solved.w, solved.fill))


Fitter = ValueFitter | ChannelFitter


@jax.jit
@with_auto_axes
def fit_signal(fitter: Fitter, readings: Readings, lam: Numbers) -> SignalFit:
    return fitter.loss.fit(fitter, readings, jnp.asarray(lam))


@jax.jit
def _tails(F: SetFunction) -> Array:
    return as_network(F).edges().tail


def _residuals(readings: Readings, signal: Array) -> tuple[Array, Array | int]:
    """The residuals times the square roots of their weights, and those roots."""
    weights = readings.sample_weight
    is_seen = readings.is_seen
    root = 1 if weights is None else jnp.sqrt(jnp.where(is_seen, weights, 1))
    return jnp.where(is_seen, readings.z - signal, 0) * root, root


def _misfit(readings: Readings, residuals: Array) -> Array:
    sigma = readings.sigma
    unit = 1 if sigma is None else jnp.where(sigma == 0, 1, sigma)
    return jnp.sum((residuals / unit) ** 2)
