"""The objective of the first-order solvers: a smooth loss plus a penalty."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.tree_util import Partial
from jax.typing import ArrayLike

from jaxshape.kernels.xla.tracing import traced
from jaxshape.proximal.group_prox import require_vector_form
from jaxshape.proximal.penalty import GroupPenalty, Penalty
from jaxshape.proximal.problem import Bounds, checked_bounds, checked_l1
from jaxshape.set_functions.base import SetFunction, flat_vector
from jaxshape.set_functions.families.custom import require_finite_at_empty
from jaxshape.support import checks, printing
from jaxshape.support.arrays import Numbers, namespace, on_device, on_host
from jaxshape.support.status import Status


class Fit(NamedTuple):
    """The result of `fista`, `ista` or `subgradient_descent`.

    Attributes:
        w: The estimate.
        objective: The loss plus the penalties at w.
        steps: The number of steps taken.
        status: Why the solver stopped: see `Status`.
        converged: Whether the status is CONVERGED.
        history: With `record`, the objective after each step, and then NaN. Otherwise None.

    Example:
        >>> import numpy as np, jaxshape as js
        >>> loss = lambda w: ((w - np.array([0, 4])) ** 2).sum() / 2
        >>> fit = js.fista(loss, js.chain(2), [0, 0], 1.0)
        >>> round(float(fit.objective), 3), bool(fit.converged)
        (3.0, True)
    """

    w: Array
    objective: Array
    steps: Array
    status: Array
    history: Array | None = None

    @printing.summary(status=0)
    def __repr__(self) -> str:
        return printing.distinct(self.w)

    @property
    def converged(self) -> Array:
        return self.status == Status.CONVERGED


class Objective(NamedTuple):
    evaluate: Partial  # from a flat w to the loss and its gradient
    penalty: Penalty | GroupPenalty

    def loss(self, w: Array) -> Array:
        return self.evaluate(w)[0]

    def value(self, w: Array) -> Array:
        return self.loss(w) + self.penalty.value(w)


def has_bad_gradient(loss: Array, gradient: Array) -> Array:
    """Whether the gradient alone is not finite. Beside a huge loss, it has merely overflowed."""
    is_moderate = abs(loss) < jnp.finfo(loss.dtype).max ** 0.5
    return is_moderate & ~jnp.isfinite(gradient).all()


def checked_objective(
    loss: Callable[..., Array],
    args: tuple,
    F: SetFunction,
    w0: ArrayLike,
    lam: ArrayLike,
    l1: ArrayLike,
    bounds: Bounds | None,
) -> tuple[Objective, Numbers]:
    start = flat_vector("w0", F, w0)
    require_finite_at_empty(F)
    dtype = start.dtype
    lam = checks.nonnegative("lam", lam, dtype=dtype, infinite=True)
    evaluate = traced(jax.value_and_grad(flat_loss(loss, F.shape)), (start,), args)
    lasso = checked_l1(l1, F.shape, dtype)
    box = checked_bounds(bounds, dtype)
    penalty = Penalty(
        F.astype(dtype),
        on_device(lam),
        l1=None if lasso is None else on_device(lasso),
        bounds=None if box is None else (on_device(box[0]), on_device(box[1])),
    )
    return Objective(evaluate, penalty), start


def checked_group_objective(
    loss: Callable[..., Array],
    args: tuple,
    F: SetFunction,
    w0: ArrayLike,
    lam: ArrayLike,
    channel_axis: int,
) -> tuple[Objective, Numbers]:
    """The same with channels, which come last in the flat w."""
    require_vector_form(F)
    given = checks.real("w0", w0)
    axis = checks.count("channel_axis", channel_axis, -given.ndim)
    if axis >= given.ndim or tuple(np.delete(given.shape, axis)) != F.shape or given.size == 0:
        raise ValueError(
            f"w0 without its channel_axis {axis} must have F's shape {F.shape}, but w0 has shape "
            f"{given.shape}. Build F for one channel."
        )
    given = on_host(checks.finite("w0", given, given.shape))
    rows = namespace(given).moveaxis(given, axis, -1)
    start = rows.reshape(-1)
    lam = checks.nonnegative("lam", lam, dtype=start.dtype, infinite=True)
    evaluate = traced(jax.value_and_grad(flat_loss(loss, rows.shape, axis)), (start,), args)
    # One channel has an exact prox.
    kind = Penalty if rows.shape[-1] == 1 else GroupPenalty
    return Objective(evaluate, kind(F.astype(start.dtype), on_device(lam))), start


def checked_step(step_size: ArrayLike | None, dtype: np.dtype) -> Numbers | None:
    if step_size is None:
        return None
    step = checks.nonnegative("step_size", step_size, dtype=dtype)
    checks.require("step_size", step, lambda a: a > 0, "it must be positive")
    return step


def flat_loss(
    loss: Callable[..., Array], shape: tuple[int, ...], channel_axis: int | None = None
) -> Callable[..., Array]:
    """The user's loss as a function of a flat w, with a result of w's type.

    Any channels are last in `shape`, and the loss gets them at `channel_axis`.
    """
    if not callable(loss):
        raise TypeError(f"loss must be a function of w, not {type(loss).__name__}.")

    def checked(w: Array, *args: object) -> Array:
        w = w.reshape(shape)
        if channel_axis is not None:
            w = jnp.moveaxis(w, -1, channel_axis)
        result = loss(w, *args)
        found = jax.eval_shape(lambda: result)
        if getattr(found, "shape", None) != () or not jnp.issubdtype(found.dtype, jnp.floating):
            raise ValueError(
                f"loss(w) must return one float, but returns {found}. Reduce it with .mean() or "
                ".sum(), and return nothing else."
            )
        return jnp.asarray(result).astype(w.dtype)

    return checked
