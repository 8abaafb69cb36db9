"""Singular matrices, against the singular values of a factor. The contract tests hold the rest."""

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxshape as js
from tests import reference

MASKS = reference.all_masks(6)


def of_factor(X, power):
    return np.array([np.sum(np.linalg.svd(X[A], compute_uv=False) ** (2 * power)) for A in MASKS])


@pytest.mark.parametrize(("dtype", "rtol"), [(np.float64, 1e-12), (np.float32, 1e-4)])
def test_rounding_is_no_eigenvalue(dtype, rtol, rng):
    X = rng.normal(size=(6, 2))
    for scale, power in (1, 0.5), (1e-12, 0.1), (1e12, 0.1), (1, 1):
        F = js.trace_power((scale * X @ X.T).astype(dtype), power).astype(np.float64)
        assert_allclose(jax.vmap(F)(MASKS), scale**power * of_factor(X, power), rtol=rtol)
    copies = js.trace_power((X @ X.T)[np.ix_(*2 * [[0, 0, 0, 1, 2, 3]])].astype(dtype), 0.1)
    assert_allclose(copies(np.arange(6) < 3), (3 * X[0] @ X[0]) ** 0.1, rtol=rtol)


@pytest.mark.slow
def test_derivatives_at_singular_and_repeated_eigenvalues(rng):
    def total(K, power):
        return jax.vmap(js.trace_power(K, power))(MASKS).sum()

    gradient = jax.jit(jax.grad(total, (0, 1)))
    X, dX = rng.normal(size=(2, 6, 2))
    by_K, by_power = gradient(X @ X.T, 0.4)
    ahead, behind = (of_factor(X + h * dX, 0.4 + h).sum() for h in (1e-6, -1e-6))
    along = np.vdot(by_K, X @ dX.T + dX @ X.T) + by_power
    assert_allclose(along, (ahead - behind) / 2e-6, rtol=1e-7)
    assert_allclose(gradient(np.eye(6), 0.5)[0], 16 * np.eye(6), rtol=0, atol=1e-12)
    assert_allclose(gradient(np.zeros((6, 6)), 1.0)[0], 32 * np.eye(6), rtol=0, atol=0)


def test_bad_arguments_are_named():
    for K, power, message in [
        (np.eye(2), 0, "above 0 and at most 1"),
        (np.eye(2), 1.5, "above 0 and at most 1"),
        (np.eye(2), [0.5, 0.5], "power must be a scalar"),
        ([[1, 2], [2, 1]], 0.5, "eigenvalue -1"),
        ([[1, 1], [0, 1]], 0.5, "symmetric"),
        (np.eye(257), 0.5, "limited to 256"),
    ]:
        with pytest.raises(ValueError, match=message):
            js.trace_power(K, power)
