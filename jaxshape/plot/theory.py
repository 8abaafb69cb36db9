"""Paths, unit balls, lattices and recovery."""

from collections.abc import Sequence
from typing import Any

import jax
import numpy as np
from jax.typing import ArrayLike
from matplotlib.axes import Axes

from jaxshape.plot.canvas import as_floats, axes
from jaxshape.plot.regression import coefficient_path
from jaxshape.proximal.path import Path
from jaxshape.regression.model import Regression
from jaxshape.regression.path import RegressionPath
from jaxshape.set_functions.base import SetFunction
from jaxshape.support import checks
from jaxshape.theory.lattice import Lattice
from jaxshape.theory.simulation import RecoveryProbability
from jaxshape.theory.unit_ball import extreme_points

MAX_PATH_POINTS = 200
MAX_HASSE_BLOCKS = 200
BOUND_LEVELS = (0.1, 0.9)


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
    count = min(knots.size, MAX_PATH_POINTS)
    places = np.linspace(0, knots.size - 1, count, dtype=int)
    shown = knots[np.unique(places)]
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
    radius = 1.35 * np.linalg.norm(corners, axis=1).max()
    ax = axes(ax)
    for x, y in plane.T * radius * 2:  # Two entries of w are equal along each of these lines.
        ax.plot([-x, x], [-y, y], color="0.8", linewidth=0.8, zorder=0)
    ax.fill(*corners.T, facecolor=("C0", 0.25), edgecolor="C0", linewidth=1.5)
    ax.plot(*corners.T, "o", color="C0")
    for point, corner in zip(points, corners, strict=True):
        x, y = corner * (1 + 0.2 * radius / np.linalg.norm(corner))
        ax.text(x, y, _set_name(point > 0), ha="center", va="center")
    ax.set(aspect="equal", xlim=(-radius, radius), ylim=(-radius, radius))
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
    labels = np.ravel(lattice.labels)
    edges = np.asarray(lattice.edges).reshape(-1, 2)
    count = int(labels.max()) + 1
    checks.require_size("The number of blocks", count, MAX_HASSE_BLOCKS, "Draw a smaller lattice.")
    depth = np.zeros(count, int)
    across = np.zeros(count)
    for above, below in sorted(edges.tolist()):
        depth[below] = max(depth[below], depth[above] + 1)
    top_blocks = set(edges[:, 0]) - set(edges[:, 1])
    for block in top_blocks:
        # It is drawn just above its children.
        depth[block] = depth[edges[edges[:, 0] == block, 1]].min() - 1
    for layer in range(depth.max() + 1):
        # Each block sits near its parents, which keeps arcs from crossing.
        blocks = np.flatnonzero(depth == layer)
        targets = [across[edges[edges[:, 1] == b, 0]] for b in blocks]
        targets = [parents.mean() if parents.size else np.inf for parents in targets]
        left_to_right = blocks[np.argsort(targets, kind="stable")]
        across[left_to_right] = np.arange(blocks.size) - (blocks.size - 1) / 2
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


