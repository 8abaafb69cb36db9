"""Choosing a level of the hierarchy, and a cluster for each of its strays."""

import functools
import itertools
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from jaxshape.clustering.constants import LAM_BACKOFF, SAME_LAM_RATIO, SMALLEST_LAM_FACTOR
from jaxshape.clustering.sweep import Level


class ChosenLevel(NamedTuple):
    level: Level
    min_size: int
    lifetime: float  # the factor by which lam grows while the number of clusters stays

    @property
    def number(self) -> int:
        """The number of clusters that are no strays."""
        return int(np.sum(self.level.graph.masses >= self.min_size))


def most_lasting(
    levels: list[Level], min_size: int, count: int | None = None
) -> ChosenLevel | None:
    """The middle of the longest stretch with `count` clusters, or with any number above 1.

    Its length in log lam counts by the evenness of the sizes, since a small group on the rim
    outlasts the main ones merely by having few neighbours.
    """
    choices = []
    start = 0
    for number, run in itertools.groupby(_count(level, min_size) for level in levels):
        stop = start + len(list(run))
        is_wanted = number > 1 if count is None else number == count
        if is_wanted:
            lams = np.array([level.lam for level in levels[start:stop]])
            middle = start + np.searchsorted(lams, np.sqrt(lams[0]) * np.sqrt(lams[-1]))
            lifetime = lams[-1] / lams[0] if stop - start > 1 else 1.0
            choices.append(ChosenLevel(levels[min(middle, stop - 1)], min_size, lifetime))
        start = stop
    return max(reversed(choices), key=_persistence, default=None)


def with_count(levels: list[Level], min_size: int, count: int, *, may_raise: bool) -> ChosenLevel:
    """A level with `count` clusters, or else with the next smaller number.

    Where several merge at once, `may_raise` lets a larger `min_size` make strays of the smallest.
    """
    if choice := most_lasting(levels, min_size, count):
        return choice
    counts = np.array([_count(level, min_size) for level in levels])
    if counts.max() < count:
        # The cores of groups that overlap may merge while most points are still strays.
        cores = (ChosenLevel(level, min_size, 1.0) for level in reversed(levels))
        if choice := next((core for core in cores if core.number == count), None):
            return choice
        return most_lasting(levels, min_size, counts.max()) or ChosenLevel(
            levels[-1], min_size, 1.0
        )
    last = np.flatnonzero(counts > count)[-1]
    return _bisected(levels[last], levels[last + 1], min_size, count, Level.raised, may_raise)


def on_true_path(
    levels: list[Level],
    choice: ChosenLevel,
    count: int | None,
    tol: float | None,
    *,
    may_raise: bool,
) -> ChosenLevel:
    """`with_count` by exact solves, near a choice from the sweep's rough `levels`.

    The whole problem is solved until a level has enough clusters, and then only their graph.
    """
    min_size = choice.min_size
    if count is None or count > max(_count(level, min_size) for level in levels):
        count = choice.number
    factor = SMALLEST_LAM_FACTOR
    low = levels[0].solved(choice.level.lam, tol)
    while 0 < _count(low, min_size) < count and low.lam > levels[0].lam:
        low = levels[0].solved(low.lam / factor, tol)
        factor = factor * SMALLEST_LAM_FACTOR
    solved = functools.partial(Level.solved, tol=tol)
    high = low
    while _is_too_fine(high, min_size, count):
        low = high
        high = solved(low, SMALLEST_LAM_FACTOR * low.lam)
    choice = _bisected(low, high, min_size, count, solved, may_raise)
    # Right at a merge the whole problem is slow to solve, and its clusters are in doubt.
    beyond = solved(choice.level, LAM_BACKOFF * choice.level.lam)
    is_same = beyond.graph.masses.size == choice.level.graph.masses.size
    return choice._replace(level=beyond) if is_same else choice


def _bisected(
    low: Level,
    high: Level,
    min_size: int,
    count: int,
    raised: Callable[[Level, float], Level],
    may_raise: bool,
) -> ChosenLevel:
    while _count(high, min_size) != count and high.lam > SAME_LAM_RATIO * low.lam:
        middle = raised(low, np.sqrt(low.lam) * np.sqrt(high.lam))
        low, high = (middle, high) if _is_too_fine(middle, min_size, count) else (low, middle)
    if may_raise and _count(high, min_size) != count and low.graph.masses.size >= count:
        largest = ChosenLevel(low, int(np.sort(low.graph.masses)[-count]), 1.0)
        if largest.number == count:
            return largest
    return ChosenLevel(high, min_size, 1.0)


def without_strays(choice: ChosenLevel) -> tuple[np.ndarray, np.ndarray]:
    """The cluster of each point once the strays have joined one, and which points were strays.

    The strays with the strongest ties to a cluster go first, and bring their own ties with them.
    """
    labels = choice.level.labels
    graph = choice.level.graph
    was_stray = graph.masses < min(choice.min_size, graph.masses.max())
    is_stray = was_stray.copy()
    hosts = np.arange(was_stray.size)
    ends = np.concatenate([graph.edges, graph.edges[:, ::-1]])
    weights = np.tile(graph.weights, 2)
    while is_stray.any():
        is_tie = is_stray[ends[:, 0]] & ~is_stray[ends[:, 1]]
        keys = ends[is_tie, 0] * hosts.size + hosts[ends[is_tie, 1]]
        keys, pair = np.unique(keys, return_inverse=True)
        strength = np.bincount(pair, weights[is_tie]) / graph.masses[keys // hosts.size]
        order = np.argsort(-strength, kind="stable")
        strongest = order[strength[order] >= strength.max() / 2]
        strays, clusters = np.divmod(keys[strongest], hosts.size)
        strays, best = np.unique(strays, return_index=True)
        hosts[strays] = clusters[best]
        is_stray[strays] = False
    return np.unique(hosts, return_inverse=True)[1][labels], was_stray[labels]


def _persistence(choice: ChosenLevel) -> float:
    masses = choice.level.graph.masses
    large = masses[masses >= choice.min_size]
    shares = large / large.sum()
    entropy = -np.sum(shares * np.log(shares))
    evenness = entropy / np.log(shares.size) if shares.size > 1 else 1
    return evenness * np.log(choice.lifetime)


def _is_too_fine(level: Level, min_size: int, count: int) -> bool:
    return not 0 < _count(level, min_size) <= count


def _count(level: Level, min_size: int) -> int:
    """The number of clusters that are no strays, or 0 while most points still are."""
    masses = level.graph.masses
    large = masses[masses >= min_size]
    return large.size if 2 * large.sum() >= masses.sum() else 0
