"""The derivative of the prox, which depends on the answer's blocks alone.

On a block A, Σ mᵢ(w − zᵢ) + lam·s(A) + sign(w)·l1(A) = 0, where s is any subgradient at w.
Differentiating this one equation gives every derivative.
"""

import functools

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.custom_derivatives import SymbolicZero, zero_from_primal

from jaxshape.kernels.sequences.sums import block_totals, run_means
from jaxshape.kernels.xla.loops import apply_if
from jaxshape.kernels.xla.sharding import on_each_device, with_auto_axes
from jaxshape.proximal.methods.base import Method, Solved
from jaxshape.proximal.methods.table import choose
from jaxshape.proximal.problem import Problem
from jaxshape.proximal.reduction import solve
from jaxshape.set_functions.families.chain import Chain
from jaxshape.set_functions.protocols import lifted
from jaxshape.support.arrays import PyTree
from jaxshape.support.status import Limits, Status


def exact_solve(problem: Problem, method: Method | None = None) -> Array:
    """The minimiser followed by F's hidden nodes, or NaN if the solver failed."""
    method = method or choose(problem.F, problem.sample_weight is not None)
    limits = Limits.default(problem.z.size, problem.z.dtype)
    return differentiable_solve(problem, limits, None, method, False).lifted


@functools.partial(jax.custom_jvp, nondiff_argnums=(3, 4))
def differentiable_solve(
    problem: Problem, limits: Limits, state: PyTree, method: Method, keeps_last_iterate: bool
) -> Solved:
    """`solve`, with derivatives of `lifted`. They are NaN where the solver failed."""
    return _solve(problem, limits, state, method=method, keeps_last_iterate=keeps_last_iterate)


@on_each_device
def _solve(
    problem: Problem, limits: Limits, state: PyTree, *, method: Method, keeps_last_iterate: bool
) -> Solved:
    solved = solve(problem, limits, state, method)
    is_failed = solved.status == Status.INVALID_INPUT if keeps_last_iterate else solved.status != 0
    return solved._replace(lifted=apply_if(is_failed, lambda x: x * jnp.nan, solved.lifted))


def _solve_jvp(
    method: Method,
    keeps_last_iterate: bool,
    primals: tuple[Problem, Limits, PyTree],
    tangents: tuple[Problem, Limits, PyTree],
) -> tuple[Solved, Solved]:
    problem, limits, state = primals
    solved = differentiable_solve(problem, limits, state, method, keeps_last_iterate)
    change = with_auto_axes(prox_tangent, recompute=True)(problem, tangents[0], solved.lifted)
    change *= jnp.where(solved.status == 0, 1, jnp.nan).astype(change.dtype)
    return solved, zero_from_primal(solved, symbolic_zeros=True)._replace(lifted=change)


differentiable_solve.defjvp(_solve_jvp, symbolic_zeros=True)


def free_blocks(problem: Problem, x: Array) -> tuple[Array, Array]:
    """The blocks of the lifted minimiser x, and whether neither l1 nor a bound holds each."""
    F = problem.F
    z = problem.z
    lam = problem.lam
    l1 = problem.l1
    bounds = problem.bounds
    labels = jnp.where(lam > 0, lifted(F).blocks(x), jnp.arange(x.size, dtype=jnp.int32))
    is_free = jnp.ones(x.size, bool)
    if l1 is not None:
        has_l1 = jnp.pad(jnp.broadcast_to(l1 > 0, z.shape), (0, x.size - z.size))
        is_free &= (x != 0) | ~jnp.zeros_like(has_l1).at[labels].max(has_l1)[labels]
    if bounds is not None:
        is_free &= (bounds[0] < x) & (x < bounds[1])
    return labels, is_free


def prox_tangent(problem: Problem, d: Problem, x: Array) -> Array:
    """How x moves with `d`, a tangent of the problem in which zeros may be symbolic."""
    F = problem.F
    z = problem.z
    lam = problem.lam
    bounds = problem.bounds
    w = x[: z.size]
    fixed = lax.stop_gradient(x)

    def padded(terms: Array) -> Array:
        return jnp.pad(jnp.broadcast_to(terms, z.shape), (0, x.size - z.size))

    sample_weight = problem.dense_weight
    imbalance = jnp.zeros_like(x)
    if _varies(d.z):
        imbalance += padded(sample_weight * d.z)
    if d.sample_weight is not None and _varies(d.sample_weight):
        imbalance += padded((jnp.where(jnp.isfinite(z), z, w) - w) * d.sample_weight)
    if d.l1 is not None and _varies(d.l1):
        imbalance -= padded(jnp.sign(w) * d.l1)
    if _varies(d.lam):
        imbalance -= lifted(F).subgradient(fixed) * d.lam
    if _varies(d.F):
        dF = instantiated(d.F)
        _, ds = jax.jvp(lambda F: lifted(F).subgradient(fixed), (F,), (dF,))
        imbalance -= jnp.where(jnp.isinf(lam), 0, lam) * ds

    labels, is_free = free_blocks(lax.stop_gradient(problem), fixed)
    if isinstance(F, Chain) and problem.sample_weight is None:
        change = run_means(imbalance, F.block_starts(fixed) | ~(lam > 0)) * is_free.astype(x.dtype)
    else:
        weight = block_totals(padded(sample_weight), labels)
        is_free &= weight > 0
        inverse_weight = jnp.where(is_free, 1 / jnp.where(is_free, weight, 1), 0)
        change = block_totals(imbalance, labels) * inverse_weight
    if bounds is not None and d.bounds is not None:
        at_low = fixed <= bounds[0]
        for is_held, moved in zip((at_low, ~at_low & (fixed >= bounds[1])), d.bounds, strict=True):
            change += is_held.astype(x.dtype) * moved if _varies(moved) else 0
    return change


def instantiated(tangent: PyTree) -> PyTree:
    return jax.tree.map(lambda t: t if _varies(t) else zero_tangent(t), tangent)


def _varies(tangent: PyTree) -> bool:
    return any(not isinstance(leaf, SymbolicZero) for leaf in jax.tree.leaves(tangent))


def zero_tangent(like: Array) -> Array | np.ndarray:
    if jnp.issubdtype(like.dtype, jnp.floating):
        return jnp.zeros(like.shape, like.dtype)
    return np.zeros(like.shape, jax.dtypes.float0)
