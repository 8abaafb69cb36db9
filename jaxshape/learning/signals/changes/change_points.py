"""Change points in one call."""

import dataclasses
import warnings
from typing import Any

import numpy as np
from jax.typing import ArrayLike

from jaxshape import checks
from jaxshape.arrays import Data, Numbers, offers
from jaxshape.kernels.xla.eager import eagerly
from jaxshape.learning.signals.changes import selection
from jaxshape.learning.signals.changes.cleaning import OUTLIER, Channel, clean
from jaxshape.learning.signals.changes.segments import Series, fit_segments, segment, segment_into

# With fewer readings, a change cannot be told from noise.
LEAST_READINGS = 6
# An outlier costs at most this, which only decides the side of a change on which it falls.
OUTLIER_COST = 1e-4
SHOWN_CHANGES = 10
# In usual steps of a time index. Weekends and holidays are shorter.
LONG_GAP = 5


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class ChangePoints:
    """The result of `change_points`, in NumPy arrays.

    Attributes:
        indices: The first index of each new segment, ascending.
        times: The same as labels of z's pandas index. For other input, `indices` again.
        signal: The mean or line of each segment, without shrinkage, in the shape of z.
        outliers: Which readings were left out as gross errors, in the shape of z.
        sigma: The standard deviation of the noise: one number, or one for each channel.
        penalty: The price of a change, in units of sigma².
        trend: Whether the segments are lines.

    Example:
        >>> import jaxshape as js
        >>> js.change_points([0.0] * 20 + [5.0] * 20).indices.tolist()
        [20]
    """

    indices: np.ndarray
    times: Any
    signal: np.ndarray
    outliers: np.ndarray
    sigma: float | np.ndarray
    penalty: float
    trend: bool

    def __repr__(self) -> str:
        count, flagged = len(self.indices), int(np.sum(self.outliers))
        shown = self.times[:SHOWN_CHANGES]
        # As a whole, an index of dates prints without its midnights.
        places = ", ".join(map(str, shown.astype(str) if shown.dtype.kind == "M" else shown))
        places += ", …" if count > SHOWN_CHANGES else ""
        sigma = ", ".join(f"{value:.3g}" for value in np.ravel(self.sigma))
        return (
            f"{count or 'No'} change point{'s' * (count != 1)} in {len(self.signal):,} readings"
            f"{': ' * (count > 0)}{places}\n{'Linear' if self.trend else 'Flat'} segments, "
            f"{flagged:,} outlier{'s' * (flagged != 1)}, sigma {sigma}, penalty {self.penalty:.3g}"
        )


