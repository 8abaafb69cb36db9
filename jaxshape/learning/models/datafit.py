"""The data terms of `regress`, with the intercept minimised out."""

import dataclasses
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxshape.kernels.xla.precision import dot
from jaxshape.learning.models.matrices import Matrix, TaskMatrix

LOSSES = ("squared", "logistic", "poisson")
MAX_NEWTON_STEPS = 100


class Expansion(NamedTuple):
    """The loss around one w, to second order. Its Hessian is AᵀA."""

    scores: Array  # Xw + b
    intercept: Array
    loss: Array
    gradient: Array
    slopes: Array  # the derivative in each score
    roots: Array  # the root of each row's curvature


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, eq=False)
class DataTerm:
    """The weighted mean loss of the scores Xw + b. For the logistic loss, y holds 0 and 1.

    With several tasks it is the sum of their means, and each has its own intercept. Vectors over
    the rows then hold one task after another.
    """

    X: Matrix
    y: Array
    shares: Array  # the weight of each row; they sum to 1 in each task
    loss: str = dataclasses.field(metadata={"static": True})
    has_intercept: bool = dataclasses.field(metadata={"static": True})

    @property
    def tasks(self) -> int:
        return self.X.tasks if isinstance(self.X, TaskMatrix) else 1

    def losses(self, scores: Array) -> Array:
        if self.loss == "logistic":
            return jax.nn.softplus((1 - 2 * self.y) * scores)
        if self.loss == "poisson":
            return jnp.exp(scores) - self.y * scores
        return (self.y - scores) ** 2 / 2

    def derivatives(self, scores: Array) -> tuple[Array, Array]:
        """The first and second derivative of each row's loss."""
        if self.loss == "logistic":
            sign = 1 - 2 * self.y
            curvatures = jax.nn.sigmoid(scores) * jax.nn.sigmoid(-scores)
            return sign * jax.nn.sigmoid(sign * scores), curvatures
        if self.loss == "poisson":
            return jnp.exp(scores) - self.y, jnp.exp(scores)
        return scores - self.y, jnp.ones_like(scores)

    def expand(self, w: Array) -> Expansion:
        scores = self.X.times(w)
        # A row without weight may overflow, and must still count for nothing.
        intercept = self._best_intercept(jnp.where(self.shares > 0, scores, 0))
        scores += intercept if self.tasks == 1 else intercept.repeat(scores.size // self.tasks)
        counted = jnp.where(self.shares > 0, scores, 0)
        slopes, curvatures = self.derivatives(counted)
        gradient = self.X.transposed_times(self.shares * slopes)
        roots = jnp.sqrt(self.shares * curvatures)
        return Expansion(
            scores,
            intercept,
            dot(self.shares, self.losses(counted)),
            gradient,
            self.shares * slopes,
            roots,
        )

    def whitened(self, roots: Array, scores: Array) -> Array:
        """Aw from Xw, along the last axis."""
        return self._across_intercept(roots, jnp.broadcast_to(roots, scores.shape) * scores)

    def times(self, roots: Array, w: Array) -> Array:
        """Aw."""
        return self.whitened(roots, self.X.times(w))

    def transposed_times(self, roots: Array, v: Array) -> Array:
        """Aᵀv."""
        return self.X.transposed_times(roots * self._across_intercept(roots, v))

    def column_curvatures(self, roots: Array) -> Array:
        """The diagonal of the Hessian in w, with the intercept held fixed."""
        return self.X.squared().transposed_times(roots**2)

    def _across_intercept(self, roots: Array, v: Array) -> Array:
        if not self.has_intercept:
            return v
        if self.tasks > 1:
            apart, roots = v.reshape(*v.shape[:-1], self.tasks, -1), roots.reshape(self.tasks, -1)
            return jax.vmap(_orthogonal_to, (0, -2), -2)(roots, apart).reshape(v.shape)
        return _orthogonal_to(roots, v)

    def _best_intercept(self, scores: Array) -> Array:
        if not self.has_intercept:
            return jnp.zeros(() if self.tasks == 1 else self.tasks, scores.dtype)
        if self.tasks > 1:  # Only the squared loss takes several.
            return (self.shares * (self.y - scores)).reshape(self.tasks, -1).sum(axis=1)
        if self.loss == "squared":
            return dot(self.shares, self.y - scores)
        if self.loss == "poisson":
            return jnp.log(dot(self.shares, self.y)) - jax.nn.logsumexp(scores, b=self.shares)
        return self._logistic_intercept(scores)

    def _logistic_intercept(self, scores: Array) -> Array:
        """Newton's method, which bisects whenever it would leave its bracket."""
        eps = jnp.finfo(scores.dtype).eps
        odds = jax.scipy.special.logit(jnp.sum(self.shares * self.y))

        def improve(state: tuple) -> tuple:
            steps, _, b, low, high = state
            chances = jax.nn.sigmoid(scores + b)
            excess = jnp.sum(self.shares * (chances - self.y))
            low, high = jnp.where(excess < 0, b, low), jnp.where(excess > 0, b, high)
            newton = b - excess / jnp.sum(self.shares * chances * (1 - chances))
            is_inside = (low <= newton) & (newton <= high)
            # Convergence is quadratic, so a step this short ends at rounding level.
            is_close = (is_inside & (jnp.abs(newton - b) <= eps**0.5 / 4)) | (excess == 0)
            b = jnp.where(is_inside, newton, jnp.where(excess == 0, b, (low + high) / 2))
            return steps + 1, is_close, b, low, high

        first = odds - jnp.sum(self.shares * scores)
        start = jnp.int32(0), jnp.zeros((), bool), first, odds - scores.max(), odds - scores.min()
        return lax.while_loop(lambda s: (s[0] < MAX_NEWTON_STEPS) & ~s[1], improve, start)[2]


def _orthogonal_to(roots: Array, v: Array) -> Array:
    total = jnp.maximum(dot(roots, roots), jnp.finfo(roots.dtype).tiny)
    return v - (dot(v, roots) / total)[..., None] * jnp.broadcast_to(roots, v.shape)
