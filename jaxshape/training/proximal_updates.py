"""The prox of one flat parameter array within an optimiser's step."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxshape.kernels.sequences.runs import first_members
from jaxshape.kernels.sequences.sums import block_totals
from jaxshape.kernels.xla.rounding import next_toward, rounded, with_derivative_of
from jaxshape.kernels.xla.sharding import varying_like, with_auto_axes
from jaxshape.proximal.derivative import exact_solve
from jaxshape.proximal.problem import Problem
from jaxshape.set_functions.protocols import lifted
from jaxshape.support import checks
from jaxshape.training.backlog import Backlog, with_step


@jax.jit
@with_auto_axes
def prox_with_labels(problem: Problem) -> tuple[Array, Array]:
    x = exact_solve(problem)
    size = problem.z.size
    return x[:size], lifted(problem.F).blocks(x)[:size]


@jax.jit
@with_auto_axes
def adaptive_prox(problem: Problem, rate: Array, leaf: Array, labels: Array) -> tuple[Array, Array]:
    """The prox after a gradient step from `leaf`, moving at most that step's length plus `rate`.

    The penalty moves an entry by rate·subgradient / metric, which has no limit as the gradients
    and their metric vanish. If the last blocks foretell such a move, the metric is raised first.
    A step that still goes too far is taken again, in a metric no less than a subgradient at the
    start. The prox does not expand the maximum norm, so that one is short enough. The gradient
    step and the prox share the metric, so the fixed point is the same in all three.
    """
    w = leaf.astype(problem.z.dtype)
    reach = jnp.max(jnp.abs(problem.z - w)) + rate

    def raised(least: Array) -> Problem:
        metric = jnp.maximum(problem.dense_weight, least / jnp.where(rate > 0, rate, 1))
        is_raised = metric > problem.dense_weight
        z = w + (problem.z - w) * (problem.dense_weight / metric)
        return problem._replace(z=jnp.where(is_raised, z, problem.z), sample_weight=metric)

    # A block that stays whole moves by its mean subgradient, in which its inner terms cancel.
    members = jnp.zeros_like(labels).at[labels].add(1)[labels]
    pull = block_totals(_slope(problem, w), labels) / members.astype(w.dtype)
    pull = jnp.where(jnp.isfinite(pull), pull, 0)
    looks_long = jnp.max(jnp.abs(problem.z - w - pull / problem.dense_weight)) > reach
    found = prox_with_labels(raised(jnp.where(looks_long, _sizes(pull), 0)))
    start = w if problem.bounds is None else jnp.clip(w, *problem.bounds)
    rounding = 4 * float(jnp.finfo(w.dtype).eps) * (jnp.abs(start) + reach)
    is_short = jnp.all(jnp.abs(found[0] - start) <= reach + rounding)

    def retry() -> tuple[Array, Array]:
        return prox_with_labels(raised(_sizes(_slope(problem, _with_ties(leaf, labels, rate)))))

    # An infinite lam is a constraint, and is met at once like the bounds.
    return lax.cond(is_short | jnp.isinf(problem.lam), lambda: found, retry)


@jax.jit
@with_auto_axes
def prox_if_due(
    is_due: Array, backlog: Backlog, step: Problem, rate: Array, leaf: Array, labels: Array
) -> tuple[Array, Array, Backlog]:
    """The leaf after a step that joins the backlog or clears it, its labels, and the backlog."""
    backlog, problem = with_step(backlog, step, rate, leaf.astype(step.z.dtype))

    def clear() -> tuple[Array, Array]:
        if backlog.origin is None:
            return prox_with_labels(problem)
        origin = backlog.origin.astype(checks.float_type(leaf))
        return adaptive_prox(problem, backlog.total_rate, origin, labels)

    def wait() -> tuple[Array, Array]:
        z = problem.z if problem.bounds is None else jnp.clip(problem.z, *problem.bounds)
        return varying_like((z, labels), (problem, labels))

    after, labels = lax.cond(is_due, clear, wait)
    return (
        after,
        labels,
        backlog._replace(waiting_steps=jnp.where(is_due, 0, backlog.waiting_steps)),
    )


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


def _slope(problem: Problem, w: Array) -> Array:
    slope = problem.lam * problem.F.subgradient(w)
    return slope if problem.l1 is None else slope + problem.l1 * jnp.sign(w)


def _sizes(slope: Array) -> Array:
    sizes = jnp.abs(slope)
    # Where the subgradient is zero, rounding in the neighbours' terms must not move the entry.
    return jnp.maximum(sizes, float(jnp.finfo(slope.dtype).eps) ** 0.5 * sizes.max())


def _with_ties(leaf: Array, labels: Array, rate: Array) -> Array:
    """Undo the rounding that parts a block, whose inner edges would count and slow it down."""
    w = leaf.astype(rate.dtype)
    tied = w[first_members(labels)]
    rounding = 4 * float(jnp.finfo(checks.float_type(leaf)).eps) * (jnp.abs(w) + rate)
    return jnp.where(jnp.abs(tied - w) <= rounding, tied, w)
