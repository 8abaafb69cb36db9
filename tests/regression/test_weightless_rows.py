"""What a row without weight holds does not matter."""

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import sparse

import jaxshape as js

F = js.chain(4)
SLOW = pytest.mark.slow
WEIGHTS = np.r_[np.zeros(3), np.linspace(1, 2, 37)]
OTHER_LOSSES = [pytest.param(loss, marks=SLOW) for loss in ("logistic", "poisson", "gamma")]


def tables(rng, loss, wild):
    """X, y and the offset, first tame and then wild in the rows without weight."""
    X = rng.normal(size=(40, 4))
    offset = 0.1 * rng.normal(size=40)
    y = np.exp(X @ [0.5, 0.5, -0.5, -0.5] + rng.normal(size=40))
    y = 1.0 * (y > 1) if loss == "logistic" else y
    spoilt = X.copy(), y.copy(), offset.copy()
    spoilt[0][:3, 1] = wild
    spoilt[1][0] = y[0] if loss == "logistic" else wild
    spoilt[2][1] = -wild
    return (X, y, offset), spoilt


@pytest.mark.parametrize("loss", ["squared", *OTHER_LOSSES])
@pytest.mark.parametrize("store", [np.asarray, pytest.param(sparse.csr_array, marks=SLOW)])
@pytest.mark.parametrize("transform", [lambda f: f, pytest.param(jax.jit, marks=SLOW)])
def test_the_fit_is_that_of_the_other_rows(loss, store, transform, rng):
    for wild in 1e12, 1e200:
        _, (X, y, offset) = tables(rng, loss, wild)

        def fit(weights, X=X, y=y, offset=offset):
            return js.regress(F, store(X), y, 0.05, loss=loss, sample_weight=weights, offset=offset)

        model = transform(fit)(WEIGHTS)
        expected = fit(WEIGHTS[3:], X[3:], y[3:], offset[3:])
        assert model.converged
        assert_allclose(model.w, expected.w, rtol=0, atol=1e-7)
        assert_allclose(model.predict(X[3:]), expected.predict(X[3:]), rtol=1e-6)


@pytest.mark.parametrize("transform", [lambda f: f, pytest.param(jax.jit, marks=SLOW)])
def test_cross_validation_and_paths_do_not_see_them(transform, rng):
    @transform
    def results(X, y, offset, weights):
        options = {"sample_weight": weights, "offset": offset}
        model = js.regress(F, X, y, **options)
        path = js.regress_path(F, X, y, **options)
        return model.lam, model.w, model.cv.scores, path.lams, path.coefficients

    for wild in 1e12, 1e200:
        tame, spoilt = tables(rng, "squared", wild)
        for found, expected in zip(results(*spoilt, WEIGHTS), results(*tame, WEIGHTS), strict=True):
            assert_allclose(found, expected, rtol=1e-6, atol=1e-9)


def test_knots_do_not_see_them(rng):
    _, (X, y, _) = tables(rng, "squared", 1e200)
    path = js.regress_path(F, X, y, "knots", sample_weight=WEIGHTS)
    expected = js.regress_path(F, X[3:], y[3:], "knots", sample_weight=WEIGHTS[3:])
    assert_allclose(path.lams, expected.lams, rtol=1e-10)
    assert_allclose(path.coefficients, expected.coefficients, rtol=1e-10)


@SLOW
def test_a_traced_weight_of_zero_keeps_its_derivative(rng):
    (X, y, _), _ = tables(rng, "squared", 0)
    X[0, 1] = 1e12

    def fit(weights):
        return js.regress(F, X, y, 0.05, sample_weight=weights, tol=1e-13).w

    step = np.eye(40)[1]
    slope = jax.jvp(fit, (WEIGHTS,), (step,))[1]
    assert np.abs(slope).max() > 1e-3
    assert_allclose(slope, (fit(WEIGHTS + 1e-6 * step) - fit(WEIGHTS)) / 1e-6, rtol=1e-4)


@SLOW
def test_traced_weights_leave_a_concrete_table_its_digits(rng, default_precision):
    _, (X, y, _) = tables(rng, "squared", 1e12)
    X += 1e9

    def fit(weights):
        return js.regress(F, X, y, 0.05, sample_weight=weights).predict(X[3:])

    assert_allclose(jax.jit(fit)(WEIGHTS), fit(WEIGHTS), rtol=0, atol=1e-4)
