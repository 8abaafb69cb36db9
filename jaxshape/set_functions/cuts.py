"""Cuts of graphs given by their edges or by their adjacency matrix."""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jaxshape import checks
from jaxshape.kernels.residual_graph import Edges
from jaxshape.set_functions.base import SetFunction
from jaxshape.set_functions.network import Graph


def cut(
    p: int, edges: ArrayLike, weights: ArrayLike | None = None, *, directed: bool = False
) -> SetFunction:
    """f(w) = Σ weightsₑ·|wᵢ − wⱼ| over the rows (i, j) of `edges`, or (wᵢ − wⱼ)₊ if `directed`.

    Repeated edges add up, and self-loops cost nothing.
    """
    p = checks.count("p", p)
    pairs = checks.real("edges", edges)
    if pairs.size == 0:
        pairs = np.zeros((0, 2), np.int32)
    if pairs.ndim != 2 or pairs.shape[1] != 2:
        hint = " Transpose it." if pairs.ndim == 2 and pairs.shape[0] == 2 else ""
        raise ValueError(f"edges must have shape (m, 2), but has shape {pairs.shape}.{hint}")
    pairs = node_indices("edges", pairs, p)
    weights = checks.nonnegative("weights", 1 if weights is None else weights, (), (len(pairs),))
    links = Edges.undirected(pairs[:, 0], pairs[:, 1], jnp.asarray(weights))
    if directed:
        links = links._replace(backward=jnp.zeros_like(links.forward))
    return Graph(links, shape=(p,))


def cut_from_adjacency(matrix: Any) -> SetFunction:
    """F(A) = Σ matrix[k, j] over k in A and j outside it, for a dense or SciPy sparse matrix.

    The zeros of a concrete matrix are dropped. A traced one keeps all p(p − 1)/2 pairs.
    """
    is_sparse = hasattr(matrix, "tocoo")
    matrix = matrix.tocoo() if is_sparse else checks.real("matrix", matrix)
    if len(matrix.shape) != 2 or matrix.shape[0] != matrix.shape[1]:
        raise ValueError(f"matrix must be square, but has shape {matrix.shape}.")
    p = checks.count("The side of matrix", matrix.shape[0])
    if is_sparse:
        row, column = matrix.row, matrix.col
        entries = checks.nonnegative("matrix.tocoo().data", matrix.data, matrix.data.shape)
        return _from_entries(p, row, column, entries)
    matrix = checks.nonnegative("matrix", matrix, (p, p))
    if checks.is_concrete(matrix):
        row, column = np.nonzero(matrix)
        return _from_entries(p, row, column, np.asarray(matrix)[row, column])
    tail, head = (jnp.asarray(end, jnp.int32) for end in np.triu_indices(p, 1))
    return Graph(Edges(tail, head, matrix[tail, head], matrix[head, tail]), shape=(p,))


def node_indices(name: str, indices: Any, p: int) -> Array:
    if not jnp.issubdtype(indices.dtype, jnp.integer):
        raise TypeError(f"{name} must hold integer indices, but has type {indices.dtype}.")
    rule = f"nodes are numbered from 0 to p − 1 = {p - 1}"
    checks.require(name, indices, lambda a: (a >= 0) & (a < p), rule)
    if not checks.is_concrete(indices) and indices.dtype.itemsize > 4:
        indices = jnp.minimum(jnp.maximum(indices.astype(jnp.int64), -1), p)  # No wrapping round.
    return jnp.asarray(indices, jnp.int32)


def _from_entries(p: int, row: np.ndarray, column: np.ndarray, entries: np.ndarray) -> Graph:
    """One edge for each unordered pair, which halves the solver's work on a symmetric matrix."""
    codes = np.minimum(row, column).astype(np.int64) * p + np.maximum(row, column)
    pairs, edge = np.unique(codes, return_inverse=True)
    ends = (jnp.asarray(end, jnp.int32) for end in np.divmod(pairs, p))
    weights = (
        jnp.asarray(np.bincount(edge, entries * side, pairs.size), entries.dtype)
        for side in (row < column, row > column)
    )
    return Graph(Edges(*ends, *weights), shape=(p,))
