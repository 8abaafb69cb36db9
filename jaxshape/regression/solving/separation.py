"""Whether a model has no minimum, because its rows are separated.

Let A hold the rows of X, with the signs that the loss gives them, and let C be the cone of
directions d that the penalty leaves free. The loss falls for ever along d if Ad ≥ 0 and Ad ≠ 0. By
Stiemke's lemma, either C holds such a d, or the projection of Aᵀu on C is zero for some u ≥ 1. The
shortest such projection is that d.

Near any u, the projection averages within blocks, so the search is a short sequence of
non-negative least-squares problems with a column for each block. One is enough if C is a subspace.
A direction counts only after its margins are checked, so a failed search raises no false alarm.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxshape.kernels.polytopes.nonnegative_least_squares import nonnegative_least_squares
from jaxshape.kernels.xla.loops import pick
from jaxshape.kernels.xla.precision import dot
from jaxshape.kernels.xla.sharding import with_auto_axes
from jaxshape.proximal.penalty import Penalty
from jaxshape.proximal.prox import prox
from jaxshape.regression.solving.data_term import DataTerm
from jaxshape.regression.solving.problem import RegressionProblem, Separation
from jaxshape.set_functions.base import SetFunction
from jaxshape.set_functions.families.chain import chain
from jaxshape.support import arrays, checks
from jaxshape.support.arrays import Numbers, on_device

# The search ends after this many rounds.
MAX_ROUNDS = 200
# It also ends after this many rounds without progress.
PATIENCE = 10
# A projection below this share of the shortest so far is progress.
PROGRESS = 0.999
# Each round tries these shares of the step to its least-squares solution.
STEP_LENGTHS = 0.5 ** np.array([0, 1, 2, 3, 4, 6, 8, 11, 14])
# From this index into STEP_LENGTHS on, a step counts as short.
SHORT_STEP = 4
# A margin within this many units of rounding is a tie.
TIE = 16
# A margin beyond this many is clearly no tie.
CLEAR = 1024
# Columns whose sum varies by this share of their own variation, or less, nearly cancel.
VALLEY = 1e-3
# A tall or sparse X is tested on sums of its columns, if this many span the free directions.
MOST_GROUPS = 16


class _ConeSearch(NamedTuple):
    rounds: Array
    idle: Array
    goes_on: Array
    trials: Array  # the values of u to choose from
    shortest: Array  # the least length of a projection so far
    direction: Array  # the candidate, with the intercept last
    rounding: Array  # the error in its margin on each row
    found: Separation


def no_separation(problem: RegressionProblem) -> Separation:
    zeros = problem.cold_start.w
    return Separation(np.zeros((), bool), zeros, np.zeros(problem.data.tasks, zeros.dtype))


def find_separation(problem: RegressionProblem) -> Separation:
    """Test the rows that have weight. Of lam and l1, only the zeros matter."""
    data = problem.data
    penalty = problem.penalty
    none = no_separation(problem)
    if data.loss.separates is None:
        return none
    if data.X.was_dense and not problem.solver.is_tall:
        return _among_all_directions(data, penalty)
    groups, is_complete = _free_groups(data, penalty)
    if data.X.was_dense and not checks.is_known(is_complete):
        return _among_all_directions(data, penalty)
    if arrays.is_concrete((data, groups)) and _is_plainly_bounded(data, groups, is_complete):
        return none
    return _among_groups(data, penalty, groups, is_complete)


@jax.jit
@with_auto_axes
def runs_along_a_valley(data: DataTerm, penalty: Penalty, w: Array) -> Array:
    """Whether w lies mostly in a direction that costs no penalty, and barely moves the scores."""
    free = _free_part(penalty._replace(lam=jnp.ones_like(penalty.lam)), w)
    scales = jnp.broadcast_to(jnp.sqrt(data.weights), data.y.shape)
    together = jnp.linalg.norm(data.times(scales, free))
    squares = data.column_curvatures(scales)
    apart = jnp.sqrt(jnp.sum(squares * free**2))
    total = jnp.sqrt(jnp.sum(squares * w**2))
    return (apart > total / 2) & (together < VALLEY * apart) & (together > 0)


@jax.jit
@with_auto_axes
def _among_all_directions(data: DataTerm, penalty: Penalty) -> Separation:
    data, penalty = lax.stop_gradient((data, penalty))
    width = data.X.shape[1]
    return _find(data, data.X.group_sums(jnp.arange(width), width).T, penalty)


@jax.jit
@with_auto_axes
def _free_groups(data: DataTerm, penalty: Penalty) -> tuple[Array, Array]:
    """Groups of coefficients, and whether their constants are all the free directions.

    The group MOST_GROUPS stays at zero.
    """
    data, penalty = lax.stop_gradient((data, penalty))
    d = _random_direction(penalty.F.size, penalty.lam.dtype)
    free, opposite = lax.map(lambda d: _free_part(penalty, d), jnp.stack([d, -d]))
    is_subspace = jnp.abs(free + opposite).max() <= CLEAR * jnp.finfo(d.dtype).eps
    # A block without data, as in the padding, changes no score and needs no group.
    labels = jnp.searchsorted(jnp.sort(free), free)
    has_data = data.column_curvatures(jnp.ones_like(data.y) * (data.weights[None] > 0)) > 0
    is_used = jnp.zeros(d.size, bool).at[labels].max(has_data & (free != 0))
    ranks = jnp.cumsum(is_used, dtype=jnp.int32)
    groups = jnp.where(is_used[labels], ranks[labels] - 1, MOST_GROUPS)
    return groups, is_subspace & (ranks[-1] <= MOST_GROUPS)


@jax.jit
@with_auto_axes
def _is_plainly_bounded(data: DataTerm, groups: Array, is_complete: Array) -> Array:
    """Whether the groups move all scores alike, as whole factors do, and the targets resist that.

    One random direction stands for them all. That spares the search its copy of the rows for each.
    """
    levels = jnp.append(_random_direction(MOST_GROUPS, data.y.dtype), 0)
    d = levels[jnp.where(is_complete, groups, 0)]
    is_used = data.weights[None] > 0
    scores = data.scores(d)
    squares = data.X.squared().times(d[:, None] ** 2)
    highest = scores.max(where=is_used, initial=-jnp.inf)
    lowest = scores.min(where=is_used, initial=jnp.inf)
    size = jnp.sqrt(squares.max(where=is_used, initial=0))
    signs = jnp.where(is_used, data.loss.separating_signs(data.y[0]), 0)
    is_level = highest - lowest <= TIE * jnp.finfo(d.dtype).eps * size
    return is_level & (signs > 0).any() & (signs < 0).any()


@jax.jit
@with_auto_axes
def _among_groups(
    data: DataTerm, penalty: Penalty, groups: Array, is_complete: Array
) -> Separation:
    """With one column for each group, which needs no dense copy of a sparse X.

    Unless the groups are complete, this tests only the direction that moves all coefficients.
    """
    data, penalty = lax.stop_gradient((data, penalty))
    groups = jnp.where(is_complete, groups, 0)
    is_used = data.weights[None] > 0
    sums = jnp.where(is_used, data.X.group_sums(groups, MOST_GROUPS), 0)
    squares = jnp.where(is_used, data.X.squared().group_sums(groups, MOST_GROUPS), 0)
    # The columns of a factor cancel to a constant, whose rounding must not pass for data.
    highest = sums.max(axis=1, where=is_used, initial=-jnp.inf)
    lowest = sums.min(axis=1, where=is_used, initial=jnp.inf)
    spread = highest - lowest if data.has_intercept else jnp.abs(sums).max(axis=1)
    rounding = TIE * jnp.finfo(sums.dtype).eps * jnp.sqrt(groups.size * squares.max(axis=1))
    is_varied = spread > rounding
    l1 = None if penalty.l1 is None else jnp.where(is_complete, 0, penalty.l1.max())
    # At lam = 0, any function of this size leaves each group free.
    any_F = chain(MOST_GROUPS).astype(sums.dtype)
    apart = Penalty(any_F, jnp.zeros_like(penalty.lam), l1, penalty.bounds)
    found = _find(data, jnp.where(is_varied[:, None], sums, 0).T, apart)
    w = jnp.append(jnp.where(is_varied, found.w, 0), 0)[groups]
    return Separation(found.is_found & _is_free(penalty.F, w, penalty.lam), w, found.intercept)


def _random_direction(size: int, dtype: np.dtype) -> Array:
    return jnp.asarray(np.random.default_rng(0).normal(size=size).astype(dtype))


def _find(data: DataTerm, X: Array, penalty: Penalty) -> Separation:
    F = penalty.F
    lam = penalty.lam
    dtype = X.dtype
    eps = jnp.finfo(X.dtype).eps
    signs = jnp.where(data.weights[None] > 0, data.loss.separating_signs(data.y[0]), 0)
    X = jnp.where(data.weights[:, None] > 0, X, 0)
    X = jnp.tile(X, (len(signs), 1))
    signs = signs.reshape(-1)
    # The intercept's column is as large as the others, so that neither drowns in rounding.
    mean_entry = jnp.abs(X).sum() / jnp.sum(X != 0, dtype=dtype)
    unit = jnp.where(X.any(), mean_entry, 1) * int(data.has_intercept)
    A = signs[:, None] * jnp.concatenate([X, jnp.full((signs.size, 1), unit)], axis=1)

    def project(d: Array) -> Array:
        return d.at[:-1].set(_free_part(penalty, d[:-1]))

    def search(state: _ConeSearch) -> _ConeSearch:
        directions = jnp.concatenate([state.direction[None], dot(state.trials, A)])
        projections = lax.map(project, directions)
        d = projections[0]
        lengths = jnp.linalg.norm(projections[1:], axis=1)
        # The projection's own rounding would swamp the small entries, those of large columns.
        is_inside = jnp.abs(d - state.direction).max() <= TIE * eps * jnp.abs(d[:-1]).max()
        d = jnp.where(is_inside, state.direction, d)
        signed_scores = dot(A, d)
        is_first = state.rounds == 0
        is_found = ~is_first & _is_free(F, projections[0, :-1], lam)
        is_found &= jnp.all(signed_scores >= -TIE * state.rounding)
        is_found &= jnp.any(signed_scores > CLEAR * state.rounding)
        found = Separation(is_found, d[:-1], unit * d[-1:])

        best = jnp.argmin(lengths)
        # A short step ends where a block is about to split. Step past that, or the search jams.
        best = jnp.where(best >= SHORT_STEP, best - 1, best)
        u = state.trials[best]
        is_zero = jnp.all(jnp.abs(projections[1 + best]) <= 4 * eps * dot(u, jnp.abs(A)))
        idle = jnp.where(lengths[best] < PROGRESS * state.shortest, 0, state.idle + 1)
        goes_on = ~is_found & ~is_zero & (idle < PATIENCE) & jnp.isfinite(lengths[best])
        # The first direction is random, so its blocks are the finest ones if C is a subspace.
        blocks = jnp.where(is_first, d, projections[1 + best])
        target, direction, rounding = _solve_in_blocks(
            jnp.where(goes_on, A, 0), blocks, is_rescaled=is_first
        )
        trials = u[None] + STEP_LENGTHS.astype(dtype)[:, None] * (target - u)[None]
        shortest = jnp.minimum(lengths[best], state.shortest)
        return _ConeSearch(
            state.rounds + 1, idle, goes_on, trials, shortest, direction, rounding, found
        )

    first = _ConeSearch(
        rounds=jnp.int32(0),
        idle=jnp.int32(0),
        goes_on=jnp.isfinite(A).all(),
        trials=jnp.ones((STEP_LENGTHS.size, signs.size), dtype),
        shortest=jnp.array(jnp.inf, dtype),
        direction=_random_direction(F.size + 1, dtype),
        rounding=jnp.zeros_like(signs),
        found=Separation(jnp.bool(False), jnp.zeros(F.size, dtype), jnp.zeros(1, dtype)),
    )
    last = lax.while_loop(lambda s: s.goes_on & (s.rounds < MAX_ROUNDS), search, first)
    found = _standardised(last.found, X, signs, data.has_intercept)
    return pick(on_device(found.is_found), found, first.found)


def _standardised(found: Separation, X: Array, signs: Array, has_intercept: bool) -> Separation:
    """The boundary moved to the middle of the gap between the classes, with a mean margin of 1."""
    scores = dot(X, found.w)
    intercept = found.intercept
    if has_intercept:
        lowest = jnp.where(signs > 0, scores, jnp.inf).min()
        highest = jnp.where(signs < 0, scores, -jnp.inf).max()
        intercept = -(lowest + highest)[None] / 2
    mean = dot(signs, scores + intercept) / dot(signs, signs)
    return Separation(found.is_found, found.w / mean, intercept / mean)


def _free_part(penalty: Penalty, d: Array) -> Array:
    """The projection of d on the directions that cost no penalty."""
    F, lam, l1, bounds = penalty
    # A bound closes one side of the cone.
    cone = None if bounds is None else (_open_side(bounds[0]), _open_side(bounds[1]))
    strength = jnp.where(lam > 0, jnp.inf, jnp.zeros_like(lam))
    thresholds: Array | float = 0.0
    if l1 is not None and l1.ndim:
        # This is high enough to zero every block that holds an element under l1.
        thresholds = jnp.where(l1 > 0, 2 * jnp.abs(d).sum(), 0).reshape(F.shape)
    free = prox(F, d.reshape(F.shape), strength, l1=thresholds, bounds=cone).reshape(-1)
    # An F that can be negative has no such projection. A constant direction may still be free.
    constant = d.mean() if cone is None else jnp.clip(d.mean(), *cone)
    free = jnp.where(jnp.isfinite(free).all(), free, constant)
    return free if l1 is None else jnp.where(l1 > 0, 0, free)


def _open_side(bound: Array) -> Array:
    return jnp.where(jnp.isinf(bound), bound, 0)


def _is_free(F: SetFunction, d: Array, lam: Numbers) -> Array:
    rounding = CLEAR * jnp.finfo(d.dtype).eps * jnp.abs(F.subgradient(d)).sum() * jnp.abs(d).max()
    return (lam == 0) | ~(F.extension(d) > rounding)


def _solve_in_blocks(A: Array, pattern: Array, is_rescaled: Array) -> tuple[Array, Array, Array]:
    """u, the direction and its margins' rounding, among directions tied and zero as `pattern` is.

    Rescaling makes the answer indifferent to the columns' units, but changes the projection.
    """
    size = pattern.size
    dtype = A.dtype
    labels = jnp.searchsorted(jnp.sort(pattern[:-1]), pattern[:-1]).astype(jnp.int32)
    labels = jnp.append(labels, jnp.int32(size - 1))
    is_used = (pattern != 0).at[-1].set(True).astype(dtype)

    def totals(columns: Array) -> Array:
        return jnp.zeros_like(columns).at[:, labels].add(columns * is_used[None])

    sums = totals(A)
    squares = totals(A**2)
    # A sum that cancels keeps the size of its terms, or its rounding would pass for data.
    squares = jnp.maximum(squares, sums**2)
    scales = jnp.where(is_rescaled, squares.mean(axis=0), totals(jnp.ones((1, size), dtype))[0])
    scales = jnp.where(scales > 0, lax.rsqrt(scales), 0)
    lengths = jnp.sqrt(dot(squares, scales**2))
    inverses = jnp.where(lengths > 0, 1 / lengths, 0)
    rows = sums * scales[None]
    extra, d = nonnegative_least_squares(rows * inverses[:, None], rows.sum(axis=0))
    rounding = jnp.finfo(dtype).eps * lengths * jnp.linalg.norm(d)
    return 1 + extra * inverses, (d * scales)[labels] * is_used, rounding
