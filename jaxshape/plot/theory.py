"""Paths, unit balls, lattices and recovery."""

from collections.abc import Sequence
from typing import Any

import jax
import numpy as np
from jax.typing import ArrayLike
from matplotlib.axes import Axes

from jaxshape import checks
from jaxshape.learning.models.model import Regression
from jaxshape.learning.models.path import RegressionPath
from jaxshape.plot.canvas import as_floats, axes
from jaxshape.plot.regression import coefficient_path
from jaxshape.proximal.path import Path
from jaxshape.set_functions.base import SetFunction
from jaxshape.theory.lattice import Lattice
from jaxshape.theory.simulation import RecoveryProbability
from jaxshape.theory.unit_ball import extreme_points

MAX_PATH_POINTS = 200
MAX_HASSE_BLOCKS = 200


def path(path: Path | RegressionPath | Regression, *, ax: Axes | None = None) -> Axes:
    """Draw each entry of an estimate against lam.

    Args:
        path: The result of `prox_path`, which is drawn through at most 200 of its knots, or of
            `regress_path`, or of `regress` with cross-validation. The last is drawn with its chosen
            lam, and with the names of up to ten columns.
        ax: The Axes to draw on. By default, those of a new figure.

    Returns:
        The Axes.

    Example:
        >>> import jaxshape as js
        >>> ax = js.plot.path(js.prox_path(js.chain(4), [4, 0, 3, 1]))
    """
    if isinstance(path, RegressionPath | Regression):
        return coefficient_path(path, ax)
    if not isinstance(path, Path):
        raise TypeError(
            "path must be the whole result of prox_path, regress_path or regress, not "
            f"{type(path).__name__}."
        )
    knots = np.asarray(path.knots)
    shown = knots[
        np.unique(np.linspace(0, knots.size - 1, min(knots.size, MAX_PATH_POINTS), dtype=int))
    ]
    lams = np.concatenate([[0], shown, [1.1 * knots[-1] if knots.size else 1]])
    ax = axes(ax)
    ax.plot(lams, np.stack([np.ravel(path.at(lam)) for lam in lams]), linewidth=1)
    ax.set(xlabel="lam", ylabel="w", xlim=(0, lams[-1]))
    ax.locator_params(axis="x", nbins=4)
    return ax


def unit_ball(F: SetFunction, *, ax: Axes | None = None) -> Axes:
    """Draw the polygon {f ≤ 1} in the plane where w sums to zero.

    Args:
        F: A set function of three elements.
        ax: The Axes to draw on. By default, those of a new figure.

    Returns:
        The Axes.

    Example:
        >>> import jaxshape as js
        >>> ax = js.plot.unit_ball(js.chain(3))
    """
    if F.size != 3:
        raise ValueError(f"The unit ball is a polygon only for p = 3, but p is {F.size}.")
    plane = np.array([[1, 0, -1], [-1, 2, -1]]) / np.sqrt([[2], [6]])
    points = np.asarray(extreme_points(F))
    points = points[np.argsort(np.arctan2(*(plane @ points.T)))]
    corners = points @ plane.T
    reach = 1.35 * np.linalg.norm(corners, axis=1).max()
    ax = axes(ax)
    for x, y in plane.T * reach * 2:  # Two entries of w are equal along each of these lines.
        ax.plot([-x, x], [-y, y], color="0.8", linewidth=0.8, zorder=0)
    ax.fill(*corners.T, facecolor=("C0", 0.25), edgecolor="C0", linewidth=1.5)
    ax.plot(*corners.T, "o", color="C0")
    for point, corner in zip(points, corners, strict=True):
        x, y = corner * (1 + 0.2 * reach / np.linalg.norm(corner))
        ax.text(x, y, _set_name(point > 0), ha="center", va="center")
    ax.set(aspect="equal", xlim=(-reach, reach), ylim=(-reach, reach))
    ax.set_axis_off()
    return ax


