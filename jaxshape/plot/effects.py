"""The merged levels of a table's columns."""

import math
from typing import Any

import matplotlib.pyplot as plt
import numpy as np
from matplotlib import ticker
from matplotlib.axes import Axes
from matplotlib.colors import LogNorm, Normalize

from jaxshape.factors.tariff.estimates import LevelEstimates, fitted_estimates, read_intervals
from jaxshape.factors.terms import Factor, Interaction, Slope, label_of
from jaxshape.support.arrays import Data

PANELS_ACROSS = 3
PANEL_INCHES = (3.6, 2.8)
LINE_INCHES = 0.22
MOST_TICKS = 16
# Half the width of a level's mark, where levels are 1 apart.
HALF_WIDTH = 0.4


def effects(model: Any, *, ax: Any = None, intervals: Data = None) -> np.ndarray:
    """A panel for each column, with the effect of each level above bars of their weights.

    A line joins the levels of each merged group. Levels without an order are sorted by effect.
    Under a log or logit link, the panels show the relativities of `table()`. An interaction is a
    heat map. A column that merged into one group gets a line of text in place of a panel.

    Args:
        model: A fitted `FactorRegressor` or `FactorClassifier`.
        ax: One Axes for each column, and then for each interaction. By default, a new figure.
        intervals: The frame from `model.infer`, whose effects are then drawn, with their intervals.
            In a heat map, a dot marks each cell whose interval excludes the base.

    Returns:
        The Axes of each column and interaction, as a flat array.

    Example:
        >>> import jaxshape as js
        >>> rooms, rents = [[1], [1], [2], [2], [3], [3]], [4, 6, 5, 5.5, 9, 11]
        >>> panels = js.plot.effects(js.estimators.FactorRegressor(lam=0.3).fit(rooms, rents))
    """
    fits = getattr(model, "_fits", None)
    if not fits:
        raise ValueError("model must be a fitted FactorRegressor or FactorClassifier.")
    is_relative = model._fitted_loss().link != "identity"
    classes = [str(label) for label in model.classes_] if len(fits) > 1 else []
    if intervals is None:
        by_class = [fitted_estimates(fit, from_base=is_relative) for fit in fits]
    else:
        by_class = read_intervals(intervals, fits, classes)
    by_term = list(zip(*by_class, strict=True))
    is_merged = np.array([*map(_is_one_group, by_term)])
    panels = _new_panels(is_merged) if ax is None else np.ravel(ax)
    if panels.size < len(by_term):
        raise ValueError(f"ax holds {panels.size} Axes, but the model has {len(by_term)} columns.")
    drawn = [own[0].column.term for own in by_term if not _is_one_group(own)]
    pairs = [term.name for term in drawn if isinstance(term, Interaction)]
    needs_legend = bool(classes)
    for panel, estimates in zip(panels, by_term, strict=False):
        term = estimates[0].column.term
        panel.set_title(str(label_of(term)))
        if _is_one_group(estimates):
            _write_line(panel, any(term.name in pair for pair in pairs))
        elif isinstance(term, Interaction):
            _draw_cells(panel, term, estimates, classes, is_relative)
        else:
            if isinstance(term, Slope):
                _draw_slope(panel, term, estimates, is_relative)
            else:
                _draw_levels(panel, term, estimates, is_relative)
            _label_effects(panel, is_relative)
            if needs_legend:
                lines = [plt.Line2D([], [], color=f"C{index}") for index in range(len(classes))]
                panel.legend(lines, classes, fontsize="small")
                needs_legend = False
    return panels[: len(by_term)]


def _is_one_group(estimates: tuple[LevelEstimates, ...]) -> bool:
    is_slope = isinstance(estimates[0].column.term, Slope)
    return not is_slope and all(np.ptp(own.column.groups) == 0 for own in estimates)


def _new_panels(is_merged: np.ndarray) -> np.ndarray:
    """Rows of panels, and below them a thin Axes for each line of text."""
    drawn = np.flatnonzero(~is_merged)
    written = np.flatnonzero(is_merged)
    across = min(max(drawn.size, 1), PANELS_ACROSS)
    down = math.ceil(drawn.size / across)
    lines = math.ceil(written.size / across)
    panel_inches = down * PANEL_INCHES[1]
    height = panel_inches + lines * LINE_INCHES
    figure = plt.figure(figsize=(across * PANEL_INCHES[0], height))
    panels = np.empty(is_merged.size, object)
    for cell, place in enumerate(drawn):
        panels[place] = figure.add_subplot(down, across, cell + 1)
    line = LINE_INCHES / height
    for cell, place in enumerate(written):
        row, column = divmod(cell, across)
        left = (column + 0.05) / across
        panels[place] = figure.add_axes((left, (lines - 1 - row) * line, 0.9 / across, line))
    if drawn.size:
        figure.set_layout_engine("constrained", rect=(0, lines * line, 1, panel_inches / height))
    return panels


def _write_line(ax: Axes, interacts: bool) -> None:
    ax.set_axis_off()
    ax.title.set_visible(False)
    outcome = "only in an interaction" if interacts else "all levels merged"
    line = f"{ax.get_title()}: {outcome}"
    ax.text(0, 0.5, line, va="center", transform=ax.transAxes, in_layout=False)


