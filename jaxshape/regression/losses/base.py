"""What a linear model needs to know of its loss."""

import abc
import dataclasses
from typing import ClassVar, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxshape.regression.losses.links import LINKS
from jaxshape.support import checks
from jaxshape.support.arrays import Data, Numbers, on_host

MAX_INTERCEPT_STEPS = 100


class _Bracket(NamedTuple):
    steps: Array
    is_close: Array
    intercept: Array
    low: Array
    high: Array


@dataclasses.dataclass(frozen=True)
class Loss(abc.ABC):
    """A convex loss of each row's score, given its target y. It is a static argument of `jit`."""

    link: ClassVar[str]  # a key of LINKS
    # What `is_legal` demands, in words.
    rule: ClassVar[str] = ""
    # What a direction without a minimum parts, in words, or None if a minimum always exists.
    separates: ClassVar[str | None] = None
    # Whether y holds labels, of which each random fold then gets its share.
    is_classifier: ClassVar[bool] = False
    # Whether the curvature is constant. Only such a loss fits several tasks, or has an exact path.
    is_quadratic: ClassVar[bool] = False

    @abc.abstractmethod
    def value(self, scores: Array, y: Array) -> Array: ...

    @abc.abstractmethod
    def derivatives(self, scores: Array, y: Array) -> tuple[Array, Array]:
        """The first and the second derivative of `value` in the score."""

    def is_legal(self, y: Numbers) -> Numbers:
        """Whether each finite target is one that this loss can take."""
        return y == y

    def read(self, y: Data, shape: tuple[int, ...], dtype: np.dtype) -> tuple[Numbers, Numbers]:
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
        return y

    def best_intercept(self, scores: Array, y: Array, shares: Array) -> Array:
        """Of one task, by Newton's method, which bisects whenever it would leave its bracket."""
        constant = LINKS[self.link].score(jnp.sum(shares * y))
        # Convergence is quadratic, so a step this short ends at rounding level.
        short = jnp.finfo(scores.dtype).eps ** 0.5 / 4

        def improve(last: _Bracket) -> _Bracket:
            b = last.intercept
            slope, curvature = (jnp.sum(shares * d) for d in self.derivatives(scores + b, y))
            low = jnp.where(slope < 0, b, last.low)
            high = jnp.where(slope > 0, b, last.high)
            newton = jnp.where(slope == 0, b, b - slope / curvature)
            is_inside = ((low <= newton) & (newton <= high)) | (slope == 0)
            is_close = is_inside & (jnp.abs(newton - b) <= short)
            b = jnp.where(is_inside, newton, (low + high) / 2)
            return _Bracket(last.steps + 1, is_close, b, low, high)

        guesses = jnp.sum(shares * scores), scores.max(), scores.min()
        first = _Bracket(jnp.int32(0), jnp.bool(False), *(constant - guess for guess in guesses))
        return lax.while_loop(
            lambda last: (last.steps < MAX_INTERCEPT_STEPS) & ~last.is_close, improve, first
        ).intercept
