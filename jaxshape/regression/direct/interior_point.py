"""A quadratic plus the cut of any graph, exactly.

A primal–dual interior-point method (Mehrotra's predictor and corrector) finds which edges jump. The
others join the coefficients into blocks, whose values then follow from one linear system. The
method's flow lies well inside the capacities of those edges, so a small correction makes it the
flow that proves the answer.

Mehrotra, "On the implementation of a primal-dual interior point method", 1992.
"""

from typing import NamedTuple

import numpy as np

from jaxshape.regression.direct import algebra
from jaxshape.regression.direct.algebra import EPS, inner
from jaxshape.regression.direct.graph import EdgeList
from jaxshape.regression.direct.quadratic import Minimum, Quadratic
from jaxshape.regression.solving.problem import Unsolved

MAX_STEPS = 80
# A step goes this share of the way to the boundary.
TO_BOUNDARY = 0.995
# Blocks are first read off once the duality gap has fallen to this share of its first value.
READABLE_GAP = 1e-6
# Below this share, the Newton systems are lost to rounding.
LEAST_GAP = 1e-20
# A share of the Hessian's diagonal, which holds the steps back along its null directions.
DAMPING = 1e-11
# Within this many eps of the coefficients' size, two blocks are one.
TIE = 64


class _Iterate(NamedTuple):
    """Each edge's drop is rise[0] − rise[1], and its flow is room[1] less the backward capacity.

    Row 0 is for the forward side and row 1 for the backward one. At the minimum, a side that has
    room left has no rise.
    """

    w: np.ndarray
    rise: np.ndarray
    room: np.ndarray

    @property
    def gap(self) -> float:
        return inner(self.rise.ravel(), self.room.ravel())

    @property
    def conductances(self) -> np.ndarray:
        """The change of each edge's flow with its drop. It tends to 0 at a jump, and else to ∞."""
        return 1 / (self.rise / self.room).sum(axis=0)

    def after(self, step: "_Iterate", length: float) -> "_Iterate":
        return _Iterate(*(here + length * change for here, change in zip(self, step, strict=True)))


class _Face(NamedTuple):
    signs: np.ndarray  # of each edge's drop, or 0 within a block
    flow: np.ndarray
    conductances: np.ndarray


class GraphSolver:
    """For one penalty. It tries the last answer's blocks first, which serve a nearby model."""

    def __init__(self, edges: EdgeList, tol: float) -> None:
        self.edges = edges.chosen(np.maximum(edges.forward, edges.backward) > 0)
        self.tol = tol
        self.face: _Face | None = None
        if not self.edges.tail.size:
            self.face = _Face(np.zeros(0), np.zeros(0), np.zeros(0))

    def __call__(self, model: Quadratic, most_steps: int) -> Minimum:
        edges = _with_finite_capacities(self.edges, model)
        steps = 0
        best = None
        if self.face is not None:
            best = self._on_face(model, edges, self.face, model.origin)
            steps += best.steps
            if self._is_balanced(model, best) or not edges.tail.size:
                return best
        iterate = _first_iterate(model, edges)
        first_gap = iterate.gap
        for _ in range(MAX_STEPS):
            iterate = _step(model, edges, iterate)
            steps += 1
            is_last = steps >= most_steps or not iterate.gap > LEAST_GAP * first_gap
            if is_last or iterate.gap < READABLE_GAP * first_gap:
                best = self._on_face(model, edges, _face(model, edges, iterate), iterate.w)
                steps += best.steps
                if is_last or self._is_balanced(model, best):
                    break
        if best is None:
            raise Unsolved
        return best._replace(steps=steps)

    def _is_balanced(self, model: Quadratic, found: Minimum) -> bool:
        scales = model.hessian.diagonal**-0.5
        gradient = model.gradient_at(found.w)
        terms = np.abs(model.gradient) + np.abs(found.w) / scales**2
        rounding = TIE * EPS * np.linalg.norm(scales * terms)
        allowed = self.tol * np.linalg.norm(scales * gradient) + rounding
        return bool(np.linalg.norm(scales * (gradient + found.subgradient)) <= allowed)

    def _on_face(self, model: Quadratic, edges: EdgeList, face: _Face, w: np.ndarray) -> Minimum:
        """The minimum with these blocks, where any that cross are merged."""
        size = w.size
        signs = face.signs
        steps = 0
        while True:
            steps += 1
            labels = edges.chosen(signs == 0).components(size)
            signs = signs * (edges.drops(labels) != 0)
            full_flow = signs * np.where(signs > 0, edges.forward, edges.backward)
            w = (np.bincount(labels, w) / np.bincount(labels))[labels]
            gradient = model.gradient_at(w) + edges.divergence(full_flow, size)
            w = w + model.hessian.block_step(labels, gradient)
            rounding = TIE * EPS * (np.abs(w[edges.tail]) + np.abs(w[edges.head]))
            is_crossed = (signs != 0) & (signs * edges.drops(w) <= rounding)
            if not is_crossed.any():
                break
            signs = signs * ~is_crossed
        flow = np.where(signs == 0, face.flow, full_flow)
        self.face = _balanced(model, edges, _Face(signs, flow, face.conductances), w, labels)
        is_hard = np.where(signs > 0, self.edges.forward, self.edges.backward) == np.inf
        if (is_hard & (signs != 0)).any():
            return Minimum(w, np.full(size, np.nan), steps)
        return Minimum(w, edges.divergence(self.face.flow, size), steps)


