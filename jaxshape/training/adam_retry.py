"""The prox in Adam's metric, and the retry of a step that moves too far."""

from typing import NamedTuple, TypeVar

import jax.numpy as jnp
from jax import Array, lax

from jaxshape.kernels.sequences.runs import first_members
from jaxshape.kernels.sequences.sums import block_totals
from jaxshape.kernels.xla.sharding import varying_like
from jaxshape.proximal.derivative import exact_solve
from jaxshape.proximal.problem import Problem
from jaxshape.set_functions.protocols import lifted
from jaxshape.support import checks

T = TypeVar("T")


class Start(NamedTuple):
    """Where the gradient steps before a prox began, and the sum of their learning rates."""

    leaf: Array  # flat, in its own type
    rate: Array


def adaptive_prox(problem: Problem, start: Start, labels: Array) -> Array:
    """The prox after a gradient step from `start`, moving at most that step's length plus rate.

    The penalty moves an entry by rate·subgradient / metric, which has no limit as the gradients
    and their metric vanish. If the last blocks predict such a move, the metric is raised first.
    A step that still goes too far is taken again, in a metric no less than a subgradient at the
    start. The prox does not expand the maximum norm, so that one is short enough. The gradient
    step and the prox share the metric, so the fixed point is the same in all three.

    F's hidden nodes follow the leaf's values in the result.
    """
    leaf, rate = start
    w = leaf.astype(problem.z.dtype)
    max_move = jnp.max(jnp.abs(problem.z - w)) + rate

    def with_metric_for(slope_sizes: Array) -> Problem:
        """The problem in a metric so large that such slopes move an entry by at most `rate`."""
        metric = jnp.maximum(problem.dense_weight, slope_sizes / jnp.where(rate > 0, rate, 1))
        is_raised = metric > problem.dense_weight
        z = w + (problem.z - w) * (problem.dense_weight / metric)
        return problem._replace(z=jnp.where(is_raised, z, problem.z), sample_weight=metric)

    def predicted(slope: Array) -> Array:
        """The slopes of the last blocks if they would move too far, and otherwise zeros."""
        # A block that stays whole moves by its mean subgradient, in which its inner terms cancel.
        block_sizes = jnp.zeros_like(labels).at[labels].add(1)[labels]
        mean_slope = block_totals(slope, labels) / block_sizes.astype(w.dtype)
        mean_slope = jnp.where(jnp.isfinite(mean_slope), mean_slope, 0)
        predicted_move = problem.z - w - mean_slope / problem.dense_weight
        looks_long = jnp.max(jnp.abs(predicted_move)) > max_move
        return jnp.where(looks_long, mean_slope, 0)

    def is_short(x: Array) -> Array:
        inside = w if problem.bounds is None else jnp.clip(w, *problem.bounds)
        rounding = 4 * float(jnp.finfo(w.dtype).eps) * (jnp.abs(inside) + max_move)
        return jnp.all(jnp.abs(x[: w.size] - inside) <= max_move + rounding)

    def typed(tree: T) -> T:
        """Under `shard_map`, both branches of a choice must vary over the same axes."""
        return varying_like(tree, (problem, start, labels))

    def attempt(is_retry: Array) -> tuple[Array, Array]:
        point = lax.cond(is_retry, lambda: typed(_with_ties(leaf, labels, rate)), lambda: typed(w))
        slope = typed(_slope(problem, point))
        slope = lax.cond(is_retry, lambda slope: slope, predicted, slope)
        x = exact_solve(with_metric_for(_slope_sizes(slope)))
        # An infinite lam is a constraint, and is met at once like the bounds.
        return typed((x, is_short(x) | jnp.isinf(problem.lam)))

    def unless_done(last: tuple[Array, Array], is_retry: Array) -> tuple[tuple[Array, Array], None]:
        _, is_done = last
        return lax.cond(is_done, lambda: last, lambda: attempt(is_retry)), None

    # As a loop, both attempts share one compiled solver.
    nothing = typed((jnp.zeros(lifted(problem.F).size, w.dtype), jnp.zeros((), bool)))
    (x, _), _ = lax.scan(unless_done, nothing, jnp.array([False, True]))
    return x


def _slope(problem: Problem, w: Array) -> Array:
    slope = problem.F.subgradient(w) * problem.lam
    return slope if problem.l1 is None else slope + jnp.sign(w) * problem.l1


def _slope_sizes(slope: Array) -> Array:
    sizes = jnp.abs(slope)
    # Where the subgradient is zero, rounding in the neighbours' terms must not move the entry.
    return jnp.maximum(sizes, float(jnp.finfo(slope.dtype).eps) ** 0.5 * sizes.max())


def _with_ties(leaf: Array, labels: Array, rate: Array) -> Array:
    """Undo the rounding that parts a block, whose inner edges would count and slow it down."""
    w = leaf.astype(rate.dtype)
    tied = w[first_members(labels)]
    rounding = 4 * float(jnp.finfo(checks.float_type(leaf)).eps) * (jnp.abs(w) + rate)
    return jnp.where(jnp.abs(tied - w) <= rounding, tied, w)
