"""The logistic loss of two classes, which it holds as 0 and 1."""

import jax
import numpy as np
from jax import Array

from jaxshape.regression.losses import labels
from jaxshape.regression.losses.base import Loss
from jaxshape.support.arrays import Data, Numbers


class Logistic(Loss):
    link = "logit"
    separates = "the classes"
    is_classifier = True

    def value(self, scores: Array, y: Array) -> Array:
        return jax.nn.softplus((1 - 2 * y) * scores)

    def derivatives(self, scores: Array, y: Array) -> tuple[Array, Array]:
        sign = 1 - 2 * y
        curvatures = jax.nn.sigmoid(scores) * jax.nn.sigmoid(-scores)
        return sign * jax.nn.sigmoid(sign * scores), curvatures

    def read(self, y: Data, shape: tuple[int, ...], dtype: np.dtype) -> tuple[Numbers, Numbers]:
        return labels.encode(y, shape[0], dtype)

    def defect(self, y: np.ndarray) -> str | None:
        return "one class only" if y.min() == y.max() else None

    def separating_signs(self, y: Array) -> Array:
        return 2 * y[None] - 1

    def negligible_value(self, y: Array, eps: float) -> float:
        # On classes that lie far apart, the loss falls to zero with lam.
        return 1e-4
