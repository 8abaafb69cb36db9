"""The folds' fits by a direct method, each only as exact as its score needs."""

import numpy as np

from jaxshape.regression.choosing.fold_fits import Floor, FoldFits, FoldFitter
from jaxshape.regression.direct.algebra import inner
from jaxshape.regression.direct.fitter import DirectFitter, checked_numerics
from jaxshape.regression.direct.rough_path import RoughPath
from jaxshape.regression.losses.on_host import loss_terms, negligible_value
from jaxshape.regression.solving.problem import Folds
from jaxshape.support.arrays import Numbers


class RoughFits(FoldFitter[None]):
    """The paths keep their own state. A fold whose rows are separated has none."""

    def __init__(self, fitter: DirectFitter, folds: Folds, is_separated: Numbers) -> None:
        self.fitter = fitter
        self.test = np.asarray(folds.test)
        self.test_rows = [np.flatnonzero(weights) for weights in self.test]
        rows = fitter.rows
        with checked_numerics():
            self.on_all_rows = RoughPath(fitter, rows, None)
            self.paths = {len(self.test) - 1: self.on_all_rows}
            for fold in np.flatnonzero(~is_separated[:-1]).tolist():
                weights = np.asarray(folds.train[fold])
                self.paths[fold] = RoughPath(fitter, rows.weighted(weights), self.on_all_rows)
        self.perfect = np.array([inner(weights, rows.targets.least) for weights in self.test])
        self.deviances: list[float] = []  # held out, at each lam so far
        self.passed: dict[float, np.ndarray] = {}

    def begin(self, finds_tops: bool) -> tuple[None, Numbers | None]:
        if not finds_tops:
            return None, None
        tops = np.zeros(len(self.test))
        for fold, path in self.paths.items():
            tops[fold] = self.fitter.least_flat_lam(path.model)
        return None, tops

    def advance(self, state: None, lam: Numbers) -> tuple[None, FoldFits]:
        rows = self.fitter.rows
        statuses = np.zeros(len(self.test), np.int32)
        held_out = np.zeros(len(self.test))
        with checked_numerics():
            for fold, path in self.paths.items():
                statuses[fold] = path.advance(float(lam), self._excess())
            for fold, scores in zip(self.paths, self._scores(), strict=True):
                if (own := self.test_rows[fold]).size:
                    values = loss_terms(rows.loss, scores[own], rows.y[own])[0]
                    held_out[fold] = inner(self.test[fold, own], values)
            w = self.fitter.normalised(self.on_all_rows.w, 1.0)
        self.deviances.append(held_out.sum() - self.perfect.sum())
        self.passed[float(lam)] = w
        return None, FoldFits(held_out, statuses, self.fitter.padded(w))

    def floor(self, eps: float) -> Floor:
        rows = self.fitter.rows
        negligible = negligible_value(rows.loss, rows.y, eps)
        # These fits work with the Gram matrix, whose rounding hides any smaller gain.
        return Floor(self.perfect, np.maximum(negligible, self.on_all_rows.rounding))

    def unexplained_loss(self, state: None, lam: Numbers, is_needed: Numbers) -> Numbers:
        with checked_numerics():
            return np.asarray(self.on_all_rows.unexplained_loss() if is_needed else 0.0)

    def hand_over(self, lam: Numbers) -> None:
        """Let the exact fit at a lam that was passed start from the rough one."""
        self.fitter.start = self.passed.get(float(lam))
        if self.fitter.rows.loss.is_quadratic:
            self.fitter.hessian = self.on_all_rows.model.hessian

    def _excess(self) -> float:
        """The share by which the last score lies above the best."""
        best = min(self.deviances, default=0.0)
        return self.deviances[-1] / best - 1 if best > 0 else 0.0

    def _scores(self) -> list[np.ndarray]:
        rows = self.fitter.rows
        if not rows.loss.is_quadratic:
            return [path.point.scores for path in self.paths.values()]
        ws = np.stack([path.w for path in self.paths.values()])
        return [scores + rows.offset for scores in rows.design.times(ws)]
