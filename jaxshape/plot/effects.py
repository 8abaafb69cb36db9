"""The merged levels of a table's columns."""

import math
from typing import Any

import matplotlib.pyplot as plt
import numpy as np
from matplotlib.axes import Axes

from jaxshape.factors.effects import ColumnEffects
from jaxshape.factors.terms import Factor, Slope

PANELS_ACROSS = 3
PANEL_INCHES = (3.6, 2.8)
MOST_TICKS = 16


def effects(model: Any, *, ax: Any = None) -> np.ndarray:
    """A panel for each column, with the effect of each level above bars of their weights.

    A line joins the levels of each merged group. Levels without an order are sorted by effect.

    Args:
        model: A fitted `FactorRegressor` or `FactorClassifier`.
        ax: One Axes for each column. By default, a new figure.

    Returns:
        The Axes, as a flat array.

    Example:
        >>> import jaxshape as js
        >>> rooms, rents = [[1], [1], [2], [2], [3], [3]], [4, 6, 5, 5.5, 9, 11]
        >>> panels = js.plot.effects(js.estimators.FactorRegressor(lam=0.3).fit(rooms, rents))
    """
    fits = getattr(model, "_fits", None)
    if not fits:
        raise ValueError("model must be a fitted FactorRegressor or FactorClassifier.")
    count = len(fits[0].columns)
    panels = _new_panels(count) if ax is None else np.ravel(ax)
    if panels.size < count:
        raise ValueError(f"ax holds {panels.size} Axes, but the model has {count} columns.")
    for place, panel in enumerate(panels[:count]):
        columns = [fit.columns[place] for fit in fits]
        if isinstance(columns[0].term, Slope):
            _draw_slope(panel, columns)
        else:
            _draw_levels(panel, columns)
        panel.axhline(0, color="0.6", linewidth=0.5)
        panel.set(title=str(columns[0].term.name), ylabel="effect")
    if len(fits) > 1:
        lines = [plt.Line2D([], [], color=f"C{index}") for index in range(len(fits))]
        panels[0].legend(lines, map(str, model.classes_), fontsize="small")
    return panels[:count]


def _new_panels(count: int) -> np.ndarray:
    across = min(count, PANELS_ACROSS)
    down = math.ceil(count / across)
    size = across * PANEL_INCHES[0], down * PANEL_INCHES[1]
    panels = np.ravel(plt.subplots(down, across, figsize=size, layout="constrained")[1])
    for spare in panels[count:]:
        spare.remove()
    return panels


def _draw_levels(ax: Axes, columns: list[ColumnEffects]) -> None:
    term = columns[0].term
    order = np.arange(len(term.levels))
    if isinstance(term, Factor) and not term.has_order:
        order = np.lexsort((columns[0].groups, columns[0].effects))
    places = np.arange(order.size)
    heights = term.weights[order] / term.weights.max() / 4
    ax.bar(places, heights, color="0.88", transform=ax.get_xaxis_transform(), zorder=0)
    for index, column in enumerate(columns):
        values = column.effects[order]
        splits = np.flatnonzero(np.diff(column.groups[order])) + 1
        ax.plot(places, values, ".", color=f"C{index}")
        for run in np.split(places, splits):
            ax.plot([run[0] - 0.4, run[-1] + 0.4], values[run[[0, 0]]], color=f"C{index}")
    stride = math.ceil(order.size / MOST_TICKS)
    shown = places[(order.size - 1) % stride :: stride]  # The last may be the missing value.
    labels = [_label(term.levels[at]) for at in order[shown]]
    is_crowded = sum(len(label) + 1 for label in labels) > 36
    ax.set_xticks(shown, labels, rotation=90 * is_crowded, fontsize="small")


def _draw_slope(ax: Axes, columns: list[ColumnEffects]) -> None:
    """Over two deviations on each side of the mean, where the effect is drawn as zero."""
    for index, (term, coefficients, _) in enumerate(columns):
        assert isinstance(term, Slope)
        deviations = np.array([-2, 2])
        ax.plot(term.mean + term.scale * deviations, coefficients[0] * deviations, f"C{index}")
        for effect in coefficients[1:]:
            ax.plot(term.mean, effect, "x", color=f"C{index}")
            ax.annotate(" missing", (term.mean, effect), fontsize="small")


def _label(level: object) -> str:
    if level is None:
        return "missing"
    return f"{level:g}" if isinstance(level, float) else str(level)
