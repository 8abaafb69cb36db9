"""Beyond the contracts: every axis, the size of the program, and each use of a tile."""

import pickle

import cvxpy as cp
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import jaxshape as js
from tests import reference

ROWS = js.tile(js.chain(4), 3)
ROWS_AS_GRID = js.grid((3, 4), (0, 1))


@pytest.mark.parametrize("axis", [0, 1, -1])
def test_each_slice_gets_its_own_prox(axis, rng):
    F = js.grid((2, 3))
    slices = rng.normal(size=(4, 2, 3))
    z = np.stack(slices, axis)
    expected = np.stack([js.prox(F, own, 0.3) for own in slices], axis)
    assert_allclose(js.prox(js.tile(F, 4, axis), z, 0.3), expected, rtol=0, atol=1e-14)
    assert_allclose(js.lovasz(js.tile(F, 4, axis), z), sum(js.lovasz(F, own) for own in slices))


def test_a_row_that_is_all_mask_is_zero(rng):
    def total(z, lam, mass):
        w = js.prox(ROWS, z, lam, sample_weight=mass)
        return jnp.sin(w).sum(), w

    z = rng.normal(size=(3, 4))
    mass = np.outer([1.0, 0, 1], np.ones(4))
    gradient = jax.jit(jax.grad(total, (0, 1, 2), has_aux=True))
    for weights in mass, 0 * mass:
        slopes, w = gradient(np.where(weights, z, np.nan), 0.3, weights)
        assert_allclose(w, weights * js.prox(ROWS, z, 0.3), rtol=0, atol=1e-14)
        assert all(np.isfinite(slope).all() for slope in slopes)
        assert_array_equal(slopes[0][1], 0)


@pytest.mark.slow
def test_masks_with_a_lasso_and_bounds_and_in_one_component(rng):
    z = rng.normal(size=(3, 4))
    mass = np.outer([1.0, 0, 1], np.ones(4))
    for F in ROWS, ROWS_AS_GRID:

        def total(z, mass, F=F):
            w = js.prox(F, z, 0.3, sample_weight=mass, l1=0.1, bounds=(0.25, None))
            return jnp.sin(w).sum(), w

        gradient = jax.jit(jax.grad(total, (0, 1), has_aux=True))
        for weights in mass, 0 * mass:
            slopes, w = gradient(z, weights)
            assert_array_equal(w[1], 0.25)
            assert np.isfinite(slopes).all()


@pytest.mark.slow
def test_masks_in_group_prox(rng):
    def total(z, mass):
        w = js.group_prox(ROWS, z, 0.3, sample_weight=mass)
        return jnp.sin(w).sum(), w

    z = rng.normal(size=(3, 4, 2))
    mass = np.outer([1.0, 0, 1], np.ones(4))
    gradient = jax.jit(jax.grad(total, (0, 1), has_aux=True))
    slopes, w = gradient(z, mass)
    assert_allclose(w[0], js.group_prox(js.chain(4), z[0], 0.3), rtol=0, atol=1e-5)
    assert all(np.isfinite(array).all() for array in (w, *slopes))
    slopes, w = gradient(z, 0 * mass)
    assert not any(array.any() for array in (w, *slopes))


def test_the_program_does_not_grow_with_the_rows():
    def lines(n):
        gradient = jax.grad(lambda z, F: js.prox(F, z, 0.1).sum() + js.lovasz(F, z))
        lowered = jax.jit(gradient).lower(np.zeros((n, 4)), js.tile(js.chain(4), n))
        return lowered.as_text().count("\n")

    assert lines(256) <= 1.02 * lines(3)


def test_sums_and_multiples_stay_tiles(rng):
    z = rng.normal(size=(3, 4))
    total = 2 * ROWS + js.tile(js.pairwise(4), 3)
    expected = js.tile(2 * js.chain(4) + js.pairwise(4), 3)
    assert jax.tree.structure(total) == jax.tree.structure(expected)
    assert js.lovasz(total, z) == js.lovasz(expected, z)


