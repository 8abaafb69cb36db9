"""The Lovász extension and its subgradients."""

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from jaxshape import checks
from jaxshape.kernels.xla.sharding import with_auto_axes
from jaxshape.set_functions.base import SetFunction, flat_vector, require_set_function


def lovasz(F: SetFunction, w: ArrayLike) -> Array:
    """f(w) = max s·w over the base polyhedron. Its gradient is `greedy(F, w)`, also at ties."""
    require_set_function(F)
    w = checks.real("w", w)
    return _lovasz(F, flat_vector("w", F, w)).astype(checks.float_type(w))


def greedy(F: SetFunction, w: ArrayLike) -> Array:
    """A maximiser of s·w over the base polyhedron of F, which is a subgradient of f at w."""
    require_set_function(F)
    w = checks.real("w", w)
    return _greedy(F, flat_vector("w", F, w)).astype(checks.float_type(w))


@jax.jit
@with_auto_axes
def _lovasz(F: SetFunction, w: Array) -> Array:
    F = F.astype(w.dtype)
    return F.extension(w) * _nan_if_invalid(F, w)


@jax.jit
@with_auto_axes
def _greedy(F: SetFunction, w: Array) -> Array:
    F = F.astype(w.dtype)
    return (F.subgradient(w) * _nan_if_invalid(F, w)).reshape(F.shape)


def _nan_if_invalid(F: SetFunction, w: Array) -> Array:
    return jnp.where(F.is_valid() & jnp.isfinite(w).all(), 1, jnp.nan).astype(w.dtype)
