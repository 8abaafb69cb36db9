"""Every loss and option against a conic solver, and the derivatives against differences."""

import cvxpy as cp
import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np
import pytest
from jax.experimental.sparse import BCOO
from numpy.testing import assert_allclose, assert_array_equal
from scipy import sparse
from sklearn.datasets import load_breast_cancer, load_diabetes
from sklearn.model_selection import TimeSeriesSplit

import jaxshape as js
from tests import reference

pytestmark = pytest.mark.xdist_group("newton")
P, SLOW = 12, pytest.mark.slow
CHAIN, W = js.chain(P), np.repeat([0.5, -0.3, 0.0], 4)
NODES = np.arange(P).reshape(3, 4)
FAMILIES = {
    "chain": (CHAIN, np.arange(P - 1), np.arange(1, P)),
    "grid": (
        js.grid((3, 4)),
        np.append(NODES[:-1], NODES[:, :-1]),
        np.append(NODES[1:], NODES[:, 1:]),
    ),
    "pairwise": (js.pairwise(P), *np.triu_indices(P, 1)),
}
LOSSES = {
    "squared": lambda scores, y: (scores - y) ** 2 / 2,
    "logistic": lambda scores, y: cp.logistic(cp.multiply(1 - 2 * y, scores)),
    "poisson": lambda scores, y: cp.exp(scores) - cp.multiply(y, scores),
    "gamma": lambda scores, y: scores + cp.multiply(y, cp.exp(-scores)),
    js.tweedie(1.3): lambda s, y: cp.exp(0.7 * s) / 0.7 + cp.multiply(y, cp.exp(-0.3 * s)) / 0.3,
}


def problem(rng, n, loss="squared"):
    X = rng.normal(size=(n, P))
    if loss == "logistic":
        X[1::2] = (
            X[::2] - 0.5 * np.sign(W) + 0.5 * np.sign(W).mean()
        )  # Equal sums, so no separation.
        return X, 1.0 - np.arange(n) % 2
    if loss == "gamma":
        return X, rng.gamma(2, np.exp(X @ W + 1))
    if loss == js.tweedie(1.3):
        return X, rng.gamma(rng.poisson(np.exp(X @ W + 0.5)), 3)
    return X, rng.poisson(np.exp(X @ W + 1)) if loss == "poisson" else X @ W + 3 + rng.normal(
        size=n
    )


def conic(name, loss, X, y, lam, sample_weight=None, l1=0.0, bounds=(-np.inf, np.inf), offset=0):
    _, tail, head = FAMILIES[name]
    w, b, weights = (
        cp.Variable(P),
        cp.Variable(),
        np.ones(len(y)) if sample_weight is None else sample_weight,
    )
    fit = weights / weights.sum() @ LOSSES[loss](X @ w + b + offset, y)
    objective = fit + lam * cp.norm1(w[tail] - w[head]) + cp.sum(cp.multiply(l1, cp.abs(w)))
    reference.conic_minimum(objective, [w >= max(bounds[0], -99), w <= min(bounds[1], 99)])
    return w.value, b.value


QUICK = {("chain", "poisson"), ("grid", "squared"), ("pairwise", "logistic")}


@pytest.mark.filterwarnings("ignore:Solution may be inaccurate")
@pytest.mark.parametrize(
    ("name", "loss"),
    [
        pytest.param(f, loss, marks=[] if (f, loss) in QUICK else SLOW)
        for f in FAMILIES
        for loss in ("squared", "logistic", "poisson")
    ],
)
def test_every_option_matches_a_conic_solver(name, loss, rng):
    F, tail, _ = FAMILIES[name]
    lam, neutral = 0.3 / tail.size, {"l1": np.zeros(P), "bounds": (-np.inf, np.inf)}
    for n in 10, 16:
        X, y = problem(rng, n, loss)
        choices = {
            "sample_weight": rng.integers(1, 4, n) * (np.arange(n) > 1),
            "l1": rng.choice([0, 0.05], P),
            "bounds": (0, 0.3),
        }
        for options in {}, *({key: value} for key, value in choices.items()), choices:
            options = neutral | options
            w, b = conic(name, loss, X, y, lam, **options)
            model = js.regress(
                F, X, y, lam, loss=loss, **options | {"l1": options["l1"].reshape(F.shape)}
            )
            assert model.converged
            assert_allclose(np.append(model.w, model.intercept), np.append(w, b), rtol=0, atol=2e-5)
            values = np.unique(model.w)
            assert np.diff(values).min(initial=1) > 1e-7  # Ties are exact.


