import warnings

import chex
import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.sparse
from numpy.testing import assert_allclose

import jaxshape as js
from tests import reference

W = np.array([4.0, 0, 3, 1])


class LovaszTest(chex.TestCase):
    @chex.all_variants(with_pmap=False)
    def test_known_values(self):
        families = js.pairwise(4), js.spread(4), js.median_deviation(4), js.chain(4)
        values = [self.variant(js.lovasz)(F, W) for F in families]
        chex.assert_trees_all_equal(jnp.stack(values), np.array([14.0, 4, 6, 9]))


@pytest.mark.parametrize(
    ("call", "error", "message"),
    [
        (lambda: js.chain(0), ValueError, "p is 0"),
        (lambda: js.chain(2.5), TypeError, "p must be a concrete integer"),
        (lambda: js.chain(3, [1, -2]), ValueError, r"weights\[1\] is -2"),
        (lambda: js.chain(3, [1, 1, 1]), ValueError, r"of shape \(2,\)"),
        (lambda: js.cardinality([0, 1, 3, 0]), ValueError, r"h\[1\] is 1.*concave"),
        (lambda: js.cardinality([1, 2, 1]), ValueError, r"F\(∅\) must be 0"),
        (lambda: js.cardinality([0, np.nan]), ValueError, "finite"),
        (lambda: js.cut(3, [(0, 3)]), ValueError, r"edges\[0, 1\] is 3"),
        (lambda: js.cut(3, [(0, -1)]), ValueError, "from 0 to"),
        (lambda: js.cut(3, [(0, 1, 2), (1, 2, 0)]), ValueError, "Transpose"),
        (lambda: js.cut(3, [(0, 1.5)]), TypeError, "integer"),
        (lambda: js.cut(3, [(0, 1)], [np.nan]), ValueError, r"weights\[0\] is nan"),
        (lambda: js.cut_from_adjacency(-np.ones((2, 2))), ValueError, r"matrix\[0, 0\]"),
        (lambda: js.cut_from_adjacency(np.ones((2, 3))), ValueError, "square"),
        (lambda: js.grid((2, 0)), ValueError, r"shape\[1\] is 0"),
        (lambda: js.grid((2, 3), [1, 1, 1]), ValueError, "2 axes"),
        (lambda: js.grid((2, 3), [np.ones((2, 3)), 1]), ValueError, r"weights\[0\].*\(1, 3\)"),
        (lambda: js.hypergraph_cut(3, [[0], [1, 5]]), ValueError, r"hyperedges\[1\]\[1\] is 5"),
        (lambda: js.noisy_cut(js.pairwise(3), 1), TypeError, "needs a cut"),
        (lambda: js.noisy_cut(js.chain(3), -1), ValueError, "mismatch is -1"),
        (lambda: js.log_det([[1, 2], [2, 1]]), ValueError, "positive definite"),
        (lambda: js.log_det([[2, 1], [0, 2]]), ValueError, "symmetric"),
        (lambda: js.set_function(3, lambda _, mask: mask), ValueError, "scalar"),
        (lambda: -1 * js.chain(3), ValueError, "factor"),
        (lambda: js.chain(3) + js.chain(4), ValueError, "one ground set"),
        (lambda: js.grid((2, 3)) + js.grid((3, 2)), ValueError, "one ground set"),
        (lambda: js.chain(3)([0, 2, 1]), ValueError, "only 0 and 1"),
        (lambda: js.prox(W, js.chain(4), 1), TypeError, "must be a set function"),
    ],
)
def test_bad_arguments_are_named(call, error, message):
    with pytest.raises(error, match=message):
        call()


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: js.chain(W), "pass its size"),
        (lambda: js.chain("30D"), "not '30D'"),
        (lambda: js.pairwise([1.0, 2.0]), "pass its size"),
        (lambda: js.grid(np.eye(3)), "pass image.shape"),
        (lambda: js.grid(64, 64), r"grid\(\(64, 64\)\)"),
        (lambda: js.set_function(3, lambda mask: mask.sum()), "two arguments"),
    ],
)
def test_common_slips_show_the_right_call(make, message):
    with pytest.raises(TypeError, match=message):
        make()


def test_bad_traced_structure_gives_nan():
    assert np.isnan(jax.jit(lambda h: js.lovasz(js.cardinality(h), W[:2]))(np.array([0.0, 1, 3])))
    assert np.isnan(jax.jit(lambda h: js.lovasz(js.cardinality(h), W[:2]))(np.array([1.0, 2, 1])))
    assert np.isnan(
        jax.jit(lambda e: js.prox(js.cut(4, e), W, 1))(np.array([[0, 2**32 + 1]]))
    ).all()


