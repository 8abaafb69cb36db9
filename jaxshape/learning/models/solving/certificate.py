"""Whether the w of a round is optimal, to the tolerance or to rounding."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxshape.kernels.sequences.sums import or_ones
from jaxshape.kernels.xla.precision import dot
from jaxshape.learning.models.solving.data_term import Expansion
from jaxshape.learning.models.solving.newton_round import Round, Trial
from jaxshape.status import Status, first_status

# In eps times the size of the terms. The gradient rounds in two products with X, and a change of w
# in a step and a prox too. The objective gets a wide margin, as a false rise would reject a step.
GRADIENT_ROUNDING, DRIFT_ROUNDING, OBJECTIVE_ROUNDING = 4, 8, 64
# A drift of this share of the rounding moves w by a few of its last bits, at the longest step.
SETTLED = 3e-5
# A step's own rounding grows with its size. The step is too long once that is this share of the
# residual, while the move of w explains less than that share.
ROUNDING_SHARE, DRIFT_SHARE = 0.1, 0.3


class Certificate(NamedTuple):
    residual: Array  # the length of a subgradient of the objective
    status: Array  # MAX_STEPS while more rounds are needed
    is_step_too_long: Array
    objective_rounding: Array


def certify(this: Round, trial: Trial, local: Expansion, trace: Array) -> Certificate:
    """`local` is the loss around the trial's w, and `trace` that of its Hessian in the metric."""
    data, penalty, tol = this.problem.data, this.problem.penalty, this.problem.tol
    w, metric = trial.lifted[: this.origin.size], or_ones(this.problem.metric, this.origin)
    eps, largest = jnp.finfo(w.dtype).eps, jnp.finfo(w.dtype).max

    def norm(gradient: Array) -> Array:
        return jnp.sqrt(dot(gradient, gradient / metric))

    residual, slope = norm(local.gradient + trial.subgradient), norm(local.gradient)
    # The scores may be sums that cancel, and their rounding reaches the gradient.
    magnitude = jnp.sqrt(trace) * norm(metric * w)
    magnitude += jnp.linalg.norm(local.root_curvatures * local.scores)
    magnitude += jnp.sqrt(dot(data.loss.target_size(data.y), data.weights).sum())
    rounding = GRADIENT_ROUNDING * eps * jnp.sqrt(trace) * magnitude
    # That rounding lies along steep directions. The slope along flat ones shows as a drift of w.
    drift = norm(metric * (w - this.origin)) / this.step_size
    column_size = jnp.sqrt(trace * data.y.size / jnp.sum(local.root_curvatures**2))
    drift_rounding = DRIFT_ROUNDING * eps * (slope + column_size * jnp.linalg.norm(local.slopes))
    is_settled = drift <= tol * slope + drift_rounding + SETTLED * rounding
    # With too few rows only the penalty decides w, so it must stand above the rounding.
    strength = norm(penalty.slope(jnp.arange(w.size, dtype=w.dtype) % 2 + 1))
    has_few_rows = data.tasks * jnp.sum(data.weights > 0) < jnp.sum(this.has_data)
    is_undecided = has_few_rows & (penalty.lam < jnp.inf) & (strength > 0) & (strength < rounding)
    status = first_status(
        (trial.status != 0, Status.MAX_STEPS),
        (residual <= tol * slope, Status.CONVERGED),
        ((residual <= rounding) & is_settled & is_undecided, Status.STALLED),
        ((residual <= rounding) & is_settled, Status.CONVERGED),
        # Squares of the scores are about to overflow.
        (magnitude > eps * largest**0.5, Status.DIVERGED),
        (True, Status.MAX_STEPS),
    )
    is_step_too_long = eps * this.step_size * trace * slope > ROUNDING_SHARE * residual
    is_step_too_long &= (drift < DRIFT_SHARE * residual) & (residual > rounding)
    size = abs(local.loss) + abs(penalty.value(w)) + magnitude * jnp.sqrt(abs(local.loss))
    objective_rounding = OBJECTIVE_ROUNDING * eps * (size + eps * magnitude**2)
    return Certificate(residual, status, is_step_too_long, objective_rounding)
