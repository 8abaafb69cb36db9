import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.cluster import hierarchy

import jaxshape as js

P = 60
FAMILIES = {
    "chain": js.chain(P, 0.7),
    "pairwise": js.pairwise(P),
    "spread": js.spread(P),
    "median": js.median_deviation(P),
    "unbalanced": js.cardinality(np.sqrt(np.arange(P + 1))),
}


@pytest.mark.parametrize("name", FAMILIES)
def test_path_equals_the_prox_at_and_between_its_knots(name, rng):
    F = FAMILIES[name]
    data = rng.normal(size=P), rng.integers(0, 4, P), 0.1 * np.arange(P), (-1.0) ** np.arange(P)
    for z in (*data, 1e4 + data[0], rng.integers(0, 30, P) / 10):
        path = js.prox_path(F, z)
        knots = np.asarray(path.knots)
        assert np.all(np.diff(knots, prepend=0) > 1e-13 * knots)
        middles = (np.append(0, knots) + np.append(knots, 2 * knots[-1])) / 2
        for lam in 0, *knots, *middles:
            assert_allclose(path.at(lam), js.prox(F, z, lam), atol=1e-9, rtol=0)
        counts = [int(path.labels(lam).max()) for lam in middles]
        assert np.all(np.diff(counts) < 0)
        assert counts[-1] == 0


@pytest.mark.slow
@pytest.mark.parametrize("family", [js.chain, js.median_deviation])
def test_long_paths_are_merged_in_pieces(family, rng):
    F = family(5000)
    for z in rng.normal(size=5000), rng.integers(0, 5, 5000), np.ones(5000):
        path = js.prox_path(F, z)
        for lam in 0.1, *np.asarray(path.knots)[::-37], 1e9:
            assert_allclose(path.at(lam), js.prox(F, z, lam), atol=1e-9, rtol=0)


def test_a_path_with_other_knots_does_not_compile_again(rng, caplog):
    first, second = (js.prox_path(js.chain(P), z) for z in (rng.normal(size=P), np.arange(P) / 2))
    assert first.knots.size != second.knots.size
    first.at(1.0)
    with jax.log_compiles():
        second.at(1.0)
    assert "Compiling" not in caplog.text


def test_simultaneous_merges_make_one_knot():
    path = js.prox_path(js.chain(10), np.arange(1, 11))
    assert path.knots.tolist() == [1, 3, 6, 10, 12.5]
    assert_allclose(jax.jit(jax.vmap(path.at))(np.array([np.inf, -1]))[:, 0], [5.5, np.nan])


@pytest.mark.parametrize("name", ["chain", "pairwise"])
def test_scipy_takes_the_linkage(name, rng):
    path = js.prox_path(FAMILIES[name], rng.normal(size=P))
    linkage, lam = path.linkage(), np.mean(np.asarray(path.knots)[30:32])
    assert hierarchy.is_valid_linkage(linkage)
    assert len(hierarchy.dendrogram(linkage, no_plot=True)["leaves"]) == P
    clusters, labels = hierarchy.fcluster(linkage, lam, "distance"), np.asarray(path.labels(lam))
    assert np.array_equal(np.equal.outer(clusters, clusters), np.equal.outer(labels, labels))


def test_paths_without_knots():
    for F, z in (js.chain(1), [3.0]), (FAMILIES["chain"], np.full(P, 3.0)):
        path = js.prox_path(F, z)
        assert path.knots.size == 0
        assert np.all(path.at(1.0) == 3)
        assert path.linkage().shape == (F.size - 1, 4)


@pytest.mark.parametrize(
    "F", [js.chain(3, [3, 1]), js.grid((2, 3)), js.noisy_cut(js.chain(4), 1.5)]
)
def test_paths_that_can_split_are_refused(F):
    with pytest.raises(ValueError, match=r"can split.*jax\.vmap"):
        js.prox_path(F, np.zeros(F.shape))


def test_tracing_is_refused():
    with pytest.raises(TypeError, match="runs eagerly"):
        jax.jit(js.prox_path)(js.chain(3), np.zeros(3))
