"""The sum of a power of the eigenvalues of a submatrix."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike

from jaxshape.kernels.sequences.sort import inverse, unsort
from jaxshape.set_functions.base import SetFunction
from jaxshape.set_functions.families.gaussian import is_mirrored, symmetric_matrix
from jaxshape.set_functions.pytrees import family, static
from jaxshape.support import arrays, checks
from jaxshape.support.arrays import Numbers

# One greedy call factors p matrices, at a cost of order p⁴.
MAX_SIZE = 256


def trace_power(K: ArrayLike, power: ArrayLike) -> SetFunction:
    """F(A) = tr K[A, A]^power, the sum of that power of the submatrix's eigenvalues.

    With K = X Xᵀ and a power of ½, this is the nuclear norm of the rows A of X. F is not symmetric
    in A: `symmetrize(F)` is the penalty on level sets. Eigenvalues of K below 4·√p·eps times the
    largest are rounding, and count as zero. F has derivatives in K and `power`. Where a submatrix
    is singular, those in K hold along the changes that keep its rank. A second derivative in K
    raises.

    Args:
        K: A symmetric positive semidefinite matrix of shape (p, p), with p at most 256.
        power: A scalar above 0 and at most 1.

    Returns:
        A set function of shape (p,), which the generic methods solve.

    Raises:
        ValueError: If K is too large, or not symmetric and positive semidefinite, or if `power` is
            out of range.

    Example:
        >>> import jaxshape as js
        >>> F = js.trace_power([[2.0, 2.0], [2.0, 2.0]], 0.5)
        >>> round(float(F([True, True])), 5)
        2.0
    """
    matrix = symmetric_matrix(K)
    remedy = "Use log_det or mutual_information, which factor one matrix in place of p."
    checks.require_size("The size p of trace_power", matrix.shape[0], MAX_SIZE, remedy)
    exponent = checks.floats("power", power, matrix.dtype)
    checks.require_shape("power", exponent, ())
    rule = "F is submodular only for a power above 0 and at most 1"
    checks.require("power", exponent, lambda q: (q > 0) & (q <= 1), rule)
    eps = float(jnp.finfo(matrix.dtype).eps)
    if checks.is_concrete(matrix):
        eigenvalues = np.linalg.eigvalsh(np.asarray(matrix))
        if not _is_semidefinite(eigenvalues, eps):
            raise ValueError(
                f"K is not positive semidefinite: it has the eigenvalue {eigenvalues[0]:.3g}. "
                "Add to its diagonal."
            )
    leaves = arrays.on_device(matrix), arrays.on_device(exponent)
    return TracePower(*leaves, eps=eps, shape=matrix.shape[:1])


def _is_semidefinite(eigenvalues: Numbers, eps: float) -> Numbers:
    return eigenvalues[0] >= -(eps**0.5) * eigenvalues[-1]


@family
class TracePower(SetFunction):
    K: Array
    power: Array
    eps: float = static()  # of the type that K came in, whose rounding a wider one keeps
    shape: tuple[int, ...] = static()

    @property
    def _eps(self) -> float:
        return max(self.eps, float(jnp.finfo(self.K.dtype).eps))

    def value(self, mask: Array) -> Array:
        return _traces(self.K, self.power, mask[None], self._eps)[0]

    def is_valid(self) -> Array:
        K = lax.stop_gradient(self.K)
        is_semidefinite = _is_semidefinite(jnp.linalg.eigvalsh(K), self._eps)
        is_symmetric = jnp.all(is_mirrored(K, self._eps))
        return is_symmetric & is_semidefinite & (self.power > 0) & (self.power <= 1)

    def marginals(self, order: Array) -> Array:
        prefixes = inverse(order)[None] <= jnp.arange(self.size, dtype=jnp.int32)[:, None]
        values = _traces(self.K, self.power, prefixes, self._eps)
        return unsort(jnp.diff(jnp.pad(values, (1, 0))), order)


def _root(K: Array, eps: float) -> tuple[Array, Array]:
    """R with R Rᵀ = K but for rounding, and the size of the rounding in its singular values.

    Dropping small eigenvalues once, and not from each submatrix, keeps F submodular. The singular
    values of R's rows then give small eigenvalues with twice the digits that K[A, A] would.
    """
    K = (K + K.T) / 2
    margin = 4 * K.shape[0] ** 0.5
    eigenvalues, vectors = jnp.linalg.eigh(K)
    largest = jnp.maximum(eigenvalues[-1], 0)
    is_kept = eigenvalues > margin * eps * largest
    scales = jnp.where(is_kept, lax.rsqrt(jnp.where(is_kept, eigenvalues, 1)), 0)
    # As a product with K, the root has equal rows, and rows of zeros, wherever K has.
    root = jnp.matmul(K, vectors * scales[None], precision="highest")
    return root, 4 * margin * eps * jnp.sqrt(largest)


def _powers(singular: Array, rounding: Array, exponent: Array) -> Array:
    is_kept = singular > rounding
    return jnp.where(is_kept, jnp.where(is_kept, singular, 1) ** exponent, 0)


@functools.partial(jax.custom_jvp, nondiff_argnums=(3,))
def _traces(K: Array, power: Array, masks: Array, eps: float) -> Array:
    root, rounding = _root(K, eps)

    def trace(mask: Array) -> Array:
        singular = jnp.linalg.svd(jnp.where(mask[:, None], root, 0), compute_uv=False)
        return _powers(singular, rounding, 2 * power).sum()

    return lax.map(trace, masks)


@_traces.defjvp
def _traces_jvp(
    eps: float, primals: tuple[Array, ...], tangents: tuple[Array, ...]
) -> tuple[Array, Array]:
    """JAX's own rule would divide by zero at repeated eigenvalues, and at zero ones."""
    K, power, masks = primals
    dK, dpower, _ = tangents
    # The factorisations have no derivatives at the repeated zeros that every submatrix brings.
    root, rounding = _root(checks.without_derivative("In K, the gradient of trace_power", K), eps)

    def slopes(mask: Array) -> tuple[Array, Array]:
        rows = jnp.where(mask[:, None], root, 0)
        vectors, singular, _ = jnp.linalg.svd(rows, full_matrices=False)
        weighted = vectors * _powers(singular, rounding, 2 * power - 2)[None]
        by_K = power * jnp.matmul(weighted, vectors.T, precision="highest")
        logs = 2 * jnp.log(jnp.where(singular > rounding, singular, 1))
        # The plain trace alone has a slope at an eigenvalue of zero.
        plain = jnp.diag(mask.astype(K.dtype)) + (by_K - lax.stop_gradient(by_K))
        by_K = jnp.where(power == 1, plain, by_K)
        return by_K, jnp.sum(_powers(singular, rounding, 2 * power) * logs)

    by_K, by_power = lax.map(slopes, masks)
    return _traces(K, power, masks, eps), jnp.sum(by_K * dK[None], (1, 2)) + by_power * dpower
