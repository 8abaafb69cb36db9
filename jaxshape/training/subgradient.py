"""Subgradient descent: the slow baseline, which needs no prox."""

import functools
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.tree_util import Partial
from jax.typing import ArrayLike

from jaxshape.kernels.xla.loops import pick
from jaxshape.kernels.xla.tracing import traced
from jaxshape.proximal.penalty import Penalty
from jaxshape.proximal.problem import Bounds
from jaxshape.set_functions.base import SetFunction
from jaxshape.support import checks
from jaxshape.support.arrays import Numbers
from jaxshape.support.status import Status, first_status
from jaxshape.support.stopping import checked_tol
from jaxshape.training import constants
from jaxshape.training.objective import (
    Fit,
    Objective,
    checked_objective,
    checked_step,
    flat_loss,
    has_bad_gradient,
)

# Step t is the first step over this power of t.
POWERS = {"1/t": 1.0, "1/sqrt(t)": 0.5}


def subgradient_descent(
    loss: Callable[..., Array],
    F: SetFunction,
    w0: ArrayLike,
    lam: ArrayLike,
    *,
    l1: ArrayLike = 0.0,
    bounds: Bounds | None = None,
    tol: ArrayLike | None = None,
    max_steps: int = 10_000,
    args: tuple = (),
    step_size: ArrayLike | None = None,
    schedule: str = "1/sqrt(t)",
    record: bool = False,
) -> Fit:
    """Minimise loss(w, *args) + lam·f(w) + Σ l1ᵢ|wᵢ| by subgradient steps.

    It is a slow baseline with no exact ties, and the only solver here for a loss that is not
    smooth. Subgradients seldom vanish, so expect the status MAX_STEPS.

    Args:
        loss: A convex function from w and `args` to a scalar.
        F: The set function, whose penalty is f.
        w0: The start, of F's shape.
        lam: The strength of the penalty.
        l1: The strength of a lasso penalty.
        bounds: A pair (low, high) of scalars or None.
        tol: The tolerance, as in `fista`.
        max_steps: The limit on steps.
        args: Further arguments of `loss`.
        step_size: The first step. The default is the inverse of the loss's curvature at `w0`.
        schedule: How steps shrink: "1/sqrt(t)" or "1/t".
        record: Keep the objective after each step, as `history`.

    Returns:
        A `Fit`, with the best iterate.

    Example:
        >>> import numpy as np, jaxshape as js
        >>> loss = lambda w: ((w - np.array([0, 4])) ** 2).sum() / 2
        >>> fit = js.subgradient_descent(loss, js.chain(2), [0, 0], 1.0)
        >>> [round(value, 1) for value in fit.w.tolist()]
        [1.0, 3.0]
    """
    objective, start = checked_objective(loss, args, F, w0, lam, l1, bounds)
    # Within `jit`, the penalty's lam is traced even if the given one is not.
    lam = checks.floats("lam", checks.shaped("lam", lam, ()), start.dtype)
    checks.require("lam", lam, lambda a: a < jnp.inf, "it must be finite here")
    checks.require_choice("schedule", schedule, tuple(POWERS))
    steps = checks.step_limit(max_steps)
    step = checked_step(step_size, start.dtype)
    hessian = _hessian_product(flat_loss(loss, F.shape), start, args) if step is None else None
    rule = _Rule(step, hessian, POWERS[schedule], checked_tol(tol, start.dtype))
    fit = _descend(objective, start, rule, jnp.int32(steps), steps if record else 0)
    return fit._replace(w=fit.w.reshape(F.shape))


class _Rule(NamedTuple):
    step_size: Numbers | None
    hessian: Partial | None  # sets the step size if none is given
    power: float
    tol: Numbers


@functools.partial(jax.jit, static_argnames="recorded_steps")
def _descend(
    objective: Objective, start: Array, rule: _Rule, max_steps: Array, recorded_steps: int
) -> Fit:
    objective, start, rule = checks.without_derivative(
        "subgradient_descent", (objective, start, rule)
    )
    assert isinstance(objective.penalty, Penalty)
    start = objective.penalty.clipped(start)
    size = rule.step_size if rule.hessian is None else 1 / _curvature(rule.hessian, start)
    assert size is not None

    def iterate(state: tuple[Array, Fit]) -> tuple[Array, Fit]:
        w, best = state
        loss, gradient = objective.evaluate(w)
        step = size / (best.steps + 1).astype(w.dtype) ** rule.power
        slope = gradient + objective.penalty.slope(w)
        new = objective.penalty.clipped(w - step * slope)
        value = objective.value(new)
        residual = jnp.where(new == w - step * slope, slope, (w - new) / step)
        status = first_status(
            (has_bad_gradient(loss, gradient), Status.BAD_GRADIENT),
            (~jnp.isfinite(value), Status.DIVERGED),
            (jnp.abs(residual).max() <= rule.tol * jnp.abs(gradient).max(), Status.CONVERGED),
            (True, Status.MAX_STEPS),
        )
        history = None if best.history is None else best.history.at[best.steps].set(value)
        best_w, least = pick(value < best.objective, (new, value), (best.w, best.objective))
        return new, Fit(best_w, least, best.steps + 1, status, history)

    is_valid = objective.penalty.prox_problem(start, jnp.asarray(size)).is_valid()
    is_valid &= objective.penalty.lam < jnp.inf
    first = Fit(
        w=jnp.where(is_valid, start, jnp.nan),
        objective=jnp.where(is_valid, objective.value(start), jnp.nan),
        steps=jnp.int32(0),
        status=first_status((~is_valid, Status.INVALID_INPUT), (True, Status.MAX_STEPS)),
        history=jnp.full(recorded_steps, jnp.nan, start.dtype) if recorded_steps else None,
    )
    return lax.while_loop(
        lambda state: (state[1].status == Status.MAX_STEPS) & (state[1].steps < max_steps),
        iterate,
        (start, first),
    )[1]


def _hessian_product(loss: Callable[..., Array], start: Numbers, args: tuple) -> Partial:
    def product(w: Array, direction: Array, *args: object) -> Array:
        return jax.jvp(lambda w: jax.grad(loss)(w, *args), (w,), (direction,))[1]

    return traced(product, (start, start), args)


def _curvature(hessian: Partial, w: Array) -> Array:
    """The largest eigenvalue of the loss's Hessian by power iteration, or 1 if it has none."""

    def power_step(_: Array, direction: Array) -> Array:
        return hessian(w, direction / jnp.linalg.norm(direction))[0]

    direction = jax.random.normal(jax.random.key(0), w.shape, w.dtype)
    largest = jnp.linalg.norm(lax.fori_loop(0, constants.POWER_ITERATIONS, power_step, direction))
    return jnp.where((largest > 0) & (largest < jnp.inf), largest, 1)
