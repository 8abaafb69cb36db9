"""The rounding of a leaf's update, so that the leaf lands within its bounds."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxshape.kernels.xla.rounding import next_toward, rounded, with_derivative_of


@functools.partial(jax.jit, static_argnames=("leaf_type", "update_type"))
def bounded_update(
    w: Array, change: Array, bounds: tuple[Array, Array], leaf_type: np.dtype, update_type: np.dtype
) -> Array:
    """`change` rounded to `update_type`, so that adding it to w lands within the bounds.

    The exact change lands within them, and lies between two numbers of that type. If the nearer
    one crosses a bound, the other stays on this side of it. Only between bounds that are closer
    than those two numbers can both miss, and then the smaller miss is taken.
    """
    w, exact, (low, high) = lax.stop_gradient((w, change, bounds))
    update_type = min(update_type, w.dtype, key=lambda dtype: dtype.itemsize)

    def excess(update: Array) -> Array:
        landed = rounded(w + update, leaf_type)
        return landed - jnp.clip(landed, low, high)

    nearer = rounded(exact, update_type)
    miss = excess(nearer)
    other = next_toward(nearer, jnp.where(miss < 0, jnp.inf, -jnp.inf), update_type)
    is_better = jnp.abs(excess(other)) < jnp.abs(miss)
    return with_derivative_of(change, jnp.where(is_better, other, nearer))