@pytest.mark.slow
def test_a_tile_of_cuts_serves_as_a_cut(rng):
    z = rng.normal(size=(3, 4))
    both = ROWS + js.tile(js.chain(3), 4, axis=1)
    assert_allclose(js.prox(both, z, 0.3), js.prox(js.grid((3, 4)), z, 0.3), rtol=0, atol=1e-13)
    for use in (
        lambda F: js.prox(js.noisy_cut(F, 1.0), z, 0.3),
        lambda F: js.prox(F, z, 0.3, method="parallel"),
        lambda F: js.denoise(F, z).signal,
        lambda F: js.denoise(F, z, 0.3, concave=True).signal,
    ):
        assert_allclose(use(ROWS), use(ROWS_AS_GRID), rtol=0, atol=1e-9)
    with pytest.raises(ValueError, match="directed"):
        js.group_prox(js.tile(js.cut(4, [(0, 1)], directed=True), 3), z[..., None], 0.3)


@pytest.mark.slow
@pytest.mark.parametrize("F", [js.grid((48, 48)), js.mutual_information(np.eye(3) + 1)])
def test_fista_carries_a_state_for_each_slice(F, rng):
    z = rng.normal(size=(2, *F.shape))
    fit = js.fista(lambda w: jnp.sum((w - z) ** 2) / 2, js.tile(F, 2), 0 * z, 0.3)
    assert fit.converged
    assert_allclose(fit.w, [js.prox(F, own, 0.3) for own in z], rtol=0, atol=1e-6)


@pytest.mark.slow
@pytest.mark.parametrize("across_tasks", [False, True])
def test_regression_with_several_tasks_matches_a_conic_solver(across_tasks, rng):
    X = rng.normal(size=(30, 4))
    Y = X @ rng.integers(0, 2, (4, 3)) + rng.normal(size=(30, 3))
    W = cp.Variable((4, 3))
    b = cp.Variable((1, 3))
    if across_tasks:
        F = js.tile(js.pairwise(3), 4)
        jumps = W - W[:, [1, 2, 0]]
    else:
        F = js.tile(js.chain(4), 3, axis=1)
        jumps = W[1:] - W[:-1]
    misfit = cp.sum_squares(X @ W + np.ones((30, 1)) @ b - Y) / 60
    reference.conic_minimum(misfit + 0.1 * cp.sum(cp.abs(jumps)), [])
    assert_allclose(js.regress(F, X, Y, 0.1).w, W.value, rtol=0, atol=1e-5)


def test_a_tile_can_be_pickled(rng):
    z = rng.normal(size=(3, 4))
    assert_array_equal(js.prox(pickle.loads(pickle.dumps(ROWS)), z, 0.3), js.prox(ROWS, z, 0.3))


@pytest.mark.slow
def test_a_program_with_a_tile_can_be_saved(rng):
    z = rng.normal(size=(3, 4))
    saved = jax.export.export(jax.jit(js.prox))(ROWS, z, 0.3).serialize()
    assert_array_equal(jax.export.deserialize(saved).call(ROWS, z, 0.3), js.prox(ROWS, z, 0.3))


def test_bad_arguments_are_named():
    for message, error, arguments in [
        ("F must be a set function", TypeError, (3, js.chain(2))),
        ("n is 0", ValueError, (js.chain(2), 0)),
        ("axis is 2", ValueError, (js.chain(2), 3, 2)),
        ("axis is -3", ValueError, (js.chain(2), 3, -3)),
    ]:
        with pytest.raises(error, match=message):
            js.tile(*arguments)


def test_batches_and_complex_numbers_are_sent_to_tile():
    for call in js.prox, js.minimize, lambda F, z, _: js.lovasz(F, z):
        with pytest.raises(ValueError, match=r"jax\.vmap.*tile\(F, 3\)"):
            call(js.chain(4), np.zeros((3, 4)), 1.0)
        with pytest.raises(TypeError, match="Stack its real and imaginary parts"):
            call(js.chain(4), np.zeros(4, complex), 1.0)
