"""Log-determinants and Gaussian mutual information."""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jaxshape import arrays, checks
from jaxshape.kernels.sequences.sort import unsort
from jaxshape.set_functions.base import SetFunction
from jaxshape.set_functions.pytrees import family, static
from jaxshape.set_functions.symmetrize import symmetrize


def log_det(K: ArrayLike) -> SetFunction:
    """F(A) = log det K[A, A], for a symmetric positive definite K. It is not symmetric in A."""
    matrix = symmetric_matrix(K)
    if checks.is_concrete(matrix):
        try:
            np.linalg.cholesky(np.asarray(matrix))
        except np.linalg.LinAlgError:
            raise ValueError("K is not positive definite. Add to its diagonal.") from None
    return LogDet(jnp.asarray(matrix), shape=matrix.shape[:1])


def mutual_information(K: ArrayLike) -> SetFunction:
    """The information, in nats, that A and V∖A share under a Gaussian of covariance K.

    F(A) = ½ (log det K[A, A] + log det K[V∖A, V∖A] − log det K).
    """
    F = symmetrize(log_det(K))
    return F.scaled(jnp.asarray(0.5, F.dtype))


def symmetric_matrix(K: ArrayLike) -> Any:
    matrix = checks.floats("K", arrays.square("K", K))
    checks.require("K", matrix, np.isfinite, "it must be finite")
    checks.require("K", matrix, is_mirrored, "K must be symmetric: use (K + K.T) / 2")
    return matrix


def is_mirrored(K: Any, eps: float | None = None) -> Any:
    return abs(K - K.T) <= (eps or float(jnp.finfo(K.dtype).eps)) ** 0.5 * abs(K).max()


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
