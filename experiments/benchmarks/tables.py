"""`regress` on tables with many more rows than columns."""

import functools
from collections.abc import Iterator

import numpy as np
from scipy import sparse
from sklearn.linear_model import PoissonRegressor
from sklearn.model_selection import GridSearchCV

import jaxshape as js
from experiments.benchmarks import harness
from experiments.benchmarks.harness import Row, compare
from experiments.benchmarks.spectra import beside_lars, lams_of_lars

# The levels of each factor of a table of motorcycle policies, and its rows.
LEVELS = (50, 2, 7, 7, 31, 7)
POLICIES = 41_600


def tall(rows: int, columns: int) -> tuple[np.ndarray, np.ndarray]:
    rng = np.random.default_rng(0)
    X = rng.normal(size=(rows, columns))
    return X, X @ np.repeat(rng.normal(size=10), columns // 10) + 5 * rng.normal(size=rows)


def claims() -> tuple[js.SetFunction, np.ndarray, np.ndarray, np.ndarray]:
    """A chain within each factor, one-hot columns, claims a year, and the years insured."""
    rng = np.random.default_rng(0)
    columns = []
    scores = np.full(POLICIES, -4.5)
    for count in LEVELS:
        levels = rng.choice(count, POLICIES, p=rng.dirichlet(np.full(count, 3.0)))
        scores += np.cumsum(rng.normal(size=count) * (rng.random(count) < 3 / count))[levels] / 2
        columns.append(np.eye(count)[levels])
    years = rng.gamma(2, 0.6, POLICIES)
    weights = np.ones(sum(LEVELS) - 1)
    weights[np.cumsum(LEVELS)[:-1] - 1] = 0
    rates = rng.poisson(years * np.exp(scores - scores.mean() - 4.5)) / years
    return js.chain(sum(LEVELS), weights), np.hstack(columns), rates, years


def tables() -> Iterator[Row]:
    X, y = tall(5000, 500)
    yield beside_lars("cross-validation, 5,000 × 500", X, y)
    yield beside_ridge("cross-validation, Poisson, 41,600 policies", *claims())
    yield beside_lars("5,000 × 500, both on the same 33 values of lam", X, y, lams_of_lars(X, y))
    yield harness.in_fresh_process(_first_call)
    yield harness.in_fresh_process(_first_logistic_call)
    (few, small), (many, large) = (harness.in_fresh_process(_rows, n) for n in (10**5, 10**6))
    note = f"{large / small:.1f}× the memory beyond X"
    yield Row("cross-validation, 10⁶ × 100", "10⁵ rows", many, few, note=note)


def beside_ridge(
    work: str, F: js.SetFunction, X: np.ndarray, y: np.ndarray, weights: np.ndarray
) -> Row:
    rows = sparse.csr_array(X)  # The peer is much faster on these.
    ridge = PoissonRegressor(solver="newton-cholesky")
    search = GridSearchCV(
        ridge, {"alpha": np.logspace(-6, -2, 9)}, scoring="neg_mean_poisson_deviance"
    )
    return compare(
        work,
        lambda: js.regress(F, X, y, loss="poisson", sample_weight=weights),
        "a ridge GLM's grid search",
        lambda: search.fit(rows, y, sample_weight=weights),
        lambda ours, _: f"{js.Status(int(ours.status)).name}, {np.unique(ours.w).size} values",
    )


def _first_call() -> Row:
    seconds = harness.timed(functools.partial(js.regress, js.chain(40), *tall(60, 40)))[1]
    return Row("cross-validation, 60 × 40, first call of a process", ours=seconds)


def _first_logistic_call() -> Row:
    X, y = tall(60, 40)
    labels = (y > 0).astype(float)
    model, seconds = harness.timed(lambda: js.regress(js.pairwise(40), X, labels, loss="logistic"))
    work = "cross-validation, logistic, pairwise, 60 × 40, first call of a process"
    return Row(work, ours=seconds, note=js.Status(int(model.status)).name)


def _rows(rows: int) -> tuple[float, float]:
    """The time of a warm call, and the memory that calls add to the table's own."""
    fit = functools.partial(js.regress, js.chain(100), *tall(rows, 100))
    before = harness.peak_megabytes()
    fit()
    return harness.timed(fit)[1], harness.peak_megabytes() - before
