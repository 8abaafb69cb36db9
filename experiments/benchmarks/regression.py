"""FISTA on least squares, with p = 1,000 and n = 500."""

import functools
from collections.abc import Callable, Iterator
from typing import Any

import cvxpy as cp
import jax.numpy as jnp
import numpy as np
import spams

import jaxshape as js
from experiments.benchmarks import harness
from experiments.benchmarks.harness import Row, compare
from experiments.solver_race import squares

N, P, ACCURACY = 500, 1000, 1e-6


def regression() -> Iterator[Row]:
    rng = np.random.default_rng(0)
    X = rng.normal(size=(N, P))
    y = X @ np.repeat(rng.integers(-2, 3, 10), P // 10) + rng.normal(size=N)
    first, second = np.triu_indices(P, 1)
    penalties = {
        "chain": lambda w: cp.norm1(cp.diff(w)),
        "pairwise": lambda w: cp.norm1(w[first] - w[second]),
    }
    for name, lam in ("chain", 0.1), ("pairwise", 1e-4):
        yield from _race(name, getattr(js, name)(P), penalties[name], X, y, lam)


def _race(
    name: str, F: js.SetFunction, penalty: Callable, X: np.ndarray, y: np.ndarray, lam: float
) -> Iterator[Row]:
    solve = functools.partial(
        js.fista, squares, F, np.zeros(P), lam, args=(jnp.asarray(X), jnp.asarray(y))
    )
    best = solve(tol=1e-13).objective

    def excess(w: Any) -> float:
        return float((np.mean((X @ np.asarray(w) - y) ** 2) / 2 + lam * js.lovasz(F, w)) / best - 1)

    def just_enough(run: Callable[[int], Any]) -> Callable[[], Any]:
        """`run`, with about the fewest steps that reach the accuracy."""
        counts = np.unique(np.geomspace(10, 10**5, 100).astype(int)).tolist()
        return functools.partial(run, next(n for n in counts if excess(run(n)) <= ACCURACY))

    def describe(ours: Any, theirs: Any) -> str:
        return f"objective errors {excess(ours):.0e} and {excess(theirs):.0e}"

    def clarabel() -> Any:
        w = cp.Variable(P)
        objective = cp.sum_squares(X @ w - y) / (2 * N) + lam * penalty(w)
        cp.Problem(cp.Minimize(objective)).solve(
            "CLARABEL", tol_gap_rel=ACCURACY, tol_gap_abs=ACCURACY
        )
        return w.value

    ours = just_enough(lambda steps: solve(max_steps=steps).w)
    theirs, seconds = harness.timed(clarabel)  # It is too slow to repeat.
    warm = float(np.median([harness.timed(ours)[1] for _ in range(9)]))
    yield Row(f"fista, {name}", "cvxpy with Clarabel", warm, seconds, note=describe(ours(), theirs))
    if name == "chain":
        data = np.asfortranarray(y[:, None]), np.asfortranarray(X), np.zeros((P, 1), order="F")

        def fused_lasso(steps: int) -> np.ndarray:
            options = {"loss": "square", "regul": "fused-lasso", "tol": 0.0, "max_it": steps}
            return spams.fistaFlat(*data, False, lambda1=lam * N, **options)[:, 0]

        yield compare("fista, chain", ours, "SPAMS fused lasso", just_enough(fused_lasso), describe)
        newton = functools.partial(js.regress, F, X, y, lam, intercept=False)
        peer = "fista, both at their default tol", lambda: solve().w
        yield compare("regress, chain", lambda: newton().w, *peer, describe)
