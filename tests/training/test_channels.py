"""`fista` and `ista` with channels that share their blocks."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import jaxshape as js
from tests import reference

SHAPE = 4, 6
P = 24
EDGES = np.random.default_rng(1).integers(0, P, (50, 2))


def squares(w, A, y):
    return jnp.sum((A @ w.ravel() - y) ** 2) / 2


def measurements(rng, channels):
    """A design that mixes the channels, and has fewer rows than unknowns."""
    truth = np.repeat(rng.normal(size=(3, channels)), P // 3, axis=0)
    A = rng.normal(size=(20 * channels, P * channels)) / P**0.5
    return A, A @ truth.ravel() + 0.1 * rng.normal(size=len(A))


def conic(A, y, edges, capacities):
    import cvxpy as cp

    w = cp.Variable((P, A.shape[1] // P))
    penalty = capacities @ cp.norm(w[edges[:, 0]] - w[edges[:, 1]], axis=1)
    least = reference.conic_minimum(cp.sum_squares(A @ cp.vec(w, order="C") - y) / 2 + penalty)
    return w.value, least


def heights(w, edges):
    rows = np.reshape(w, (P, -1))
    return np.linalg.norm(rows[edges[:, 0]] - rows[edges[:, 1]], axis=1)


def assert_is_minimiser(fit, A, y, edges, capacities):
    expected, least = conic(A, y, edges, capacities)
    assert fit.converged
    assert_allclose(fit.w.reshape(P, -1), expected, rtol=0, atol=1e-4)
    assert_allclose(fit.objective, least, rtol=1e-8)
    assert_array_equal(heights(fit.w, edges) == 0, heights(expected, edges) < 1e-6)


def test_fista_matches_a_conic_solver_with_exact_ties(rng):
    A, y = measurements(rng, 2)
    weights = rng.uniform(0.5, 1.5, len(EDGES))
    F = js.cut(P, EDGES, weights)
    for lam in 0.02, 0.15, 30.0:
        fit = js.fista(squares, F, np.zeros((P, 2)), lam, args=(A, y), channel_axis=-1)
        assert_is_minimiser(fit, A, y, EDGES, lam * weights)


def test_hard_edges_and_runs_that_stop_short_have_exact_ties(rng):
    A, y = measurements(rng, 2)
    start = rng.normal(size=(P, 2))
    is_hard = np.arange(len(EDGES)) < 5

    def fit(weights, lam, **options):
        F = js.cut(P, EDGES, weights)
        return js.fista(squares, F, start, lam, args=(A, y), channel_axis=-1, **options)

    assert_is_minimiser(
        fit(np.where(is_hard, np.inf, 1), 0.05), A, y, EDGES, np.where(is_hard, 50, 0.05)
    )
    ones = np.ones(len(EDGES))
    assert_is_minimiser(fit(ones, np.inf), A, y, EDGES, 30 * ones)
    short = fit(ones, 0.15, max_steps=20)
    assert short.status == js.Status.MAX_STEPS
    jumps = heights(short.w, EDGES)
    assert len(np.unique(short.w, axis=0)) < P
    assert jumps[jumps > 0].min() > 1e-6


@pytest.mark.slow
def test_ista_on_a_grid_with_many_channels_first(rng):
    A, y = measurements(rng, 5)
    F = js.grid(SHAPE, diagonals=True)

    def loss(w):
        return squares(jnp.moveaxis(w, 0, -1), A, y)

    fit = js.ista(loss, F, np.zeros((5, *SHAPE)), 0.4, channel_axis=0, record=True)
    assert_allclose(fit.history[fit.steps - 1], fit.objective, rtol=1e-12)
    tail, head, weights, _ = map(np.asarray, F.edges())
    rows = fit._replace(w=np.moveaxis(fit.w, 0, -1))
    assert_is_minimiser(rows, A, y, np.stack([tail, head], axis=1), 0.4 * weights)


@pytest.mark.slow
def test_a_batch_in_float32_in_which_one_lam_is_bad(rng):
    A, y = (array.astype("f") for array in measurements(rng, 2))
    start = np.zeros((P, 2), "f")

    def fit(lam):
        return js.fista(squares, js.chain(P), start, lam, args=(A, y), channel_axis=1)

    fits = jax.vmap(fit)(np.array([0.3, -1], "f"))
    assert fits.status.tolist() == [js.Status.CONVERGED, js.Status.INVALID_INPUT]
    assert fits.w.dtype == np.float32
    assert np.isnan(fits.w[1]).all()
    links = np.stack([np.arange(P - 1), np.arange(1, P)], axis=1)
    expected, _ = conic(A, y, links, np.full(P - 1, 0.3))
    assert_allclose(fits.w[0], expected, rtol=0, atol=1e-3)
    assert_array_equal(heights(fits.w[0], links) == 0, heights(expected, links) < 1e-6)


@pytest.mark.slow
def test_one_channel_or_one_element():
    def fit(F, z):
        return js.fista(lambda w: jnp.sum((w - z) ** 2) / 2, F, 0 * z, 1.0, channel_axis=-1).w

    assert_allclose(fit(js.chain(2), np.array([[0.0], [4]])), [[1], [3]], rtol=1e-7)
    assert_allclose(fit(js.chain(1), np.array([[1.0, 4]])), [[1, 4]], rtol=1e-7)


@pytest.mark.parametrize(
    ("changes", "error", "message"),
    [
        ({"l1": 0.1}, ValueError, "l1 cannot be combined"),
        ({"bounds": (0, None)}, ValueError, "bounds cannot be combined"),
        ({"method": "parallel"}, ValueError, "cannot be combined"),
        ({"channel_axis": 0}, ValueError, "must have F's shape"),
        ({"channel_axis": 2}, ValueError, "must have F's shape"),
        ({"w0": np.full((P, 2), np.nan)}, ValueError, "w0"),
        ({"w0": np.zeros((P, 2), complex)}, TypeError, "real numbers"),
        ({"F": js.pairwise(P)}, TypeError, "no form for vectors"),
        ({"F": js.cut(P, EDGES, directed=True)}, ValueError, "directed"),
    ],
)
def test_refuses_what_channels_cannot_take(changes, error, message):
    given = {"F": js.chain(P), "w0": np.zeros((P, 2)), "lam": 1.0, "channel_axis": -1}
    with pytest.raises(error, match=message):
        js.fista(jnp.sum, **given | changes)
