"""Series and their fits."""

import datetime
from typing import Any

import numpy as np
from jax.typing import ArrayLike
from matplotlib.axes import Axes
from matplotlib.collections import PolyCollection
from matplotlib.dates import ConciseDateFormatter, DateLocator

from jaxshape.changes.result import ChangePoints
from jaxshape.denoising.denoise import Denoised
from jaxshape.plot.canvas import as_floats, axes
from jaxshape.support import arrays, checks
from jaxshape.support.arrays import Data

TIME_UNITS = {"days": 86400, "h": 3600, "min": 60, "s": 1}


def signal(
    z: ArrayLike, fit: Denoised | ChangePoints | ArrayLike, *, ax: Axes | None = None
) -> Axes:
    """Draw a series and its fit, with any outliers, change points and their intervals.

    After `change_points` with `loss="variance"`, lines run two deviations above and below the fit.

    Args:
        z: The data. A pandas or xarray object is drawn against its index, if that holds rising or
            falling numbers, dates or durations. Several channels are drawn one above the other,
            each on its own scale.
        fit: The result of `denoise` or `change_points`, or an array like z.
        ax: The Axes to draw on. By default, those of a new figure.

    Returns:
        The Axes.

    Example:
        >>> import jaxshape as js
        >>> z = [4, 0, 3, 1]
        >>> ax = js.plot.signal(z, js.denoise(js.chain(4), z, 0.75))
    """
    if isinstance(z, Denoised | ChangePoints):
        raise TypeError("The data come first: call signal(z, fit).")
    found = fit if isinstance(fit, Denoised | ChangePoints) else None
    index = _index_of(z)
    fit_index = _index_of(fit)
    # A fit with labels of its own is drawn by position, but z's in another order are a slip.
    if index is not None and fit_index is not None and set(index) == set(fit_index):
        checks.require_same_rows(z=z, fit=fit)
    readings = _channels("z", z)
    fitted = _channels("fit", fit if found is None else found.signal)
    checks.require_shape("fit", fitted, readings.shape)
    flags = (
        np.zeros(readings.shape, bool)
        if found is None
        else np.reshape(found.outliers, readings.shape)
    )
    places, place_name = _places(index, len(readings))
    ax = axes(ax)
    name = getattr(z, "name", None) if arrays.offers(z, "name") else None
    ax.set(xlabel=place_name, ylabel=name if isinstance(name, str) else "value")
    count = readings.shape[1]
    curves = [fitted]
    if isinstance(found, ChangePoints) and found.spread is not None:
        reach = 2 * found.spread.reshape(readings.shape)
        curves += [fitted - reach, fitted + reach]
    if count > 1:
        readings, *curves = _stacked(readings, curves)
        ax.set_yticks(-np.arange(count), list(map(str, arrays.column_names(z) or range(count))))
        ax.set_ylabel("channel")
    is_sloped = isinstance(found, ChangePoints) and (found.trend or found.season is not None)
    style = "default" if is_sloped else "steps-mid"
    width = 0.7 if getattr(found, "season", None) is not None else 1.8  # or it would hide the data
    size = 6 if len(readings) <= 200 else 2.5
    ax.plot(places, readings, ".", color="0.65", markersize=size)[0].set_label("data")
    ax.plot(places, curves[0], drawstyle=style, color="C0", linewidth=width)[0].set_label("fit")
    if len(curves) > 1:
        edges = ax.plot(places, np.hstack(curves[1:]), drawstyle=style, color="C0", linewidth=0.7)
        edges[0].set_label("± 2 deviations")
    if flags.any():
        ax.plot(
            places[np.nonzero(flags)[0]],
            readings[flags],
            "x",
            color="C3",
            markersize=6,
            label="outliers",
        )
    if isinstance(found, ChangePoints) and found.indices.size:
        ax.vlines(
            places[found.indices],
            0,
            1,
            transform=ax.get_xaxis_transform(),
            colors="C1",
            linestyles="--",
            linewidths=1,
            label="change points",
        )
        _shade(ax, places, found.intervals)
    locator = ax.xaxis.get_major_locator()
    if isinstance(locator, DateLocator):
        ax.xaxis.set_major_formatter(ConciseDateFormatter(locator))  # Full dates would overlap.
    ax.legend(fontsize="small")
    return ax


def _shade(ax: Axes, places: np.ndarray, intervals: np.ndarray | None) -> None:
    """A change at some index happened after the reading before it, so its band starts there."""
    if intervals is None:
        return
    lefts = ax.convert_xunits(places[intervals[:, 0] - 1])
    rights = ax.convert_xunits(places[intervals[:, 1]])
    bands = [[(a, 0), (a, 1), (b, 1), (b, 0)] for a, b in zip(lefts, rights, strict=True)]
    shading = PolyCollection(bands, facecolors="C1", alpha=0.2, zorder=0, label="95% intervals")
    shading.set_transform(ax.get_xaxis_transform())
    ax.add_collection(shading, autolim=False)


def _index_of(series: Data) -> Any:
    return next((axis.labels for axis in arrays.labelled_axes(series)), None)


def _channels(name: str, series: Data) -> np.ndarray:
    array = checks.real(name, series)
    return as_floats(name, array[:, None] if array.ndim == 1 else array, 2)


def _stacked(readings: np.ndarray, curves: list[np.ndarray]) -> list[np.ndarray]:
    """The readings and the curves, with channel k scaled to a band around −k."""
    low = np.fmin.reduce(readings)
    high = np.fmax.reduce(readings)
    factor = 0.9 / np.where(high > low, high - low, 1)
    shift = np.arange(low.size) + factor * (low + high) / 2
    return [factor[None] * table - shift[None] for table in (readings, *curves)]


def _places(index: Any, size: int) -> tuple[np.ndarray, str]:
    """Where the readings stand along the axis, and its name. Only an ordered index is followed."""
    if index is None:
        return np.arange(size), "index"
    if not (index.is_monotonic_increasing or index.is_monotonic_decreasing) or index.nlevels > 1:
        return np.arange(size), "position"
    name = str(index.name or ("time" if index.dtype.kind == "M" else "index"))
    index = getattr(index, "mid", index)  # of intervals
    places = np.asarray(index.to_timestamp() if hasattr(index, "to_timestamp") else index)
    if places.dtype == object and isinstance(places[0], datetime.time):
        day = datetime.datetime.min
        places = np.array([day.combine(day, t.replace(tzinfo=None)) - day for t in places])
    if places.dtype.kind == "m" or isinstance(places[0], datetime.timedelta):
        durations = places.astype("m8[us]") if places.dtype == object else places
        seconds = durations / np.timedelta64(1, "s")
        unit = next((u for u, length in TIME_UNITS.items() if np.ptp(seconds) >= 2 * length), "s")
        return seconds / TIME_UNITS[unit], f"{name} ({unit})"
    if places.dtype.kind == "M" or isinstance(places[0], datetime.date):
        return places, name
    places = np.asarray(arrays.plain(places))
    if places.dtype.kind in "iuf":
        return places, name
    return np.arange(size), "position"