def _draw_levels(
    ax: Axes, term: Factor, estimates: tuple[LevelEstimates, ...], is_relative: bool
) -> None:
    order = np.arange(len(term.levels))
    if not term.has_order and term.spans is None:
        order = np.lexsort((estimates[0].column.groups, estimates[0].effects))
    places = np.arange(order.size)
    heights = term.weights[order] / term.weights.max() / 4
    ax.bar(places, heights, color="0.88", transform=ax.get_xaxis_transform(), zorder=0)
    for index, own in enumerate(estimates):
        color = f"C{index}"
        values = _shown(own.effects[order], is_relative)
        lower = _shown(own.lower[order], is_relative)
        upper = _shown(own.upper[order], is_relative)
        ax.plot(places, values, ".", color=color)
        splits = np.flatnonzero(np.diff(own.column.groups[order])) + 1
        for run in np.split(places, splits):
            first = run[0]
            ends = [first - HALF_WIDTH, run[-1] + HALF_WIDTH]
            ax.plot(ends, [values[first]] * 2, color=color)
            if lower[first] < upper[first]:
                ax.fill_between(ends, lower[first], upper[first], color=color, alpha=0.25, lw=0)
    _label_levels(ax, [_label(term.levels[at]) for at in order])


def _draw_slope(
    ax: Axes, term: Slope, estimates: tuple[LevelEstimates, ...], is_relative: bool
) -> None:
    """Over two deviations on each side of the mean, from which the effect is measured."""
    distances = term.scale * np.array([-2, 0, 2])
    numbers = term.mean + distances
    for index, own in enumerate(estimates):
        color = f"C{index}"
        slope = own.effects[0]
        ax.plot(numbers, _shown(slope * distances, is_relative), color=color)
        if own.lower[0] < own.upper[0]:
            lower = _shown(own.lower[0] * distances, is_relative)
            upper = _shown(own.upper[0] * distances, is_relative)
            ax.fill_between(numbers, lower, upper, color=color, alpha=0.25, lw=0)
        codes = _shown(own.effects[1:] - slope * term.mean, is_relative)
        for level, value in zip(term.levels[1:], codes, strict=True):
            ax.plot(term.mean, value, "x", color=color)
            ax.annotate(f" {_label(level)}", (term.mean, value), fontsize="small")


def _draw_cells(
    ax: Axes,
    term: Interaction,
    estimates: tuple[LevelEstimates, ...],
    classes: list[str],
    is_relative: bool,
) -> None:
    """The first column runs across. The maps of several classes lie above each other."""

    def as_map(by_class: list[np.ndarray]) -> np.ndarray:
        return np.concatenate([cells.reshape(term.shape).T for cells in by_class])

    cells = as_map([own.effects for own in estimates])
    reach = np.abs(cells[np.isfinite(cells)]).max(initial=0) or 1.0
    scale = LogNorm(*np.exp([-reach, reach])) if is_relative else Normalize(-reach, reach)
    colors = plt.get_cmap("RdBu_r").with_extremes(bad="0.7")
    image = ax.imshow(_shown(cells, is_relative), colors, scale, aspect="auto", origin="lower")
    bar = ax.figure.colorbar(image, cax=ax.inset_axes((1.03, 0, 0.05, 1)))
    _label_effects(bar.ax, is_relative)
    rows, columns = np.nonzero(as_map([(own.lower > 0) | (own.upper < 0) for own in estimates]))
    ax.scatter(columns, rows, s=12, color="black", edgecolors="white", linewidths=0.5)
    _label_levels(ax, [*map(_label, term.first.levels)])
    labels = [*map(_label, term.second.levels)]
    for index in range(1, len(classes)):
        ax.axhline(index * len(labels) - 0.5, color="black", linewidth=1)
    labels = [f"{name}: {label}" for name in classes for label in labels] or labels
    shown = _ticks(len(labels))
    ax.set_yticks(shown, [labels[at] for at in shown], fontsize="small")


def _shown(effects: np.ndarray, is_relative: bool) -> np.ndarray:
    with np.errstate(over="ignore"):
        return np.exp(effects) if is_relative else effects


def _label_effects(ax: Axes, is_relative: bool) -> None:
    ax.axhline(1 if is_relative else 0, color="0.6", linewidth=0.5)
    ax.set_ylabel("relativity" if is_relative else "effect")
    if not is_relative:
        return
    ax.set_yscale("log")
    low, high = ax.get_ylim()
    if high < 5 * low:
        ax.yaxis.set_major_locator(ticker.MaxNLocator(6, steps=[1, 2, 5, 10]))
    elif high < 1000 * low:
        ax.yaxis.set_major_locator(ticker.LogLocator(subs=(1, 2, 5)))
    ax.yaxis.set_major_formatter("{x:g}")
    ax.yaxis.set_minor_locator(ticker.NullLocator())


def _label_levels(ax: Axes, labels: list[str]) -> None:
    shown = _ticks(len(labels))
    labels = [labels[at] for at in shown]
    is_crowded = sum(len(label) + 1 for label in labels) > 36
    ax.set_xticks(shown, labels, rotation=90 * is_crowded, fontsize="small")


def _ticks(count: int) -> range:
    """They include the last level, which may be the missing value."""
    stride = math.ceil(count / MOST_TICKS)
    return range((count - 1) % stride, count, stride)


def _label(level: object) -> str:
    if level is None:
        return "missing"
    return f"{level:g}" if isinstance(level, float) else str(level)
