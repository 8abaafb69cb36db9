"""The derivative of a fit, from its final blocks.

On each free block, the loss's gradient and the penalty's subgradient sum to zero. Differentiating
that gives one linear system, with a row for each block.
"""

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.custom_derivatives import zero_from_primal

from jaxshape.kernels.xla.batching import one_at_a_time
from jaxshape.kernels.xla.eager import eagerly
from jaxshape.kernels.xla.sharding import with_auto_axes
from jaxshape.proximal.derivative import free_blocks, instantiated, prox_tangent
from jaxshape.proximal.penalty import Penalty
from jaxshape.proximal.problem import Problem
from jaxshape.regression.solving.block_system import BlockSystem
from jaxshape.regression.solving.data_term import DataTerm
from jaxshape.regression.solving.problem import RegressionProblem, Separation, Solution, Start
from jaxshape.regression.solving.tall import tall_fit
from jaxshape.regression.solving.warm_up import warmed_newton
from jaxshape.set_functions.protocols import lift
from jaxshape.support import arrays

# Conjugate gradients take at most this many steps on the system of the blocks.
MAX_LINEAR_STEPS = 10_000

Arguments = tuple[RegressionProblem, Separation, Start]


def fit(problem: RegressionProblem, separation: Separation, start: Start) -> Solution:
    """The minimum, with derivatives of w and the intercept. They are NaN where it stopped short."""
    if arrays.is_concrete((problem, separation, start)):
        with eagerly():
            return _solve(problem, separation, start)
    return _traced_fit(problem, separation, start)


def _solve(problem: RegressionProblem, separation: Separation, start: Start) -> Solution:
    solver = tall_fit if problem.solver.is_tall else warmed_newton
    return solver(problem, separation, start)


_fit = jax.custom_jvp(one_at_a_time(_solve))


@jax.jit
@with_auto_axes
def _traced_fit(problem: RegressionProblem, separation: Separation, start: Start) -> Solution:
    return _fit(problem, separation, start)


def _fit_jvp(primals: Arguments, tangents: Arguments) -> tuple[Solution, Solution]:
    """Every step can be differentiated again, and only the solver of the system is a constant."""
    problem = primals[0]
    d = tangents[0]
    solution = _fit(*primals)
    data = problem.data
    w = arrays.on_device(solution.w)

    def gradients(data: DataTerm) -> tuple[tuple[Array, Array], Array]:
        """Those in w and in the intercept, and the curvature of each row."""
        scores = data.offset_scores(w) + solution.intercept[:, None]
        # A row without weight may overflow. If it does not, its weight has a derivative.
        is_finite = jnp.isfinite(data.derivatives(scores)[0])
        slopes, curvatures = data.derivatives(jnp.where(is_finite, scores, 0))
        return (data.gradient(slopes), slopes.sum(axis=1)), curvatures

    _, (d_gradient, d_sums), curvatures = jax.jvp(
        gradients, (data,), (instantiated(d.data),), has_aux=True
    )

    def intercept_move(score_moves: Array, d_sums: Array) -> Array:
        """The move that keeps the slope in the intercept at zero."""
        if not data.has_intercept:
            return jnp.zeros_like(d_sums)
        imbalance = jnp.sum(curvatures * score_moves, axis=1) + d_sums
        return -imbalance / jnp.maximum(curvatures.sum(axis=1), jnp.finfo(w.dtype).tiny)

    def gradient_move(w_move: Array, d_sums: Array) -> Array:
        moves = data.scores(w_move)
        return data.gradient(curvatures * (moves + intercept_move(moves, d_sums)[:, None]))

    # This much would w move if the loss had the curvature of a prox.
    at_w = _prox_of(problem.penalty, w)
    x = lift(*lax.stop_gradient((problem.penalty.F, w)))
    move = prox_tangent(at_w, _prox_of(d.penalty, -d_gradient), x)[: w.size]

    fixed = lax.stop_gradient(data)
    scales = jnp.sqrt(lax.stop_gradient(curvatures))
    labels, is_free = free_blocks(lax.stop_gradient(at_w), x)
    has_data = fixed.column_curvatures(scales) > 0
    system = BlockSystem.of(fixed, scales, jnp.ones_like(w), labels, is_free, has_data)
    held = jnp.where(is_free[: w.size], 0, move)
    tol = float(jnp.finfo(w.dtype).eps) ** 0.75
    change = held + lax.custom_linear_solve(
        lambda v: system.averaged(gradient_move(system.averaged(v), jnp.zeros_like(d_sums))),
        system.averaged(move - gradient_move(held, d_sums)),
        lambda _, slope: system.solve_primal(slope, tol, MAX_LINEAR_STEPS),
        symmetric=True,
    )
    shift = intercept_move(data.scores(change), d_sums)
    factor = jnp.where(solution.status == 0, 1, jnp.nan).astype(w.dtype)
    zeros = zero_from_primal(solution, symbolic_zeros=True)
    return solution, zeros._replace(w=factor * change, intercept=factor * shift)


_fit.defjvp(_fit_jvp, symbolic_zeros=True)


def _prox_of(penalty: Penalty, z: Array) -> Problem:
    return Problem(penalty.F, z, penalty.lam, None, penalty.l1, penalty.bounds)
