"""The search for nearest points, on all cores, in pieces so that Ctrl-C can end it."""

import os
from concurrent.futures import ThreadPoolExecutor

import numpy as np

from jaxshape.clustering.constants import QUERIES_PER_PIECE


def nearest(
    points: np.ndarray, queries: np.ndarray, ranks: np.ndarray | list[int]
) -> tuple[np.ndarray, np.ndarray]:
    """The distances and indices of each query's nearest points, with a column for each rank from 1.

    SciPy's own `workers` outlive their arrays after Ctrl-C, which crashes the interpreter.
    """
    from scipy.spatial import KDTree  # SciPy is slow to import, so it waits until it is used.

    tree = KDTree(points)
    if len(queries) <= QUERIES_PER_PIECE:
        return tree.query(queries, ranks)
    pieces = np.array_split(queries, len(queries) // QUERIES_PER_PIECE)
    pool = ThreadPoolExecutor(os.cpu_count())
    try:
        found = list(pool.map(lambda piece: tree.query(piece, ranks), pieces))
    finally:
        pool.shutdown(cancel_futures=True)
    distances, indices = zip(*found, strict=True)
    return np.concatenate(distances), np.concatenate(indices)
