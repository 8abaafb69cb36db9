"""Log-determinants and Gaussian mutual information."""

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jaxshape.kernels.sequences.sort import unsort
from jaxshape.set_functions.base import SetFunction
from jaxshape.set_functions.families.symmetrize import symmetrize
from jaxshape.set_functions.pytrees import family, static
from jaxshape.support import arrays, checks
from jaxshape.support.arrays import Numbers


def log_det(K: ArrayLike) -> SetFunction:
    """The log-determinant of a submatrix: F(A) = log det K[A, A].

    F(A) differs from F(V∖A). For a penalty that favours ties, see `mutual_information`.

    Args:
        K: A symmetric positive definite matrix of shape (p, p).

    Returns:
        A set function of shape `(p,)`.

    Raises:
        ValueError: If K is not symmetric or not positive definite.

    Example:
        >>> import jaxshape as js
        >>> round(float(js.log_det([[2, 1], [1, 2]])([1, 1])), 3)
        1.099
    """
    matrix = symmetric_matrix(K)
    message = "K is not positive definite. Add to its diagonal."
    checks.require_that(matrix, _is_positive_definite, message)
    return LogDet(jnp.asarray(matrix), shape=matrix.shape[:1])


def mutual_information(K: ArrayLike) -> SetFunction:
    """Gaussian mutual information: F(A) = ½ (log det K[A, A] + log det K[V∖A, V∖A] − log det K).

    It is the information, in nats, that the variables in A share with the rest. As a penalty it
    ties the entries of variables that depend on each other.

    Args:
        K: The covariance, a symmetric positive definite matrix of shape (p, p).

    Returns:
        A set function of shape `(p,)`.

    Example:
        >>> import jaxshape as js
        >>> round(float(js.mutual_information([[2, 1], [1, 2]])([1, 0])), 3)
        0.144
    """
    F = symmetrize(log_det(K))
    return F.scaled(jnp.asarray(0.5, F.dtype))


def _is_positive_definite(matrix: Numbers) -> bool:
    try:
        np.linalg.cholesky(np.asarray(matrix))
    except np.linalg.LinAlgError:
        return False
    return True


def symmetric_matrix(K: ArrayLike) -> Numbers:
    matrix = checks.floats("K", arrays.square("K", K))
    checks.require("K", matrix, np.isfinite, "it must be finite")
    checks.require("K", matrix, is_mirrored, "K must be symmetric: use (K + K.T) / 2")
    return matrix


def is_mirrored(K: Numbers, eps: float | None = None) -> Numbers:
    xp = arrays.namespace(K)
    eps = eps or float(jnp.finfo(K.dtype).eps)
    return xp.abs(K - K.T) <= eps**0.5 * xp.abs(K).max()


@family
class LogDet(SetFunction):
    K: Array
    shape: tuple[int, ...] = static()

    def value(self, mask: Array) -> Array:
        identity = jnp.eye(self.size, dtype=self.K.dtype)
        return _log_pivots(jnp.where(jnp.outer(mask, mask), self.K, identity)).sum()

    def is_valid(self) -> Array:
        return jnp.all(is_mirrored(self.K)) & jnp.isfinite(_log_pivots(self.K).sum())

    def marginals(self, order: Array) -> Array:
        # Each pivot is the variance of one element given those before it.
        return unsort(_log_pivots(self.K[order][:, order]), order)


def _log_pivots(K: Array) -> Array:
    return 2 * jnp.log(jnp.diagonal(jnp.linalg.cholesky(K)))
