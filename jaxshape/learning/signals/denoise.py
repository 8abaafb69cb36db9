"""Denoising in one call."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jaxshape import arrays, checks
from jaxshape.learning.signals.block_count import BlockSearch
from jaxshape.learning.signals.channels import CountSearch, channels_last, for_trials, read_channels
from jaxshape.learning.signals.concave import adapt, require_reweightable
from jaxshape.learning.signals.fits import Readings, SignalFit, fit_signal
from jaxshape.learning.signals.lam_search import centre_of, run_search
from jaxshape.learning.signals.noise import checked_sigma, estimate_noise
from jaxshape.learning.signals.sure import SureSearch
from jaxshape.padding import pad
from jaxshape.proximal.group_prox import require_vector_form
from jaxshape.proximal.problem import checked_weights
from jaxshape.set_functions.base import SetFunction, require_set_function
from jaxshape.set_functions.families.noisy_cut import noisy_cut
from jaxshape.set_functions.padding import crop, padded_function
from jaxshape.set_functions.protocols import only_merges

# In deviations. A smaller offset rounds too little to matter, and the best trial is then the fit.
LARGE_OFFSET = 256


class Denoised(NamedTuple):
    """The result of `denoise`.

    Attributes:
        signal: The fit, of the shape of z.
        labels: The block of each element, of F's shape, numbered by first appearance. There are
            `labels.max() + 1` blocks.
        lam: The given or chosen strength of the penalty.
        sigma: The given or estimated deviation of the noise. It is None if it was not needed and
            could not be estimated.
        outliers: Which readings are gross errors. All are False unless the fit was robust.

    Example:
        >>> import jaxshape as js
        >>> js.denoise(js.chain(4), [4, 0, 3, 1], 0.75).labels.tolist()
        [0, 1, 2, 2]
    """

    signal: Array
    labels: Array
    lam: Array
    sigma: Array | None
    outliers: Array


def denoise(
    F: SetFunction,
    z: ArrayLike,
    lam: ArrayLike | None = None,
    *,
    n_blocks: int | None = None,
    sigma: ArrayLike | None = None,
    robust: bool = False,
    sample_weight: ArrayLike | None = None,
    concave: bool = False,
    channel_axis: int | None = None,
) -> Denoised:
    """Fit a signal with few distinct values: minimise ½ Σ mᵢ(wᵢ − zᵢ)² + lam·f(w).

    Args:
        F: The set function, such as `chain(p)` for a series or `grid(shape)` for an image.
        z: The readings, of F's shape. NaN marks a missing one, which is filled in.
        lam: The strength of the penalty. By default, the one that minimises Stein's unbiased
            estimate of the squared error.
        n_blocks: In place of `lam`, take the least one that leaves at most this many blocks.
        sigma: The standard deviation of the noise in a reading of weight one. By default it is
            estimated from differences along F's edges.
        robust: Use Huber's loss, and flag gross errors. F must be a cut.
        sample_weight: The weight m of each reading, whose variance is then sigma² / m.
        concave: Weaken the edges across which the fit jumps, and fit again, in three rounds. That
            keeps the height of jumps and leaves few regions. F must be a cut.
        channel_axis: The axis of z that holds colours or other channels, which then share their
            blocks under the penalty of `group_prox`. They share sigma too. F describes the other
            axes, and `sample_weight` has the shape of F or of z. `n_blocks` then takes any lam
            that gives that many, or else the nearest number below.

    Returns:
        A `Denoised`, with the signal, its blocks, the lam and sigma used, and the outliers.

    Raises:
        ValueError: If a reading is infinite, all are missing, or sigma cannot be estimated.

    Example:
        >>> import jaxshape as js
        >>> js.denoise(js.chain(4), [4, 0, 3, 1], 0.75).signal.tolist()
        [3.25, 1.5, 1.625, 1.625]
    """
    require_set_function(F)
    checks.require_aligned(z=z, sample_weight=sample_weight)
    z = checks.real("z", z)
    if lam is not None and n_blocks is not None:
        raise ValueError("Give lam or n_blocks, not both: n_blocks chooses lam.")
    robust = bool(robust)
    if robust:
        noisy_cut(F, 1)  # Refuses what is not a cut, before anything else can fail.
    if concave:
        require_reweightable(F)
    if channel_axis is None:
        readings, shape = _read(F, z, sample_weight, lam, sigma), F.shape
    else:
        z, sample_weight = channels_last(F, z, sample_weight, channel_axis)
        shape = z.shape
        if shape[-1] == 1:
            readings = _read(F, z, sample_weight, lam, sigma)
        else:
            require_vector_form(F)
            readings = read_channels(F, z, sample_weight)
    dtype = readings.z.dtype
    if lam is not None:
        lam = checks.nonnegative("lam", lam, dtype=dtype, infinite=True)
    elif n_blocks is not None:
        n_blocks = checks.count("n_blocks", n_blocks)
        checks.require_size("n_blocks, for this F,", n_blocks, F.size, "Ask for fewer.")
    noise = estimate_noise(readings) if sigma is None or readings.z.ndim == 2 else None
    if noise is not None:
        readings = readings._replace(covariance=noise.covariance)
    if sigma is None:
        is_needed = robust or concave or (lam is None and n_blocks is None)
        sigma = checked_sigma(noise, is_needed=is_needed)
    else:
        sigma = arrays.on_host(checks.nonnegative("sigma", sigma, dtype=dtype))
    if concave:
        plain_lam = _fit_by_sure(readings, sigma, robust)[0]
        readings, chosen = adapt(readings, sigma, plain_lam, lam, robust)
        lam = chosen if lam is None and n_blocks is None else lam
    if lam is not None:
        fit = fit_signal(readings, lam, sigma, robust)
    elif n_blocks is None:
        lam, fit = _fit_by_sure(readings, sigma, robust)
    else:
        is_monotone = only_merges(F) and not (robust or concave)
        lam, fit = _fit_by_count(readings, sigma, n_blocks, robust, is_monotone)
        if robust:
            # Too few blocks leave whole stretches far from the fit, which makes them no outliers.
            fit = fit._replace(outliers=_fit_by_sure(readings, sigma, robust)[1].outliers)
    signal = fit.signal.astype(checks.float_type(z))
    signal, labels, outliers = (
        crop(signal, shape),
        crop(fit.labels, F.shape),
        crop(fit.outliers, shape),
    )
    if channel_axis is not None:
        signal, outliers = (jnp.moveaxis(a, -1, channel_axis) for a in (signal, outliers))
    result = Denoised(signal, labels, jax.device_put(lam), jax.device_put(sigma), outliers)
    if checks.is_concrete(result):
        _require_success(result, n_blocks)
    return result


def _fit_by_count(
    readings: Readings, sigma: Any, n_blocks: int, robust: bool, is_monotone: bool
) -> tuple[Any, SignalFit]:
    if readings.z.ndim == 2:
        return run_search(
            readings, sigma, CountSearch.start(readings, np.int32(n_blocks)), 0, robust
        )
    centre = centre_of(readings)
    search = BlockSearch.start(readings, centre, np.int32(n_blocks), np.bool(is_monotone))
    return run_search(readings, sigma, search, centre, robust)


def _fit_by_sure(readings: Readings, sigma: Any, robust: bool) -> tuple[Any, SignalFit]:
    if readings.z.ndim == 2:
        search = SureSearch.start(readings, sigma, robust)
        lam, _ = run_search(for_trials(readings), sigma, search, 0, robust)
        return lam, fit_signal(readings, lam, sigma, robust)
    centre = centre_of(readings)
    centre = arrays.namespace(centre, sigma).where(abs(centre) > LARGE_OFFSET * sigma, centre, 0)
    return run_search(readings, sigma, SureSearch.start(readings, sigma, robust), centre, robust)


def _read(F: SetFunction, z: Any, sample_weight: Any, *inputs: Any) -> Readings:
    z = checks.data("z", checks.shaped("z", z, F.shape))
    weights = None
    if sample_weight is not None:
        weights = arrays.flat(checked_weights(sample_weight, z))
        xp = arrays.namespace(z := arrays.on_host(z), weights := arrays.on_host(weights))
        z = xp.where(weights.reshape(F.shape) == 0, 0, z)
    checks.require("z", z, lambda a: ~np.isinf(a), "it must be finite, or NaN if it is missing")
    z, length = arrays.flat(z), np.asarray(z.size, np.int32)
    if not checks.is_concrete((z, weights)):
        weights = jnp.ones_like(z) if weights is None else weights
        # A missing reading has no derivative, not even in its weight.
        weights = jnp.where(jnp.isnan(z) | (weights == 0), 0, weights)
        return Readings(F, jnp.where(jnp.isnan(z), 0, z), weights, length)  # type: ignore[arg-type]
    is_seen = ~np.isnan(np.asarray(z))
    if not (is_seen if weights is None else is_seen & (weights > 0)).any():
        raise ValueError("Every reading of z is missing, so there is nothing to fit.")
    if not is_seen.all():
        weights = is_seen.astype(z.dtype) * (1 if weights is None else weights)
        z = np.where(is_seen, z, 0)
    if (shared := padded_function(F, z, inputs)) is not None:
        # Where a robust fit is not unique, it is the one nearest the mean, which must not move.
        F, z = shared, pad(z, shared.size, np.mean(np.asarray(z), dtype=np.float64))
        weights = None if weights is None else pad(weights, shared.size)
    return Readings(F, z, weights, length)  # type: ignore[arg-type]


def _require_success(result: Denoised, n_blocks: int | None) -> None:
    if np.isnan(np.asarray(result.signal)).any():
        solver = "solve_prox" if result.signal.shape == result.labels.shape else "solve_group_prox"
        raise ValueError(
            f"The prox could not be solved at lam = {result.lam:.9g}. "
            f"{solver}(F, z, lam).status says why."
        )
    if n_blocks is not None and (least := int(np.asarray(result.labels).max()) + 1) > n_blocks:
        raise ValueError(f"n_blocks is {n_blocks}, but F leaves {least} blocks at any large lam.")
