"""Convex clustering of points."""

import pickle

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy.sparse import coo_array
from scipy.sparse.csgraph import connected_components
from sklearn.base import clone
from sklearn.datasets import load_breast_cancer, load_digits, load_wine, make_blobs, make_moons
from sklearn.exceptions import NotFittedError
from sklearn.metrics import adjusted_rand_score
from sklearn.preprocessing import scale

import jaxshape as js
from jaxshape.clustering.neighbour_graph import neighbour_graph
from jaxshape.estimators import ConvexClustering
from tests import reference

pytestmark = pytest.mark.xdist_group("vectors")
SLOW = pytest.mark.slow


def assert_is_the_minimiser(X, found):
    truth, _ = reference.group_prox(found.edges, found.lam * found.weights, X, np.ones_like(X))
    assert_allclose(found.centers[found.labels], truth, rtol=0, atol=1e-5)


def test_duplicates_do_not_hide_the_groups(rng):
    group = np.arange(600) % 2
    X = np.round(1.5 + 3 * group[:, None] + 0.6 * rng.normal(size=(600, 3))).clip(1, 5)
    found = js.convex_clustering(X, 2)
    assert adjusted_rand_score(group, found.labels) > 0.9
    assert_is_the_minimiser(X, found)


def test_strays_join_a_cluster_through_their_own_edges():
    X, group = make_blobs(200, centers=[[0, 0], [5, 0]], random_state=0)
    X = np.r_[X, [[-40, 0], [-40, 1]]]
    found, plain = js.convex_clustering(X, 2), js.convex_clustering(X, 2, min_size=1)
    assert adjusted_rand_score(np.r_[group, 0, 0], found.labels) > 0.9
    assert np.bincount(plain.labels).tolist() == [200, 2]
    assert_allclose(plain.weights, neighbour_graph(X, 10)[1], rtol=1e-12)
    assert (found.edges[found.weights != plain.weights].max(axis=1) >= 200).all()
    assert_is_the_minimiser(X, found)
    assert_is_the_minimiser(X, plain)


@pytest.mark.parametrize("count", [1, 4, 25, 40])
def test_few_or_many_clusters_are_a_minimiser(count, rng):
    X = rng.normal(size=(40, 2))
    found = js.convex_clustering(X, count)
    assert len(found.centers) == count
    assert_is_the_minimiser(X, found)


def test_points_without_groups_are_warned_of(rng):
    with pytest.warns(RuntimeWarning, match="No number of clusters stands out"):
        js.convex_clustering(rng.normal(size=(300, 2)))


@SLOW
def test_the_wines_are_told_apart():
    X, grape = load_wine(return_X_y=True)
    found = js.convex_clustering(scale(X), 3)
    assert adjusted_rand_score(grape, found.labels) > 0.8
    assert_is_the_minimiser(scale(X), found)


@SLOW
@pytest.mark.filterwarnings("ignore:No number of clusters")
@pytest.mark.parametrize("load", [load_wine, load_breast_cancer, load_digits])
def test_real_tables_have_several_clusters(load):
    X, kind = load(return_X_y=True)
    found = js.convex_clustering(X if load is load_digits else scale(X))
    assert adjusted_rand_score(kind, found.labels) > 0.5


def test_new_points_take_the_cluster_of_the_nearest_fitted_one():
    X, moon = make_moons(400, noise=0.05, random_state=0)
    fitted = pickle.loads(pickle.dumps(ConvexClustering(2).fit(X[:300])))
    assert_array_equal(fitted.predict(X), moon != moon[0])
    del fitted.min_size, fitted._points  # as in the pickles of format 2
    assert repr(clone(fitted)) == "ConvexClustering(n_clusters=2)"
    with pytest.raises(NotFittedError, match="Fit it again"):
        fitted.predict(X)


@pytest.mark.parametrize("min_size", [0, "large", 6])
def test_a_bad_min_size_is_named(min_size):
    with pytest.raises(ValueError, match="min_size"):
        js.convex_clustering(np.eye(5), min_size=min_size)


@SLOW
def test_two_moons_are_separated():
    X, moon = make_moons(1000, noise=0.05, random_state=0)
    for found in js.convex_clustering(X, 2), js.convex_clustering(X):
        assert_array_equal(found.labels, moon != moon[0])
        assert_allclose(found.means[0], X[moon == moon[0]].mean(axis=0), rtol=1e-12)


@SLOW
def test_centres_match_a_conic_solver_and_a_count_may_be_out_of_reach(rng):
    X = rng.normal(size=(40, 2)).round(1)
    X[1] = X[0]
    found = js.convex_clustering(X, lam=0.3, neighbors=5)
    truth, _ = reference.group_prox(found.edges, 0.3 * found.weights, X, np.ones_like(X))
    assert 1 < len(found.centers) < 39
    assert_allclose(found.centers[found.labels], truth, rtol=0, atol=1e-5)
    assert js.plot.clusters(X, found).collections[1].get_offsets().shape == found.means.shape
    with pytest.warns(RuntimeWarning, match="No lam gives 3"):
        assert js.convex_clustering(np.ones((3, 2)), 3).labels.tolist() == [0, 0, 0]