def _with_finite_capacities(edges: EdgeList, model: Quadratic) -> EdgeList:
    """No optimal flow need exceed the sum of the forces, so a larger capacity changes nothing."""
    sides = np.stack([edges.forward, edges.backward])
    roots = np.sqrt(model.hessian.diagonal)
    # The gradient at the minimum is not known yet, so this allows for a large change of it.
    forces = roots.sum() * np.linalg.norm(model.gradient / roots + np.abs(model.origin) * roots)
    most = 10 * forces + np.finfo(float).tiny ** 0.25
    most += sides[sides < most].sum()
    return EdgeList(edges.tail, edges.head, *np.minimum(sides, most))


def _first_iterate(model: Quadratic, edges: EdgeList) -> _Iterate:
    width = edges.forward + edges.backward
    drops = edges.drops(model.origin)
    # The gap starts at about what the loss could gain, and each edge has an equal part in it.
    gap = inner(model.gradient, model.gradient / model.hessian.diagonal)
    gap += inner(width, np.abs(drops))
    spare = max(gap, np.finfo(float).tiny ** 0.25) / (width.size * width)
    rise = np.stack([np.maximum(drops, 0), np.maximum(-drops, 0)]) + spare
    return _Iterate(model.origin, rise, np.stack([width, width]) / 2)


def _flow(edges: EdgeList, iterate: _Iterate) -> np.ndarray:
    """Measured from the nearer bound, which keeps its digits."""
    ahead, behind = iterate.room
    return np.where(ahead < behind, edges.forward - ahead, behind - edges.backward)


def _step(model: Quadratic, edges: EdgeList, iterate: _Iterate) -> _Iterate:
    w, rise, room = iterate
    hessian = model.hessian
    conductances = iterate.conductances
    is_dense = isinstance(hessian.matrix, np.ndarray) or edges.is_dense(w.size)
    matrix = edges.laplacian(conductances, w.size, is_dense=is_dense)
    matrix = matrix + (algebra.dense(hessian.matrix) if is_dense else hessian.matrix)
    ridge = DAMPING * hessian.diagonal + algebra.least_ridge(matrix.diagonal())
    solve = algebra.factored(matrix, ridge)
    imbalance = model.gradient_at(w) + edges.divergence(_flow(edges, iterate), w.size)
    mismatch = edges.drops(w) - (rise[0] - rise[1])

    def direction(products: np.ndarray) -> _Iterate:
        """Newton's step toward these products of rise and room."""
        wanted = products / room - rise
        excess = mismatch - (wanted[0] - wanted[1])
        move = -solve(imbalance + edges.divergence(conductances * excess, w.size))
        flow_change = conductances * (edges.drops(move) + excess)
        room_change = np.stack([-flow_change, flow_change])
        return _Iterate(move, wanted - rise / room * room_change, room_change)

    predictor = direction(np.zeros_like(rise))
    shrinkage = iterate.after(predictor, _longest(iterate, predictor)).gap / iterate.gap
    centre = shrinkage**3 * iterate.gap / rise.size
    corrector = direction(centre - predictor.rise * predictor.room)
    return iterate.after(corrector, TO_BOUNDARY * _longest(iterate, corrector))


def _longest(iterate: _Iterate, step: _Iterate) -> float:
    """The longest step up to 1 that leaves no rise or room negative."""
    fastest_fall = max((-step.rise / iterate.rise).max(), (-step.room / iterate.room).max())
    return 1 / max(fastest_fall, 1)


def _face(model: Quadratic, edges: EdgeList, iterate: _Iterate) -> _Face:
    """An edge jumps if it is softer than the loss is at its ends."""
    diagonal = model.hessian.diagonal
    stiffness = np.minimum(diagonal[edges.tail], diagonal[edges.head])
    conductances = iterate.conductances
    signs = np.sign(iterate.rise[0] - iterate.rise[1]) * (conductances < stiffness)
    return _Face(signs, _flow(edges, iterate), conductances)


def _balanced(
    model: Quadratic, edges: EdgeList, face: _Face, w: np.ndarray, labels: np.ndarray
) -> _Face:
    """The face with a flow that balances the gradient within each block, as far as it has room."""
    is_inside = face.signs == 0
    inside = edges.chosen(is_inside)
    flow = face.flow.copy()
    imbalance = model.gradient_at(w) + edges.divergence(flow, w.size)
    own = flow[is_inside]
    # Each edge takes a part in proportion to its room, and one node of each block is grounded.
    room = np.minimum(inside.forward - own, inside.backward + own)
    largest_change = np.minimum(inside.forward + inside.backward, np.abs(imbalance).sum())
    room = np.maximum(room, EPS**0.5 * largest_change)
    laplacian = inside.laplacian(room, w.size, is_dense=inside.is_dense(w.size))
    degrees = laplacian.diagonal()
    ridge = np.where(degrees > 0, EPS * degrees, 1)
    by_degree = np.argsort(-degrees, kind="stable")
    grounded = by_degree[np.unique(labels[by_degree], return_index=True)[1]]
    ridge[grounded] += degrees[grounded]
    potentials = algebra.factored(laplacian, ridge)(imbalance)
    corrected = own - room * inside.drops(potentials)
    flow[is_inside] = np.clip(corrected, -inside.backward, inside.forward)
    return face._replace(flow=flow)
