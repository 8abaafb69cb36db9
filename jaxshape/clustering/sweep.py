"""The hierarchy of clusters, from one sweep of lam that contracts the points as they fuse.

Each level takes a few dual steps from the flow of the last. That is rough, and clusters never split
here as they occasionally do on the true path, so `certificate.py` solves the chosen level anew.
"""

from typing import NamedTuple

import numpy as np

from jaxshape.clustering.constants import (
    CHEAP_EDGES,
    FEWEST_ROUNDS,
    FUSED_LENGTH,
    FUSED_SLACK,
    LARGEST_LAM_FACTOR,
    MAX_RANGE,
    MOST_ROUNDS,
    SMALLEST_LAM_FACTOR,
)
from jaxshape.clustering.point_graph import PointGraph, lengths


class Level(NamedTuple):
    lam: float
    labels: np.ndarray  # of the first graph's points
    graph: PointGraph  # with a point for each cluster
    flow: np.ndarray

    def raised(self, lam: float) -> "Level":
        """The level at a larger lam."""
        graph = self.graph
        flow = graph.improved(self.flow * (lam / self.lam), lam, self.rounds)
        w = graph.points - graph.divergence(flow) / graph.masses[:, None]
        is_fused = lengths(flow) < (1 - FUSED_SLACK / self.rounds) * lam * graph.weights
        is_fused |= lengths(graph.drops(w)) <= FUSED_LENGTH * lengths(graph.drops(graph.points))
        labels = graph.components(is_fused)
        return Level(lam, labels[self.labels], *graph.contracted(labels, flow))

    def solved(self, lam: float, tol: float | None) -> "Level":
        """`raised`, by an exact solve on this level's clusters. It keeps no flow to go on from."""
        labels = self.graph.solve(lam, tol)[1].astype(np.int64)
        return Level(lam, labels[self.labels], *self.graph.contracted(labels, 0 * self.flow))

    @property
    def rounds(self) -> int:
        affordable = FEWEST_ROUNDS * CHEAP_EDGES // len(self.graph.edges)
        return min(max(affordable, FEWEST_ROUNDS), MOST_ROUNDS)


def sweep(graph: PointGraph) -> list[Level]:
    """Levels from one where no points have fused to one where all have. The graph is connected."""
    drops = graph.drops(graph.points)
    distances = lengths(drops).clip(np.finfo(float).eps / MAX_RANGE)
    # No pair meets before these values of lam.
    meetings = distances / graph.closing_speeds()
    lam = meetings.min() / 2 if meetings.size else 0.0
    flow = (lam * graph.weights / distances)[:, None] * drops
    levels = [Level(lam, np.arange(len(graph.points)), graph, flow)]
    while len(levels[-1].graph.edges):
        last = levels[-1]
        factor = max(LARGEST_LAM_FACTOR ** (FEWEST_ROUNDS / last.rounds), SMALLEST_LAM_FACTOR)
        # The bounds are loose, so little happens before most of them are passed.
        start = 2 * np.median(meetings) if len(levels) == 1 else 0
        levels.append(last.raised(max(last.lam * factor, start)))
    return levels
