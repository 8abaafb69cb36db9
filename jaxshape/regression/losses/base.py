"""What a linear model needs to know of its loss."""

import abc
from typing import ClassVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxshape.regression.losses.intercept import ROUNDING, search_intercept
from jaxshape.regression.losses.links import LINKS
from jaxshape.support import checks
from jaxshape.support.arrays import Data, Numbers, on_host


class Loss(abc.ABC):
    """The base class of a regression's loss: a smooth, convex function of each row's score.

    A subclass sets `link` and defines `value`. It may keep parameters as attributes. Two losses are
    equal only if their classes and their parameters are, and each new loss compiles anew.

    Attributes:
        link: "identity", "log" or "logit": how a score follows from the mean that `predict` gives.
        rule: What `is_legal` demands, in words, for the error that refuses a target.
        separates: If a minimum may fail to exist, what is then parted, in words, such as "the
            classes". Such a loss also defines `separating_signs`.
        is_classifier: Whether y holds labels, of which each random fold then gets its share.
        is_quadratic: Whether the curvature is 1 everywhere. Only such a loss fits several tasks, or
            has an exact path.

    Example:
        >>> import jax.numpy as jnp, jaxshape as js
        >>> class PseudoHuber(js.Loss):
        ...     link = "identity"
        ...     def __init__(self, width):
        ...         self.width = width
        ...     def value(self, scores, y):
        ...         return jnp.hypot(self.width, scores - y)
        >>> X, y = [[0], [0], [0], [1], [1], [1]], [1, 1, 90, 3, 3, 3]
        >>> model = js.regress(js.chain(1), X, y, 0.0, loss=PseudoHuber(0.01))
        >>> round(float(model.w[0]), 1)
        2.0
    """

    link: ClassVar[str]
    rule: ClassVar[str] = ""
    separates: ClassVar[str | None] = None
    is_classifier: ClassVar[bool] = False
    is_quadratic: ClassVar[bool] = False

    def __init_subclass__(cls, **options: object) -> None:
        super().__init_subclass__(**options)
        # A dataclass would otherwise write its own, which fail on a field that is an array.
        for name in "__eq__", "__hash__":
            if name not in vars(cls):
                setattr(cls, name, getattr(cls, name))

    def __eq__(self, other: object) -> bool:
        # A loss is a static argument of `jit`, so equal ones share a program.
        return type(self) is type(other) and _parameters(self) == _parameters(other)

    def __hash__(self) -> int:
        return hash((type(self), _parameters(self)))

    def __repr__(self) -> str:
        parameters = ", ".join(f"{name}={value!r}" for name, value in attributes(self).items())
        return f"{type(self).__name__}({parameters})"

    @abc.abstractmethod
    def value(self, scores: Array, y: Array) -> Array:
        """The loss of each score, given its target, computed entry by entry in JAX."""

    def derivatives(self, scores: Array, y: Array) -> tuple[Array, Array]:
        """The first and the second derivative of `value` in the score. By default, JAX's own."""
        slopes = jax.grad(lambda scores: self.value(scores, y).sum())
        return jax.jvp(slopes, (scores,), (jnp.ones_like(scores),))

    def is_legal(self, y: Numbers) -> Numbers:
        """Whether each finite target is one that this loss can take."""
        return y == y

    def read(
        self, y: Data, shape: tuple[int, ...], dtype: np.dtype
    ) -> tuple[Numbers, Numbers | None]:
        """The targets as numbers, and the labels that they stand for, if any."""
        y = on_host(checks.shaped("y", y, shape))
        checks.require_finite("y", y, dtype)
        checks.require("y", y, self.is_legal, self.rule)
        return y, None

    def defect(self, y: np.ndarray) -> str | None:
        """What these targets hold, in words, if not even a constant has a best fit to them."""
        return None

    def separating_signs(self, y: Array) -> Array:
        """Rows of signs s. No loss rises for ever along a direction whose scores have s·η ≥ 0."""
        raise NotImplementedError

    def least_value(self, y: Array) -> Array:
        """The loss of a perfect fit."""
        return jnp.zeros_like(y)

    def negligible_value(self, y: Array, eps: float) -> Array | float:
        """An excess over `least_value` that is not worth another lam."""
        return (100 * eps) ** 2 * jnp.mean(self.target_size(y))

    def target_size(self, y: Array) -> Array:
        """The square of what cancels in a slope near the minimum, over the curvature there."""
        return y**2 if self.link == "identity" else abs(y)

    def best_intercept(self, scores: Array, y: Array, shares: Array) -> Array:
        """That of one task, whose rows have these shares of the weight."""
        eps = jnp.finfo(scores.dtype).eps
        guess = LINKS[self.link].score(jnp.sum(shares * y)) - jnp.sum(shares * scores)
        guess = jnp.where(jnp.isinf(guess), 0, guess)
        if self.link == "identity":
            scale = jnp.sum(shares * (abs(y) + abs(scores)))
            tol = ROUNDING * eps * scale
            scale = jnp.where(scale > 0, scale, 1)
        else:
            # These scores have no units. Convergence is quadratic, so this ends at rounding level.
            scale = 1 + jnp.ptp(scores)
            tol = jnp.asarray(eps**0.5 / 4)

        def derivatives(intercept: Array) -> tuple[Array, Array]:
            slopes, curvatures = self.derivatives(scores + intercept, y)
            slopes = jnp.where(shares > 0, shares * slopes, 0)
            curvatures = jnp.where(shares > 0, shares * curvatures, 0)
            return slopes, curvatures

        return search_intercept(derivatives, guess, scale, tol)


def attributes(loss: object) -> dict[str, object]:
    """What an instance holds, in its dict or in slots."""
    state = object.__getstate__(loss)
    parts = state if isinstance(state, tuple) else (state,)
    return {name: value for part in parts if isinstance(part, dict) for name, value in part.items()}


def _parameters(loss: object) -> tuple:
    """The attributes, in a form that can be compared and hashed."""
    return tuple((name, _comparable(value)) for name, value in sorted(attributes(loss).items()))


def _comparable(value: object) -> object:
    if value is None or isinstance(value, bool | int | float | str):
        return repr(value)
    from jaxshape.support.fingerprints import fingerprint

    return fingerprint(value, {})
