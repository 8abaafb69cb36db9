"""Least squares."""

import jax.numpy as jnp
from jax import Array

from jaxshape.kernels.xla.precision import dot
from jaxshape.regression.losses.base import Loss


class Squared(Loss):
    link = "identity"
    is_quadratic = True

    def value(self, scores: Array, y: Array) -> Array:
        return (y - scores) ** 2 / 2

    def derivatives(self, scores: Array, y: Array) -> tuple[Array, Array]:
        return scores - y, jnp.ones_like(scores)

    def best_intercept(self, scores: Array, y: Array, shares: Array) -> Array:
        return dot(shares, y - scores)
