"""The prox of one flat parameter array within an optimiser's step."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxshape import checks
from jaxshape.kernels.sequences.runs import first_members
from jaxshape.kernels.xla.rounding import next_toward, rounded, with_derivative_of
from jaxshape.kernels.xla.sharding import with_auto_axes
from jaxshape.proximal.derivative import exact_solve
from jaxshape.proximal.problem import Problem
from jaxshape.set_functions.protocols import lifted


@jax.jit
@with_auto_axes
def prox_with_labels(problem: Problem) -> tuple[Array, Array]:
    x, size = exact_solve(problem), problem.z.size
    return x[:size], lifted(problem.F).blocks(x)[:size]


@jax.jit
@with_auto_axes
def adaptive_prox(problem: Problem, rate: Array, leaf: Array, labels: Array) -> tuple[Array, Array]:
    """The prox after a gradient step from `leaf`, moving at most that step's length plus `rate`.

    The penalty moves an entry by rate·subgradient / metric, which has no limit as the gradients
    and their metric vanish. A step that goes too far is taken again, in a metric no less than a
    subgradient at the start. The prox does not expand the maximum norm, so that one is short
    enough. The gradient step and the prox share the metric, so the fixed point is the same.
    """
    w = leaf.astype(problem.z.dtype)
    found = prox_with_labels(problem)
    start = w if problem.bounds is None else jnp.clip(w, *problem.bounds)
    is_short = jnp.max(jnp.abs(found[0] - start)) <= jnp.max(jnp.abs(problem.z - w)) + rate

    def retry() -> tuple[Array, Array]:
        least = _subgradient_sizes(problem, _with_ties(leaf, labels, rate))
        metric = jnp.maximum(problem.dense_weight, least / jnp.where(rate > 0, rate, 1))
        z = w + (problem.z - w) * (problem.dense_weight / metric)
        return prox_with_labels(problem._replace(z=z, sample_weight=metric))

    # An infinite lam is a constraint, and is met at once like the bounds.
    return lax.cond(is_short | jnp.isinf(problem.lam), lambda: found, retry)


@functools.partial(jax.jit, static_argnames=("leaf_type", "update_type"))
def bounded_update(
    w: Array, change: Array, bounds: tuple[Array, Array], leaf_type: np.dtype, update_type: np.dtype
) -> Array:
    """`change` rounded to `update_type`, so that adding it to w lands within the bounds.

    The exact change lands within them, and lies between two numbers of that type. If the nearer
    one crosses a bound, the other stays on this side of it. Only between bounds that are closer
    than those two numbers can both miss, and then the smaller miss is taken.
    """
    w, exact, (low, high) = lax.stop_gradient((w, change, bounds))
    update_type = min(update_type, w.dtype, key=lambda dtype: dtype.itemsize)

    def excess(update: Array) -> Array:
        landed = rounded(w + update, leaf_type)
        return landed - jnp.clip(landed, low, high)

    nearer = rounded(exact, update_type)
    miss = excess(nearer)
    other = next_toward(nearer, jnp.where(miss < 0, jnp.inf, -jnp.inf), update_type)
    is_better = jnp.abs(excess(other)) < jnp.abs(miss)
    return with_derivative_of(change, jnp.where(is_better, other, nearer))


def _subgradient_sizes(problem: Problem, w: Array) -> Array:
    slope = problem.lam * problem.F.subgradient(w)
    sizes = jnp.abs(slope if problem.l1 is None else slope + problem.l1 * jnp.sign(w))
    # Where the subgradient is zero, rounding in the neighbours' terms must not move the entry.
    return jnp.maximum(sizes, float(jnp.finfo(w.dtype).eps) ** 0.5 * sizes.max())


def _with_ties(leaf: Array, labels: Array, rate: Array) -> Array:
    """Undo the rounding that parts a block, whose inner edges would count and slow it down."""
    w = leaf.astype(rate.dtype)
    tied = w[first_members(labels)]
    rounding = 4 * float(jnp.finfo(checks.float_type(leaf)).eps) * (jnp.abs(w) + rate)
    return jnp.where(jnp.abs(tied - w) <= rounding, tied, w)
