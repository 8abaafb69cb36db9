"""Preconditioned conjugate gradients (Hestenes and Stiefel, 1952), and its rules for stopping.

Unlike JAX's own, the loop applies each operator in one place, which halves what is compiled. It has
no derivative. Code that runs eagerly uses SciPy's.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxshape.kernels.xla.precision import inner

# A symmetric, positive semidefinite matrix, as its product with an array of any shape.
Operator = Callable[[Array], Array]


class _Iterate(NamedTuple):
    steps: Array
    x: Array
    residual: Array
    direction: Array  # of the last step
    step_size: Array  # along that direction
    squared_norm: Array  # of the residual before that step, in the preconditioner's metric
    largest_squared_norm: Array  # so far


def solve_to_residual(
    matrix: Operator, precondition: Operator, target: Array, tol: float, max_steps: int
) -> Array:
    """An x with ‖target − matrix·x‖ ≤ tol·‖target‖, unless the steps run out first."""

    def is_far(last: _Iterate) -> Array:
        return inner(last.residual, last.residual) > tol**2 * inner(target, target)

    return _conjugate_gradients(matrix, precondition, target, is_far, max_steps)


def solve_to_energy(
    matrix: Operator, precondition: Operator, target: Array, tol: float, max_steps: int
) -> Array:
    """An x whose relative error is about `tol` in the matrix's norm.

    The preconditioner must be close to the inverse. Its norm of the residual then stands for that.
    """

    def is_far(last: _Iterate) -> Array:
        return last.squared_norm > tol**2 * last.largest_squared_norm

    return _conjugate_gradients(matrix, precondition, target, is_far, max_steps)


def solve_to_form(
    matrix: Operator,
    precondition: Operator,
    target: Array,
    probe: Array,
    tol: float,
    max_steps: int,
) -> Array:
    """An x at which the form probe·x has settled, which it does long before the residual is small.

    The steps end once one adds less than tol·|probe·x| to target·x. What a step adds is also the
    fall in the squared error of x, in the matrix's norm.
    """

    def is_far(last: _Iterate) -> Array:
        return last.step_size * last.squared_norm > tol * jnp.abs(inner(probe, last.x))

    return _conjugate_gradients(matrix, precondition, target, is_far, max_steps)


def _conjugate_gradients(
    matrix: Operator,
    precondition: Operator,
    target: Array,
    is_far: Callable[[_Iterate], Array],
    max_steps: int,
) -> Array:
    def step(last: _Iterate) -> _Iterate:
        preconditioned = precondition(last.residual)
        squared_norm = inner(last.residual, preconditioned)
        direction = preconditioned + squared_norm / last.squared_norm * last.direction
        image = matrix(direction)
        curvature = inner(direction, image)
        step_size = jnp.where(curvature > 0, squared_norm / curvature, 0)
        x = last.x + step_size * direction
        residual = last.residual - step_size * image
        largest = jnp.maximum(last.largest_squared_norm, squared_norm)
        return _Iterate(last.steps + 1, x, residual, direction, step_size, squared_norm, largest)

    def goes_on(last: _Iterate) -> Array:
        return (last.steps < max_steps) & (last.step_size > 0) & is_far(last)

    # A product, so that a target that is not finite gives NaN even if no step is taken.
    zeros = 0 * target
    one = jnp.ones_like(target, shape=())
    start = _Iterate(jnp.int32(0), zeros, target, zeros, one, one, 0 * one)
    return lax.while_loop(goes_on, step, start).x
