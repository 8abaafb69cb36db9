"""The result of `change_points`, with its table and its printed form."""

import dataclasses
from typing import Any

import numpy as np

from jaxshape.changes.constants import SHOWN_CHANGES


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class ChangePoints:
    """The result of `change_points`, in NumPy arrays.

    Attributes:
        indices: The first index of each new segment, ascending.
        times: The same as labels of z's pandas index. For other input, `indices` again.
        signal: The mean or least-squares line of each segment's readings, less the outliers, plus
            any season. It has the shape of z. With an exposure, it is `rate` times that.
        outliers: Which readings were left out as gross errors, in the shape of z.
        sigma: The standard deviation of the noise: one number, or one for each channel.
        penalty: The price of a change, in units of sigma², or of a named loss.
        trend: Whether the segments are lines.
        model: What the level does between changes: it is "flat", "linear", "wandering" as a random
            walk does, or "drifting", which is wandering with a slope.
        intervals: For each change, the first and the last index of a 95% range, of shape
            (changes, 2). A result stored by a release without intervals has None.
        season: The part of `signal` that repeats, if `period` was given, or else None.
        rate: With `loss="poisson"`, each segment's count for a unit of exposure, in the shape of z.
        spread: With `loss="variance"`, each segment's standard deviation, in the shape of z.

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
    # Older pickles lack these fields, and so read the defaults from the class.
    model: str = ""
    intervals: np.ndarray | None = None
    season: np.ndarray | None = None
    _index: Any = None
    _columns: tuple | None = None
    rate: np.ndarray | None = None
    spread: np.ndarray | None = None

    def __post_init__(self) -> None:
        object.__setattr__(self, "model", self.model or ("linear" if self.trend else "flat"))

    def __setstate__(self, state: dict[str, object]) -> None:
        vars(self).update(state)
        self.__post_init__()

    def table(self) -> Any:
        """A pandas data frame with a row for each segment.

        Returns:
            The columns `start` and `stop`, so that a segment is `z[start:stop]`, and its `size`.
            `start_low` and `start_high` are the interval of its start. If z had a pandas index,
            `first` and `last` are the labels of its ends, and `first_low` and `first_high` those of
            that interval. `mean` is the mean of its signal without the season, `slope` the rise for
            each row if segments are lines, and `outliers` a count. A named loss adds `rate` or
            `spread`. With several channels, these come for each, as in `mean_0` or `mean_flow`.

        Raises:
            ImportError: If pandas is not installed.

        Example:
            >>> import jaxshape as js
            >>> js.change_points([0.0] * 20 + [5.0] * 30).table()[["start", "stop", "mean"]]
               start  stop  mean
            0      0    20   0.0
            1     20    50   5.0
        """
        try:
            import pandas as pd
        except ImportError as error:
            raise ImportError("table() returns a data frame: pip install pandas") from error

        rows = len(self.signal)
        starts = np.append(0, self.indices)
        stops = np.append(self.indices, rows)
        sizes = stops - starts
        columns = {"start": starts, "stop": stops, "size": sizes}
        if self.intervals is not None:
            columns["start_low"], columns["start_high"] = np.vstack([[0, 0], self.intervals]).T
        if self._index is not None:
            columns["first"] = self._index[starts]
            columns["last"] = self._index[stops - 1]
            if self.intervals is not None:
                columns["first_low"] = self._index[columns["start_low"]]
                columns["first_high"] = self._index[columns["start_high"]]
        level = self.signal.astype(float) - (0 if self.season is None else self.season)
        level = level.reshape(rows, -1)
        flags = self.outliers.reshape(rows, -1)
        statistics = {"mean": (level[starts] + level[stops - 1]) / 2}
        if self.rate is not None:  # The signal follows the exposure, which may be missing.
            known = np.add.reduceat(~np.isnan(level), starts, dtype=int)
            totals = np.add.reduceat(np.nan_to_num(level), starts)
            statistics["mean"] = totals / np.where(known > 0, known, np.nan)
            statistics["rate"] = self.rate.reshape(rows, -1)[starts]
        if self.spread is not None:
            statistics["spread"] = self.spread.reshape(rows, -1)[starts]
        if self.trend:
            rises = level[stops - 1] - level[starts]
            statistics["slope"] = rises / np.maximum(sizes - 1, 1)[:, None]
        statistics["outliers"] = np.add.reduceat(flags.astype(int), starts)
        names = self._columns or ()
        labels = names if len(set(map(str, names))) == level.shape[1] else range(level.shape[1])
        for name, values in statistics.items():
            for label, column in zip(labels, values.T, strict=True):
                columns[name if level.shape[1] == 1 else f"{name}_{label}"] = column
        return pd.DataFrame(columns)

    def __repr__(self) -> str:
        count = len(self.indices)
        flagged = int(np.sum(self.outliers))
        more = ", …" if count > SHOWN_CHANGES else ""
        places = ", ".join(_as_text(self.times[:SHOWN_CHANGES])) + more
        sigma = ", ".join(f"{value:.3g}" for value in np.ravel(self.sigma))
        changes = f"{count or 'No'} change point{'' if count == 1 else 's'}"
        first_line = f"{changes} in {len(self.signal):,} readings"
        if count > 0:
            first_line += f": {places}"
        outliers = f"{flagged:,} outlier{'' if flagged == 1 else 's'}"
        model = f"{self.model.capitalize()} segments"
        if self.rate is not None:
            model = "Segments of constant rate"
        if self.spread is not None:
            model = "Segments of constant spread"
        lines = [first_line, f"{model}, {outliers}, sigma {sigma}, penalty {self.penalty:.3g}"]
        if count > 0 and self.intervals is not None:
            rows = self.intervals[:SHOWN_CHANGES].ravel()
            ends = _as_text(rows if self._index is None else self._index[rows])
            ranges = (f"{low} to {high}" for low, high in zip(ends[::2], ends[1::2], strict=True))
            lines.append(f"95% intervals: {', '.join(ranges)}{more}")
        if count == 0 and self.model in ("wandering", "drifting"):
            lines.append(
                "The level moves like a random walk, and no move stands out from it. "
                "To fit lines instead, pass trend=True."
            )
        return "\n".join(lines)


def _as_text(labels: Any) -> list[str]:
    # As a whole, an index of dates prints without its midnights.
    return list(map(str, labels.astype(str) if labels.dtype.kind == "M" else labels))
