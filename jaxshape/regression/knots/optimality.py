"""Checking a path against the rows themselves, since rounding can lead its updates astray.

Let g be the loss's negative gradient. w is a minimiser if g lies in lam times the base polytope,
and g·w = lam·f(w). The first condition is convex, so it holds between knots if it holds at them.
The second is also checked halfway, where it fails if a knot was missed.

On nearly dependent columns, a g of rounding size can still hide a large gain. That gain grows as
lam falls, so the path's end is also compared with least squares.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from scipy import sparse

from jaxshape.kernels.xla.precision import dot
from jaxshape.kernels.xla.sharding import with_auto_axes
from jaxshape.proximal.prox import prox
from jaxshape.regression.knots.piece import Columns
from jaxshape.regression.solving.data_term import DataTerm
from jaxshape.regression.solving.matrices import SparseMatrix
from jaxshape.set_functions.base import SetFunction
from jaxshape.set_functions.hard_edges import has_hard_edge
from jaxshape.support.arrays import on_host

# g·w may miss lam·f(w) by eps to this power, as a share of the loss at w = 0.
GAP = 0.5
# g may lie outside the polytope by eps to this power, as a share of the most that X and y allow.
EXCESS = 0.7
# A singular value below eps to this power, times the largest, is the rounding of dependent columns.
DEPENDENT = 0.8
# A sparse X with more places than this is not made dense for least squares.
MOST_DENSE = 2**22


def first_lost_lam(
    data: DataTerm, F: SetFunction, squares: Array, lams: np.ndarray, coefficients: np.ndarray
) -> float | None:
    """The largest knot at or just above which the path is not optimal, if there is one."""
    # Above the first knot the path is flat.
    lams_above = np.append(2 * lams[:1], lams[:-1])
    ws_above = np.concatenate([coefficients[:1], coefficients[:-1]])
    for lam, w, lam_above, w_above in zip(lams, coefficients, lams_above, ws_above, strict=True):
        if not _is_optimal(data, F, squares, lam, w, lam_above, w_above):
            return float(lam)
    if not has_hard_edge(F) and not _is_least_squares(on_host(data), coefficients[-1]):
        return 0.0
    return None


def _is_least_squares(data: DataTerm, w: np.ndarray) -> bool:
    """Whether no other coefficients fit better, as far as memory allows the test."""
    X = data.X
    if not isinstance(X, SparseMatrix):
        A = np.array(X.columns.T)
    elif X.shape[0] * X.shape[1] <= MOST_DENSE:
        A = sparse.coo_array((X.entries, (X.rows, X.columns)), X.shape).toarray()
    else:
        return True
    weights = np.asarray(data.weights)
    y = np.array(data.y.T)
    # Taken before centring, so that the rounding of a constant column stays small.
    lengths = np.sqrt(weights @ A**2)
    for table in A, y:
        if data.has_intercept:
            table -= weights @ table
        table *= np.sqrt(weights)[:, None]
    residuals = y - A @ w.reshape(-1, data.tasks)
    A /= np.where(lengths > 0, lengths, 1)
    eps = np.finfo(A.dtype).eps
    gain = A @ np.linalg.lstsq(A, residuals, rcond=eps**DEPENDENT)[0]
    return bool(np.sum(gain**2) <= eps**GAP * np.sum(y**2))


@jax.jit
@with_auto_axes
def _is_optimal(
    data: DataTerm,
    F: SetFunction,
    squares: Array,
    lam: Array,
    w: Array,
    lam_above: Array,
    w_above: Array,
) -> Array:
    A = Columns.of(data, w.size)
    y = (A.scales * data.y).reshape(-1)
    limits = jnp.finfo(w.dtype)

    def gap(lam: Array, w: Array, scores: Array) -> Array:
        return jnp.abs(dot(y - scores, scores) - lam * F.extension(w))

    scores = A.times(w)
    middle = (w + w_above) / 2
    gaps = jnp.maximum(gap(lam, w, scores), gap((lam + lam_above) / 2, middle, A.times(middle)))
    is_tight = gaps <= limits.eps**GAP * dot(y, y)

    # The prox takes away g's projection on the polytope. At lam = 0 it would ignore a hard edge.
    g = A.transposed_times(y - scores)
    excess = prox(F, g.reshape(F.shape), jnp.maximum(lam, limits.tiny**0.5))
    largest = jnp.sqrt(squares).sum() * jnp.linalg.norm(y)
    return is_tight & (jnp.abs(excess).max() <= limits.eps**EXCESS * largest)
