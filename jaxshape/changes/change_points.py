"""Change points in one call."""

import warnings
from typing import Any

import numpy as np
from jax.typing import ArrayLike

from jaxshape.changes import doubts, losses, seasons
from jaxshape.changes.analysis import Request, analyse
from jaxshape.changes.constants import LEAST_READINGS, LONG_GAP
from jaxshape.changes.models import FLAT, Model
from jaxshape.changes.result import ChangePoints
from jaxshape.kernels.xla.eager import eagerly
from jaxshape.support import checks
from jaxshape.support.arrays import Data, Numbers, column_names, host_floats, offers


def change_points(
    z: Data,
    *,
    n: int | None = None,
    trend: bool | str = "auto",
    penalty: float | None = None,
    min_size: int = 1,
    sigma: ArrayLike | None = None,
    period: float | None = None,
    loss: str = "squared",
    exposure: Data | None = None,
    outliers: bool = True,
) -> ChangePoints:
    """Find where the level, slope, rate or spread of a series changes, with nothing to tune.

    It chooses whether the level is flat, follows lines or wanders between changes. Under that model
    it minimises Σ (error / sigma)² + penalty · changes over the readings that are not outliers.
    Shifting or scaling z changes no index. For counts, or for a change in spread, name the `loss`.
    It runs eagerly, and always in float64.

    Args:
        z: The readings in order, of shape (rows,) or (rows, channels). NaN marks a missing one.
            Channels share their change points, and may be in different units. Rows count as evenly
            spaced. There is a warning if dates are out of order, or if absent ones upset a trend
            or a season. Dates of events must first be counted, as by week.
        n: The number of changes, if it is known. A burst of outliers may then be a segment.
        trend: True for linear segments, False for flat ones, or "auto" to choose among those and
            a level that wanders.
        penalty: The price of a change in units of sigma², in place of the chosen one. That is
            about 2·log(rows) for white noise, and more for correlated noise.
        min_size: The fewest rows in a segment.
        sigma: The standard deviation of the noise, for all channels or for each. By default it is
            estimated from differences between neighbours.
        period: The length of a season in rows, such as 7 or 365.25. A pattern that repeats at this
            length is fitted with the segments. z must hold at least two seasons.
        loss: "squared" for a level or a slope. "poisson" for the rate of counts, which may vary
            more than Poisson's do, and are never outliers. "variance" for the spread around a
            constant level, in segments of at least five rows. These two minimise the deviance over
            its dispersion, plus the penalties, and take no `sigma`, `period` or `trend=True`.
        exposure: With `loss="poisson"`, the time or the population behind each count: one number,
            one for each row, or one for each count. A count whose exposure is NaN is missing.
        outliers: False to leave no reading out as an outlier. A spike may then be a segment.

    Returns:
        A `ChangePoints`, which `plot.signal(z, found)` draws. There is a warning if no model fits.

    Raises:
        ValueError: If a reading is infinite, all are missing, `n` changes do not fit, a count is
            negative or fractional, or an option does not go with the loss.
        TypeError: If z holds text or times, or is traced.

    Example:
        >>> import numpy as np, jaxshape as js
        >>> z = np.repeat([0.0, 5.0, 1.0], 50) + np.sin(np.arange(150) ** 2)
        >>> z[20] = 40
        >>> found = js.change_points(z)
        >>> found.indices.tolist(), np.flatnonzero(found.outliers).tolist()
        ([50, 100], [20])
    """
    given = checks.real("z", z)
    checks.require_concrete("change_points", (given, penalty, sigma, exposure))
    table = _table(given)
    if not isinstance(trend, bool | np.bool) and not (isinstance(trend, str) and trend == "auto"):
        raise ValueError(f'trend is {trend!r}, but it must be "auto", True or False.')
    if n is not None and penalty is not None:
        raise ValueError("Give n or penalty, not both: each decides the number of changes.")
    if not isinstance(outliers, bool | np.bool):
        raise ValueError(f"outliers is {outliers!r}, but it must be True or False.")
    linear = None if isinstance(trend, str) else bool(trend)
    _check_loss(loss, exposure, sigma=sigma, period=period, trend=linear or None)
    n = None if n is None else checks.count("n", n, least=0)
    min_size = min(checks.count("min_size", min_size), len(table))
    if penalty is not None:
        penalty = float(checks.nonnegative("penalty", penalty, dtype=np.float64, infinite=True))
    sigmas = _sigmas(sigma, table.shape[1])

    if period is not None:
        period = seasons.checked_period(period, len(table))
    dtype: np.dtype = given.dtype if given.dtype.kind == "f" else np.dtype(float)
    request = Request(
        n, linear, penalty, min_size, sigmas, float(np.finfo(dtype).eps), bool(outliers)
    )

    # float32 could not hold the sums of a long series. The setting is local to this block.
    with eagerly(float64=True):
        if loss == "poisson":
            found = losses.analyse_counts(table, _exposure(z, table, exposure), request)
        elif loss == "variance":
            found = losses.analyse_spread(table, request)
        else:
            found = analyse(table, request, period)

    changes = found.fit.changes
    if offers(z, "iloc"):
        _warn_of_times(z.index, changes, found.fit.model, period)
    if n is None and penalty is None and (doubt := doubts.misfit(table, found, period)):
        warnings.warn(doubt, RuntimeWarning, stacklevel=2)

    def shaped(array: np.ndarray) -> np.ndarray:
        return array.astype(dtype, copy=False).reshape(given.shape)

    return ChangePoints(
        indices=changes,
        times=z.index[changes] if offers(z, "iloc") else changes,
        signal=shaped(found.signal),
        outliers=found.outliers.reshape(given.shape),
        sigma=found.sigma if given.ndim == 2 else float(found.sigma[0]),
        penalty=found.penalty,
        trend=found.fit.model.slopes,
        model=found.fit.model.name,
        intervals=found.intervals,
        season=None if found.season is None else shaped(found.season),
        _index=z.index if offers(z, "iloc") else None,
        _columns=column_names(z) if given.ndim == 2 else None,
        rate=None if found.rate is None else shaped(found.rate),
        spread=None if found.spread is None else shaped(found.spread),
    )


