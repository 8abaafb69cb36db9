"""The gamma loss of positive amounts, as half its deviance."""

import jax
import jax.numpy as jnp
from jax import Array

from jaxshape.regression.losses.base import Loss
from jaxshape.support.arrays import Numbers


class Gamma(Loss):
    link = "log"
    rule = "the gamma loss needs positive amounts. For zeros too, use loss=tweedie(1.5)"

    def value(self, scores: Array, y: Array) -> Array:
        excess = _excess(scores, y)
        return jnp.expm1(excess) - excess

    def derivatives(self, scores: Array, y: Array) -> tuple[Array, Array]:
        excess = _excess(scores, y)
        return -jnp.expm1(excess), jnp.exp(excess)

    def is_legal(self, y: Numbers) -> Numbers:
        return y > 0

    def target_size(self, y: Array) -> Array:
        return jnp.ones_like(y)

    def best_intercept(self, scores: Array, y: Array, shares: Array) -> Array:
        return jax.nn.logsumexp(_excess(scores, y), b=shares)


def _excess(scores: Array, y: Array) -> Array:
    """log(y / mean). Rows of padding hold zeros."""
    return jnp.log(jnp.where(y > 0, y, 1)) - scores
