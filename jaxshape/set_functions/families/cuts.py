"""Cuts of graphs given by their edges or by their adjacency matrix."""

import warnings

import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike

from jaxshape.kernels.flows.edges import Edges
from jaxshape.set_functions.base import SetFunction
from jaxshape.set_functions.network import Graph, checked_weights
from jaxshape.support import arrays, checks
from jaxshape.support.arrays import Data, Numbers

# Mirrored entries that differ by this share, as in a float32 computation, count as equal.
ROUNDING = 1e-5

# The fields of `Edges`, before they go to the device.
_EdgeColumns = tuple[Numbers, Numbers, Numbers, Numbers]


def cut(
    p: int, edges: ArrayLike, weights: ArrayLike | None = None, *, directed: bool = False
) -> SetFunction:
    """Total variation on a graph: f(w) = Σ weightsₑ·|wᵢ − wⱼ| over the edges e = (i, j).

    Repeated edges add up, and self-loops cost nothing.

    Args:
        p: The number of nodes, which are numbered from 0.
        edges: Pairs of nodes, of shape (m, 2).
        weights: A scalar, or one number for each edge. The default is 1. An edge of infinite weight
            is never cut.
        directed: Charge only for falls, by max(wᵢ − wⱼ, 0).

    Returns:
        A set function of shape `(p,)`. F(A) is the weight of the edges that leave A.

    Raises:
        ValueError: If a node is out of range, or a weight is negative.

    Example:
        >>> import jaxshape as js
        >>> triangle = js.cut(3, [(0, 1), (1, 2), (2, 0)])
        >>> js.prox(triangle, [0, 3, 6], 0.5).tolist()
        [1.0, 3.0, 5.0]
    """
    p = checks.count("p", p)
    checks.require_same_rows(edges=edges, weights=weights)
    pairs = checks.real("edges", edges)
    if pairs.size == 0:
        pairs = np.zeros((0, 2), np.int32)
    if pairs.ndim != 2 or pairs.shape[1] != 2:
        hint = " Transpose it." if pairs.ndim == 2 and pairs.shape[0] == 2 else ""
        raise ValueError(f"edges must have shape (m, 2), but has shape {pairs.shape}.{hint}")
    pairs = node_indices("edges", pairs, p)
    weights = checked_weights("weights", weights, (len(pairs),))
    forward = arrays.broadcast_to(arrays.on_host(weights), (len(pairs),))
    backward = np.zeros(len(pairs), forward.dtype) if directed else forward
    return _graph(p, (pairs[:, 0], pairs[:, 1], forward, backward))


def cut_from_adjacency(matrix: Data, *, directed: bool | None = None) -> SetFunction:
    """Total variation from a matrix: f(w) = Σ matrix[k, j]·max(wₖ − wⱼ, 0) over all k and j.

    The zeros of a concrete matrix are dropped. A traced one keeps all pairs.

    Args:
        matrix: A square, non-negative matrix, dense or SciPy sparse.
        directed: With False, i and j are joined by the larger of their two entries, which suits a
            triangle or a matrix of nearest neighbours. True takes the entries as they are. None
            acts as True, and warns if a concrete matrix is not symmetric.

    Returns:
        A set function of shape `(p,)`. F(A) is Σ matrix[k, j] over k in A and j outside it.

    Example:
        >>> import jaxshape as js
        >>> F = js.cut_from_adjacency([[0, 2], [0, 0]], directed=False)
        >>> js.prox(F, [0, 6], 1.0).tolist()
        [2.0, 4.0]
    """
    if directed not in (None, True, False):
        raise TypeError(f"directed must be True, False or None, not {directed!r}.")
    p, (tail, head, forward, backward) = _edges_of(matrix)
    if directed is None and checks.is_concrete(forward):
        _warn_if_asymmetric(tail, head, forward, backward)
    elif directed is not None and not directed:
        xp = arrays.namespace(forward)
        larger = xp.maximum(forward, backward)
        forward = backward = xp.where(xp.minimum(forward, backward) >= 0, larger, xp.nan)
    return _graph(p, (tail, head, forward, backward))


def node_indices(name: str, indices: Numbers, p: int) -> Numbers:
    """32-bit indices. Concrete floats may stand for them, as when read from a text file."""
    is_integer = jnp.issubdtype(indices.dtype, jnp.integer)
    if checks.is_concrete(indices):
        indices = np.asarray(indices)
        if indices.dtype.kind == "f":
            checks.require(name, indices, np.isfinite, "no node may be missing")
            is_integer = bool((indices % 1 == 0).all())
    elif is_integer and indices.dtype.itemsize > 4:
        # An index that is out of range must stay so when it is cut to 32 bits.
        indices = jnp.minimum(jnp.maximum(indices.astype(jnp.int64), -1), p)
    if not is_integer:
        raise TypeError(f"{name} must hold integer indices, but has type {indices.dtype}.")
    rule = f"nodes are numbered from 0 to p − 1 = {p - 1}"
    checks.require(name, indices, lambda a: (a >= 0) & (a < p), rule)
    return indices.astype(np.int32)


def _graph(p: int, columns: _EdgeColumns) -> Graph:
    return Graph(Edges(*(arrays.on_device(column) for column in columns)), shape=(p,))


def _edges_of(matrix: Data) -> tuple[int, _EdgeColumns]:
    """The matrix's side, and one edge for each unordered pair, which halves a solver's work."""
    if arrays.offers(matrix, "tocoo"):
        arrays.require_square("matrix", matrix.shape)
        p = int(matrix.shape[0])
        matrix = matrix.tocoo()
        entries = checked_weights("matrix.tocoo().data", matrix.data, matrix.data.shape)
        return p, _paired(p, matrix.row, matrix.col, entries)
    matrix = arrays.square("matrix", matrix)
    p = len(matrix)
    matrix = checked_weights("matrix", matrix, matrix.shape)
    if checks.is_concrete(matrix):
        row, column = np.nonzero(matrix)
        return p, _paired(p, row, column, np.asarray(matrix)[row, column])
    tail, head = (jnp.asarray(end, jnp.int32) for end in np.triu_indices(p, 1))
    return p, (tail, head, matrix[tail, head], matrix[head, tail])


def _paired(p: int, row: np.ndarray, column: np.ndarray, entries: Numbers) -> _EdgeColumns:
    codes = np.minimum(row, column).astype(np.int64) * p + np.maximum(row, column)
    pairs, edge = np.unique(codes, return_inverse=True)
    tail, head = (end.astype(np.int32) for end in np.divmod(pairs, p))
    forward, backward = [
        np.bincount(edge, np.where(side, entries, 0), pairs.size).astype(entries.dtype)
        for side in (row < column, row > column)
    ]
    return tail, head, forward, backward


def _warn_if_asymmetric(tail: Numbers, head: Numbers, forward: Numbers, backward: Numbers) -> None:
    differs = ~np.isclose(forward, backward, rtol=ROUNDING, atol=0)
    if differs.any():
        edge = differs.argmax()
        i = tail[edge]
        j = head[edge]
        warnings.warn(
            f"matrix is not symmetric: [{i}, {j}] is {forward[edge]}, and [{j}, {i}] is "
            f"{backward[edge]}. It is read as a directed graph, where an entry [k, j] costs only "
            "if w[k] > w[j]. Pass directed=False for an undirected one, or directed=True.",
            stacklevel=3,
        )
