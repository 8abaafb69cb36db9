import cvxpy as cp
import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from sklearn.datasets import load_diabetes

import jaxshape as js
from tests import reference
from tests.families import ALL, BALANCED, P, grouped, instance

CHAIN = js.chain(P)


def squares(w, X, y):
    return jnp.mean((X @ w.ravel() - y) ** 2) / 2


def problem(rng, n, p=P):
    X = rng.normal(size=(n, p))
    return X, X @ np.repeat([1.0, -2.0], p // 2) + 0.3 * rng.normal(size=n)


def conic(X, y, lam, penalty, *, l1=0.0, intercept=False, logistic=False):
    w, b = cp.Variable(X.shape[1]), cp.Variable() if intercept else cp.Constant(0)
    scores, (f, constraints) = X @ w + b, penalty(w)
    losses = cp.logistic(cp.multiply(1 - 2 * y, scores)) if logistic else (scores - y) ** 2 / 2
    reference.conic_minimum(cp.sum(losses) / len(y) + lam * f + l1 * cp.norm1(w), constraints)
    return w.value, b.value


def variation(w):
    return cp.norm1(cp.diff(w)), []


def assert_matches(found, expected):
    assert found.converged
    assert_allclose(np.ravel(found.w), expected, rtol=0, atol=1e-4 * np.abs(expected).max())


@pytest.mark.slow
@pytest.mark.parametrize("name", grouped(ALL))
def test_every_family_matches_a_conic_solver(name, rng):
    """Zero rows pad the problem with n < p, so that one compiled loop serves both."""
    F, table = instance(name, rng)
    # With n < p, a penalty that can be negative leaves no minimum.
    for n in (5, 30) if name in BALANCED else (30,):
        X, y = problem(rng, 30)
        X[n:], y[n:] = 0, 0
        expected, _ = conic(X, y, 0.01, lambda w: reference.conic_lovasz(table, w))
        assert_matches(js.fista(squares, F, np.zeros(F.shape), 0.01, args=(X, y)), expected)


@pytest.mark.slow
@pytest.mark.parametrize("name", grouped(ALL))
def test_regress_matches_a_conic_solver_for_every_family(name, rng):
    F, table = instance(name, rng)
    diabetes = load_diabetes(return_X_y=True)
    problems = problem(rng, 30), (diabetes[0][:, :P], diabetes[1]), problem(rng, 5)
    for X, y in problems if name in BALANCED else problems[:2]:
        w, b = conic(X, y, 0.02, lambda w: reference.conic_lovasz(table, w), intercept=True)
        fit = js.regress(F, X, y, 0.02)
        assert_matches(fit, w)
        assert_allclose(fit.intercept, b, rtol=1e-4)


def test_solvers_agree_at_any_scale(rng):
    X, y = problem(rng, 30)
    expected, _ = conic(X, y, 0.1, variation, l1=0.05)
    for a, b in (1, 1), (1e-6, 1e3), (1e6, 1e-3):
        options = {"args": (a * X, b * y), "l1": 0.05 * a * b}
        fits = [
            solver(squares, CHAIN, np.zeros(P), 0.1 * a * b, **options)
            for solver in (js.ista, js.fista)
        ]
        for fit in fits:
            assert_matches(fit, expected * b / a)


@pytest.mark.parametrize("schedule", ["1/t", "1/sqrt(t)"])
def test_subgradient_descent_comes_close(schedule, rng):
    data = problem(rng, 30)
    best = js.fista(squares, CHAIN, np.zeros(P), 0.1, args=data)
    fit = js.subgradient_descent(
        squares, CHAIN, np.zeros(P), 0.1, args=data, schedule=schedule, record=True
    )
    assert fit.status == js.Status.MAX_STEPS
    assert best.objective <= fit.objective == fit.history.min() <= 1.02 * best.objective


def test_vmap_over_lam_with_bounds_and_history(rng):
    z = 3 * rng.normal(size=P)

    def solve(lam):
        loss = lambda w: 3.5 * jnp.sum((w - z) ** 2)  # noqa: E731
        return js.fista(loss, CHAIN, z, 7 * lam, bounds=(-1, 2), max_steps=200, record=True)

    lams = np.array([0, 0.5, np.inf, -1])
    fits = jax.vmap(solve)(lams)
    assert fits.status.tolist() == [0, 0, 0, js.Status.INVALID_INPUT]
    for w, lam, history, steps in zip(fits.w[:3], lams, fits.history, fits.steps, strict=False):
        assert_allclose(w, js.prox(CHAIN, z, lam, bounds=(-1, 2)), rtol=0, atol=1e-7)
        assert np.isfinite(history).sum() == steps


def test_failures_show_in_the_status(rng):
    data, start = problem(rng, 30), np.zeros(P)
    assert (
        js.fista(squares, CHAIN, start, 0.1, args=data, max_steps=2).status == js.Status.MAX_STEPS
    )
    assert js.fista(jnp.sum, CHAIN, start, 0.1).status == js.Status.DIVERGED
    assert js.ista(squares, CHAIN, start, 0.1, args=data, step_size=99).status == js.Status.DIVERGED
    with pytest.raises(ValueError, match=r"one float.*\.mean\(\)"):
        js.fista(lambda w: w**2, CHAIN, start, 0.1)


def test_float32_is_right_or_says_that_it_is_not(rng):
    for n, lam, is_solvable in (30, 1e-4, True), (30, 1e-9, False), (90, 1e-7, True):
        X, y = problem(rng, 90, 40)
        X[n:], y[n:] = 0, 0
        data = X.astype("f"), y.astype("f")
        fit = js.fista(squares, js.chain(40), np.zeros(40, "f"), lam, args=data)
        if is_solvable:
            assert_matches(fit, conic(X, y, lam, variation)[0])
        else:
            assert fit.status == js.Status.STALLED


def test_a_kink_in_the_loss_is_not_taken_for_the_optimum(rng):
    X, y = problem(rng, 30)
    fit = js.fista(lambda w: jnp.abs(X @ w - y).mean(), CHAIN, np.zeros(P), 0.1, max_steps=3000)
    assert not fit.converged


def test_a_derivative_through_a_loop_is_refused(rng):
    data = problem(rng, 30)
    for solve in (
        lambda lam: js.fista(squares, CHAIN, np.zeros(P), lam, args=data),
        lambda lam: js.subgradient_descent(squares, CHAIN, np.zeros(P), lam, args=data),
    ):
        with pytest.raises(TypeError, match="has no derivative"):
            jax.grad(lambda lam, solve=solve: solve(lam).w.sum())(0.1)


def test_a_loss_with_a_domain(rng):
    counts = rng.poisson(5, P) + 1.0
    fit = js.fista(lambda w: jnp.sum(w - counts * jnp.log(w)), CHAIN, np.full(P, 50.0), 100.0)
    assert_matches(fit, np.full(P, counts.mean()))


def test_new_data_is_seen_and_does_not_compile_again(rng, caplog):
    def loss(w):
        return jnp.sum((w - z) ** 2) / 2

    z = rng.normal(size=P)
    js.fista(loss, CHAIN, np.zeros(P), 0.3)
    z = rng.normal(size=P)
    with jax.log_compiles():
        fit = js.fista(loss, CHAIN, np.zeros(P), 0.3)
    assert "Compiling" not in caplog.text
    assert_matches(fit, js.prox(CHAIN, z, 0.3))


@pytest.mark.slow
@pytest.mark.parametrize("dtype", [np.float64, np.float32])
def test_regress_on_diabetes_in_raw_units(dtype):
    X, y = load_diabetes(return_X_y=True, scaled=False)
    w, b = conic(X, y, 1.0, variation, l1=0.1, intercept=True)
    fit = js.regress(js.chain(10), X.astype(dtype), y, 1.0, l1=0.1)
    assert_matches(fit, w)
    assert_allclose(fit.predict(X), X @ w + b, rtol=1e-4)


def test_regress_reads_a_table_of_mixed_columns(rng):
    X, y = problem(rng, 30)
    X[:, 0] = X[:, 0] > 0
    table = pd.DataFrame(X).astype({0: bool})
    assert_allclose(js.regress(CHAIN, table, y, 0.1).w, js.regress(CHAIN, X, y, 0.1).w, rtol=1e-7)
    with pytest.raises(ValueError, match="other columns"):
        js.regress(CHAIN, table, y, 0.1).predict(table[table.columns[::-1]])
    with pytest.raises(ValueError, match="different indexes"):
        js.regress(CHAIN, table, pd.Series(y)[::-1], 0.1)
    with pytest.raises(TypeError, match="key must be a key"):
        js.regress(CHAIN, X, y, key=1)
    with pytest.raises(TypeError, match="holds 'ill'"):
        js.regress(CHAIN, X, pd.Series(["ill", "well"] * 15), 0.1)


def test_regress_on_badly_scaled_and_correlated_columns(rng):
    X, y = problem(rng, 40, 10)
    X = (X + 10 * rng.normal(size=(40, 1))) * np.logspace(-3, 3, 10)
    assert_matches(
        js.regress(js.chain(10), X, y, 1e-4), conic(X, y, 1e-4, variation, intercept=True)[0]
    )
    with pytest.warns(RuntimeWarning, match="MAX_STEPS"):
        assert not js.regress(js.chain(10), X, y, 1e-4, max_steps=5).converged


@pytest.mark.slow
def test_logistic_regression(rng):
    X, scores = problem(rng, 80)
    y = (scores + 3 * rng.logistic(size=80) > 1).astype(int)
    w, b = conic(X, y, 0.02, variation, intercept=True, logistic=True)
    for labels in y, 2 * y - 1:
        fit = js.regress(CHAIN, X, labels, 0.02, loss="logistic")
        assert_matches(fit, w)
        assert_allclose(fit.predict_proba(X), 1 / (1 + np.exp(-X @ w - b)), rtol=0, atol=1e-5)
        assert np.array_equal(fit.predict(X), np.where(X @ w + b > 0, 1, labels.min()))
    for labels, message in (
        (np.arange(80) % 3, "labels must be"),
        (0 * y, "one class"),
        (y[1:], "y must be"),
    ):
        with pytest.raises(ValueError, match=message):
            js.regress(CHAIN, X, labels, 0.02, loss="logistic")


@pytest.mark.slow
def test_cross_validation_starts_from_the_problems_own_lambda_max(rng):
    X, y = problem(rng, 30, 40)
    fit = js.regress(js.chain(40), X, y)
    assert fit.converged
    assert fit.cv.converged.all()
    assert np.ptp(fit.cv.coefficients[0]) < 1e-4 < 1e-2 < np.ptp(fit.cv.coefficients[1])
    assert fit.lam == fit.cv.lams[np.argmin(fit.cv.scores)]
    assert_allclose(fit.w, np.repeat([1, -2], 20), rtol=0, atol=0.3)
    constant = js.regress(js.chain(40), X, np.ones(30))
    assert (constant.intercept, np.abs(constant.w).max()) == (1, 0)


@pytest.mark.parametrize("solver", [js.fista, js.subgradient_descent])
def test_a_nan_gradient_is_named(solver):
    y = np.array([3.0, 0, 2, 5])

    def loss(w):
        return jnp.sum(w - jax.scipy.special.xlogy(y, w))

    for start in np.ones(4), y:
        fit = solver(loss, js.chain(4), start, 0.1, bounds=(0, None))
        assert fit.status == js.Status.BAD_GRADIENT
        assert "gradient is NaN" in " ".join(repr(fit).split())
        assert np.isfinite(fit.w).all()
    mended = solver(loss, js.chain(4), np.ones(4), 0.1, bounds=(1e-9, None))
    assert_allclose(mended.w, y / [1.1, 1, 1, 1.1], rtol=0, atol=0.05)
