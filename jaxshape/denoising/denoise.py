"""Denoising in one call."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jaxshape.denoising import fitters
from jaxshape.denoising.assumptions import check_choice
from jaxshape.denoising.block_count import fit_by_count
from jaxshape.denoising.concave import adapt, require_reweightable
from jaxshape.denoising.noise_level import checked_sigma, noise_along_edges
from jaxshape.denoising.readings import channels_last, read_channels, read_values
from jaxshape.denoising.sure import fit_by_sure
from jaxshape.proximal.group_prox import require_vector_form
from jaxshape.set_functions.base import SetFunction, require_set_function
from jaxshape.set_functions.families.noisy_cut import noisy_cut
from jaxshape.set_functions.padding import crop
from jaxshape.set_functions.protocols import only_merges
from jaxshape.support import arrays, checks, printing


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

    @printing.summary(lam=0)
    def __repr__(self) -> str:
        if np.isnan(self.signal).all():
            return "all NaN. Call denoise outside jit and vmap, for an error that names the cause"
        outliers = printing.counted(np.count_nonzero(self.outliers), "outlier")
        return f"{printing.blocks(self.labels, 'reading')}, {outliers}"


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
            estimate of the squared error. That assumes white noise of one size. If a series, image
            or volume contradicts it, an eager call warns and names a better `lam`.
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
    if robust:
        noisy_cut(F, 1)  # Refuses what is not a cut, before anything else can fail.
    if concave:
        require_reweightable(F)
    if channel_axis is not None:
        z, sample_weight = channels_last(F, z, sample_weight, channel_axis)
    shape = F.shape if channel_axis is None else z.shape
    has_channels = channel_axis is not None and shape[-1] > 1
    loss = fitters.HuberLoss() if robust else fitters.SquaredLoss()
    if has_channels:
        require_vector_form(F)
        readings = read_channels(F, z, sample_weight)
        fitter: fitters.Fitter = fitters.ChannelFitter.of(loss, readings)
    else:
        readings = read_values(F, z, sample_weight, (lam, sigma))
        fitter = fitters.ValueFitter(loss)
    dtype = readings.z.dtype
    if lam is not None:
        lam = checks.nonnegative("lam", lam, dtype=dtype, infinite=True)
    elif n_blocks is not None:
        n_blocks = checks.count("n_blocks", n_blocks)
        checks.require_size("n_blocks, for this F,", n_blocks, F.size, "Ask for fewer.")
    noise = noise_along_edges(readings) if sigma is None or has_channels else None
    chooses_lam = lam is None and n_blocks is None
    estimate = noise if sigma is None else None
    if sigma is None:
        sigma = checked_sigma(noise, is_needed=robust or concave or chooses_lam)
    else:
        sigma = arrays.on_host(checks.nonnegative("sigma", sigma, dtype=dtype))
    readings = readings._replace(sigma=sigma, covariance=noise.covariance if noise else None)
    if chooses_lam or concave:
        fit = fit_by_sure(fitter, readings)
    if chooses_lam:
        check_choice(F, fitter, readings, fit, estimate, concave=concave)
    if concave:
        readings, chosen = adapt(fitter, readings, fit.lam, lam)
        lam = chosen if chooses_lam else lam
    if lam is not None:
        fit = fitters.fit_signal(fitter, readings, lam)
    elif n_blocks is not None:
        is_monotone = only_merges(F) and not (robust or concave)
        fit = fit_by_count(fitter, readings, n_blocks, is_monotone)
        if robust:
            # Too few blocks leave whole stretches far from the fit, which makes them no outliers.
            fit = fit._replace(outliers=fit_by_sure(fitter, readings).outliers)
    signal = crop(fit.signal.astype(checks.float_type(z)), shape)
    labels = crop(fit.labels, F.shape)
    outliers = crop(fit.outliers, shape)
    if channel_axis is not None:
        signal = jnp.moveaxis(signal, -1, channel_axis)
        outliers = jnp.moveaxis(outliers, -1, channel_axis)
    result = Denoised(signal, labels, fit.lam, jax.device_put(sigma), outliers)
    return _checked_result(result, n_blocks) if arrays.is_concrete(result) else result


def _checked_result(result: Denoised, n_blocks: int | None) -> Denoised:
    if np.isnan(np.asarray(result.signal)).any():
        solver = "solve_prox" if result.signal.shape == result.labels.shape else "solve_group_prox"
        raise ValueError(
            f"The prox could not be solved at lam = {result.lam:.9g}. "
            f"{solver}(F, z, lam).status says why."
        )
    if n_blocks is not None and (least := int(np.asarray(result.labels).max()) + 1) > n_blocks:
        raise ValueError(f"n_blocks is {n_blocks}, but F leaves {least} blocks at any large lam.")
    return result
