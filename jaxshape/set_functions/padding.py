"""Padding an eager call to one of a few sizes, so that calls of many sizes share one program.

The added elements follow the real ones and cost nothing, so they leave the answer alone. Padding
and cropping stay in NumPy, since every eager JAX operation compiles for its shape too.
"""

import math
from typing import Any

import jax
import numpy as np
from jax import Array

from jaxshape.set_functions.protocols import Paddable

# Sizes are powers of two from SMALLEST to FINE, and come four to an octave from there to LARGEST.
# Beyond it, copying into and out of the padding would slow each call by too much.
SMALLEST, FINE, LARGEST = 2**10, 2**15, 2**19


def shared_size(size: int) -> int:
    if size <= SMALLEST:
        return SMALLEST
    power = 1 << (size - 1).bit_length()
    return power if power <= FINE else -(-size // (power // 8)) * (power // 8)


def padded_function(F: Any, *inputs: Any) -> Any | None:
    """F at a shared size, or None if this call must run at its own.

    That is so for traced inputs, and for arrays that the user has placed on a device.
    """
    if not isinstance(F, Paddable) or (size := math.prod(F.shape)) > LARGEST:  # type: ignore[attr-defined]
        return None
    for leaf in jax.tree_util.tree_leaves((F, inputs)):
        if type(leaf) is not np.ndarray and (
            isinstance(leaf, jax.core.Tracer) or getattr(leaf, "committed", False)
        ):
            return None
    return F.padded(shared_size(size))


def pad(vector: Any, size: int, value: Any = 0) -> np.ndarray:
    vector = np.asarray(vector)
    padded = np.empty(size, vector.dtype)
    padded[: vector.size], padded[vector.size :] = vector, value
    return padded


def crop(array: Array, shape: tuple[int, ...]) -> Array:
    """The real elements of a result, in F's shape. A call on constants in `jit` gives a tracer."""
    if array.shape == shape:
        return array
    if isinstance(array, jax.core.Tracer) or array.committed:
        return array.reshape(-1)[: math.prod(shape)].reshape(shape)
    return jax.device_put(np.asarray(array).reshape(-1)[: math.prod(shape)].reshape(shape))