def change_points(
    z: Data,
    *,
    n: int | None = None,
    trend: bool | str = "auto",
    penalty: float | None = None,
    min_size: int = 1,
    sigma: ArrayLike | None = None,
) -> ChangePoints:
    """Find where the level or the slope of a series changes, with nothing to tune.

    It minimises Σ (residual / sigma)² + penalty · changes over the readings that are not outliers.
    Shifting or scaling z changes no index. It runs eagerly, and always in float64.

    Args:
        z: The readings in order, of shape (rows,) or (rows, channels). NaN marks a missing one.
            Channels share their change points, and may be in different units. Rows count as evenly
            spaced. There is a warning if dates are out of order, or if lines break at absent ones.
        n: The number of changes, if it is known.
        trend: True for linear segments, False for flat ones, or "auto" to choose.
        penalty: The price of a change in units of sigma², in place of the chosen one. That is
            about 2·log(rows) for white noise, and more for correlated noise.
        min_size: The fewest rows in a segment.
        sigma: The standard deviation of the noise, for all channels or for each. By default it is
            estimated from differences between neighbours.

    Returns:
        A `ChangePoints`, which `plot.signal(z, found)` draws.

    Raises:
        ValueError: If a reading is infinite, all are missing, or `n` changes do not fit.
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
    checks.require_concrete("change_points", (given, penalty, sigma))
    table = _table(given)
    if not isinstance(trend, bool | np.bool) and not (isinstance(trend, str) and trend == "auto"):
        raise ValueError(f'trend is {trend!r}, but it must be "auto", True or False.')
    if n is not None and penalty is not None:
        raise ValueError("Give n or penalty, not both: each decides the number of changes.")
    n = None if n is None else checks.count("n", n, least=0)
    min_size = min(checks.count("min_size", min_size), len(table))
    if penalty is not None:
        penalty = float(checks.nonnegative("penalty", penalty, dtype=np.float64, infinite=True))
    sigmas = _sigmas(sigma, table.shape[1])

    # float32 could not hold the sums of a long series. The setting is local to this block.
    with eagerly(float64=True):
        channels = [clean(column, s) for column, s in zip(table.T, sigmas, strict=True)]
        series = _series(channels, min_size)
        linear = None if isinstance(trend, str) else bool(trend)
        chosen = selection.select(series, linear, _stacked(channels, "least_variance"))
        changes = _changes(chosen, n, penalty)

    if offers(z, "iloc"):
        _warn_of_times(z.index, changes if chosen.linear else changes[:0])
    fit = fit_segments(series, changes, chosen.linear)
    errors = selection.residuals(series, changes, chosen.linear)
    variances = selection.variances(series, errors, changes.size, chosen.linear)
    spread = np.sqrt(np.maximum(variances, 1))
    # A reading that the robust fit passed by is no outlier if its segment fits it.
    scores = np.abs(series.values - fit) * np.sqrt(_stacked(channels, "weights"))
    outliers = (_stacked(channels, "excess") > 1) & (scores > OUTLIER * spread)
    centres, units, noise = (_stacked(channels, name) for name in ("centre", "unit", "sigma"))
    signal = (centres + units * fit).astype(given.dtype if given.dtype.kind == "f" else float)
    return ChangePoints(
        indices=changes,
        times=z.index[changes] if offers(z, "iloc") else changes,
        signal=signal.reshape(given.shape),
        outliers=outliers.reshape(given.shape),
        sigma=noise if given.ndim == 2 else float(noise[0]),
        penalty=chosen.penalty if penalty is None else penalty,
        trend=chosen.linear,
    )


def _table(z: Numbers) -> np.ndarray:
    if z.ndim not in (1, 2) or z.size == 0:
        raise ValueError(f"z must have shape (rows,) or (rows, channels), but has shape {z.shape}.")
    z = np.asarray(z, np.float64)
    checks.require("z", z, lambda a: ~np.isinf(a), "it must be finite, or NaN if it is missing")
    if np.isnan(z).all():
        raise ValueError("Every reading of z is missing, so there is nothing to segment.")
    if z.ndim == 2 and z.shape[1] > len(z) and len(z) < LEAST_READINGS <= z.shape[1]:
        raise ValueError(f"z has shape {z.shape}, but each row must be one time. Transpose it.")
    return z.reshape(len(z), -1)


def _warn_of_times(index: Any, breaks: np.ndarray) -> None:
    """Absent rows make a steady trend jump. Flat segments do not depend on the spacing."""
    if not offers(index, "asi8") or index.hasnans:  # Dates, durations and periods have it.
        return
    steps = np.abs(np.diff(index.asi8))
    usual = np.median(steps[steps > 0]) if steps.any() else np.inf
    if not (index.is_monotonic_increasing or index.is_monotonic_decreasing):
        cause = (
            "The times of z are out of order, but its rows are read in order. Use z.sort_index()."
        )
    elif (is_gap := steps[breaks - 1] > LONG_GAP * usual).any():
        cause = (
            f"The change at {index[breaks[is_gap][0]]} follows a gap in the times of z, whose rows "
            'count as evenly spaced. Add the absent rows as NaN, as with z.asfreq("D").'
        )
    else:
        return
    warnings.warn(cause, RuntimeWarning, stacklevel=3)


def _sigmas(sigma: ArrayLike | None, channels: int) -> list[float | None]:
    if sigma is None:
        return [None] * channels
    given = checks.nonnegative("sigma", sigma, (), (channels,), dtype=np.float64)
    rule = "it must be positive. Leave it out to estimate it"
    checks.require("sigma", given, lambda a: a > 0, rule)
    return np.broadcast_to(given, channels).tolist()


def _stacked(channels: list[Channel], field: str) -> np.ndarray:
    return np.stack([getattr(channel, field) for channel in channels], axis=-1)


def _series(channels: list[Channel], min_size: int) -> Series:
    values, weights, excess = (_stacked(channels, name) for name in ("values", "weights", "excess"))
    is_seen = weights > 0
    # A change needs a reading at its own row, and one before it.
    may_start = np.count_nonzero(is_seen, axis=1) > 0
    may_start[may_start.argmax()] = False
    weights *= np.where(excess > 1, OUTLIER_COST / (OUTLIER * np.maximum(excess, 1)) ** 2, 1)
    is_inlier, rounding = is_seen & (excess <= 1), _stacked(channels, "rounding")
    return Series(values, weights, is_inlier, rounding, may_start, min_size)


def _changes(chosen: selection.Selection, n: int | None, penalty: float | None) -> np.ndarray:
    series, readings = chosen.series, int(chosen.series.may_start.sum()) + 1
    if penalty is not None:
        return segment(series, penalty, chosen.linear)
    if n is None:
        return chosen.changes if readings >= LEAST_READINGS else chosen.changes[:0]
    fits = n < min(readings, len(series.values) // series.min_size)
    changes = segment_into(series, n, chosen.linear) if fits else None
    if changes is None:
        raise ValueError(
            f"n is {n}, but {readings} readings do not hold that many changes between segments of "
            f"at least {series.min_size}. Ask for fewer."
        )
    return changes
