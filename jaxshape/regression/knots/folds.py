"""The exact paths of all folds side by side, for as long as that is faster than Newton's method."""

from typing import NamedTuple

import jax
import numpy as np

from jaxshape.regression.knots.homotopy import follow
from jaxshape.regression.knots.path import (
    FIRST_SLOTS,
    SLOT_GROWTH,
    can_follow,
    is_plain,
    more_slots,
    with_room,
)
from jaxshape.regression.knots.piece import Piece, first_piece
from jaxshape.regression.solving.data_term import DataTerm
from jaxshape.regression.solving.problem import RegressionProblem
from jaxshape.set_functions.families.chain import Chain
from jaxshape.support import arrays
from jaxshape.support.arrays import Numbers, on_device
from jaxshape.support.status import Status

# With more blocks, or more knots from one lam to the next, the path costs more than a fit by
# Newton's method, which takes some hundreds of passes over X.
MOST_SLOTS = SLOT_GROWTH * FIRST_SLOTS
MOST_KNOTS = np.int32(200)


def suits_knots(problem: RegressionProblem, given: object) -> bool:
    """Only chains do, on a CPU. Other families have more knots, and must search for each split."""
    F = problem.penalty.F
    is_quadratic = problem.data.loss.is_quadratic
    if not (is_quadratic and isinstance(F, Chain) and F.size > 1 and arrays.is_concrete(given)):
        return False
    return jax.default_backend() == "cpu" and is_plain(problem) and can_follow(problem)


class FoldPath(NamedTuple):
    data: DataTerm
    squares: Numbers
    piece: Piece

    @staticmethod
    def start(problem: RegressionProblem) -> "FoldPath | None":
        """At an infinite lam, or None if it has too many blocks or dependent ones even there."""
        data = on_device(problem.data)
        infinite = np.asarray(np.inf, problem.data.y.dtype)
        piece, squares = first_piece(data, problem.penalty.F, problem.cold_start.w, np.True_)
        if np.asarray(piece.slots).max() >= FIRST_SLOTS:
            return None
        path = FoldPath(data, squares, with_room(piece)).toward(infinite, problem.max_steps)
        return path if path.has_reached(infinite) else None

    def toward(self, lam: Numbers, max_steps: Numbers) -> "FoldPath":
        """It returns at once, so that the next fold can be sent off while this one is computed."""
        most = min(max_steps, MOST_KNOTS)
        return self._replace(piece=follow(self.data, self.squares, self.piece, lam, most))

    def widened(self, lam: Numbers, max_steps: Numbers) -> "FoldPath":
        """Further toward `lam`, if it had run out of slots and may have more."""
        piece = self.piece
        if int(piece.status) != Status.MAX_STEPS or len(piece.inverse) >= MOST_SLOTS:
            return self
        piece = piece.with_slots(more_slots(len(piece.inverse), self.squares.size))
        return self._replace(piece=piece).toward(lam, max_steps)

    def polished(self, lam: Numbers, max_steps: Numbers) -> np.ndarray | None:
        """The fit at the `lam` that this rough path has reached, to rounding, if it can be had."""
        piece = self.piece._replace(is_rough=np.False_, needs_rebuild=np.True_)
        path = self._replace(piece=piece).toward(lam, max_steps)
        return path.piece.at(lam, self.squares.size) if path.has_reached(lam) else None

    def has_reached(self, lam: Numbers) -> bool:
        return int(self.piece.status) == 0 and float(self.piece.event.lam) <= float(lam)
