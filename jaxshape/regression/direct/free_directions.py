"""The directions that cost no penalty: the fit along them alone, and whether that has a minimum."""

import dataclasses
import functools

import numpy as np
from scipy import linalg, sparse

from jaxshape.regression.direct import algebra
from jaxshape.regression.direct.algebra import EPS, inner
from jaxshape.regression.direct.proximal_newton import line_search, model_at
from jaxshape.regression.direct.rows import Design, Point, Rows
from jaxshape.regression.losses.links import LINKS
from jaxshape.regression.solving.problem import Unsolved

# In eps times the size of its terms, the spread of a sum of columns that counts as constant.
ROUNDING = 16
# If so many Newton steps do not show that a minimum exists, the fit may be running off.
PROOF_STEPS = 15
MAX_STEPS = 100
# The proof holds if a Newton step leaves each slope its sign. This share of it allows for rounding.
KEPT_SLOPE = 0.1


class FreeDirections:
    """Those that are constant on each group of coefficients. The intercept's group is the last."""

    def __init__(self, rows: Rows, groups: np.ndarray) -> None:
        self.rows = rows
        self.groups = groups
        design = rows.design
        summing = algebra.summing(groups[:-1], groups[-1])
        sums = design.X @ summing.T if sparse.issparse(design.X) else (summing @ design.X.T).T
        used = sums[rows.is_used]
        highest, lowest = (_flat(end) for end in (used.max(axis=0), used.min(axis=0)))
        # The columns of a whole factor sum to a constant, whose rounding must not pass for data.
        squares = summing @ design.column_squares(rows.weights)[:-1]
        rounding = ROUNDING * EPS * np.sqrt(groups.size * squares)
        spreads = highest - lowest if design.constant else np.maximum(highest, -lowest)
        self.is_varied = spreads > rounding
        self.constants = design.constant * np.where(self.is_varied, 0, highest)
        varied = sums[:, self.is_varied]
        varied = sparse.csr_array(varied) if sparse.issparse(varied) else np.asfortranarray(varied)
        self.design = Design(varied, design.constant)

    def has_minimum(self, weights: np.ndarray) -> bool:
        """True is a proof, by Stiemke's lemma: slopes of the right signs that no direction changes.

        False only says that Newton's method found none.
        """
        rows = dataclasses.replace(self.rows, design=self.design, weights=weights)
        _, _, may_rise, may_fall = rows.targets
        is_open = (may_rise | may_fall) & rows.is_used
        try:
            point = first_point(rows)
            for _ in range(PROOF_STEPS):
                following, change = newton_step(rows, point)
                kept = (point.slopes + point.curvatures * change)[is_open] / point.slopes[is_open]
                if (kept > KEPT_SLOPE).all():
                    return True
                point = following
        except Unsolved:
            pass
        return False

    def flat_fit(self, weights: np.ndarray) -> np.ndarray:
        """The coefficients at an infinite lam."""
        rows = dataclasses.replace(self.rows, design=self.design, weights=weights)
        point = first_point(rows)
        last_decrement = np.inf
        for _ in range(MAX_STEPS):
            point, change = newton_step(rows, point)
            decrement = inner(point.curvatures * change, change)
            size = abs(point.loss) + inner(weights, rows.targets.size)
            if decrement <= EPS**2 * size or EPS * size >= decrement >= last_decrement / 4:
                return self.normalised(self._spread(point.w))
            last_decrement = decrement
        raise Unsolved

    def normalised(self, w: np.ndarray) -> np.ndarray:
        """The shortest coefficients that these directions reach without changing a score."""
        counts = np.bincount(self.groups)
        means = np.bincount(self.groups, w) / counts
        shifts = np.append(np.where(self.is_varied, 0, means[:-1]), 0)
        shifts[-1] = -inner(shifts[:-1], self.constants)
        if self._null_directions.size:
            places = np.flatnonzero(np.append(self.is_varied, True))
            roots = np.sqrt(counts[places[:-1]])
            basis = self._null_directions
            amounts = linalg.lstsq(roots[:, None] * basis[:-1], roots * means[places[:-1]])[0]
            shifts[places] += np.einsum("ij,j", basis, amounts)
        return w - shifts[self.groups]

    @functools.cached_property
    def _null_directions(self) -> np.ndarray:
        """As columns, the moves of the varied groups and the intercept that change no score."""
        if not self.is_varied.any():
            return np.zeros((1, 0))
        gram = algebra.dense(self.design.gram(self.rows.weights))
        diagonal = gram.diagonal()
        scales = np.where(diagonal > 0, diagonal, 1) ** -0.5
        rounding = 2 * algebra.least_ridge(np.ones(len(gram)))[0]
        scaled = gram * np.outer(scales, scales)
        return scales[:, None] * linalg.eigh(scaled, subset_by_value=(-np.inf, rounding))[1]

    def _spread(self, values: np.ndarray) -> np.ndarray:
        """From a value for each varied group and the intercept, to one for each coefficient."""
        by_group = np.zeros(self.is_varied.size + 1)
        by_group[np.append(self.is_varied, True)] = values
        return by_group[self.groups]


def first_point(rows: Rows) -> Point:
    """With the intercept near the score of the mean target."""
    w = np.zeros(rows.design.width)
    guess = LINKS[rows.loss.link].score(np.asarray(inner(rows.weights, rows.y)))
    guess -= np.sum(rows.weights * rows.offset)
    w[-1] = rows.design.constant * guess if np.isfinite(guess) else 0
    return rows.at(w)


def newton_step(rows: Rows, point: Point) -> tuple[Point, np.ndarray]:
    """The next point, and the change of the scores in a whole step."""
    model = model_at(rows, point)
    move = model.hessian.block_step(np.arange(point.w.size), model.gradient)
    following, _ = line_search(rows, point, model.hessian, point.w + move)
    return following, rows.design.times(move) * rows.is_used


def _flat(array: np.ndarray | sparse.sparray) -> np.ndarray:
    return np.ravel(array if isinstance(array, np.ndarray) else array.toarray())
