"""Beyond the contracts: parts of every kind, and cuts side by side as one cut."""

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import jaxshape as js


@pytest.mark.slow
def test_each_part_gets_its_own_prox(rng):
    parts = [js.mutual_information(np.eye(3) + 1), js.grid((2, 2)), js.chain(3) + js.pairwise(3)]
    z, F = rng.normal(size=10), js.concatenate(iter(parts))
    pieces = zip(parts, np.split(z, [3, 7]), strict=True)
    alone = [np.ravel(js.prox(G, own.reshape(G.shape), 0.2)) for G, own in pieces]
    found = js.solve_prox(F, z, 0.2)
    assert_allclose(found.w, np.concatenate(alone), rtol=0, atol=1e-12)
    assert_allclose(js.solve_prox(F, z, 0.2, warm_start=found).w, found.w, rtol=0, atol=1e-12)


def test_cuts_side_by_side_serve_as_one_cut(rng):
    F = js.concatenate([js.chain(3), 0 * js.chain(1), js.cut(2, [(0, 1)], directed=True)])
    whole = js.cut(6, [(0, 1), (1, 0), (1, 2), (2, 1), (4, 5)], directed=True)
    z = rng.normal(size=6)
    for build in (lambda G: G), (lambda G: js.symmetrize(G) + js.chain(6)):
        assert_allclose(js.prox(build(F), z, 0.3), js.prox(build(whole), z, 0.3), rtol=1e-13)
    assert_array_equal(js.lattice(F, z).edges, js.lattice(whole, z).edges)


def test_bad_parts_are_named():
    with pytest.raises(ValueError, match="empty"):
        js.concatenate([])
    with pytest.raises(TypeError, match=r"functions\[1\] must be a set function"):
        js.concatenate([js.chain(2), 3])
    with pytest.raises(TypeError, match="list of set functions"):
        js.concatenate(js.chain(2))


@pytest.mark.slow
def test_like_parts_keep_their_places_and_weights(rng):
    parts = [js.chain(3), js.hypergraph_cut(3, [[0, 1, 2]], 0.5), js.chain(3, [2, 0.5])]
    parts += [js.hypergraph_cut(3, [[0, 1, 2]], 2.0), js.pairwise(3)]
    F = js.concatenate(parts)
    z = rng.normal(size=(5, 3))
    for use in (
        lambda G, z: js.prox(G, z, 0.3),
        lambda G, z: js.minimize(G, z, 0.3)[0],
        jax.grad(lambda G, z: (js.prox(G, z, 0.3) ** 2).sum(), 1),
    ):
        alone = np.concatenate([use(G, own) for G, own in zip(parts, z, strict=True)])
        assert_allclose(use(F, z.ravel()), alone, rtol=0, atol=1e-13)
    cuts = js.concatenate(parts[:4])
    as_one_graph = js.prox(cuts + 0 * js.chain(12), z[:4].ravel(), 0.3)
    assert_allclose(as_one_graph, js.prox(F, z.ravel(), 0.3)[:12], rtol=0, atol=1e-13)


def test_like_parts_share_their_code():
    def program(pairs):
        parts = [G for c in range(pairs) for G in (js.chain(4, c), c * js.pairwise(3))]
        gradient = jax.grad(lambda z, F: js.prox(F, z, 0.1).sum() + js.minimize(F, z)[1])
        return jax.jit(gradient).lower(np.zeros(7 * pairs), js.concatenate(parts)).as_text()

    few = program(2)
    many = program(12)
    assert many.count("stablehlo.while") == few.count("stablehlo.while")
    assert many.count("\n") < 1.2 * few.count("\n")  # Only the stacking of the weights grows.
