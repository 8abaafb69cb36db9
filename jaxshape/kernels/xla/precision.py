"""Matrix products in full precision. By default an accelerator rounds their factors."""

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jaxshape.arrays import namespace


def dot(left: ArrayLike, right: ArrayLike) -> Array:
    """`left @ right`, which stays in NumPy if both are."""
    xp = namespace(left, right)
    return xp.matmul(left, right) if xp is np else jnp.matmul(left, right, precision="highest")


def inner(left: Array, right: Array) -> Array:
    """The sum of the products of the entries of two arrays of one shape."""
    return jnp.vdot(left, right, precision="highest")
