"""Applying an entrywise JAX function to NumPy vectors of any length, with one compiled program."""

from collections.abc import Callable

import numpy as np
from jax import Array

from jaxshape.support.padding import pad

# Long enough to repay a call to JAX, and short enough that a short vector wastes little.
CHUNK = 2**12
# Calls are sent off this many at a time, before any is waited for.
BATCH = 64


def in_chunks(function: Callable[..., Array], *vectors: np.ndarray) -> np.ndarray:
    """`function` takes a chunk of each vector, and keeps their axis as its result's last."""
    size = vectors[0].size
    results: list[np.ndarray] = []
    for first in range(0, size, BATCH * CHUNK):
        starts = range(first, min(first + BATCH * CHUNK, size), CHUNK)
        pending = [function(*(_chunk(vector, start) for vector in vectors)) for start in starts]
        results += map(np.asarray, pending)
    return np.concatenate(results, axis=-1)[..., :size]


def _chunk(vector: np.ndarray, start: int) -> np.ndarray:
    chunk = vector[start : start + CHUNK]
    return chunk if chunk.size == CHUNK else pad(chunk, CHUNK)
