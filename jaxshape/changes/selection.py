"""Fitting each model, and choosing one by Schwarz's criterion.

A model's changes depend on its noise, and the noise on the changes, so the two are estimated in
turn until they agree.
"""

import functools
import math
from typing import NamedTuple

import numpy as np

from jaxshape.changes.cleaning import Channel
from jaxshape.changes.constants import (
    CLEAR_GAIN,
    LENIENCE,
    LONGEST_BURST,
    MARGIN,
    MAX_RATIOS,
    MAX_ROUNDS,
    STRONG_CORRELATION,
    TWO_TURNS_LENGTH,
    UNIT_ROOT,
    WALK_SAMPLE,
)
from jaxshape.changes.models import DRIFTING, FLAT, LINEAR, WANDERING, Model
from jaxshape.changes.segments import (
    NO_CHANGES,
    Series,
    plain_dynamics,
    rough_changes,
    segment,
)
from jaxshape.kernels.segments.level_filter import Dynamics, error_sums
from jaxshape.noise.constants import OUTLIER_DEVIATIONS
from jaxshape.support.padding import pad


class ModelFit(NamedTuple):
    """A model with its changes, and the noise of each channel around them."""

    model: Model
    changes: np.ndarray
    ratio: np.ndarray  # the variance of a step of the level, over that of the noise
    variance: np.ndarray  # of the errors of prediction
    correlation: np.ndarray  # between one such error and the next
    criterion: float

    @property
    def dynamics(self) -> Dynamics:
        """Those under which the errors have unit long-run variance."""
        long_run = self.variance * (1 + self.correlation) / (1 - self.correlation)
        return _dynamics(self.model, self.ratio, long_run)


class SettledFit(NamedTuple):
    fit: ModelFit
    dynamics: Dynamics  # with which, at `price`, a search finds the fit's changes
    price: float


