"""Grids with eight neighbours."""

import itertools
import pickle

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import jaxshape as js
from jaxshape.set_functions.padding import padded_function


def as_cut(shape):
    """The same function, from the distances between all pairs of pixels."""
    pixels = np.argwhere(np.ones(shape))
    pairs = np.array(list(itertools.combinations(range(len(pixels)), 2)))
    squares = np.sum((pixels[pairs[:, 0]] - pixels[pairs[:, 1]]) ** 2, axis=1)
    weights = np.where(squares == 1, 2**0.5 - 1, 1 - 0.5**0.5)
    return js.cut(len(pixels), pairs[squares <= 2], weights[squares <= 2])


@pytest.mark.parametrize("spacing", [(1, 1), (2, 1)])
def test_borders_cost_their_length(spacing):
    rows, columns = np.indices((200, 200)) - 100
    height, width = spacing
    F = js.grid(rows.shape, 1 / np.array(spacing), diagonals=True)

    def length(region):
        return height * width * js.lovasz(F, region)

    assert_allclose(length(rows > 0), 200 * width, rtol=0.01)
    assert_allclose(length(columns > 0), 200 * height, rtol=0.01)
    for slanted in rows > columns, rows + columns >= 0:
        assert_allclose(length(slanted), 200 * np.hypot(height, width), rtol=0.01)


def test_a_large_disc_costs_its_perimeter():
    disc = np.hypot(*np.ogrid[-100:100, -100:100]) < 90
    assert_allclose(js.lovasz(js.grid(disc.shape, diagonals=True), disc), 180 * np.pi, rtol=0.08)


def test_the_prox_is_that_of_the_listed_edges(rng):
    for shape in (5, 6), (9, 2), (2, 9), (1, 7), (7, 1):
        F = pickle.loads(pickle.dumps(js.grid(shape, diagonals=True)))
        z = rng.normal(size=shape)
        expected = js.prox(as_cut(shape), z.ravel(), 0.4)
        assert_allclose(np.ravel(js.prox(2 * F, z, 0.2)), expected, rtol=0, atol=1e-12)


def test_close_sizes_share_a_program():
    one, other = (padded_function(js.grid(shape, diagonals=True)) for shape in [(30, 31), (33, 28)])
    assert jax.tree.structure(one) == jax.tree.structure(other)
    assert list(map(np.shape, jax.tree.leaves(one))) == list(map(np.shape, jax.tree.leaves(other)))


@pytest.mark.slow
@pytest.mark.parametrize("shape", [(5, 6), (9, 2)])
def test_channels_and_reweighting_follow_the_listed_edges(shape, rng):
    F = js.grid(shape, diagonals=True)
    z = rng.normal(size=(*shape, 2))
    rows = z.reshape(-1, 2)
    expected = js.group_prox(as_cut(shape), rows, 0.5)
    assert_allclose(js.group_prox(F, z, 0.5).reshape(-1, 2), expected, rtol=0, atol=1e-5)
    ours, listed = (G.reweighted(rows[:, 0], abs) for G in (F, as_cut(shape)))
    assert_allclose(js.lovasz(ours, z[..., 1]), js.lovasz(listed, rows[:, 1]), rtol=1e-12)


@pytest.mark.slow
def test_it_serves_where_a_grid_does(rng):
    shape = 5, 6
    z = 3.0 * (np.arange(6) > 2) + rng.normal(size=shape)
    X = rng.normal(size=(60, 30))
    y = X @ z.ravel()

    def results(F):
        data = z.reshape(F.shape)
        fit = js.denoise(F, data)
        yield from (fit.signal, fit.sigma, js.minimize(F, data - 1, 0.5)[0])
        yield js.denoise(F, data, 0.5, robust=True).signal
        yield js.prox(js.tile(F, 2), np.stack([data, data**2]), 0.5)
        yield js.regress(F, X, y, 0.1).w
        yield jax.grad(lambda lam: js.prox(F, data, lam).var())(0.5)

    both = results(js.grid(shape, diagonals=True)), results(as_cut(shape))
    for ours, listed in zip(*both, strict=True):
        assert_allclose(np.ravel(ours), np.ravel(listed), rtol=0, atol=1e-6)


def test_traced_weights_have_derivatives_and_bad_ones_give_nan():
    border = np.arange(3)[:, None] > np.zeros(4)

    def penalty(weights):
        return js.lovasz(js.grid((3, 4), weights, diagonals=True), border)

    # The border cuts four straight edges and six diagonal ones.
    expected = [3 + 0.6, -1 + 0.8]
    assert_allclose(jax.grad(penalty)(np.array([3.0, 4.0])), expected, rtol=1e-12)
    bad = np.array([[-1, 1], [0, -1], [np.inf, 1]])
    assert_array_equal(jax.vmap(penalty)(bad), np.nan)


@pytest.mark.parametrize(
    ("shape", "weights", "message"),
    [
        (5, None, "needs two axes"),
        ((3, 3, 3), None, "needs two axes"),
        ((3, 3), (np.ones((2, 3)), 1), "must be a scalar"),
        ((3, 3), (1, -1), r"weights\[1\]"),
        ((3, 3), np.inf, r"weights\[0\]"),
    ],
)
def test_refuses_what_has_no_meaning(shape, weights, message):
    with pytest.raises(ValueError, match=message):
        js.grid(shape, weights, diagonals=True)
