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
from jaxshape.learning.training.penalty import Penalty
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
    (data, penalty, settings, _), solution = primals, _fit(*primals)
    d_data, d = instantiated(tangents[0]), tangents[1]
    w, size = solution.w, solution.w.size
    local, d_local = jax.jvp(lambda data: data.expand(w), (data,), (d_data,))
    # This much would w move if the loss had the curvature of a prox.
    problem, x = Problem(penalty.F, w, penalty.lam, None, *penalty[2:]), lift(penalty.F, w)
    move = prox_tangent(problem, Problem(d.F, -d_local.gradient, d.lam, None, *d[2:]), x)[:size]

    blocks = free_blocks(lax.stop_gradient(problem), x)
    system = BlockSystem.of(data, local.roots, jnp.ones_like(w), *blocks, settings.width)
    held = jnp.where(system.inverses > 0, 0, move)
    slope = system.averaged(move - system.hessian_times(held))
    change = held + _solve(system, slope)
    shift = jax.jvp(lambda w: data.expand(w).intercept, (w,), (change,))[1] + d_local.intercept
    factor = jnp.where(solution.status == 0, 1, jnp.nan).astype(w.dtype)
    zeros = zero_from_primal(solution, symbolic_zeros=True)
    return solution, zeros._replace(w=factor * change, intercept=factor * shift)


_fit.defjvp(_fit_jvp, symbolic_zeros=True)


def _solve(system: BlockSystem, slope: Array) -> Array:
    def matrix(w: Array) -> Array:
        return system.averaged(system.hessian_times(system.averaged(w)))

    tol = float(jnp.finfo(slope.dtype).eps) ** 0.75
    return lax.custom_linear_solve(
        matrix,
        slope,
        lambda _, slope: system.solve_primal(slope, tol, MAX_LINEAR_STEPS),
        symmetric=True,
    )
