"""`regress` on strongly correlated columns, beside the lasso on their cumulative sums."""

import functools
from collections.abc import Callable, Iterator

import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike
from scipy import sparse
from sklearn.linear_model import LassoLars, lars_path
from sklearn.model_selection import KFold

import jaxshape as js
from experiments.benchmarks import harness
from experiments.benchmarks.harness import Row, compare
from experiments.solver_race import squares

N = 200
P = 1000


def _problem() -> tuple[np.ndarray, np.ndarray]:
    rng = np.random.default_rng(0)
    w = np.zeros(P)
    w[200:260] = 1
    w[600:700] = -0.5
    X = np.cumsum(rng.normal(size=(N, P)), axis=1) / 10
    return X, X @ w + rng.normal(size=N)


def _as_lasso(X: np.ndarray, y: np.ndarray) -> tuple[np.ndarray, np.ndarray, Callable]:
    """A lasso whose coefficients are the jumps of w, and the map from those to (b, w).

    The level of w and the intercept are free, so they are projected out.
    """
    sums = np.cumsum(X[:, ::-1], axis=1)[:, ::-1]
    free = np.column_stack([np.ones(len(X)), sums[:, 0]])
    fits = np.linalg.pinv(free) @ np.column_stack([y, sums[:, 1:]])

    def restored(jumps: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        intercept, level = fits[:, :1] - fits[:, 1:] @ jumps
        return intercept, np.cumsum(np.vstack([level, jumps]), axis=0)

    return sums[:, 1:] - free @ fits[:, 1:], y - free @ fits[:, 0], restored


def _by_lasso(model: LassoLars, X: np.ndarray, y: np.ndarray) -> np.ndarray:
    A, b, restored = _as_lasso(X, y)
    return restored(model.fit(A, b).coef_[:, None])[1][:, 0]


def _lars(X: np.ndarray, y: np.ndarray, lams: np.ndarray | None) -> tuple[np.ndarray, ...]:
    """The lams, by default 33 over four decades, with the intercepts and coefficients there."""
    A, b, restored = _as_lasso(X, y)
    lams = np.abs(A.T @ b).max() / len(b) * np.logspace(0, -4, 33) if lams is None else lams
    gram = "auto" if len(X) > X.shape[1] else None
    knots, _, jumps = lars_path(A, b, Gram=gram, alpha_min=lams[-1], method="lasso", max_iter=10**4)
    return lams, *restored(np.stack([np.interp(-lams, -knots, row) for row in jumps]))


def lams_of_lars(X: np.ndarray, y: np.ndarray) -> np.ndarray:
    return _lars(X, y, None)[0]


def beside_lars(work: str, X: np.ndarray, y: np.ndarray, lams: np.ndarray | None = None) -> Row:
    """Five folds and all rows, for both. Without `lams`, our grid goes on while the loss falls."""
    F = js.chain(X.shape[1])
    folds = list(KFold(5, shuffle=True, random_state=0).split(X))

    def by_lars() -> tuple[float, np.ndarray]:
        lams, _, ws = _lars(X, y, None)
        errors = np.zeros(33)
        for train, test in folds:
            _, intercepts, coefficients = _lars(X[train], y[train], lams)
            errors += np.sum((X[test] @ coefficients + intercepts - y[test, None]) ** 2, axis=0)
        return lams[errors.argmin()], ws[:, errors.argmin()]

    def describe(ours: js.Regression, theirs: tuple[float, np.ndarray]) -> str:
        lam = float(ours.lam)
        mine, other = (
            _objective(X, y, w, lam) for w in (ours.w, _lars(X, y, np.array([lam]))[2][:, 0])
        )
        return (
            f"lam {lam / theirs[0]:.3g}× theirs; there, objective {mine / other - 1:+.0e} of theirs"
        )

    return compare(
        work, lambda: js.regress(F, X, y, folds=folds, lams=lams), "lars_path", by_lars, describe
    )


def _objective(X: np.ndarray, y: np.ndarray, w: ArrayLike, lam: float) -> float:
    return np.var(y - X @ np.asarray(w)) / 2 + lam * np.abs(np.diff(np.asarray(w))).sum()


def spectra() -> Iterator[Row]:
    X, y = _problem()
    F = js.chain(P)

    row = beside_lars("regress with cross-validation", X, y)
    yield row
    yield Row("the same, first call", row.baseline, row.ours + row.compiling, row.theirs)
    yield beside_lars("the same, on the peer's 33 values of lam", X, y, lams_of_lars(X, y))
    for lam in 10.0, 1.0, 0.1, 0.01:

        def describe(ours: ArrayLike, theirs: ArrayLike, lam: float = lam) -> str:
            mine, other = (_objective(X, y, w, lam) for w in (ours, theirs))
            return f"objective {mine / other - 1:+.0e} of theirs"

        lasso = functools.partial(
            _by_lasso, LassoLars(lam, fit_intercept=False, max_iter=10**4), X, y
        )
        ours = functools.partial(lambda lam: js.regress(F, X, y, lam).w, lam)
        yield compare(f"regress, lam = {lam:g}", ours, "LassoLars", lasso, describe)
    yield _pairwise()
    yield harness.in_fresh_process(_sparse)
    yield harness.in_fresh_process(_tasks)


def _pairwise() -> Row:
    rng = np.random.default_rng(0)
    X = rng.normal(size=(500, P))
    F = js.pairwise(P)
    y = X @ np.repeat(rng.integers(-2, 3, 10), P // 10) + rng.normal(size=len(X))
    data = jnp.asarray(X), jnp.asarray(y)
    return compare(
        "regress under pairwise, 500 × 1,000 independent columns",
        lambda: js.regress(F, X, y, 1e-4, intercept=False).w,
        "fista",
        lambda: js.fista(squares, F, np.zeros(P), 1e-4, args=data).w,
    )


def _sparse() -> Row:
    rng = np.random.default_rng(0)
    shape = (20_000, 50_000)
    places = tuple(rng.integers(0, side, 10**6) for side in shape)
    X = sparse.csr_array((rng.normal(size=10**6), places), shape)
    y = X @ np.repeat(rng.normal(size=50), 1000) + rng.normal(size=shape[0])
    model, seconds = harness.timed(lambda: js.regress(js.chain(shape[1]), X, y, 1e-3))
    status = js.Status(int(model.status)).name
    note = f"{status}; the process peaks at {harness.peak_megabytes():.0f} MB"
    return Row("regress, sparse 20,000 by 50,000, first call", ours=seconds, note=note)


def _tasks() -> Row:
    rng = np.random.default_rng(0)
    X = rng.normal(size=(N, P))
    W = np.kron(rng.normal(size=(10, 4)), np.ones((P // 10, 5)))
    Y = X @ W + rng.normal(size=(N, W.shape[1]))
    model, seconds = harness.timed(lambda: js.regress(js.grid(W.shape), X, Y, 0.1))
    work = "regress, 20 tasks of 1,000 independent columns under a grid, first call"
    return Row(work, ours=seconds, note=js.Status(int(model.status)).name)
