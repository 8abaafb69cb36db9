"""The whole proximal problem, reduced to solves without ℓ1 terms or bounds."""

import jax.numpy as jnp
from jax import Array, lax

from jaxshape.kernels.sequences.sums import all_finite
from jaxshape.kernels.xla.loops import apply_if
from jaxshape.proximal.methods.base import Method, Solved, Subproblem
from jaxshape.proximal.methods.table import choose
from jaxshape.proximal.problem import Problem
from jaxshape.support.arrays import PyTree
from jaxshape.support.status import Limits, Status, first_status


def solve(problem: Problem, limits: Limits, state: PyTree, method: Method) -> Solved:
    """`state` is that of `method`, or None for a cold start."""
    F, z, lam, sample_weight, l1, bounds = problem
    is_valid = problem.is_valid()
    # An invalid problem must not keep an iterative method busy.
    limits = limits._replace(max_steps=jnp.where(is_valid, limits.max_steps, 0))
    if l1 is None or (sample_weight is None and l1.ndim == 0):
        solved = method.solve(Subproblem(F, problem.weighted_z, sample_weight, lam), limits, state)
        x = _unless_unpenalised(lam, z, solved.lifted)
        x = x if l1 is None else x - jnp.clip(x, -l1, l1)
    else:
        solved = _solve_each_sign(problem, l1, limits, method)._replace(state=state)
        x = solved.lifted
    status = first_status(
        (~is_valid, Status.INVALID_INPUT),
        ((solved.status != 0) & (lam > 0), solved.status),
        (~all_finite(x), Status.DIVERGED),
    )
    return solved._replace(lifted=x if bounds is None else jnp.clip(x, *bounds), status=status)


def _unless_unpenalised(lam: Array, z: Array, x: Array) -> Array:
    """With lam = 0 the answer is z to the last bit."""
    data = jnp.pad(z, (0, x.size - z.size), constant_values=jnp.nan)
    return apply_if(lam == 0, lambda x: jnp.where(jnp.isfinite(data), data, x), x)


def _solve_each_sign(problem: Problem, l1: Array, limits: Limits, method: Method) -> Solved:
    """Thresholds that differ do not commute with the prox. Each sign of w takes its own solve."""
    F = problem.F
    z = problem.z
    lam = problem.lam
    sample_weight = problem.sample_weight
    if sample_weight is not None:
        sample_weight = _with_least_weight(sample_weight, l1 > 0)

    def solve_side(sign: Array) -> Solved:
        weighted_z = problem.weighted_z - sign * l1
        solved = method.solve(Subproblem(F, weighted_z, sample_weight, lam), limits, None)
        alone = z - sign * jnp.where(l1 > 0, l1 / problem.dense_weight, 0)
        return solved._replace(lifted=_unless_unpenalised(lam, alone, solved.lifted))

    (upper, lower), scaled_dual, steps, status, _ = lax.map(solve_side, jnp.array([1, -1], z.dtype))
    x = jnp.maximum(upper, 0) + jnp.minimum(lower, 0)
    return Solved(
        x, jnp.where(x[: z.size] < 0, scaled_dual[1], scaled_dual[0]), steps.sum(), status.max()
    )


def dual_at_zeros(problem: Problem, solved: Solved, limits: Limits) -> Array:
    """The dual of a problem with uneven ℓ1 thresholds, which neither solve gives where w = 0.

    There lam·s must leave each |bᵢ − lam·sᵢ| within l1ᵢ. With l1 as the sample weights, the prox
    minimises the largest such ratio. The other elements get data that keeps them above 1 or below
    −1, in w's order.
    """
    assert problem.l1 is not None
    w = solved.lifted[: problem.z.size]
    l1 = jnp.broadcast_to(problem.l1, w.shape)
    is_zero = w == 0
    largest = jnp.where(l1.max() > 0, l1.max(), 1)
    sample_weight = jnp.where(is_zero, jnp.maximum(l1, jnp.finfo(w.dtype).eps * largest), largest)
    held_apart = solved.scaled_dual + sample_weight * (2 * jnp.sign(w) + w / jnp.max(jnp.abs(w)))
    weighted_z = jnp.where(is_zero, problem.weighted_z, held_apart)
    scaled_dual = (
        choose(problem.F, True)
        .solve(Subproblem(problem.F, weighted_z, sample_weight, problem.lam), limits, None)
        .scaled_dual
    )
    return jnp.where(is_zero, scaled_dual, solved.scaled_dual)


def _with_least_weight(sample_weight: Array, has_l1: Array) -> Array:
    """An element with an ℓ1 term and no sample weight needs a trace of weight to stay finite."""
    trace = jnp.finfo(sample_weight.dtype).eps * jnp.min(
        jnp.where(sample_weight > 0, sample_weight, jnp.inf)
    )
    return jnp.where((sample_weight == 0) & has_l1, trace, sample_weight)
