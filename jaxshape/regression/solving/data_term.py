"""The data term of `regress`, with the intercept minimised out."""

import dataclasses
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxshape.kernels.xla.precision import dot
from jaxshape.regression.losses.base import Loss
from jaxshape.regression.solving.matrices import Matrix
from jaxshape.support.arrays import Numbers, on_device


class Expansion(NamedTuple):
    """The loss around one w, to second order. Its Hessian is AᵀA, where A is X whitened."""

    scores: Array  # Xw + b + offset
    intercept: Array
    loss: Array
    gradient: Array
    slopes: Array  # the derivative in each score
    root_curvatures: Array  # the square root of the second derivative in each score


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, eq=False)
class DataTerm:
    """The weighted mean loss of the scores XW + b, summed over the tasks.

    W is (features, tasks), and w is W row by row, as the penalty takes it. Each task has its own
    intercept.
    """

    X: Matrix
    y: Array  # (tasks, rows)
    weights: Numbers  # of the rows, with a sum of 1
    loss: Loss = dataclasses.field(metadata={"static": True})
    has_intercept: bool = dataclasses.field(metadata={"static": True})
    offset: Array | None = None  # a known term of each score, of y's shape

    @property
    def tasks(self) -> int:
        return self.y.shape[0]

    def weighted(self, weights: Numbers) -> "DataTerm":
        return dataclasses.replace(self, weights=weights)

    def scores(self, w: Array) -> Array:
        """XW, without the intercept or the offset."""
        return self.X.times(w.reshape(-1, self.tasks))

    def offset_scores(self, w: Array) -> Array:
        return self.scores(w) if self.offset is None else self.scores(w) + self.offset

    def gradient(self, slopes: Array) -> Array:
        """The transpose of `scores`."""
        return self.X.transposed_times(slopes).reshape(-1)

    def mean_loss(self, scores: Array, weights: Numbers) -> Array:
        return dot(self.loss.value(_counted(scores, weights), self.y), weights).sum()

    def derivatives(self, scores: Array) -> tuple[Array, Array]:
        """The first and second derivative of the data term in each score."""
        slopes, curvatures = self.loss.derivatives(scores, self.y)
        return slopes * self.weights[None], curvatures * self.weights[None]

    def with_intercept(self, w: Array) -> tuple[Array, Array]:
        """The scores with the best intercept, and that intercept."""
        scores = self.offset_scores(w)
        intercept = jnp.zeros(self.tasks, w.dtype)
        if self.has_intercept:
            best = jax.vmap(self.loss.best_intercept, (0, 0, None))
            intercept = best(_counted(scores, self.weights), self.y, on_device(self.weights))
        return scores + intercept[:, None], intercept

    def expand(self, w: Array) -> Expansion:
        scores, intercept = self.with_intercept(w)
        slopes, curvatures = self.derivatives(_counted(scores, self.weights))
        if self.has_intercept:
            # The intercept's rounding would pass for a slope along dummies that sum to a constant.
            totals = jnp.maximum(curvatures.sum(axis=1), jnp.finfo(w.dtype).tiny)
            slopes -= curvatures * (slopes.sum(axis=1) / totals)[:, None]
        loss = self.mean_loss(scores, self.weights)
        gradient = self.gradient(slopes)
        return Expansion(scores, intercept, loss, gradient, slopes, jnp.sqrt(curvatures))

    def times(self, root_curvatures: Array, w: Array) -> Array:
        """Aw."""
        return self._across_intercept(root_curvatures, root_curvatures * self.scores(w))

    def transposed_times(self, root_curvatures: Array, v: Array) -> Array:
        """Aᵀv."""
        return self.gradient(root_curvatures * self._across_intercept(root_curvatures, v))

    def group_sums(self, root_curvatures: Array, groups: Array, count: int) -> Array:
        """The sum of A's columns in each group, as flat rows. The group `count` is left out."""

        def whitened(column: Array) -> Array:
            return self._across_intercept(root_curvatures, root_curvatures * column)

        groups_by_task = groups.reshape(-1, self.tasks).T
        sums = lax.map(lambda own: self.X.group_sums(own, count), groups_by_task)
        return jax.vmap(whitened, 1)(sums).reshape(count, -1)

    def column_curvatures(self, root_curvatures: Array) -> Array:
        """The diagonal of the Hessian in w, with the intercept held fixed."""
        return self.X.column_squares(root_curvatures**2).reshape(-1)

    def _across_intercept(self, root_curvatures: Array, v: Array) -> Array:
        return jax.vmap(_orthogonal_to)(root_curvatures, v) if self.has_intercept else v


def _counted(scores: Array, weights: Numbers) -> Array:
    """A row without weight may overflow, and must still count for nothing."""
    return jnp.where(weights[None] > 0, scores, 0)


def _orthogonal_to(direction: Array, v: Array) -> Array:
    square = jnp.maximum(dot(direction, direction), jnp.finfo(direction.dtype).tiny)
    return v - dot(v, direction) / square * direction