def test_adjacency_matrices_of_every_kind_agree(rng):
    matrix = rng.uniform(size=(4, 4)) * (rng.random((4, 4)) < 0.7)
    expected = np.sum(matrix * np.maximum(W[:, None] - W, 0))
    for given in matrix, scipy.sparse.csr_array(matrix), scipy.sparse.coo_matrix(matrix):
        assert_allclose(js.lovasz(js.cut_from_adjacency(given, directed=True), W), expected)
    assert_allclose(jax.jit(lambda d: js.lovasz(js.cut_from_adjacency(d), W))(matrix), expected)


def test_grids_of_any_dimension(rng):
    w, middle = rng.normal(size=(3, 4, 2)), rng.uniform(size=(3, 3, 2))
    weights = 2, middle, 0.5
    expected = sum(np.sum(d * np.abs(np.diff(w, axis=axis))) for axis, d in enumerate(weights))
    assert_allclose(js.lovasz(js.grid(w.shape, weights), w), expected)


def test_algebra_keeps_dedicated_solvers():
    chain, square, group = js.chain(4), js.grid((2, 2)), js.hypergraph_cut(4, [{0, 1, 3}])
    for F in (
        chain + 2 * chain,
        sum([js.pairwise(4), js.spread(4)]),
        np.float64(2) * (square + group),
    ):
        assert F.has_solver(False)
    assert js.prox_path(chain + chain, W).knots[-1] == pytest.approx(1)
    assert (square + js.pairwise(4)).shape == (2, 2)
    assert js.lovasz(square + 2 * js.pairwise(4), W.reshape(2, 2)) == 8 + 28


def test_rounding_in_h_bends_no_linear_piece():
    F = js.cardinality(0.1 * np.minimum(np.arange(21), 20 - np.arange(21)))
    assert js.lattice(F, np.repeat([1.0, 0.0], 10)).labels.tolist() == list(range(20))


def test_float32_keeps_a_large_pairwise_exact(default_precision):
    mask = np.arange(10**5) < 10**5 - 1
    assert js.pairwise(10**5)(mask) == 10**5 - 1


def test_a_callable_without_params_has_the_default_precision():
    assert js.set_function(2, lambda _, mask: jnp.sqrt(mask.sum()))([1, 1]) == np.sqrt(2)


def test_symmetrize_removes_the_empty_set():
    F = js.symmetrize(js.set_function(3, lambda _, mask: 5 + jnp.sqrt(mask.sum())))
    inner = 1 + np.sqrt(2) - np.sqrt(3)
    assert_allclose(
        jax.vmap(F)(reference.all_masks(3)), [0] + [inner] * 6 + [0], rtol=0, atol=1e-14
    )


def test_a_lopsided_matrix_warns_unless_its_reading_is_given(rng):
    upper = np.triu(rng.uniform(size=(4, 4)), 1)
    both_ways = np.sum(upper * np.abs(W[:, None] - W))
    for given in upper, scipy.sparse.csr_array(upper), upper + upper.T / 2:
        with pytest.warns(UserWarning, match=r"not symmetric: \[0, 1\].*directed=False"):
            js.cut_from_adjacency(given)
        assert_allclose(js.lovasz(js.cut_from_adjacency(given, directed=False), W), both_ways)
    traced = jax.jit(lambda d: js.lovasz(js.cut_from_adjacency(d, directed=False), W))
    assert_allclose(traced(upper), both_ways)
    with warnings.catch_warnings(action="error"):
        js.cut_from_adjacency(upper + upper.T * (1 + 1e-12))
        js.cut_from_adjacency(upper, directed=True)


def test_symmetrize_stays_within_a_family_that_has_a_solver(rng):
    arcs = js.cut(4, [(0, 1), (2, 1), (3, 0)], rng.uniform(size=3), directed=True)
    root, masks = js.cardinality(np.sqrt(np.arange(5))), reference.all_masks(4)
    for G in (
        root,
        arcs,
        js.chain(4) + arcs,
        js.noisy_cut(arcs, 0.3),
        js.hypergraph_cut(4, [[0, 1, 3]]),
    ):
        F, values = js.symmetrize(G), jax.vmap(G)(masks)
        assert F.has_solver(False)
        assert_allclose(jax.vmap(F)(masks), values + values[::-1] - values[-1], rtol=0, atol=1e-14)


def test_symmetrize_at_a_size_beyond_the_generic_solver(rng):
    p = 5000
    h, z, path = np.sqrt(np.arange(p + 1)), rng.normal(size=p), np.arange(p - 1)[:, None] + [0, 1]
    for G, F in (
        (js.cardinality(h), js.cardinality(h + h[::-1] - h[-1])),
        (js.cut(p, path, directed=True), js.cut(p, path)),
    ):
        assert_allclose(js.prox(js.symmetrize(G), z, 2.0), js.prox(F, z, 2.0), rtol=0, atol=1e-12)
