"""The chain and the hidden chain, with a set A and the hidden set B that fits it best."""

import dataclasses
import itertools

import numpy as np
from matplotlib.axes import Axes

import jaxshape as js
from experiments.report import Report, panels

# A stretch with one gap, and one stray element.
A = np.array([0, 1, 1, 1, 0, 1, 1, 1, 0, 0, 1, 0], bool)


@dataclasses.dataclass(frozen=True)
class Settings:
    mismatch: float = 1.0  # the weight of each edge between V and W


def run(settings: Settings) -> Report:
    chain = js.chain(A.size)
    plain = float(chain(A))
    robust = float(js.noisy_cut(chain, settings.mismatch)(A))
    sets = np.array(list(itertools.product([False, True], repeat=A.size)))
    costs = np.diff(sets).sum(axis=1) + settings.mismatch * (sets != A).sum(axis=1)
    B = sets[costs.argmin()]

    figure, (top, bottom) = panels(1, 2, width=8, height=1.9)
    _draw_nodes(top, A, 0.5, "V", "A", "lightcoral")
    _draw_chain(top, A, 0.5)
    _draw_nodes(bottom, A, 0, "V", "A", "lightcoral")
    _draw_nodes(bottom, B, 1, "W", "B", "royalblue")
    _draw_chain(bottom, B, 1)
    for i in range(A.size):
        _draw_edge(bottom, [i, i], [0, 1], A[i] != B[i])
    terms = f"{np.diff(B).sum()} + {settings.mismatch:g} · {np.sum(A != B)}"
    summary = [f"Chain: F(A) = {plain:g}", f"Hidden chain: F(A) = {terms} = {robust:g}"]
    for ax, title in zip((top, bottom), summary, strict=True):
        ax.set(title=title, xlim=(-1.2, A.size + 0.8), ylim=(-0.4, 1.4))
        ax.legend(loc="center right", frameon=False, labelspacing=1.2)
        ax.set_axis_off()
    numbers = {"A": np.flatnonzero(A), "B": np.flatnonzero(B), "cost_of_B": costs.min()}
    return Report(figure, summary, numbers | {"chain": plain, "hidden_chain": robust})


def _draw_nodes(ax: Axes, mask: np.ndarray, y: float, ground: str, name: str, colour: str) -> None:
    for chosen, fill, label in (mask, colour, name), (~mask, "white", None):
        x = np.flatnonzero(chosen)
        ax.scatter(x, np.full(x.size, y), 260, fill, edgecolors="black", zorder=3, label=label)
    ax.text(-0.9, y, ground, ha="center", va="center", size=14)


def _draw_chain(ax: Axes, mask: np.ndarray, y: float) -> None:
    for i, is_cut in enumerate(np.diff(mask)):
        _draw_edge(ax, [i, i + 1], [y, y], is_cut)


def _draw_edge(ax: Axes, x: list[float], y: list[float], is_cut: bool) -> None:
    ax.plot(x, y, color="black" if is_cut else "0.7", linewidth=3.5 if is_cut else 1)
