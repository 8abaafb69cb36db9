"""Subgradient descent: the slow baseline, which needs no prox."""

import functools
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.typing import ArrayLike

from jaxshape import checks
from jaxshape.kernels.loops import pick
from jaxshape.learning.objective import Fit, Objective, checked_step, checked_tol, pose
from jaxshape.proximal.problem import Bounds
from jaxshape.set_functions.base import SetFunction
from jaxshape.status import Status, first_status

POWERS = {"1/t": 1.0, "1/sqrt(t)": 0.5}
POWER_ITERATIONS = 10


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
    """Minimise the objective of `fista` by steps of `step_size` times "1/sqrt(t)" or "1/t".

    The default `step_size` is the inverse of the loss's curvature at `w0`. It returns the best
    iterate, which has no exact ties. Subgradients seldom vanish, so expect the status MAX_STEPS.
    """
    objective, start = pose(loss, args, F, w0, lam, l1, bounds)
    checks.require("lam", objective.lam, lambda a: a < jnp.inf, "it must be finite here")
    checks.require_choice("schedule", schedule, tuple(POWERS))
    steps = checks.step_limit(max_steps)
    rule = _Rule(
        checked_step(step_size, start.dtype), POWERS[schedule], checked_tol(tol, start.dtype)
    )
    fit = _descend(objective, start, rule, jnp.int32(steps), steps if record else 0)
    return fit._replace(w=fit.w.reshape(F.shape))


class _Rule(NamedTuple):
    step_size: Array | None
    power: float
    tol: Array


@functools.partial(jax.jit, static_argnames="recorded_steps")
def _descend(
    objective: Objective, start: Array, rule: _Rule, max_steps: Array, recorded_steps: int
) -> Fit:
    objective, start, rule = checks.without_derivative(
        "subgradient_descent", (objective, start, rule)
    )
    start = objective.clipped(start)
    size = 1 / _curvature(objective, start) if rule.step_size is None else rule.step_size

    def iterate(state: tuple[Array, Fit]) -> tuple[Array, Fit]:
        w, best = state
        gradient = jax.grad(objective.loss)(w)
        step = size / (best.steps + 1).astype(w.dtype) ** rule.power
        slope = gradient + objective.penalty_slope(w)
        new = objective.clipped(w - step * slope)
        value = objective.loss(new) + objective.penalty(new)
        residual = jnp.where(new == w - step * slope, slope, (w - new) / step)
        status = first_status(
            (~jnp.isfinite(value), Status.DIVERGED),
            (jnp.abs(residual).max() <= rule.tol * jnp.abs(gradient).max(), Status.CONVERGED),
            (True, Status.MAX_STEPS),
        )
        history = None if best.history is None else best.history.at[best.steps].set(value)
        kept = pick(value < best.objective, (new, value), (best.w, best.objective))
        return new, Fit(*kept, best.steps + 1, status, history)

    is_valid = objective.prox_problem(start, size).is_valid() & (objective.lam < jnp.inf)
    first = Fit(
        w=jnp.where(is_valid, start, jnp.nan),
        objective=jnp.where(is_valid, objective.loss(start) + objective.penalty(start), jnp.nan),
        steps=jnp.int32(0),
        status=first_status((~is_valid, Status.INVALID_INPUT), (True, Status.MAX_STEPS)),
        history=jnp.full(recorded_steps, jnp.nan, start.dtype) if recorded_steps else None,
    )
    return lax.while_loop(
        lambda state: (state[1].status == Status.MAX_STEPS) & (state[1].steps < max_steps),
        iterate,
        (start, first),
    )[1]


def _curvature(objective: Objective, w: Array) -> Array:
    """The largest eigenvalue of the loss's Hessian by power iteration, or 1 if it has none."""

    def stretch(_: Array, direction: Array) -> Array:
        return jax.jvp(jax.grad(objective.loss), (w,), (direction / jnp.linalg.norm(direction),))[1]

    direction = jax.random.normal(jax.random.key(0), w.shape, w.dtype)
    largest = jnp.linalg.norm(lax.fori_loop(0, POWER_ITERATIONS, stretch, direction))
    return jnp.where((largest > 0) & (largest < jnp.inf), largest, 1)