@pytest.mark.filterwarnings("ignore:Solution may be inaccurate")
@pytest.mark.parametrize(
    "loss",
    [pytest.param(loss, marks=[SLOW] * (loss in ("logistic", "poisson"))) for loss in LOSSES],
    ids=str,
)
def test_an_offset_and_weights_match_a_conic_solver(loss, rng):
    for n in 10, 16:
        X, y = problem(rng, n, loss)
        options = {
            "offset": rng.normal(size=n),
            "sample_weight": rng.integers(1, 4, n) * (np.arange(n) > 1),
        }
        w, b = conic("chain", loss, X, y, 0.03, **options)
        model = js.regress(CHAIN, X, y, 0.03, loss=loss, **options)
        assert model.converged
        scores = model.decision_function(X, options["offset"])
        assert_allclose(np.append(model.w, model.intercept), np.append(w, b), rtol=0, atol=2e-5)
        assert_allclose(scores, X @ w + b + options["offset"], rtol=0, atol=2e-4)
        path = js.regress_path(CHAIN, X, y, [1, 0.03], loss=loss, **options)
        assert_allclose(path.coefficients[1], w, rtol=0, atol=2e-5)


def test_the_unit_of_an_amount_changes_only_the_intercept(rng):
    X, y = problem(rng, 16, "gamma")
    for loss, power in ("gamma", 2), (js.tweedie(1.3), 1.3):
        usual = js.regress(CHAIN, X, y, 0.03, loss=loss, offset=0.0)
        for unit in 1e-9, 1e12:
            model = js.regress(
                CHAIN, X, unit * y, 0.03 * unit ** (2 - power), loss=loss, offset=0.0
            )
            assert model.converged
            assert_allclose(model.predict(X), unit * usual.predict(X), rtol=1e-6)


def test_bad_offsets_powers_and_amounts_are_named(rng):
    X, y = problem(rng, 16, "gamma")
    for message, options in [
        (r"offset\[0\] is -inf, but a row without exposure", {"offset": np.full(16, -np.inf)}),
        (r"offset\[0\] is nan", {"offset": np.nan * y}),
        ("offset must be of shape", {"offset": y[1:]}),
        (r"or tweedie\(power\)", {"loss": "tweedie"}),
        ("rule is '2se'", {"rule": "2se"}),
    ]:
        with pytest.raises(ValueError, match=message):
            js.regress(CHAIN, X, y, 0.1, **options)
    with pytest.raises(ValueError, match="needs positive amounts"):
        js.regress(CHAIN, X, 0 * y, 0.1, loss=js.tweedie(2))
    with pytest.raises(ValueError, match="no positive amount"):
        js.regress(CHAIN, X, 0 * y, 0.1, loss=js.tweedie(1.5))
    for power in 0.5, 3, np.nan:
        with pytest.raises(ValueError, match="between 1 and 2"):
            js.tweedie(power)


@pytest.mark.usefixtures("without_direct_methods")
def test_more_blocks_than_groups_on_correlated_columns(rng):
    X = np.cumsum(rng.normal(size=(160, 320)), axis=1) / 10
    y = X @ np.sin(np.arange(320) / 20) + rng.normal(size=160)
    for lam in 1, 1e-3:
        model = js.regress(js.chain(320), X, y, lam, tol=1e-10)
        flow = np.cumsum(X.T @ (y - np.asarray(model.predict(X))) / 160) / lam
        jumps = np.sign(np.diff(model.w))
        assert model.steps < 200
        assert np.abs(flow).max() < 1 + 1e-6
        assert_allclose(flow[:-1][jumps != 0], -jumps[jumps != 0], rtol=1e-6)
    assert np.count_nonzero(jumps) > 96


@pytest.mark.parametrize("loss", ["squared", pytest.param("poisson", marks=SLOW)])
def test_a_sparse_matrix_gives_the_dense_fit(loss, rng, monkeypatch):
    X, y = problem(rng, 16, loss)
    X *= rng.random(X.shape) < 0.4
    expected = js.regress(CHAIN, X, y, 0.05, loss=loss)
    monkeypatch.setattr(sparse.csr_array, "toarray", None)
    for table in sparse.csr_array(X), BCOO.fromdense(X, nse=X.size):
        model = js.regress(CHAIN, table, y, 0.05, loss=loss)
        assert_allclose(model.predict(table), expected.predict(X), rtol=0, atol=1e-7)


