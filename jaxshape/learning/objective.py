"""The objective of the first-order solvers: a smooth loss plus a penalty."""

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.extend.core import ClosedJaxpr, jaxpr_as_fun
from jax.tree_util import Partial

from jaxshape import checks
from jaxshape.proximal.problem import Bounds, Problem, checked_bounds, checked_l1
from jaxshape.set_functions.base import SetFunction, flat_vector
from jaxshape.status import Status

MAX_STEPS = 50_000


class Fit(NamedTuple):
    w: Array
    objective: Array
    steps: Array
    status: Array
    history: Array | None = None  # with `record`, the objective after each step, and then NaN

    @property
    def converged(self) -> Array:
        return self.status == Status.CONVERGED


class Objective(NamedTuple):
    """loss(w) + lam·f(w) + Σ l1ᵢ|wᵢ| within `bounds`, for a flat w."""

    loss: Partial
    F: SetFunction
    lam: Array
    l1: Array | None = None
    bounds: tuple[Array, Array] | None = None

    def penalty(self, w: Array) -> Array:
        # At an infinite lam the prox has already made f zero.
        total = jnp.where(jnp.isinf(self.lam), 0, self.lam) * self.F.extension(w)
        return total if self.l1 is None else total + jnp.sum(self.l1 * jnp.abs(w))

    def penalty_slope(self, w: Array) -> Array:
        slope = jnp.where(jnp.isinf(self.lam), 0, self.lam) * self.F.subgradient(w)
        return slope if self.l1 is None else slope + self.l1 * jnp.sign(w)

    def clipped(self, w: Array) -> Array:
        return w if self.bounds is None else jnp.clip(w, *self.bounds)

    def prox_problem(self, z: Array, step: Array, metric: Array | None = None) -> Problem:
        l1 = None if self.l1 is None else step * self.l1
        return Problem(self.F, z, step * self.lam, metric, l1, self.bounds)


def pose(
    loss: Callable[..., Array],
    args: tuple,
    F: SetFunction,
    w0: Any,
    lam: Any,
    l1: Any,
    bounds: Bounds | None,
) -> tuple[Objective, Array]:
    start = flat_vector("w0", F, w0)
    dtype = start.dtype
    lam = checks.nonnegative("lam", lam, dtype=dtype, infinite=True)
    traced = _traced(loss, jax.ShapeDtypeStruct(F.shape, dtype), args)
    extras = checked_l1(l1, F.shape, dtype), checked_bounds(bounds, dtype)
    return Objective(traced, F.astype(dtype), lam, *extras), start


def checked_tol(tol: Any, dtype: np.dtype) -> Array:
    default = max(1e-8, 8 * float(jnp.finfo(dtype).eps))
    return checks.nonnegative("tol", default if tol is None else tol, dtype=dtype)


def checked_step(step_size: Any, dtype: np.dtype) -> Array | None:
    if step_size is None:
        return None
    step = checks.nonnegative("step_size", step_size, dtype=dtype)
    checks.require("step_size", step, lambda a: a > 0, "it must be positive")
    return step


@dataclasses.dataclass(frozen=True)
class _Program:
    """A traced loss, equal to any other trace of the same function with the same text."""

    source: int
    text: str
    jaxpr: Any = dataclasses.field(compare=False)
    keepalive: Any = dataclasses.field(compare=False)  # so that no other function takes its id

    def __call__(self, constants: list[Array], args: list[Array], w: Array) -> Array:
        shaped = w.reshape(self.jaxpr.invars[0].aval.shape)
        return jaxpr_as_fun(ClosedJaxpr(self.jaxpr, constants))(shaped, *args)[0].astype(w.dtype)


def _traced(loss: Callable[..., Array], w: jax.ShapeDtypeStruct, args: tuple) -> Partial:
    """The loss as a pytree of the arrays it uses.

    Caching on the function alone would keep stale data when a variable that it reads changes.
    """
    if not callable(loss):
        raise TypeError(f"loss must be a function of w, not {type(loss).__name__}.")
    closed, result = jax.make_jaxpr(lambda *inputs: loss(*inputs), return_shape=True)(w, *args)
    if getattr(result, "shape", None) != () or not jnp.issubdtype(result.dtype, jnp.floating):
        raise ValueError(
            f"loss(w) must return one float, but returns {result}. Reduce it with .mean() or "
            ".sum(), and return nothing else."
        )
    program = _Program(id(loss), str(closed.jaxpr), closed.jaxpr, loss)
    return Partial(program, list(closed.consts), jax.tree.leaves(args))