def _table(z: Numbers) -> np.ndarray:
    if z.ndim not in (1, 2) or z.size == 0:
        raise ValueError(f"z must have shape (rows,) or (rows, channels), but has shape {z.shape}.")
    z = host_floats(z)
    checks.require("z", z, lambda a: ~np.isinf(a), "it must be finite, or NaN if it is missing")
    if np.isnan(z).all():
        raise ValueError("Every reading of z is missing, so there is nothing to segment.")
    if z.ndim == 2 and z.shape[1] > len(z) and len(z) < LEAST_READINGS <= z.shape[1]:
        raise ValueError(f"z has shape {z.shape}, but each row must be one time. Transpose it.")
    return z.reshape(len(z), -1)


def _check_loss(loss: str, exposure: Data | None, **squared_options: object) -> None:
    checks.require_choice("loss", loss, ("squared", "poisson", "variance"))
    if exposure is not None and loss != "poisson":
        raise ValueError(f'exposure needs loss="poisson", but loss is {loss!r}.')
    for name, value in squared_options.items():
        if value is not None and loss != "squared":
            mend = "give it as exposure" if loss == "poisson" else "subtract it from z first"
            advice = "Leave it out." if name == "sigma" else f"If the pattern is known, {mend}."
            raise ValueError(f'{name} goes only with loss="squared", not {loss!r}. {advice}')


def _exposure(z: Data, counts: np.ndarray, exposure: Data | None) -> np.ndarray:
    """The exposure in the shape of the counts, once both are checked."""
    shown = counts[:, 0] if counts.shape[1] == 1 else counts
    rule = 'loss="poisson" needs whole counts, from 0 up. For rates, pass counts and their exposure'
    checks.require("z", shown, lambda a: np.isnan(a) | (a == np.abs(a).round()), rule)
    if exposure is None:
        return np.ones(counts.shape)
    checks.require_same_rows(z=z, exposure=exposure)
    given = host_floats(checks.real("exposure", exposure))
    checks.require_shape("exposure", given, (), (len(counts),), counts.shape)
    rule = "it must be zero or positive, and finite"
    checks.require("exposure", given, lambda a: np.isnan(a) | ((a >= 0) & (a < np.inf)), rule)
    table = np.broadcast_to(given[:, None] if given.ndim == 1 else given, counts.shape)
    is_exposed = table.reshape(shown.shape) != 0
    checks.require(
        "z", shown, lambda a: is_exposed | ~(a > 0), "its exposure is 0, so it must be 0"
    )
    if not np.any((table > 0) & ~np.isnan(counts)):
        raise ValueError("No count of z has a positive exposure, so there is nothing to segment.")
    return table


def _warn_of_times(index: Any, changes: np.ndarray, model: Model, period: float | None) -> None:
    """Absent rows make a steady trend jump, and shift a season. Flat segments do not mind them."""
    if not offers(index, "asi8") or index.hasnans:  # Dates, durations and periods have it.
        return
    breaks = changes[:0] if model is FLAT else changes
    steps = np.abs(np.diff(index.asi8))
    usual = np.median(steps[steps > 0]) if steps.any() else np.inf
    if not (index.is_monotonic_increasing or index.is_monotonic_decreasing):
        cause = (
            "The times of z are out of order, but its rows are read in order. Use z.sort_index()."
        )
    elif period is not None and _shifts_season(steps / usual, period):
        cause = (
            "Some times are absent from z, which shifts its season, since rows count as evenly "
            'spaced. Add the absent rows as NaN, as with z.asfreq("D").'
        )
    elif (is_gap := steps[breaks - 1] > LONG_GAP * usual).any():
        cause = (
            f"The change at {index[breaks[is_gap][0]]} follows a gap in the times of z, whose rows "
            'count as evenly spaced. Add the absent rows as NaN, as with z.asfreq("D").'
        )
    elif model.slopes and changes.size and _is_uneven(steps / usual):
        cause = (
            "The times of z are unevenly spaced, which bends a steady trend, since rows count as "
            'evenly spaced. Add the absent rows as NaN, as with z.asfreq("D").'
        )
    else:
        return
    warnings.warn(cause, RuntimeWarning, stacklevel=3)


def _is_uneven(steps: np.ndarray) -> bool:
    """Whether some time lies a long gap from where even spacing would put it."""
    return bool(np.abs(np.cumsum(steps - steps.mean())).max() > LONG_GAP)


def _shifts_season(steps: np.ndarray, period: float) -> bool:
    """Gaps that come back with the season, as weekends do with five working days, are harmless."""
    absent = np.round(steps).clip(1) - 1
    lag = round(period)
    if lag < absent.size and np.array_equal(absent[lag:], absent[:-lag]):
        return False
    return bool(absent.any())


def _sigmas(sigma: ArrayLike | None, channels: int) -> list[float | None]:
    if sigma is None:
        return [None] * channels
    given = checks.nonnegative("sigma", sigma, (), (channels,), dtype=np.float64)
    rule = "it must be positive. Leave it out to estimate it"
    checks.require("sigma", given, lambda a: a > 0, rule)
    return np.broadcast_to(given, channels).tolist()