@pytest.mark.parametrize(
    ("name", "loss"),
    [
        ("chain", "logistic"),
        pytest.param("grid", "squared", marks=SLOW),
        pytest.param("pairwise", "poisson", marks=SLOW),
    ],
)
def test_derivatives_match_finite_differences(name, loss, rng):
    F, (X, y) = FAMILIES[name][0], problem(rng, 16, loss)
    u, moves = rng.normal(size=(1 + P)), loss != "logistic"

    def probe(edges, X, shift, lam, weights, l1, high):
        G = js.chain(P, edges) if name == "chain" else edges[0] * F
        options = {"sample_weight": weights, "l1": l1, "bounds": (None, high), "loss": loss}
        model = js.regress(G, X, y + 1 + shift if moves else y, lam, tol=1e-13, **options)
        return u @ jnp.append(model.w, model.intercept)

    inputs = rng.uniform(1, 2, P - 1), X, np.zeros(16), 0.003, rng.uniform(1, 2, 16), 0.03, 0.2
    both = jax.jit(jax.value_and_grad(probe, range(7)))
    gradients = both(*inputs)[1]
    for index in set(range(7)) - ({2} if not moves else set()):
        direction = rng.normal(size=np.shape(inputs[index]))
        ahead, behind = (
            both(
                *inputs[:index],
                (inputs[index] + h * direction).tolist()
                if np.ndim(inputs[index]) == 0
                else inputs[index] + h * direction,
                *inputs[index + 1 :],
            )[0]
            for h in (1e-5, -1e-5)  # Over a shorter step, the fits' own error would show.
        )
        assert abs(ahead - behind) > 1e-9
        assert_allclose(np.vdot(gradients[index], direction), (ahead - behind) / 2e-5, rtol=1e-5)


def test_a_row_without_weight_has_a_derivative_in_its_weight(rng):
    (X, y), weights = problem(rng, 16), np.r_[0.0, np.ones(15)]

    def first(weights):
        return js.regress(CHAIN, X, y, 0.01, sample_weight=weights, tol=1e-13).w[0]

    step = 1e-6 * np.eye(16)[0]
    expected = (first(weights + step) - first(weights)) / 1e-6
    assert_allclose(jax.jit(jax.grad(first))(weights)[0], expected, rtol=1e-4)


@SLOW
def test_float32_under_jit_and_vmap_is_right_or_says_that_it_is_not(rng, default_precision):
    X, y = problem(rng, 10)
    weights = np.ones((4, 10))
    weights[3, 0] = -1
    solve = jax.jit(jax.vmap(lambda lam, m: js.regress(CHAIN, X, y, lam, sample_weight=m)))
    models = solve(np.array([0.1, 1e-3, 1e-9, 0.1]), weights)
    assert models.status.tolist() == [0, 0, js.Status.STALLED, js.Status.INVALID_INPUT]
    for w, lam in zip(models.w, (0.1, 1e-3), strict=False):
        assert_allclose(w, conic("chain", "squared", X, y, lam)[0], rtol=0, atol=1e-3)


@SLOW
def test_float32_does_not_stop_while_flat_directions_still_drift(rng, default_precision):
    X = np.cumsum(rng.normal(size=(160, 320)), axis=1) / 10
    y, F = X @ np.repeat([0, 1, 0, -0.5], 80) + rng.normal(size=160), js.chain(320)
    solve = jax.jit(lambda X, y, lam: js.regress(F, X, y, lam))
    for lam in 10.0, 1.0, 0.1:
        model = solve(X, y, lam)
        assert model.converged
        assert_allclose(model.w, js.regress(F, X, y, lam).w, rtol=0, atol=5e-3)


@SLOW
def test_float32_on_raw_tables_with_large_counts_or_flat_valleys(default_precision):
    def both(loss, X, y, lam):
        def solve(X, y, lam):
            return js.regress(js.chain(X.shape[1]), X, y, lam, loss=loss)

        return jax.jit(solve)(X, y, lam), solve(X, y, lam)

    X, y = load_diabetes(return_X_y=True, scaled=False)
    single, double = both("poisson", X, 1e6 * y, 0.0)
    assert single.converged
    assert_allclose(single.w, double.w, rtol=0, atol=1e-3)
    single, double = both("logistic", *load_breast_cancer(return_X_y=True), 1e-6)
    assert not single.converged or np.abs(single.w - double.w).max() < 0.02 * np.abs(double.w).max()


