"""`fista` and `ista` on graphs that are large enough for rough proxes on the way."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxshape as js

SHAPE = 20, 20


def squares(w, z, mass):
    return jnp.sum(mass * (w - z) ** 2) / 2


def picture(rng):
    z = np.kron(rng.normal(size=(4, 4)), np.ones((5, 5))) + 0.3 * rng.normal(size=SHAPE)
    return z, rng.uniform(0.05, 1, SHAPE)


def assert_same_blocks(w, expected, atol):
    assert_allclose(w, expected, rtol=0, atol=atol)
    assert np.unique(w).size == np.unique(expected).size


def test_fista_ends_on_the_blocks_of_the_weighted_prox(rng):
    z, mass = picture(rng)
    hard = np.where(rng.random((19, 20)) < 0.1, np.inf, 1)
    for weights, lam in (1, 0.1), (1, 1), (1, 100), (1, np.inf), (1, 0), (hard, 0.1):
        F = js.grid(SHAPE, [weights * np.ones((19, 20)), 1])
        fit = js.fista(squares, F, 0 * z, lam, args=(z, mass))
        assert fit.converged
        assert_same_blocks(fit.w, js.prox(F, z, lam, sample_weight=mass), 1e-6)


def test_a_run_that_stops_short_returns_an_exact_prox(rng):
    """With this loss and a step of 1, every exact step lands on the prox of z."""
    (z, _), F = picture(rng), js.grid(SHAPE)
    expected = js.solve_prox(F, z, 0.2).w
    least = squares(expected, z, 1) + 0.2 * js.lovasz(F, expected)
    for tol in 0, 0.5:
        fit = js.ista(
            squares, F, 0 * z, 0.2, args=(z, 1), step_size=1, tol=tol, max_steps=3, record=True
        )
        assert fit.history[0] > least + 1e-6  # The first step was rough.
        assert_same_blocks(fit.w, expected, 1e-13)


@pytest.mark.slow
def test_a_batch_on_a_directed_graph_with_more_terms_in_float32(rng):
    z, mass = (values.ravel().astype("f") for values in picture(rng))
    F = js.cut(400, rng.integers(0, 400, (900, 2)), directed=True) + 1e-3 * js.pairwise(400)
    lams, terms = np.array([0.02, 0.1], "f"), {"l1": 0.05, "bounds": (-1, 1)}
    fits = jax.vmap(lambda lam: js.fista(squares, F, 0 * z, lam, args=(z, mass), **terms))(lams)
    assert fits.converged.all()
    for w, lam in zip(fits.w, lams, strict=True):
        assert_allclose(w, js.prox(F, z, lam, sample_weight=mass, **terms), rtol=0, atol=1e-4)