def hasse(lattice: Lattice, *, ax: Axes | None = None, names: list[str] | None = None) -> Axes:
    """Draw the blocks of a lattice, each pointing to those just below it.

    Args:
        lattice: The result of `lattice`.
        ax: The Axes to draw on. By default, those of a new figure.
        names: A label for each block. By default, its elements.

    Returns:
        The Axes.

    Example:
        >>> import jaxshape as js
        >>> ax = js.plot.hasse(js.lattice(js.chain(3), [1, 0, 1]))
    """
    labels, edges = np.ravel(lattice.labels), np.asarray(lattice.edges).reshape(-1, 2)
    count = int(labels.max()) + 1
    checks.require_size("The number of blocks", count, MAX_HASSE_BLOCKS, "Draw a smaller lattice.")
    depth, across = np.zeros(count, int), np.zeros(count)
    for above, below in sorted(edges.tolist()):
        depth[below] = max(depth[below], depth[above] + 1)
    for block in set(edges[:, 0]) - set(
        edges[:, 1]
    ):  # A top block sinks to just above its children.
        depth[block] = depth[edges[edges[:, 0] == block, 1]].min() - 1
    for layer in range(depth.max() + 1):
        # Each block sits near its parents, which keeps arcs from crossing.
        blocks = np.flatnonzero(depth == layer)
        targets = [across[edges[edges[:, 1] == b, 0]] for b in blocks]
        targets = [parents.mean() if parents.size else np.inf for parents in targets]
        across[blocks[np.argsort(targets, kind="stable")]] = (
            np.arange(blocks.size) - (blocks.size - 1) / 2
        )
    ax = axes(ax)
    box = {"boxstyle": "round", "facecolor": "white", "edgecolor": "C0"}
    names = names or [_set_name(labels == block) for block in range(count)]
    texts = [
        ax.text(x, -y, name, ha="center", va="center", bbox=box)
        for x, y, name in zip(across, depth, names, strict=True)
    ]
    for above, below in edges:
        # An arc that skips a layer bends, so as to pass the blocks in it.
        bend = f"arc3,rad={0.3 * (depth[below] - depth[above] > 1)}"
        ends = {"patchA": texts[above].get_bbox_patch(), "patchB": texts[below].get_bbox_patch()}
        arrow = {"arrowstyle": "->", "connectionstyle": bend, **ends}
        ax.annotate("", texts[below].get_position(), texts[above].get_position(), arrowprops=arrow)
    ax.set(xlim=(across.min() - 0.6, across.max() + 0.6), ylim=(-depth.max() - 0.4, 0.4))
    ax.set_axis_off()
    return ax


def recovery(
    sigmas: ArrayLike,
    simulated: RecoveryProbability | Sequence[RecoveryProbability],
    bound: ArrayLike | None = None,
    sharp_bound: ArrayLike | None = None,
    *,
    ax: Axes | None = None,
) -> Axes:
    """Draw the simulated probability of recovery against the noise, with its interval and bounds.

    Args:
        sigmas: The standard deviations of the noise.
        simulated: The result of `recovery_probability`, vmapped over them, or a list of results.
        bound: The value of `recovery_bound` at each.
        sharp_bound: The same with `sharp=True`.
        ax: The Axes to draw on. By default, those of a new figure.

    Returns:
        The Axes.

    Example:
        >>> import jax, numpy as np, jaxshape as js
        >>> key, sigmas, w = jax.random.key(0), np.array([0.05, 0.2]), [0, 0, 1, 1, 0, 0]
        >>> simulate = lambda sigma: js.recovery_probability(key, js.chain(6), w, 0.25, sigma, 1000)
        >>> ax = js.plot.recovery(sigmas, jax.vmap(simulate)(sigmas))
    """
    sigmas = as_floats("sigmas", sigmas, 1)
    if isinstance(simulated, list | tuple) and set(map(type, simulated)) == {RecoveryProbability}:
        simulated = jax.tree.map(lambda *values: np.stack(values), *simulated)
    if not isinstance(simulated, RecoveryProbability):
        raise TypeError(
            "simulated must be the whole result of recovery_probability, not "
            f"{type(simulated).__name__}."
        )
    curve: Any = simulated
    ax = axes(ax)
    ax.fill_between(sigmas, curve.low, curve.high, color="C0", alpha=0.25, linewidth=0)
    ax.plot(sigmas, curve.estimate, ".-", color="C0", label="simulated")
    for values, style, label in (sharp_bound, "C1--", "sharper bound"), (bound, "C2:", "Theorem 1"):
        if values is not None:
            ax.plot(sigmas, as_floats(label, values, 1), style, label=label)
    ax.set(xscale="log", xlabel="sigma", ylabel="probability of recovery", ylim=(-0.03, 1.03))
    ax.legend(fontsize="small")
    return ax


def _set_name(mask: np.ndarray) -> str:
    members = np.flatnonzero(mask)
    if members.size > 6:
        return f"{{{members[0]}, …, {members[-1]}}} ({members.size})"
    return "{" + ", ".join(map(str, members)) + "}"
