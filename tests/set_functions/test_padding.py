"""Eager calls share programs across sizes, and answer as a traced call at the true size does."""

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import jaxshape as js
from jaxshape.set_functions.padding import LARGEST
from jaxshape.support import padding
from tests import families

MAKERS = {
    "chain": lambda p, rng: js.chain(p),
    "cardinality": lambda p, rng: 0.01 * js.pairwise(p) + js.symmetrize(js.spread(p)),
    "graph": lambda p, rng: 2 * js.cut(p, rng.integers(0, p, (2 * p, 2)), rng.random(2 * p)),
    "grid": lambda p, rng: js.grid((p // 7, 7), (rng.random((p // 7 - 1, 7)), 1)),
}


@pytest.mark.parametrize("name", families.grouped(MAKERS))
@pytest.mark.slow
def test_a_new_size_compiles_nothing(name, rng, caplog):
    def job(p):
        F = MAKERS[name](p, rng)
        z = rng.normal(size=F.shape)
        found, fit = js.solve_prox(F, jax.device_put(z), 0.5), js.denoise(F, z, sigma=1.0)
        results = [js.prox(F, z, 0.5), js.lambda_max(F, z), found, found.converged, fit]
        if name in ("chain", "cardinality"):
            path = js.prox_path(F, z)
            results += [path.knots, path.at(0.5), path.labels(0.5), path.linkage()]
        assert results[0].shape == found.labels.shape == fit.outliers.shape == F.shape
        return repr(jax.tree.map(np.asarray, results)), repr(results)

    job(140)
    with jax.log_compiles():
        for p in 21, 333, 1022:
            job(p)
        assert "Compiling" not in caplog.text
        jax.jit(lambda z: z + 1)(np.zeros(3))
        assert "Compiling" in caplog.text


@pytest.mark.slow
@pytest.mark.parametrize("name", ["weighted_chain", "concave", "grid", "directed", "noisy_chain"])
def test_padding_changes_no_result(name, rng):
    def results(F, z, weights):
        gaps = jax.numpy.where(weights > 0, z, np.nan)
        robust = name not in ("concave", "noisy_chain")
        return [
            js.solve_prox(F, z, 0.3, l1=0.2, bounds=(-1, 1))[:4],
            js.solve_prox(F, z, 0.3, sample_weight=weights, l1=0.1).w * (weights > 0),
            js.prox(F, gaps, 0.3, sample_weight=weights),
            js.lambda_max(F, z),
            js.denoise(F, gaps, sigma=0.5, robust=robust),
        ]

    traced = jax.jit(results)
    for _ in range(20):
        F, _ = families.instance(name, rng)
        z, weights = (
            rng.normal(size=F.shape),
            rng.permutation([0.0, 0, 1, 1, 2, 3]).reshape(F.shape),
        )
        for eager, expected in zip(
            *(jax.tree.leaves(f(F, z, weights)) for f in (results, traced)), strict=True
        ):
            assert_allclose(eager, expected, rtol=1e-12, atol=1e-13)


def test_sizes_are_few_and_waste_little():
    sizes = np.arange(1, LARGEST + 1, 7)
    shared = np.array([padding.shared_size(size) for size in sizes.tolist()])
    assert np.unique(shared).size < 25
    assert np.all((sizes <= shared) & (shared <= np.maximum(2 * sizes, padding.SMALLEST)))


def test_constants_within_jit_and_placed_arrays_are_solved_too():
    F, z, w = js.chain(4), np.array([4.0, 0, 3, 1]), [3.25, 1.5, 1.625, 1.625]
    assert_array_equal(jax.jit(lambda: js.prox(F, z, 0.75))(), w)
    placed = js.prox(F, jax.device_put(z, jax.devices()[0]), 0.75)
    assert_array_equal(placed, w)
    assert placed.committed
    assert not js.prox(F, z, 0.75).committed


def test_rounding_in_the_mean_does_not_reach_the_padding():
    for p in range(700, 1000, 5):
        z = (np.arange(p) >= p // 2).astype(np.float32)
        assert_allclose(js.lambda_max(js.chain(p), z), p // 2 * (p - p // 2) / p, rtol=1e-5)
