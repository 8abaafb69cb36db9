"""A quadratic plus the cut of any graph, roughly, by ADMM. Its coefficients have no exact ties.

Each edge's drop gets a copy, and so does each coefficient of a clique. A step solves for w with the
Hessian plus the graph's Laplacian, whose factor serves several values of lam. It then takes the
prox of the copies: a clip for an edge, and a sort for a clique.

Boyd, Parikh, Chu, Peleato and Eckstein, "Distributed optimization and statistical learning via the
alternating direction method of multipliers", 2011.
"""

from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.optimize import isotonic_regression

from jaxshape.regression.direct import algebra
from jaxshape.regression.direct.algebra import inner
from jaxshape.regression.direct.graph import EdgeList, PenaltyGraph
from jaxshape.regression.direct.quadratic import Hessian, Minimum, Quadratic

# Over-relaxation, from the range of 1.5 to 1.8 that Boyd and others advise.
RELAXATION = 1.7
# The residuals are measured once in this many steps.
BATCH = 5
# It gives up after this many batches, or with many coefficients after a step for each. That is
# about what the interior-point method then costs.
MAX_BATCHES = 40
# The factor is renewed once lam has moved by more than this ratio.
STALE_RATIO = 2.0
# A share of the Hessian's diagonal, which holds the steps back along its null directions.
DAMPING = 1e-9
# A copy is pulled with its edge's whole capacity once it is off by a typical jump over this.
STIFFNESS = 8.0
# An edge that is hard both ways is this many times as stiff as the stiffest of the others.
HARD_STIFFNESS = 100


class _Factor(NamedTuple):
    hessian: Hessian
    lam: float
    solve: algebra.Solver


class AdmmSystem:
    """The linear system of a step, with its latest factor. Several folds may share it."""

    def __init__(self, graph: PenaltyGraph, typical_jump: float, *, is_single: bool) -> None:
        """A factor that `is_single` has 32 bits. It solves for moves, so no error adds up."""
        self.graph = graph
        self.is_single = is_single
        self.unit_stiffness = STIFFNESS * _weights_of_copies(graph) / typical_jump
        self.copying = _copying(graph)
        self.gathering = self.copying.T.tocsr()
        self.unit_laplacian = self.gathering @ (self.copying * self.unit_stiffness[:, None])
        self.factor: _Factor | None = None

    def factored(self, hessian: Hessian, lam: float) -> tuple[np.ndarray, algebra.Solver]:
        """ADMM's penalty parameter for each copy, and the solver of the system."""
        last = self.factor
        if last is None or last.hessian is not hessian or lam < last.lam / STALE_RATIO:
            self.factor = last = None  # Its memory is needed for the next.
            matrix = algebra.plus_sparse(hessian.matrix, lam * self.unit_laplacian)
            ridge = DAMPING * hessian.diagonal + algebra.least_ridge(matrix.diagonal())
            solve = algebra.inverted(matrix, ridge, is_single=self.is_single)
            self.factor = last = _Factor(hessian, lam, solve)
        return last.lam * self.unit_stiffness, last.solve


class Admm:
    """The state of one fold, which it carries down the grid of lam."""

    def __init__(self, system: AdmmSystem) -> None:
        self.system = system
        self.graph = system.graph
        self.copies: np.ndarray | None = None
        self.flow = np.zeros(system.unit_stiffness.size)
        self.lam = np.inf

    def minimize(self, model: Quadratic, lam: float, least_gain: float) -> Minimum | None:
        """None unless the residual, in the units of the objective, comes below `least_gain`."""
        stiffness, solve = self.system.factored(model.hessian, lam)
        copying = self.system.copying
        gathering = self.system.gathering
        edges = self.graph.edges.scaled(lam)
        at_origin = copying @ model.origin
        copies = at_origin if self.copies is None else self.copies
        # Scaled down with lam, the last flow stays within the capacities.
        flow = self.flow * (lam / self.lam)
        self.copies = None
        for _ in range(max(MAX_BATCHES, self.graph.size // BATCH)):
            for _ in range(BATCH):
                force = gathering @ (stiffness * (copies - at_origin) - flow)
                move = solve(force - model.gradient)
                residual = copying @ move + at_origin - copies
                pull = flow + stiffness * (copies + RELAXATION * residual)
                flow = self._nearest_flow(pull, edges, lam)
                copies = (pull - flow) / stiffness
            if inner(residual, stiffness * residual) <= least_gain:
                self.copies = copies
                break
        self.flow = flow
        self.lam = lam
        if self.copies is None:
            return None
        return Minimum(model.origin + move, gathering @ flow, steps=1)

    def _nearest_flow(self, pull: np.ndarray, edges: EdgeList, lam: float) -> np.ndarray:
        start = edges.tail.size
        parts = [np.minimum(np.maximum(pull[:start], -edges.backward), edges.forward)]
        for clique in self.graph.cliques:
            own = pull[start : start + clique.size]
            parts.append(_nearest_subgradient(own, lam * clique.increments))
            start += clique.size
        return np.concatenate(parts)


def _weights_of_copies(graph: PenaltyGraph) -> np.ndarray:
    """The force that each copy can carry at a lam of 1, along its finite sides."""
    sides = np.stack([graph.edges.forward, graph.edges.backward])
    weights = sides.max(axis=0, where=sides < np.inf, initial=0)
    weights[weights == 0] = HARD_STIFFNESS * weights.max() if weights.any() else 1
    return np.concatenate([weights, *(np.full(c.size, c.weight * c.size) for c in graph.cliques)])


def _copying(graph: PenaltyGraph) -> sparse.csr_array:
    """The matrix that takes w to the edges' drops, and then the coefficients of each clique."""
    identity = sparse.eye_array(graph.size, format="csr")
    drops = identity[graph.edges.tail] - identity[graph.edges.head]
    return sparse.vstack([drops, *(identity[c.nodes] for c in graph.cliques)], format="csr")


def _nearest_subgradient(pull: np.ndarray, increments: np.ndarray) -> np.ndarray:
    """`pull` less its prox, which sorts, shifts and pools."""
    order = np.argsort(-pull, kind="stable")
    subgradient = pull.copy()
    subgradient[order] -= isotonic_regression(pull[order] - increments, increasing=False).x
    return subgradient
