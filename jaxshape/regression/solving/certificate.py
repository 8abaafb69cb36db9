"""Whether the w of a round is optimal, to the tolerance or to rounding."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxshape.kernels.sequences.sums import or_ones
from jaxshape.kernels.xla.precision import dot
from jaxshape.regression.solving.data_term import DataTerm, Expansion
from jaxshape.regression.solving.problem import RegressionProblem
from jaxshape.support.status import Status, first_status

# In eps times the size of its terms, the rounding of the gradient, from two products with X.
GRADIENT_ROUNDING = 4
# Likewise for a change of w, which also rounds in a step and in a prox.
DRIFT_ROUNDING = 8
# Likewise for the objective. It gets a wide margin, since a false rise would reject a step.
OBJECTIVE_ROUNDING = 64
# A drift of this share of the rounding moves w by a few of its last bits, at the longest step.
SETTLED = 3e-5


class Certificate(NamedTuple):
    residual: Array  # the length of a subgradient of the objective
    status: Array  # MAX_STEPS while more rounds are needed
    slope: Array  # the length of the loss's gradient
    rounding: Array  # in that gradient
    drift: Array
    objective_rounding: Array


class Step(NamedTuple):
    """A proximal step of this size from `origin` to w, with the penalty's subgradient there."""

    origin: Array
    size: Array
    w: Array
    subgradient: Array


def flat_rounding(data: DataTerm, local: Expansion, slope: Array, trace: Array) -> Array:
    """The rounding in the gradient along directions that barely move the scores."""
    column_size = jnp.sqrt(trace * data.y.size / jnp.sum(local.root_curvatures**2))
    terms = slope + data.X.rounding_growth * column_size * jnp.linalg.norm(local.slopes)
    return DRIFT_ROUNDING * jnp.finfo(terms.dtype).eps * terms


def certify(
    problem: RegressionProblem, step: Step, local: Expansion, trace: Array, has_data: Array
) -> Certificate:
    """`local` is the loss around the step's w, and `trace` that of its Hessian in the metric."""
    data = problem.data
    penalty = problem.penalty
    tol = problem.tol
    w = step.w
    metric = or_ones(problem.metric, step.w)
    eps = jnp.finfo(w.dtype).eps
    largest = jnp.finfo(w.dtype).max

    def norm(gradient: Array) -> Array:
        return jnp.sqrt(dot(gradient, gradient / metric))

    residual = norm(local.gradient + step.subgradient)
    slope = norm(local.gradient)
    # The scores may be sums that cancel, and their rounding reaches the gradient.
    magnitude = jnp.sqrt(trace) * norm(metric * w)
    magnitude += jnp.linalg.norm(local.root_curvatures * local.scores)
    magnitude += jnp.sqrt(dot(data.loss.target_size(data.y), data.weights).sum())
    rounding = GRADIENT_ROUNDING * eps * jnp.sqrt(trace) * magnitude
    flat = flat_rounding(data, local, slope, trace)
    rounding += flat if data.X.rounding_growth > 1 else 0
    # That rounding lies along steep directions. The slope along flat ones shows as a drift of w.
    drift = norm(metric * (w - step.origin)) / step.size
    accepted = tol * slope
    if problem.least_slope is not None:
        accepted += jnp.where(slope <= problem.least_slope, problem.least_slope, 0)
    is_settled = drift <= accepted + flat + SETTLED * rounding
    # With too few rows only the penalty decides w, so it must stand above the rounding.
    zigzag = jnp.arange(w.size, dtype=w.dtype) % 2 + 1
    strength = norm(penalty.slope(zigzag))
    has_few_rows = data.tasks * jnp.sum(data.weights > 0) < jnp.sum(has_data)
    is_too_weak = (penalty.lam < jnp.inf) & (strength > 0) & (strength < rounding)
    is_undecided = has_few_rows & is_too_weak
    is_at_rounding = (residual <= rounding) & is_settled
    status = first_status(
        (residual <= accepted, Status.CONVERGED),
        (is_at_rounding & is_undecided, Status.STALLED),
        (is_at_rounding, Status.CONVERGED),
        # Squares of the scores are about to overflow.
        (magnitude > eps * largest**0.5, Status.DIVERGED),
        (True, Status.MAX_STEPS),
    )
    size = abs(local.loss) + abs(penalty.value(w)) + magnitude * jnp.sqrt(abs(local.loss))
    objective_rounding = OBJECTIVE_ROUNDING * eps * (size + eps * magnitude**2)
    return Certificate(residual, status, slope, rounding, drift, objective_rounding)