def test_a_path_holds_the_single_fits(rng, capsys):
    X, y = problem(rng, 16)
    path = js.regress_path(CHAIN, X, y, progress=True)
    assert capsys.readouterr().err.count("steps") == 34
    assert path.converged.all()
    assert np.ptp(path.coefficients[0]) < 1e-7 < 1e-3 < np.ptp(path.coefficients[1])
    for lam, w, b in zip(*(np.asarray(field)[::8] for field in path[:3]), strict=True):
        assert_allclose(
            np.append(w, b), np.append(*conic("chain", "squared", X, y, lam)), rtol=0, atol=1e-5
        )
    assert js.regress_path(CHAIN, X, y, [0.1, 1, 0]).lams.tolist() == [1, 0.1, 0]
    assert_array_equal(js.plot.path(path).lines[3].get_ydata(), path.coefficients[:, 3])
    plt.close("all")


def test_own_folds_and_lams(rng):
    (X, y), weights, splitter = problem(rng, 16), rng.uniform(1, 2, 16), TimeSeriesSplit(3)
    pairs = list(splitter.split(X))
    for folds in splitter, pairs, iter(pairs):
        model = js.regress(CHAIN, X, y, lams=[0.1, 1], folds=folds, sample_weight=weights)
        assert model.cv.lams.tolist() == [1, 0.1]
    losses = []
    for train, test in pairs:
        w, b = conic("chain", "squared", X[train], y[train], 0.1, weights[train])
        losses.append((X[test] @ w + b - y[test]) ** 2 / 2)
    assert_allclose(
        model.cv.scores[1], np.average(np.concatenate(losses), weights=weights[4:]), rtol=1e-4
    )
    assert_array_equal(js.plot.cross_validation(model).lines[0].get_ydata(), model.cv.scores)
    plt.close("all")


def test_other_sizes_compile_nothing(rng, caplog):
    js.regress(CHAIN, *problem(rng, 16))
    with jax.log_compiles():
        js.regress(js.chain(9), rng.normal(size=(13, 9)), rng.normal(size=13))
    assert "Compiling" not in caplog.text


def test_zero_counts_that_can_be_separated_have_no_minimum(rng):
    X, y = problem(rng, 16, "poisson")
    X -= X.mean(axis=1, keepdims=True)
    X[:3], y[:3] = X[:3] + 1, 0
    options = {"loss": "poisson", "l1": np.zeros(P)}
    with pytest.warns(RuntimeWarning, match="separation of the zero counts"):
        assert (
            js.regress(CHAIN, X, y, 0.1, bounds=(None, None), **options).status
            == js.Status.DIVERGED
        )
    model = js.regress(CHAIN, X, y, 0.1, bounds=(-1, None), **options)
    assert model.converged
    assert_allclose(model.predict(X).sum(), y.sum(), rtol=1e-9)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"sample_weight": np.arange(16) - 1}, r"sample_weight\[0\] is -1"),
        ({"y": 3 - np.arange(16), "loss": "poisson"}, r"y\[4\] is -1.*count"),
        ({"y": np.zeros(16), "loss": "poisson"}, "no positive count"),
        ({"X": np.where(np.eye(16, P, -2), np.nan, 0)}, r"X\[2, 0\] is nan"),
        ({"X": sparse.csr_array(np.where(np.eye(16, P, -2), np.nan, 0))}, r"X\[2, 0\] is nan"),
        ({"folds": [([0, 1], [2]), ([0], [])]}, r"folds\[1\] has no test rows"),
        ({"folds": [([0, 16], [2])]}, r"folds\[0\]\[0\]\[1\] is 16"),
        ({"folds": [([0], [2])], "sample_weight": np.arange(16)}, "training rows of fold 0"),
        ({"lams": [1, -1]}, r"lams\[1\] is -1"),
        ({"lams": [1], "lam": 1}, "not both"),
        ({"bounds": (1, 0)}, "exceeds"),
    ],
)
def test_bad_input_is_named(options, message, rng):
    X, y = problem(rng, 16)
    with pytest.raises(ValueError, match=message):
        js.regress(CHAIN, **{"X": X, "y": y} | options)
