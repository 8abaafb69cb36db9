"""A loss at NumPy's arrays, without a program for each shape."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxshape.regression.losses.base import Loss
from jaxshape.regression.losses.squared import Squared
from jaxshape.support.chunks import CHUNK, in_chunks


def loss_terms(loss: Loss, scores: np.ndarray, y: np.ndarray) -> tuple[np.ndarray, ...]:
    """The value of each score, and its first and second derivative."""
    if isinstance(loss, Squared):
        residuals = scores - y
        return residuals**2 / 2, residuals, np.ones_like(residuals)
    return tuple(in_chunks(functools.partial(_terms, loss), scores, y))


def target_terms(loss: Loss, y: np.ndarray) -> tuple[np.ndarray, ...]:
    """For each target: `least_value`, `target_size`, and whether its score may rise, or fall.

    A score may do so if its loss then never grows.
    """
    if isinstance(loss, Squared):
        return np.zeros_like(y), y**2, np.zeros(y.shape, bool), np.zeros(y.shape, bool)
    least, size, may_rise, may_fall = in_chunks(functools.partial(_target_terms, loss), y)
    return least, size, may_rise > 0, may_fall > 0


def negligible_value(loss: Loss, y: np.ndarray, eps: float) -> np.ndarray:
    """From a sample of the targets, which is enough for an order of magnitude."""
    sample = y[np.linspace(0, y.size - 1, CHUNK).astype(int)]
    return np.asarray(_negligible_value(loss, sample, eps))


@functools.partial(jax.jit, static_argnums=(0, 2))
def _negligible_value(loss: Loss, y: Array, eps: float) -> Array | float:
    return loss.negligible_value(y, eps)


@functools.partial(jax.jit, static_argnums=0)
def _terms(loss: Loss, scores: Array, y: Array) -> Array:
    return jnp.stack([loss.value(scores, y), *loss.derivatives(scores, y)])


@functools.partial(jax.jit, static_argnums=0)
def _target_terms(loss: Loss, y: Array) -> Array:
    may_rise = may_fall = jnp.zeros_like(y)
    if loss.separates is not None:
        signs = loss.separating_signs(y)
        may_rise = (signs >= 0).all(axis=0).astype(y.dtype)
        may_fall = (signs <= 0).all(axis=0).astype(y.dtype)
    return jnp.stack([loss.least_value(y), loss.target_size(y), may_rise, may_fall])