def recovery_map(
    lams: ArrayLike,
    sigmas: ArrayLike,
    result: RecoveryProbability | ArrayLike,
    bound: ArrayLike | None = None,
    *,
    ax: Axes | None = None,
) -> Axes:
    """Draw the probability of recovery in colour, with lam across and sigma upward.

    An axis is logarithmic if its values are positive, and nearer to even ratios than to even steps.

    Args:
        lams: The strengths of the penalty, in any order.
        sigmas: The standard deviations of the noise, in any order.
        result: The result of `recovery_probability` under nested `vmap`s, with `lams` outermost,
            or probabilities of that shape, `(len(lams), len(sigmas))`. A NaN is left blank.
        bound: The value of `recovery_bound`, of the same shape. Lines mark where it passes 0.1
            and 0.9.
        ax: The Axes to draw on. By default, those of a new figure.

    Returns:
        The Axes.

    Raises:
        ValueError: If a shape is wrong, or a lam or sigma is repeated or not finite.

    Example:
        >>> import jax, numpy as np, jaxshape as js
        >>> lams, sigmas = np.geomspace(0.05, 1, 8), np.geomspace(0.01, 0.5, 6)
        >>> problem = jax.random.key(0), js.chain(6), [0, 0, 1, 1, 0, 0]
        >>> simulate = lambda lam, sigma: js.recovery_probability(*problem, lam, sigma, 1000)
        >>> result = jax.vmap(jax.vmap(simulate, (None, 0)), (0, None))(lams, sigmas)
        >>> ax = js.plot.recovery_map(lams, sigmas, result)
    """
    lams, across = _map_axis("lams", lams)
    sigmas, upward = _map_axis("sigmas", sigmas)

    def cells(name: str, values: ArrayLike) -> np.ndarray:
        table = np.asarray(checks.real(name, values), float)
        shape = (lams.size, sigmas.size)
        if table.shape != shape:
            raise ValueError(
                f"{name} must have shape {shape}, with a row for each lam and a column for each "
                f"sigma, but has shape {table.shape}. Nest two vmaps, with lams outermost."
            )
        return table[across][:, upward].T

    shares = cells("result", result.estimate if isinstance(result, RecoveryProbability) else result)
    bounds = None if bound is None else cells("bound", bound)
    xscale, xedges = _scale_and_edges(lams)
    yscale, yedges = _scale_and_edges(sigmas)
    ax = axes(ax)
    mesh = ax.pcolormesh(xedges, yedges, shares, vmin=0, vmax=1, cmap="Blues")
    ax.figure.colorbar(mesh, ax=ax, label="probability of recovery")
    if bounds is not None and min(bounds.shape) > 1:
        for level, style in zip(BOUND_LEVELS, ("dashed", "solid"), strict=True):
            if (bounds < level).any() and (bounds > level).any():
                ax.contour(lams, sigmas, bounds, [level], colors="C1", linestyles=style)
                ax.plot([], [], color="C1", linestyle=style, label=f"bound = {level}")
        if ax.get_legend_handles_labels()[0]:
            ax.legend(fontsize="small", loc="upper left")
    ax.set(xscale=xscale, yscale=yscale, xlabel="lam", ylabel="sigma")
    ax.set(xlim=xedges[[0, -1]], ylim=yedges[[0, -1]])
    return ax


def _map_axis(name: str, given: ArrayLike) -> tuple[np.ndarray, np.ndarray]:
    """The values in rising order, and their places among those given."""
    values = as_floats(name, given, 1)
    checks.require(name, values, np.isfinite, "it must be finite to have a place on the map")
    rising, places = np.unique(values, return_index=True)
    if not 0 < rising.size == values.size:
        raise ValueError(f"{name} must list at least one value, and none twice.")
    return rising, places


def _scale_and_edges(centres: np.ndarray) -> tuple[str, np.ndarray]:
    """The scale on which rising values are more evenly spaced, and the edges of their cells."""

    def edges(points: np.ndarray) -> np.ndarray:
        if points.size == 1:
            return points + np.array([-0.5, 0.5])
        extended = np.pad(points, 1, "reflect", reflect_type="odd")
        return (extended[:-1] + extended[1:]) / 2

    def unevenness(points: np.ndarray) -> float:
        return np.diff(points).max() / np.diff(points).min() if points.size > 2 else 1.0

    if centres[0] > 0 and unevenness(np.log(centres)) <= unevenness(centres):
        return "log", np.exp(edges(np.log(centres)))
    return "linear", edges(centres)


def _set_name(mask: np.ndarray) -> str:
    members = np.flatnonzero(mask)
    if members.size > 6:
        return f"{{{members[0]}, …, {members[-1]}}} ({members.size})"
    return "{" + ", ".join(map(str, members)) + "}"
