"""The precision in which JAX computes."""

from typing import overload

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxshape.support.arrays import Numbers


@overload
def dot(left: Array, right: Numbers) -> Array: ...
@overload
def dot(left: np.ndarray, right: Array) -> Array: ...
@overload
def dot(left: np.ndarray, right: np.ndarray) -> np.ndarray: ...
def dot(left: Numbers, right: Numbers) -> Numbers:
    """`left @ right` in full precision, which stays in NumPy if both are.

    By default an accelerator rounds the factors.
    """
    with jax.default_matmul_precision("highest"):
        return left @ right


def inner(left: Array, right: Array) -> Array:
    """The sum of the products of the entries of two arrays of one shape."""
    return jnp.vdot(left, right, precision="highest")


def has_float64() -> bool:
    """Whether 64-bit types are on in this thread."""
    return jax.dtypes.canonicalize_dtype(np.float64) == np.float64
