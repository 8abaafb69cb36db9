"""The Poisson loss of counts."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxshape.kernels.xla.precision import dot
from jaxshape.regression.losses.base import Loss
from jaxshape.support.arrays import Numbers


class Poisson(Loss):
    link = "log"
    rule = "a count must be zero or positive"
    separates = "the zero counts from the rest"

    def value(self, scores: Array, y: Array) -> Array:
        return jnp.exp(scores) - y * scores

    def derivatives(self, scores: Array, y: Array) -> tuple[Array, Array]:
        return jnp.exp(scores) - y, jnp.exp(scores)

    def is_legal(self, y: Numbers) -> Numbers:
        return y >= 0

    def defect(self, y: np.ndarray) -> str | None:
        return None if y.any() else "no positive count"

    def separating_signs(self, y: Array) -> Array:
        # No score may rise, and that of a positive count may not fall either.
        return jnp.stack([-jnp.ones_like(y), jnp.sign(y)])

    def least_value(self, y: Array) -> Array:
        return y - y * jnp.log(jnp.where(y > 0, y, 1))

    def best_intercept(self, scores: Array, y: Array, shares: Array) -> Array:
        return jnp.log(dot(shares, y)) - jax.nn.logsumexp(scores, b=shares)
