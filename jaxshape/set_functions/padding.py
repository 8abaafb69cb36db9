"""Padding an eager call to one of a few sizes, so that calls of many sizes share one program.

The added elements follow the real ones and cost nothing, so they leave the answer alone. Padding
and cropping stay in NumPy, since every eager JAX operation compiles for its shape too.
"""

import math

import jax
import numpy as np
from jax import Array

from jaxshape.kernels.xla.eager import is_tracer
from jaxshape.set_functions.base import SetFunction
from jaxshape.set_functions.protocols import Paddable
from jaxshape.support.padding import shared_size

# Beyond this size, copying into and out of the padding would slow each call by too much.
LARGEST = 2**19


def padded_function(F: SetFunction, *inputs: object) -> SetFunction | None:
    """F at a shared size, or None if this call must run at its own.

    That is so for traced inputs, and for arrays that the user has placed on a device.
    """
    if not isinstance(F, Paddable) or F.size > LARGEST:
        return None
    for leaf in jax.tree_util.tree_leaves((F, inputs)):
        if type(leaf) is not np.ndarray and (is_tracer(leaf) or getattr(leaf, "committed", False)):
            return None
    return F.padded(shared_size(F.size))


def crop(array: Array, shape: tuple[int, ...]) -> Array:
    """The real elements of a result, in F's shape. A call on constants in `jit` gives a tracer."""
    if array.shape == shape:
        return array
    if is_tracer(array) or array.committed:
        return array.reshape(-1)[: math.prod(shape)].reshape(shape)
    return jax.device_put(np.asarray(array).reshape(-1)[: math.prod(shape)].reshape(shape))
