"""`regress` on strongly correlated columns, beside the lasso on their cumulative sums."""

import functools
from collections.abc import Iterator
from typing import Any

import numpy as np
from scipy import sparse
from sklearn.linear_model import LassoLars, LassoLarsCV

import jaxshape as js
from experiments.benchmarks import harness
from experiments.benchmarks.harness import Row, compare

N, P = 200, 1000


def _problem() -> tuple[np.ndarray, np.ndarray]:
    rng, w = np.random.default_rng(0), np.zeros(P)
    w[200:260], w[600:700] = 1, -0.5
    X = np.cumsum(rng.normal(size=(N, P)), axis=1) / 10
    return X, X @ w + rng.normal(size=N)


def _by_lasso(model: Any, X: np.ndarray, y: np.ndarray) -> np.ndarray:
    """The jumps of w are the lasso's coefficients. Its level and the intercept are free."""
    sums = np.cumsum(X[:, ::-1], axis=1)[:, ::-1]
    free = np.column_stack([np.ones(N), sums[:, 0]])
    basis = np.linalg.qr(free)[0]
    jumps = model.fit(*(a - basis @ (basis.T @ a) for a in (sums[:, 1:], y))).coef_
    level = np.linalg.lstsq(free, y - sums[:, 1:] @ jumps)[0][1]
    return np.cumsum(np.append(level, jumps))


def spectra() -> Iterator[Row]:
    (X, y), F = _problem(), js.chain(P)

    def objective(w: Any, lam: float) -> float:
        return np.var(y - X @ np.asarray(w)) / 2 + lam * np.abs(np.diff(w)).sum()

    validated = LassoLarsCV(fit_intercept=False, cv=5)
    row = compare(
        "regress with cross-validation",
        lambda: js.regress(F, X, y).w,
        "LassoLarsCV",
        lambda: _by_lasso(validated, X, y),
        None,
    )
    yield row
    yield Row("the same, first call", "LassoLarsCV", row.ours + row.compiling, row.theirs)
    for lam in 10.0, 1.0, 0.1, 0.01:

        def describe(ours: Any, theirs: Any, lam: float = lam) -> str:
            return f"objective {objective(ours, lam) / objective(theirs, lam) - 1:+.0e} of theirs"

        lasso = functools.partial(
            _by_lasso, LassoLars(lam, fit_intercept=False, max_iter=10**4), X, y
        )
        ours = functools.partial(lambda lam: js.regress(F, X, y, lam).w, lam)
        yield compare(f"regress, lam = {lam:g}", ours, "LassoLars", lasso, describe)
    yield harness.in_fresh_process(_sparse)
    yield harness.in_fresh_process(_tasks)


def _sparse() -> Row:
    rng, shape = np.random.default_rng(0), (20_000, 50_000)
    places = tuple(rng.integers(0, side, 10**6) for side in shape)
    X = sparse.csr_array((rng.normal(size=10**6), places), shape)
    y = X @ np.repeat(rng.normal(size=50), 1000) + rng.normal(size=shape[0])
    model, seconds = harness.timed(lambda: js.regress(js.chain(shape[1]), X, y, 1e-3))
    status = js.Status(int(model.status)).name
    note = f"{status}; the process peaks at {harness.peak_megabytes():.0f} MB"
    return Row("regress, sparse 20,000 by 50,000, first call", ours=seconds, note=note)


def _tasks() -> Row:
    rng = np.random.default_rng(0)
    X, W = rng.normal(size=(N, P)), np.kron(rng.normal(size=(10, 4)), np.ones((P // 10, 5)))
    Y = X @ W + rng.normal(size=(N, W.shape[1]))
    model, seconds = harness.timed(lambda: js.regress(js.grid(W.shape), X, Y, 0.1))
    work = "regress, 20 tasks of 1,000 independent columns under a grid, first call"
    return Row(work, ours=seconds, note=js.Status(int(model.status)).name)
