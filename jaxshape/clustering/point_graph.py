"""Weighted points on a graph, held in NumPy so that the graph can shrink as its points fuse."""

from typing import TYPE_CHECKING, NamedTuple, Self

import numpy as np

from jaxshape.clustering.constants import (
    FEW_COORDINATES,
    FLOW_CHANGE_TOL,
    LEAST_PADDED_EDGES,
    LONG_EDGE_RATIO,
    LONG_EDGE_SOLVES,
    STEPS_PER_ROUND,
    TURN_TOL,
)
from jaxshape.kernels.flows.group_steps import MOMENTUM_DELAY
from jaxshape.proximal.group_prox import solve_group_prox
from jaxshape.set_functions.families.cuts import cut
from jaxshape.support.padding import shared_size
from jaxshape.support.status import Status

if TYPE_CHECKING:
    from scipy.sparse import csr_array


class PointGraph(NamedTuple):
    """The problem ½ Σ mass·‖w − point‖² + lam·Σ weight·‖wᵢ − wⱼ‖₂."""

    points: np.ndarray
    masses: np.ndarray
    edges: np.ndarray
    weights: np.ndarray

    def drops(self, rows: np.ndarray) -> np.ndarray:
        return rows.take(self.edges[:, 0], axis=0) - rows.take(self.edges[:, 1], axis=0)

    def divergence(self, flow: np.ndarray) -> np.ndarray:
        tail, head = self.edges.T
        size = len(self.points)
        return totals(tail, flow, size) - totals(head, flow, size)

    def at_both_ends(self, terms: np.ndarray) -> np.ndarray:
        return np.bincount(self.edges.ravel(), terms.repeat(2), len(self.points))

    def directions(self, rows: np.ndarray) -> np.ndarray:
        """The drops at unit length, or 0 where the ends are equal."""
        drops = self.drops(rows)
        heights = lengths(drops)
        return drops / np.where(heights > 0, heights, 1)[:, None]

    def closing_speeds(self) -> np.ndarray:
        """The most that each edge shrinks per unit of lam: no point outruns its edges' pull."""
        speeds = self.at_both_ends(self.weights) / self.masses
        return speeds[self.edges].sum(axis=1)

    def components(self, is_joined: np.ndarray) -> np.ndarray:
        from scipy.sparse import coo_array  # SciPy is slow to import.
        from scipy.sparse.csgraph import connected_components

        pairs = self.edges[is_joined]
        size = len(self.points)
        graph = coo_array((np.ones(len(pairs)), tuple(pairs.T)), shape=(size, size))
        return connected_components(graph, directed=False)[1].astype(np.int64)

    def contracted(self, labels: np.ndarray, flow: np.ndarray) -> tuple[Self, np.ndarray]:
        """The graph with one point for each label, and its flow. Parallel edges add up."""
        masses = np.bincount(labels, self.masses)
        points = totals(labels, self.masses[:, None] * self.points, masses.size) / masses[:, None]
        ends = labels[self.edges]
        is_kept = ends[:, 0] != ends[:, 1]
        tail, head = ends[is_kept].T
        keys = np.minimum(tail, head) * masses.size + np.maximum(tail, head)
        keys, merged = np.unique(keys, return_inverse=True)
        edges = np.stack(np.divmod(keys, masses.size), axis=1)
        weights = np.bincount(merged, self.weights[is_kept], keys.size)
        flow = totals(merged, np.sign(head - tail)[:, None] * flow[is_kept], keys.size)
        return type(self)(points, masses, edges, weights), flow

    def improved(self, flow: np.ndarray, lam: float, rounds: int) -> np.ndarray:
        """The flow after so many rounds of the steps of `group_steps.py`.

        They are taken in NumPy, since the graph has a new size at each call. Even with padded
        sizes, compiling them would make a first fit up to three times as slow.
        """
        from scipy.sparse import csr_array

        count = len(self.edges)
        capacity = lam * self.weights
        entries = np.tile([1.0, -1.0], count), self.edges.ravel(), 2 * np.arange(count + 1)
        incidence = csr_array(entries, shape=(count, len(self.points)))
        curvature = self.at_both_ends(np.ones(count)) / self.masses
        descent = incidence.multiply(1 / curvature[self.edges].sum(axis=1)[:, None]).tocsr()
        shift = incidence.T.multiply(1 / self.masses[:, None]).tocsr()
        # Each coordinate gets a row. NumPy is fast along the longer side if that is contiguous.
        layout = np.ascontiguousarray if flow.shape[1] <= FEW_COORDINATES else np.asfortranarray
        flow = layout(flow.T)
        points = layout(self.points.T)
        previous = flow
        age = 0
        for _ in range(rounds):
            for _ in range(STEPS_PER_ROUND):
                ahead = flow - previous
                ahead *= age / (age + MOMENTUM_DELAY)
                ahead += flow
                step = _times(descent, points - _times(shift, ahead))
                ahead += step
                length = np.sqrt(np.einsum("ij,ij->j", ahead, ahead))
                ahead *= capacity / np.maximum(length, capacity)
                previous = flow
                flow = ahead
                age = age + 1
            if (np.abs(flow - previous) <= FLOW_CHANGE_TOL * capacity).all():
                break
            if np.einsum("ij,ij->", flow - previous, step) < 0:
                age = 0
        return flow.T

    def solve(self, lam: float, tol: float | None = None) -> tuple[np.ndarray, np.ndarray]:
        """The minimiser and its blocks.

        A long edge, as to a far point, would swamp the objective and so the solver's tolerance. It
        hardly turns, so it is replaced by its pull, and each part that remains has its own origin.
        """
        is_long = self._long_edges(lam)
        if not is_long.any():
            return self._solve_at_once(lam, tol)
        long = self._replace(edges=self.edges[is_long], weights=self.weights[is_long])
        short = self._replace(edges=self.edges[~is_long], weights=self.weights[~is_long])
        _, firsts, part = np.unique(
            self.components(~is_long), return_index=True, return_inverse=True
        )
        origins = self.points[firsts[part]]
        directions = long.directions(self.points)
        for _ in range(LONG_EDGE_SOLVES):
            pull = long.divergence(lam * long.weights[:, None] * directions)
            pulled = self.points - origins - pull / self.masses[:, None]
            offsets, blocks = short._replace(points=pulled)._solve_at_once(lam, tol)
            previous = directions
            directions = long.directions(origins + offsets)
            if np.abs(directions - previous).max() <= TURN_TOL:
                break
        return origins + offsets, blocks

    def _long_edges(self, lam: float) -> np.ndarray:
        distances = lengths(self.drops(self.points))
        short = np.quantile(distances, 0.25, method="lower") if distances.size else 0
        return distances / LONG_EDGE_RATIO > np.maximum(lam * self.closing_speeds(), short)

    def _solve_at_once(self, lam: float, tol: float | None) -> tuple[np.ndarray, np.ndarray]:
        padded = self._padded()
        size = len(self.points)
        F = cut(len(padded.points), padded.edges, padded.weights)
        found = solve_group_prox(F, padded.points, lam, sample_weight=padded.masses, tol=tol)
        if int(found.status) != Status.CONVERGED:
            raise ValueError("The solver ran out of steps. More neighbors would shorten its paths.")
        return np.asarray(found.w)[:size], np.asarray(found.labels)[:size]

    def _padded(self) -> Self:
        """With lone points and empty loops added, so that many graphs share one program."""
        count = shared_size(len(self.edges) + 1, smallest=LEAST_PADDED_EDGES)
        # Only two proportions of points to edges occur, which keeps the programs few.
        size = count // 4 if 4 * len(self.points) <= count else max(count, len(self.points))
        points = np.pad(self.points, ((0, size - len(self.points)), (0, 0)), mode="edge")
        edges = _pad_rows(self.edges.astype(np.int32), count)
        masses = _pad_rows(self.masses, size, 1)
        weights = _pad_rows(self.weights, count)
        return type(self)(points, masses, edges, weights)


def lengths(rows: np.ndarray) -> np.ndarray:
    return np.sqrt(np.einsum("ij,ij->i", rows, rows))


def totals(labels: np.ndarray, rows: np.ndarray, size: int) -> np.ndarray:
    """The sum of the rows that have each label."""
    return np.stack([np.bincount(labels, column, size) for column in rows.T], axis=1, dtype=float)


def _times(matrix: "csr_array", rows: np.ndarray) -> np.ndarray:
    """The matrix times each row."""
    if len(rows) <= FEW_COORDINATES:
        return np.array([matrix @ row for row in rows])
    return (matrix @ rows.T).T


def _pad_rows(rows: np.ndarray, size: int, value: int = 0) -> np.ndarray:
    return np.concatenate([rows, np.full((size - len(rows), *rows.shape[1:]), value, rows.dtype)])
