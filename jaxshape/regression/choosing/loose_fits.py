"""The folds' fits by the compiled solver, at a loose tolerance. They may be traced."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxshape.kernels.sequences.conjugate_gradients import solve_to_energy
from jaxshape.kernels.xla.precision import dot
from jaxshape.kernels.xla.sharding import with_auto_axes
from jaxshape.regression.choosing.fold_fits import Floor, FoldFits, FoldFitter
from jaxshape.regression.solving.data_term import DataTerm
from jaxshape.regression.solving.derivative import fit
from jaxshape.regression.solving.flat_lam import least_flat_lam
from jaxshape.regression.solving.problem import (
    CompiledSolver,
    Folds,
    RegressionProblem,
    Separation,
    Solution,
    Start,
)
from jaxshape.regression.solving.tall import reduced
from jaxshape.set_functions.hard_edges import edge_weights, has_hard_edge
from jaxshape.support import checks, driver
from jaxshape.support.arrays import Numbers, on_device, on_host, where

# Scores need far less accuracy than the final coefficients.
LOOSE_TOL = 1e-5
# The unexplained loss is found by at most so many steps of conjugate gradients.
LINEAR_STEPS = 32


class LooseFits(FoldFitter[Start]):
    """The state holds the start of each fold."""

    def __init__(self, problem: RegressionProblem, folds: Folds, separations: Separation) -> None:
        self.problem = problem
        self.folds = on_device(folds)
        self.separations = separations
        self.given = problem, folds, separations
        # A fold is the weights of its rows, or else p rows that stand for them.
        self.parts: Numbers | DataTerm = folds.train
        if problem.solver.is_tall and problem.data.loss.is_quadratic:
            self.parts = driver.each(
                lambda rows: reduced(problem.on_rows(rows).data), folds.train, self.given
            )

    def begin(self, finds_tops: bool) -> tuple[Start, Numbers | None]:
        problem = self.problem
        starts = driver.each(lambda part: self._problem(part).cold_start, self.parts, self.given)
        if not finds_tops:
            return starts, None
        flat = self._fits(np.asarray(np.inf, starts.w.dtype), problem.tol, starts)
        find_top = functools.partial(least_flat_lam, problem.penalty, problem.metric)
        tops = driver.each(find_top, flat, self.given)
        return flat.next_start._replace(step_size=starts.step_size), tops

    def advance(self, state: Start, lam: Numbers) -> tuple[Start, FoldFits]:
        tol = self.problem.tol
        found = self._fits(lam, where(tol > LOOSE_TOL, tol, LOOSE_TOL), state)
        ws = found.next_start.w
        scores = None if isinstance(self.parts, DataTerm) else found.scores
        held_out = on_host(_held_out(self.problem.data, self.folds, ws, scores))
        return found.next_start, FoldFits(held_out, found.status, ws[-1])

    def floor(self, eps: float) -> Floor:
        return on_host(_floor(self.problem.data, self.folds.test, eps))

    def unexplained_loss(self, state: Start, lam: Numbers, is_needed: Numbers) -> Numbers:
        if checks.is_known(~is_needed):
            return np.zeros((), state.w.dtype)
        return on_host(_unexplained_loss(self.problem.at(lam), state.w[-1], is_needed))

    def final_start(self, w: Numbers) -> Start:
        start = self.problem.cold_start._replace(w=w)
        if isinstance(self.parts, DataTerm):  # The factor of all rows serves again.
            return start._replace(factor=self.parts.X.columns[-1])
        return start

    def _problem(self, part: Numbers | DataTerm) -> RegressionProblem:
        if not isinstance(part, DataTerm):
            return self.problem.on_rows(part)
        solver = CompiledSolver(is_tall=False, warms_up=self.problem.solver.warms_up)
        return self.problem._replace(data=part, solver=solver)

    def _fits(self, lam: Numbers, tol: Numbers, starts: Start) -> Solution:
        def fit_one(fold: tuple[Numbers | DataTerm, Separation, Start]) -> Solution:
            part, separation, start = fold
            return fit(self._problem(part).at(lam)._replace(tol=tol), separation, start)

        return driver.each(fit_one, (self.parts, self.separations, starts), (self.given, lam))


@jax.jit
@with_auto_axes
def _held_out(data: DataTerm, folds: Folds, ws: Array, scores: Array | None) -> Array:
    def scores_of(weights: Numbers, w: Array) -> Array:
        return data.weighted(weights).with_intercept(w)[0]

    if scores is None:
        scores = jax.vmap(scores_of)(folds.train, ws)
    return jax.vmap(data.mean_loss)(scores, folds.test)


@functools.partial(jax.jit, static_argnames="eps")
@with_auto_axes
def _floor(data: DataTerm, test: Array, eps: float) -> Floor:
    negligible = data.tasks * data.loss.negligible_value(data.y, eps)
    perfect = dot(test, data.loss.least_value(data.y).sum(axis=0))
    return Floor(perfect, jnp.asarray(negligible, data.y.dtype))


@jax.jit
@with_auto_axes
def _unexplained_loss(problem: RegressionProblem, w: Array, is_needed: Array) -> Array:
    return lax.cond(is_needed, _newton_gain, lambda _, w: jnp.zeros((), w.dtype), problem, w)


def _newton_gain(problem: RegressionProblem, w: Array) -> Array:
    """The fall of the loss and the l1 term in a Newton step of the coefficients that may move."""
    data = problem.data
    penalty = problem.penalty
    local = data.expand(w)
    l1 = jnp.zeros_like(w) if penalty.l1 is None else penalty.l1
    slope = local.gradient + jnp.where(w == 0, -jnp.clip(local.gradient, -l1, l1), l1 * jnp.sign(w))
    if penalty.bounds is not None:
        is_held = jnp.where(slope > 0, w <= penalty.bounds[0], w >= penalty.bounds[1])
        slope = jnp.where(is_held, 0, slope)
    if weights := edge_weights(penalty.F):
        # Only so much of a slope can be held by lam. Hard edges hold the rest, at any lam.
        soft = sum(jnp.sum(jnp.where(edges < jnp.inf, edges, 0)) for edges in weights)
        most = jnp.where(has_hard_edge(penalty.F), 2 * penalty.lam * soft, jnp.inf)
        slope = jnp.where(abs(slope) > most, jnp.sign(slope) * most, slope)
    scales = local.root_curvatures
    squares = data.column_curvatures(scales)
    inverses = jnp.where((squares > 0) & (slope != 0), 1 / squares, 0)
    # A ridge, since the slope need not lie in the range of the Hessian.
    ridge = jnp.finfo(w.dtype).eps ** 0.5 * squares

    def hessian_times(v: Array) -> Array:
        return data.transposed_times(scales, data.times(scales, v)) + ridge * v

    tol = float(jnp.finfo(w.dtype).eps) ** 0.25
    step = solve_to_energy(hessian_times, lambda v: inverses * v, slope, tol, LINEAR_STEPS)
    return dot(slope, step) / 2
