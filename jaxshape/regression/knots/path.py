"""All the knots of the path, and the coefficients at each."""

import jax
import numpy as np
from jax import Array

from jaxshape.kernels.xla.sharding import with_auto_axes
from jaxshape.proximal.penalty import adds_nothing
from jaxshape.regression.knots.homotopy import follow
from jaxshape.regression.knots.optimality import first_lost_lam
from jaxshape.regression.knots.piece import Piece, first_piece
from jaxshape.regression.losses.table import LOSSES
from jaxshape.regression.solving.data_term import DataTerm
from jaxshape.regression.solving.derivative import fit
from jaxshape.regression.solving.problem import RegressionProblem
from jaxshape.regression.solving.separation import find_separation
from jaxshape.set_functions.families.cardinality import Cardinality
from jaxshape.set_functions.families.chain import Chain
from jaxshape.set_functions.network import NetworkFunction
from jaxshape.support import checks
from jaxshape.support.arrays import Numbers, on_host
from jaxshape.support.status import Status

# A step costs the square of the slots, so a path starts with few.
FIRST_SLOTS = 64
# Each new number of slots compiles, so they grow by this large factor.
SLOT_GROWTH = 4
# With this many, a step updates four million entries of the inverse.
MAX_BLOCKS = 2048
# On the coefficients of all knots together.
MAX_ENTRIES = 10**8
# Knots, and the slopes beside one, count as equal within this power of eps.
CLOSE = 0.75
# Sums over columns keep too few digits of the smallest if their mean squares differ by more.
MAX_SCALE_RATIO = 1e12
GRID_MEND = "Pass a grid of lams instead."


def knots(problem: RegressionProblem) -> tuple[Numbers, Numbers, Numbers]:
    """The knots, falling to 0, with w and the intercept at each."""
    _require_exact_path(problem)
    F = problem.penalty.F
    dtype = problem.data.y.dtype
    if isinstance(F, Cardinality) and not on_host(F.increments).any():
        # This F is zero and orders no blocks, like a chain without weights.
        F = Chain(jax.device_put(np.zeros(max(F.size - 1, 1), dtype)), shape=F.shape)
        problem = problem._replace(penalty=problem.penalty._replace(F=F))
    piece, squares = first_piece(problem.data, F, _flat_fit(problem))
    close = float(np.finfo(dtype).eps) ** CLOSE
    piece = follow(problem.data, squares, _with_room(piece), np.int32(0))
    lams: list[float] = []
    coefficients: list[np.ndarray] = []
    slots = np.arange(F.size)
    while True:
        status = int(piece.status)
        if status == Status.MAX_STEPS:
            piece = piece.with_slots(_more_slots(len(piece.inverse), squares.size))
        elif status != 0:
            raise _lost_to_rounding(float(piece.lam))
        lam = float(piece.event.lam)
        last_lam = lams[-1] if lams else np.inf
        if lam < (1 - close) * last_lam:
            # This piece has a length, so its ties hold at both of its ends.
            before = slots
            slots = on_host(piece.slots)[: F.size]
            if lams:
                coefficients[-1] = _with_ties(coefficients[-1], before, slots)
            lams.append(lam)
            coefficients.append(piece.at(lam, F.size))
        if lam == 0:
            grid, ws = _without_straight_knots(np.array(lams, dtype), np.stack(coefficients), close)
            if (lost := first_lost_lam(problem.data, F, squares, grid, ws)) is not None:
                raise _lost_to_rounding(lost)
            return grid, ws, np.stack([_intercept_of(problem.data, w) for w in ws])
        steps = int(piece.steps) + 1
        mend = f"Raise max_steps. Or else: {GRID_MEND}"
        checks.require_size("The number of merges and splits", steps, int(problem.max_steps), mend)
        checks.require_size("Knots times coefficients", len(lams) * F.size, MAX_ENTRIES, GRID_MEND)
        piece = follow(problem.data, squares, piece, np.int32(1))