def test_the_graph_is_connected_whatever_the_unit_and_the_repeats(rng):
    X = np.repeat(100 * rng.normal(size=(30, 3)), 8, axis=0)
    X[120:] += rng.normal(size=(120, 3))
    edges, weights = neighbour_graph(X, 3)
    assert connected_components(coo_array((weights, tuple(edges.T)), (240, 240)))[0] == 1
    assert len(edges) <= 3 * 240 + 60
    assert_allclose(neighbour_graph(X / 1024, 3)[1], weights, rtol=1e-12)


@pytest.mark.parametrize(
    ("message", "arguments"),
    [
        (r"X\[0, 1\] is nan", ([[0, np.nan], [1, 1]], 2)),
        ("not both", (np.eye(3), 2, 1.0)),
        ("Ask for fewer", (np.eye(3), 4)),
        ("a row for each point", (np.zeros((2, 2, 2)), 2)),
        ("fewer columns", (np.broadcast_to(0.0, (20, 600_000)), 2)),
    ],
)
def test_bad_points_are_named(message, arguments):
    with pytest.raises(ValueError, match=message):
        js.convex_clustering(*arguments)


@pytest.mark.filterwarnings("ignore:No lam gives")
@pytest.mark.parametrize(("seed", "count"), [(0, 4), (1, 12)])
def test_without_strays_the_fit_is_that_of_its_own_lam(seed, count):
    X, _ = make_blobs(300, centers=4, cluster_std=1.8, random_state=seed)
    found = js.convex_clustering(X, count, min_size=1)
    again = js.convex_clustering(X, lam=found.lam)
    assert_array_equal(found.weights, again.weights)
    assert_array_equal(found.labels, again.labels)
    assert len(found.centers) <= count
    assert_allclose(found.centers, again.centers, rtol=0, atol=1e-5)


@pytest.mark.parametrize(("seed", "bend"), [(4, 0), (7, 0.1)])
def test_a_chance_gap_on_a_curve_parts_no_group(seed, bend):
    group = np.repeat([0, 1], 3000)
    t = np.random.default_rng(seed).normal(size=6000) + 8 * group
    found = js.convex_clustering(np.c_[t, bend * t**2] if bend else t, 2)
    assert np.sum(found.labels != group) <= 1


def test_edges_along_a_curve_reach_no_other_curve():
    X, moon = make_moons(800, random_state=0)
    edges, weights = neighbour_graph(X, 10)
    assert len(edges) > 6 * len(X)
    bridges = weights[moon[edges[:, 0]] != moon[edges[:, 1]]]
    assert bridges.tolist() in ([0.05], [0.05, 0.05])  # At most one from each moon.


@pytest.mark.parametrize("far", [[[1, 0]], [[1, 0], [-1, 1]], [[0, 1]] * 3])
def test_far_points_cost_the_others_no_precision(far):
    X, _ = make_blobs(96, random_state=0)
    near, distant = (
        js.convex_clustering(np.r_[X, s * np.array(far)], lam=0.3) for s in (1e6, 1e12)
    )
    assert_array_equal(distant.labels, near.labels)
    assert_allclose(*(f.centers[f.labels[:96]] for f in (near, distant)), rtol=0, atol=1e-4)
    X = np.r_[X, 1e4 * np.array(far)]
    found = js.convex_clustering(X, lam=0.3)
    F = js.cut(len(X), found.edges, found.weights)
    assert_allclose(found.centers[found.labels], js.group_prox(F, X, 0.3), rtol=0, atol=1e-4)


def test_a_far_group_is_clustered_as_it_is_nearby():
    X = np.round(64 * make_blobs(48, random_state=0)[0]) / 64
    near, distant = (
        js.convex_clustering(np.r_[X, X + np.array([s, 0])], lam=0.3) for s in (2**20, 2**40)
    )
    assert_array_equal(distant.labels, near.labels)


def test_a_fill_value_is_a_stray_or_is_named():
    X, group = make_blobs(96, centers=[[0, 0], [9, 0], [0, 9]], random_state=0)
    assert (
        adjusted_rand_score(group, js.convex_clustering(np.r_[X, [[1e37, 0]]], 3).labels[:96]) == 1
    )
    with pytest.raises(ValueError, match=r"X\[96\] lies over"):
        js.convex_clustering(np.r_[X, [[1e300, 0]]], 3)


def test_a_fit_takes_no_inner_product_through_blas(monkeypatch):
    X, group = make_blobs(200, centers=[[0, 0], [12, 0]], random_state=0)
    js.convex_clustering(X, 2)  # SciPy's imports and JAX's tracing may use them.
    for name in "dot", "vdot", "inner", "linalg.norm":
        monkeypatch.setattr(f"numpy.{name}", None)
    assert_array_equal(js.convex_clustering(X, 2).labels, group != group[0])


@pytest.mark.parametrize("wrap", [lambda F: F, lambda F: js.tile(F, 2), lambda F: F + F])
def test_a_directed_part_has_no_prox_of_vectors(wrap):
    F = wrap(js.concatenate([js.cut(3, [(0, 1)], directed=True), js.chain(4)]))
    with pytest.raises(ValueError, match="F is directed"):
        js.group_prox(F, np.ones((*F.shape, 2)), 0.3)
