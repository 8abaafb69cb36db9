"""The whole proximal problem, reduced to solves without ℓ1 terms or bounds."""

import jax.numpy as jnp
from jax import Array, lax

from jaxshape.kernels.sequences.sums import all_finite
from jaxshape.kernels.xla.loops import apply_if
from jaxshape.proximal.methods.base import Method, Solved
from jaxshape.proximal.methods.table import choose
from jaxshape.proximal.problem import Problem
from jaxshape.support.arrays import Numbers, PyTree
from jaxshape.support.status import Limits, Status, first_status


def solve(problem: Problem, limits: Limits, state: PyTree, method: Method) -> Solved:
    """`state` is that of `method`, or None for a cold start."""
    _, z, lam, sample_weight, l1, bounds = problem
    is_valid = problem.is_valid()
    # An invalid problem must not keep an iterative method busy.
    limits = limits._replace(max_steps=jnp.where(is_valid, limits.max_steps, 0))
    if l1 is None or (sample_weight is None and l1.ndim == 0):
        solved = method.solve_or_zero(problem.subproblem(problem.weighted_z), limits, state)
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


def _unless_unpenalised(lam: Numbers, z: Numbers, x: Array) -> Array:
    """With lam = 0 the answer is z to the last bit."""
    data = jnp.pad(z, (0, x.size - z.size), constant_values=jnp.nan)
    return apply_if(jnp.equal(lam, 0), lambda x: jnp.where(jnp.isfinite(data), data, x), x)


def _solve_each_sign(problem: Problem, l1: Numbers, limits: Limits, method: Method) -> Solved:
    """Thresholds that differ do not commute with the prox. Each sign of w takes its own solve."""
    z = problem.z
    lam = problem.lam
    weighted = problem
    if problem.sample_weight is not None:
        weighted = problem._replace(sample_weight=_with_least_weight(problem.sample_weight, l1 > 0))

    def solve_side(sign: Array) -> Solved:
        weighted_z = problem.weighted_z - sign * l1
        solved = method.solve_or_zero(weighted.subproblem(weighted_z), limits, None)
        alone = z - sign * jnp.where(l1 > 0, l1 / problem.dense_weight, 0)
        return solved._replace(lifted=_unless_unpenalised(lam, alone, solved.lifted))

    sides = lax.map(solve_side, jnp.array([1, -1], z.dtype))
    upper, lower = sides.lifted
    x = jnp.maximum(upper, 0) + jnp.minimum(lower, 0)
    scaled_dual = jnp.where(x[: z.size] < 0, sides.scaled_dual[1], sides.scaled_dual[0])
    return Solved(x, scaled_dual, sides.steps.sum(), sides.status.max())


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
    subproblem = problem._replace(sample_weight=sample_weight).subproblem(weighted_z)
    scaled_dual = choose(problem.F, True).solve(subproblem, limits, None).scaled_dual
    return jnp.where(is_zero, scaled_dual, solved.scaled_dual)


def _with_least_weight(sample_weight: Numbers, has_l1: Numbers) -> Array:
    """An element with an ℓ1 term and no sample weight needs a tiny weight to stay finite."""
    lightest = jnp.min(jnp.where(sample_weight > 0, sample_weight, jnp.inf))
    tiny = jnp.finfo(sample_weight.dtype).eps * lightest
    return jnp.where((sample_weight == 0) & has_l1 & (tiny < jnp.inf), tiny, sample_weight)