def _has_close_scales(problem: RegressionProblem) -> bool:
    metric = on_host(problem.metric)
    return metric is None or bool(metric.max() <= MAX_SCALE_RATIO * metric.min())


def _with_room(piece: Piece) -> Piece:
    """A first piece, with enough slots for its blocks."""
    count = min(FIRST_SLOTS, piece.slots.size + 1)
    blocks = int(on_host(piece.slots).max())
    while count <= blocks:
        count = _more_slots(count, piece.slots.size)
    return piece.with_slots(count)


def _more_slots(count: int, nodes: int) -> int:
    checks.require_size("The number of blocks on an exact path", count, MAX_BLOCKS, GRID_MEND)
    return min(SLOT_GROWTH * count, nodes + 1, MAX_BLOCKS + 1)


@jax.jit
@with_auto_axes
def _intercept_of(data: DataTerm, w: Array) -> Array:
    return data.with_intercept(w)[1]


def _lost_to_rounding(lam: float) -> ValueError:
    return ValueError(
        f"The exact path is lost to rounding at lam = {lam:.3g}, since columns of X are nearly "
        f"dependent. {GRID_MEND}"
    )


def _require_exact_path(problem: RegressionProblem) -> None:
    penalty = problem.penalty
    loss = problem.data.loss
    checks.require_concrete('regress_path with lams="knots"', problem)
    if not loss.is_quadratic:
        name = next((f'"{name}"' for name in LOSSES if LOSSES[name] == loss), repr(loss))
        raise ValueError(f"loss={name} has a curved path, which has no knots. {GRID_MEND}")
    if not isinstance(penalty.F, Cardinality | NetworkFunction):
        raise TypeError(
            'lams="knots" needs a chain, a cut or a function of cardinality, not '
            f"{type(penalty.F).__name__}. {GRID_MEND}"
        )
    if not adds_nothing(penalty.l1, penalty.bounds):
        raise ValueError(f'lams="knots" takes neither l1 nor bounds. {GRID_MEND}')
    if not _has_close_scales(problem):
        raise ValueError(
            f"The scales of X's columns differ by more than {MAX_SCALE_RATIO**0.5:.0e}, which "
            f'is too much for lams="knots". Rescale them. Or else: {GRID_MEND}'
        )


def _flat_fit(problem: RegressionProblem) -> Numbers:
    """A w with the blocks of an infinite lam: the components, unless edges are directed."""
    F = problem.penalty.F
    start = problem.cold_start
    if isinstance(F, NetworkFunction) and not isinstance(F, Chain):
        edges = on_host(F.edges())
        if ((edges.forward > 0) != (edges.backward > 0)).any():
            infinite = problem.at(np.asarray(np.inf, start.w.dtype))._replace(tol=0 * problem.tol)
            return on_host(fit(infinite, find_separation(problem), start).w)
    return start.w


def _with_ties(w: np.ndarray, *labellings: np.ndarray) -> np.ndarray:
    """w with one value wherever either labelling has a block. Only rounding changes."""
    while True:
        before = w
        for labels in labellings:
            highest = np.full(labels.max() + 1, -np.inf, w.dtype)
            np.maximum.at(highest, labels, w)
            w = highest[labels]
        if np.array_equal(w, before):
            return w


def _without_straight_knots(
    lams: np.ndarray, coefficients: np.ndarray, close: float
) -> tuple[np.ndarray, np.ndarray]:
    """Blocks that pass each other where f is linear make an event, but no bend."""
    kept: list[int] = []
    for k, w in enumerate(coefficients[:-1]):
        line = coefficients[k + 1]
        if kept:
            share = (lams[k] - lams[k + 1]) / (lams[kept[-1]] - lams[k + 1])
            line = share * coefficients[kept[-1]] + (1 - share) * line
        if np.abs(w - line).max() > close * np.abs(w).max():
            kept.append(k)
    return lams[[*kept, -1]], coefficients[[*kept, -1]]
