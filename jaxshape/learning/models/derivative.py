"""The derivative of a fit, from its final blocks.

On each free block, the loss's gradient and the penalty's subgradient sum to zero. Differentiating
that gives one linear system, with a row for each block.
"""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.custom_derivatives import zero_from_primal

from jaxshape.kernels.xla.sharding import with_auto_axes
from jaxshape.learning.models.block_system import BlockSystem
from jaxshape.learning.models.datafit import DataTerm
from jaxshape.learning.models.newton import Settings, Solution, Start, newton
from jaxshape.learning.penalty import Penalty
from jaxshape.proximal.derivative import free_blocks, instantiated, prox_tangent
from jaxshape.proximal.problem import Problem
from jaxshape.set_functions.protocols import lift

MAX_LINEAR_STEPS = 10_000


@jax.jit
@with_auto_axes
def fit(data: DataTerm, penalty: Penalty, settings: Settings, start: Start) -> Solution:
    """`newton`, with derivatives of w and the intercept. They are NaN where it stopped short."""
    return _fit(data, penalty, settings, start)


_fit: Any = jax.custom_jvp(newton)


def _fit_jvp(primals: Any, tangents: Any) -> tuple[Solution, Solution]:
    """Every step can be differentiated again, and only the solver of the system is a constant."""
    (data, penalty, settings, _), solution = primals, _fit(*primals)
    d_data, d = instantiated(tangents[0]), tangents[1]
    w, size = solution.w, solution.w.size

    def by_task(rows: Array) -> Array:
        return rows.reshape(data.tasks, -1)

    def gradients(data: DataTerm) -> tuple[tuple[Array, Array], Array]:
        """Those in w and in the intercept, and the curvature of each row."""
        scores = (by_task(data.X.times(w)) + solution.intercept.reshape(-1, 1)).reshape(-1)
        # A row without weight may overflow. If it does not, its weight has a derivative.
        is_finite = jnp.isfinite(data.derivatives(scores)[0])
        slopes, curvatures = data.derivatives(jnp.where(is_finite, scores, 0))
        slopes, curvatures = data.shares * slopes, data.shares * curvatures
        return (data.X.transposed_times(slopes), by_task(slopes).sum(axis=1)), curvatures

    _, (d_gradient, d_sums), curvatures = jax.jvp(gradients, (data,), (d_data,), has_aux=True)

    def intercept_move(score_moves: Array, d_sums: Array) -> Array:
        """The move that keeps the slope in the intercept at zero."""
        if not data.has_intercept:
            return jnp.zeros_like(d_sums)
        imbalance = by_task(curvatures * score_moves).sum(axis=1) + d_sums
        return -imbalance / jnp.maximum(by_task(curvatures).sum(axis=1), jnp.finfo(w.dtype).tiny)

    def gradient_move(w_move: Array, d_sums: Array) -> Array:
        moves = data.X.times(w_move)
        moves = (by_task(moves) + intercept_move(moves, d_sums)[:, None]).reshape(-1)
        return data.X.transposed_times(curvatures * moves)

    # This much would w move if the loss had the curvature of a prox.
    problem = Problem(penalty.F, w, penalty.lam, None, *penalty[2:])
    x = lift(*lax.stop_gradient((penalty.F, w)))
    move = prox_tangent(problem, Problem(d.F, -d_gradient, d.lam, None, *d[2:]), x)[:size]

    blocks = free_blocks(lax.stop_gradient(problem), x)
    fixed, roots = lax.stop_gradient((data, curvatures))
    system = BlockSystem.of(fixed, jnp.sqrt(roots), jnp.ones_like(w), *blocks, settings.width)
    held = jnp.where(system.inverses > 0, 0, move)
    tol = float(jnp.finfo(w.dtype).eps) ** 0.75
    change = held + lax.custom_linear_solve(
        lambda v: system.averaged(gradient_move(system.averaged(v), jnp.zeros_like(d_sums))),
        system.averaged(move - gradient_move(held, d_sums)),
        lambda _, slope: system.solve_primal(slope, tol, MAX_LINEAR_STEPS),
        symmetric=True,
    )
    shift = intercept_move(data.X.times(change), d_sums).reshape(solution.intercept.shape)
    factor = jnp.where(solution.status == 0, 1, jnp.nan).astype(w.dtype)
    zeros = zero_from_primal(solution, symbolic_zeros=True)
    return solution, zeros._replace(w=factor * change, intercept=factor * shift)


_fit.defjvp(_fit_jvp, symbolic_zeros=True)