class Likelihood:
    """A cleaned series, and what all models need to know of it."""

    def __init__(self, series: Series, channels: list[Channel]) -> None:
        self.series = series
        is_inlier = np.stack([channel.is_inlier for channel in channels], axis=1)
        self.is_noisy = is_inlier & np.stack([channel.is_noisy for channel in channels], axis=1)
        roles = is_inlier.astype(np.int8) + self.is_noisy  # SKIPPED, CONSTANT or NOISY
        self.roles = pad(roles.ravel(), series.size * series.channels)
        self.counts = np.count_nonzero(self.is_noisy, axis=0)
        self.readings = int(np.count_nonzero(series.may_start)) + 1
        self.dither = np.array([channel.dither for channel in channels])
        self.least_variance = np.maximum(
            [channel.least_variance for channel in channels], self.dither
        )
        self.eigenvalues = principal_variances(series)

    def price(self, model: Model, changes: int) -> float:
        """`change_price` for this model, which has found this many changes."""
        return change_price(self.eigenvalues * (1 + model.slopes), self.readings, changes)

    def fit(self, model: Model, changes: np.ndarray, ratio: np.ndarray | None = None) -> ModelFit:
        """The likeliest noise around these changes, and the criterion."""
        n = self.readings
        k = changes.size
        segments = k + 1
        counts = self.counts
        if ratio is None:
            ratio, _ = self.likeliest_walk(model, changes)
        squares, products, logs = self._sums(model, changes, ratio[None], self.series.rows)[:, 0]
        freedom = np.maximum(counts - segments * (1 + model.slopes) - k, 1)
        variance = np.maximum(squares / freedom + self.dither, self.least_variance)
        greatest_correlation = n / (n + 1)
        observed = np.clip(products / (variance * freedom), 0, greatest_correlation)
        # Each fitted level lowers the correlation by (1 + 3ρ) / n, as Kendall found for one.
        bias = (1 + 3 * observed) * segments / np.maximum(counts, 1)
        correlation = np.minimum(observed + bias, greatest_correlation)

        # −2·log likelihood, in which the filter has already charged for the levels.
        deviance = self._deviance(squares, logs, counts, segments, model, ratio)
        # An autoregression of order one counts where it gains more than its parameter costs.
        deviance += np.minimum(counts * np.log1p(-(observed**2)) + math.log(n), 0)
        # The places are one choice among many. Each fits almost as well a row or so away, which
        # makes it about e times as likely. Past one change in a few rows, the choice grows no
        # cheaper, or segments could trace anything for nothing.
        log_binomial = math.lgamma(n + 1) - math.lgamma(k + 1) - math.lgamma(n - k + 1)
        places = max(log_binomial - k, k * math.log(LONGEST_BURST + 1))
        # A slope or a faint walk shows only over many rows, and so is known to 1/n, not 1/√n.
        faint = np.count_nonzero((ratio > 0) & (ratio < 1))
        strong = np.count_nonzero(ratio >= 1)
        slopes = model.slopes * segments * sum(self.eigenvalues)
        parameters = 2 * (faint + slopes) + strong
        criterion = float(deviance.sum() + 2 * places + parameters * math.log(n))
        return ModelFit(model, changes, ratio, variance, correlation, criterion)

    def likeliest_walk(self, model: Model, changes: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Each channel's ratio among the model's, and a rough variance to go with it."""
        channels = self.series.channels
        rows = self._sample_end
        if not model.wanders:
            return np.zeros(channels), np.ones(channels)
        grid = model.wander_ratios(self.series.rows)[:, None].repeat(channels, axis=1)
        squares, _, logs = self._sums(model, changes, grid, rows)
        counts = np.count_nonzero(self.is_noisy[:rows], axis=0)
        levels = int(np.searchsorted(changes, rows)) + 1
        deviances = self._deviance(squares, logs, counts, levels, model, grid)
        chosen = deviances.argmin(axis=0), range(channels)
        variance = squares[chosen] / np.maximum(counts - levels, 1) + self.dither
        return grid[chosen], np.maximum(variance, self.least_variance)

    @functools.cached_property
    def turns(self) -> np.ndarray:
        """Where the mean step may change. Flat segments straddle a peak, and never propose it."""
        series = self.series
        steps = np.diff(series.values, axis=0, prepend=series.values[:1])
        is_step = self.is_noisy & np.roll(self.is_noisy, 1, axis=0)
        # A step is the difference of two readings, and so has twice their variance.
        weights = is_step * series.weights / 2
        differences = Series(steps, weights, weights, series.may_start)
        return rough_changes(differences, LENIENCE * self.price(FLAT, 0))

    @functools.cached_property
    def _sample_end(self) -> int:
        """The rows by which each channel has shown enough of its noise."""
        if self.series.rows <= WALK_SAMPLE:
            return self.series.rows
        samples = [np.flatnonzero(is_noisy)[:WALK_SAMPLE] for is_noisy in self.is_noisy.T]
        return max(int(rows.max(initial=0)) for rows in samples) + 1

    def _deviance(
        self,
        squares: np.ndarray,
        logs: np.ndarray,
        counts: np.ndarray,
        levels: int,
        model: Model,
        ratio: np.ndarray,
    ) -> np.ndarray:
        freedom = np.maximum(counts - levels * (1 + model.slopes), 1)
        variance = np.maximum(squares / freedom, self.least_variance)
        # `logs` is relative to the noise, which is only part of the variance where there is a walk.
        walk_logs = np.maximum(counts - levels, 0) * np.log1p(ratio / 2)
        return counts * np.log(variance) + logs - walk_logs

    def _sums(self, model: Model, changes: np.ndarray, ratios: np.ndarray, rows: int) -> np.ndarray:
        """The three sums of `error_sums`, each in the shape of `ratios`."""
        table = self.series.table
        channels = self.series.channels
        is_start = np.zeros(self.series.size, bool)
        is_start[changes] = True
        dynamics = _dynamics(model, np.asarray(pad(ratios.ravel(), MAX_RATIOS * channels)), 1.0)
        sizes = np.array([rows, ratios.size], np.int32)
        sums = error_sums(table, self.roles, is_start, dynamics, sizes, channels=channels)
        return np.asarray(sums)[: 3 * ratios.size].reshape(*ratios.shape, 3).transpose(2, 0, 1)


def change_price(eigenvalues: list[float], readings: int, changes: int) -> float:
    """What one more change must gain, in long-run variances.

    Noise gains a weighted χ² at each place. Where changes are common, another is likelier.
    """
    log_length = math.log(readings / (changes + 1))
    largest, *others = sorted(eigenvalues, reverse=True)
    # A variance from few readings may be far too small, as Student's t allows for.
    freedom = max(readings - 3, 3)
    leading = largest * freedom * math.expm1((2 * log_length + MARGIN) / freedom)
    # The other components add their mean, and Laurent and Massart's (2000) bound on the rest.
    deviation = 2 * math.sqrt(log_length * sum(variance * variance for variance in others))
    return leading + sum(others) + deviation


def quick_fits(likelihood: Likelihood, trend: bool | None) -> list[ModelFit]:
    """A quick fit of each model that may suit. `trend` is None to let the data decide.

    Flat segments at a low price trace any series, so their ends are the candidates for all.
    """
    series = likelihood.series
    price = LENIENCE * likelihood.price(FLAT, 0) * (1 + likelihood.dither.max())
    candidates = rough_changes(series, price)
    n = likelihood.readings
    fits = []
    white_noise_fit = None
    if not trend:
        flat = settle(likelihood, likelihood.fit(FLAT, candidates), candidates).fit
        fits.append(flat)
        # Flat segments that leave no correlation have measured the noise, which saves work.
        if n * flat.correlation.max() ** 2 < math.log(n):
            white_noise_fit = flat
    if trend is not False and white_noise_fit:
        dynamics = white_noise_fit._replace(model=LINEAR).dynamics
        price = likelihood.price(LINEAR, 0)
        fits.append(likelihood.fit(LINEAR, segment(series, dynamics, price, candidates).changes))
    elif trend is not False:
        fits += _quick_fit(likelihood, LINEAR, candidates)
    if trend is not False and likelihood.dither.any():
        # The stairs of a rounded line look like changes from within.
        fits.append(likelihood.fit(LINEAR, NO_CHANGES))
    if trend is None:
        # To trace even the faintest walk that counts, flat segments need about √n / 4 changes.
        if not white_noise_fit or white_noise_fit.changes.size >= math.sqrt(n) / 4:
            fits += _quick_fit(likelihood, WANDERING, candidates)
        # A drift is a slope and a walk, so one of them must have helped.
        if select(likelihood, fits).model is not FLAT:
            fits += _quick_fit(likelihood, DRIFTING, np.union1d(candidates, likelihood.turns))
    return fits


def select(likelihood: Likelihood, fits: list[ModelFit]) -> ModelFit:
    return best(_admissible(likelihood, fits))


def clear_lines(likelihood: Likelihood, fits: list[ModelFit]) -> ModelFit | None:
    """The linear model's fit, if it has few changes and one of them is worth well over its price.

    Many lines can trace any walk.
    """
    quick = next((fit for fit in fits if fit.model is LINEAR and fit.changes.size), None)
    if quick is None:
        return None
    fit = settle(likelihood, quick).fit
    most_changes = 2 if likelihood.readings >= TWO_TURNS_LENGTH else 1
    if not 0 < fit.changes.size <= most_changes:
        return None
    price = CLEAR_GAIN * likelihood.price(LINEAR, 0)
    clear = segment(likelihood.series, fit.dynamics, price, fit.changes).changes
    return fit if clear.size else None


def turning_walk(likelihood: Likelihood, walk: ModelFit) -> SettledFit | None:
    """The walk with a new drift wherever its mean step clearly changes, if it does."""
    # A turn that a walk has missed makes its steps look correlated, which would hide it again.
    dynamics = _dynamics(DRIFTING, walk.ratio, walk.variance)
    price = likelihood.price(DRIFTING, 0)
    if segment(likelihood.series, dynamics, price, likelihood.turns).changes.size == 0:
        return None
    changes = segment(likelihood.series, dynamics, price).changes
    return SettledFit(likelihood.fit(DRIFTING, changes), dynamics, price)


def _admissible(likelihood: Likelihood, fits: list[ModelFit]) -> list[ModelFit]:
    """Without walks that are too faint, or segments that only trace a walk."""
    fits = [fit for fit in fits if fit.model.is_distinct(fit.ratio, likelihood.series.rows)]
    if not any(fit.model.wanders for fit in fits):
        return fits

    def traces_a_walk(fit: ModelFit) -> bool:
        correlation = fit.correlation.max()
        length = likelihood.readings / (fit.changes.size + 1)
        return bool(correlation > STRONG_CORRELATION and length * (1 - correlation) < UNIT_ROOT)

    return [fit for fit in fits if fit.model.wanders or not traces_a_walk(fit)]


def best(fits: list[ModelFit]) -> ModelFit:
    return min(fits, key=lambda fit: fit.criterion)


def settle(likelihood: Likelihood, fit: ModelFit, among: np.ndarray | None = None) -> SettledFit:
    """Search and estimate the noise in turn.

    Each change that is dropped raises the correlation, and so the price of the others. Unless a
    walk is there to take over, the criterion stops that before everything is called noise.
    """
    rounds: list[SettledFit] = []
    tried_counts = set()
    for _ in range(MAX_ROUNDS):
        dynamics = fit.dynamics
        price = likelihood.price(fit.model, fit.changes.size)
        changes = NO_CHANGES
        before = fit
        if among is None or among.size:
            changes = segment(likelihood.series, dynamics, price, among).changes
        if not np.array_equal(changes, before.changes):
            fit = likelihood.fit(fit.model, changes)
        if rounds and not fit.model.wanders and fit.criterion > before.criterion + price:
            break
        rounds.append(SettledFit(fit, dynamics, price))
        # Changes that only move leave the noise and the price about as they were.
        tried_counts.add(before.changes.size)
        if changes.size in tried_counts:
            break
    return rounds[-1]


def _quick_fit(likelihood: Likelihood, model: Model, candidates: np.ndarray) -> list[ModelFit]:
    """The model's fit, or none if it is a walk that stands still."""
    # Missed changes pass for correlation, so the first search assumes none.
    dynamics = plain_dynamics(likelihood.series.channels, model.slopes)
    if model.wanders:
        dynamics = _dynamics(model, *likelihood.likeliest_walk(model, NO_CHANGES))
    changes = candidates
    price = LENIENCE * likelihood.price(model, 0)
    if candidates.size:
        changes = segment(likelihood.series, dynamics, price, candidates).changes
    ratio, _ = likelihood.likeliest_walk(model, changes)
    if model.wanders and not ratio.any():
        return []
    return [settle(likelihood, likelihood.fit(model, changes, ratio), candidates).fit]


def _dynamics(model: Model, ratio: np.ndarray, variance: np.ndarray | float) -> Dynamics:
    """The noise and the walk share the variance of the difference between two readings."""
    noise = variance / (1 + ratio / 2)
    return Dynamics(1 / noise, ratio * noise, np.array(model.slopes, float))


def principal_variances(series: Series) -> list[float]:
    """The eigenvalues of the channels' correlation, so that a copy of a channel adds nothing."""
    if series.channels == 1:
        return [1.0]
    weights = np.minimum(series.weights[1:], series.weights[:-1])
    steps = np.clip(
        np.diff(series.values, axis=0) * np.sqrt(weights), -OUTLIER_DEVIATIONS, OUTLIER_DEVIATIONS
    )
    lengths = np.linalg.norm(steps, axis=0)
    scaled = steps[:, lengths > 0] / lengths[lengths > 0]
    return np.linalg.eigvalsh(scaled.T @ scaled).tolist() if scaled.shape[1] > 1 else [1.0]
