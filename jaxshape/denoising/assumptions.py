"""Checking the choice of lam against what it assumed: white noise of one size.

Where the readings contradict that, SURE is corrected for what they show, and other lams are scored.
If one is clearly better, a warning names it. The fit stays as it is, since only the user knows
whether such a pattern is noise or signal, and since a traced call must give the same fit.
"""

import math
import warnings
from typing import NamedTuple

import numpy as np

from jaxshape.denoising.constants import (
    LEAST_GAIN,
    LEAST_RUNS,
    MENDING_FACTOR,
    MENDING_PATIENCE,
    MENDING_STEPS,
    NEAR_TIE,
)
from jaxshape.denoising.fitters import Fitter, SignalFit, fit_signal
from jaxshape.denoising.noise_level import compiled_neighbours, misleading_estimate
from jaxshape.denoising.readings import Readings
from jaxshape.denoising.whiteness import Lattice, joined_outliers, uneven_noise
from jaxshape.noise.estimate import Noise
from jaxshape.set_functions.base import SetFunction
from jaxshape.set_functions.families.chain import Chain
from jaxshape.support import arrays
from jaxshape.support.arrays import Numbers


class _Score(NamedTuple):
    risk: float  # the squared error, up to a constant
    variance: float  # the part of that error which is noise kept by the fit
    deviation: float  # of the risk, between fits with about as many blocks
    lam: float


class _CorrectedSure(NamedTuple):
    """SURE, with each block priced at the noise of its own readings."""

    target: np.ndarray  # the readings, with the fit in place of those that are truly outliers
    weights: np.ndarray  # 0 at a missing reading
    variance: np.ndarray | float

    def score(self, fit: SignalFit) -> _Score:
        shape = self.target.shape
        squares = np.sum(self.weights * (self.target - _shaped(fit.signal, shape)) ** 2)
        labels = np.asarray(fit.labels)[: math.prod(shape[:-1])]
        block_weights = np.bincount(labels, self.weights.sum(axis=-1).ravel())
        totals = block_weights[labels].reshape(*shape[:-1], 1)
        shares = self.weights / np.where(totals > 0, totals, 1)
        variance = float(fit.blocks) * np.sum(shares * self.variance) / shares.sum()
        deviation = 2 * variance / float(fit.blocks) ** 0.5
        return _Score(squares + 2 * variance, variance, deviation, float(fit.lam))


def check_choice(
    F: SetFunction,
    fitter: Fitter,
    readings: Readings,
    fit: SignalFit,
    estimate: Noise | None,
    *,
    concave: bool,
) -> None:
    """Warns if SURE's `fit` rests on a false assumption. Without an estimate, sigma was given."""
    if F.size < LEAST_RUNS or not arrays.is_concrete(fit) or readings.sigma is None:
        return
    sigma = float(readings.sigma)
    has_warned = estimate is not None and misleading_estimate(estimate)
    if has_warned or not sigma > 0 or not (axes := _joined_axes(F, readings)):
        return
    shape = (*F.shape, readings.channels)
    is_seen = _shaped(readings.is_seen, shape)
    z = _shaped(readings.z, shape).astype(float)
    signal = _shaped(fit.signal, shape)
    is_outlier = _shaped(fit.outliers, shape)
    weights = is_seen
    variances = None
    if readings.sample_weight is not None:
        weights = _shaped(readings.sample_weight, shape).astype(float)
        variances = 1 / np.where(is_seen, weights, 1)

    causes = []
    variance: np.ndarray | float = sigma**2
    lattice = Lattice(np.where(is_seen & ~is_outlier, z, np.nan), variances, axes)
    if estimate is not None and (found := uneven_noise(lattice, sigma)):
        causes.append(found.cause)
        variance = found.variance
    factors = [MENDING_FACTOR] if causes else []
    if is_outlier.any():
        is_joined = joined_outliers(np.sign(z - signal) * is_outlier, axes)
        # Structure matters only if it outweighs the noise that any fit keeps.
        least_loss = LEAST_GAIN * sigma**2 * float(fit.blocks)
        if is_joined is not None and np.sum((weights * (z - signal) ** 2)[is_joined]) > least_loss:
            causes.append(f"{is_joined.sum()} outliers lie side by side, as thin structures do")
            factors.append(1 / MENDING_FACTOR)
            is_outlier = is_outlier & ~is_joined
    if not causes:
        return

    sure = _CorrectedSure(np.where(is_outlier, signal, z), weights.astype(float), variance)
    if lam := _better_lam(fitter, readings, fit, sure, factors):
        mend = f"lam={lam:.2g}" + (" and concave=False" if concave else "")
        warnings.warn(
            f"The choice of lam assumed white noise of one size, {sigma:.2g}, but "
            f"{', and '.join(causes)}. To allow for that, pass {mend}. To keep this fit, pass "
            + (f"sigma={sigma:.3g}." if concave else f"lam={float(fit.lam):.3g}."),
            RuntimeWarning,
            stacklevel=3,
        )


def _better_lam(
    fitter: Fitter, readings: Readings, fit: SignalFit, sure: _CorrectedSure, factors: list[float]
) -> float | None:
    """The best lam on a walk from that of `fit` by each factor, if it is clearly better."""
    trials = fitter.for_trials().starting_from(fit.end)
    # Only a trial counts the freedom of channels.
    first = fit if fitter.is_exact else fit_signal(trials, readings, np.asarray(fit.lam))
    chosen = sure.score(first)
    best = chosen
    scores = [chosen]
    for factor in factors:
        last_gain = 0
        for step in range(1, MENDING_STEPS):
            lam = np.asarray(chosen.lam * factor**step, readings.z.dtype)
            scores.append(sure.score(fit_signal(trials, readings, lam)))
            if scores[-1].risk < best.risk:
                best = scores[-1]
                last_gain = step
            if step - last_gain >= MENDING_PATIENCE:
                break
    if not chosen.risk - best.risk > LEAST_GAIN * best.variance:
        return None
    # SURE is jagged, so the middle of the lams that tie is safer than the very best.
    ties = [score.lam for score in scores if score.risk <= best.risk + NEAR_TIE * best.deviation]
    return math.sqrt(min(ties) * max(ties))


def _joined_axes(F: SetFunction, readings: Readings) -> tuple[int, ...]:
    """The axes along which F joins most elements to the next one."""
    if isinstance(F, Chain) and len(F.shape) == 1:
        return (0,)
    pairs = compiled_neighbours(readings.F)
    if pairs is None:
        return ()
    tail, head, is_live = arrays.on_host(pairs)
    gaps = np.abs(head - tail)[is_live]
    axes = [axis for axis, side in enumerate(F.shape) if side > 1]
    joins = {axis: np.count_nonzero(gaps == math.prod(F.shape[axis + 1 :])) for axis in axes}
    return tuple(axis for axis in axes if 2 * joins[axis] > F.size)


def _shaped(array: Numbers, shape: tuple[int, ...]) -> np.ndarray:
    """The array on the host, without its padding."""
    return np.asarray(array).ravel()[: math.prod(shape)].reshape(shape)
