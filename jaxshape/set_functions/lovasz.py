"""The Lovász extension and its subgradients."""

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from jaxshape.kernels.xla.sharding import with_auto_axes
from jaxshape.set_functions.base import SetFunction, flat_vector, require_set_function
from jaxshape.set_functions.families.custom import require_finite_at_empty
from jaxshape.support import checks


def lovasz(F: SetFunction, w: ArrayLike) -> Array:
    """The penalty of F, its Lovász extension: f(w) = max s·w over the base polyhedron.

    Its gradient is `greedy(F, w)`, also at ties.

    Args:
        F: The set function.
        w: A finite array of F's shape.

    Returns:
        The scalar f(w).

    Example:
        >>> import jaxshape as js
        >>> float(js.lovasz(js.chain(4), [4, 0, 3, 1]))
        9.0
    """
    require_set_function(F)
    require_finite_at_empty(F)
    w = checks.real("w", w)
    return _lovasz(F, flat_vector("w", F, w)).astype(checks.float_type(w))


def greedy(F: SetFunction, w: ArrayLike) -> Array:
    """A subgradient of the penalty at w: a maximiser of s·w over the base polyhedron of F.

    Args:
        F: The set function.
        w: A finite array of F's shape.

    Returns:
        The subgradient s, of F's shape, with s·w = f(w).

    Example:
        >>> import jaxshape as js
        >>> js.greedy(js.chain(4), [4, 0, 3, 1]).tolist()
        [1.0, -2.0, 2.0, -1.0]
    """
    require_set_function(F)
    require_finite_at_empty(F)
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
