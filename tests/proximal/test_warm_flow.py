"""Exact proxes that start from the last flow."""

import cvxpy as cp
import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import jaxshape as js
from jaxshape.proximal.methods.base import Subproblem
from jaxshape.proximal.methods.warm_flow import ExactWarmFlow

pytestmark = pytest.mark.slow
SIDE = 16


def test_each_of_a_run_of_unrelated_problems_is_solved_as_if_alone(rng):
    size, method = SIDE**2, ExactWarmFlow()
    weights = np.r_[np.inf, 0, rng.random(798)]
    F = js.cut(size, rng.integers(0, size, (800, 2)), weights, directed=True)
    solve = jax.jit(lambda z, lam, state: method.solve(Subproblem(F, z, None, lam), None, state))
    state = method.init(F, np.float64)
    for lam in np.array([0.3, 0.31, 0, 2, np.inf, 1e-3, 1e6, 0.3]):
        z = rng.normal(size=size)
        w, scaled_dual, _, _, state = solve(z, lam, state)
        truth = js.prox(F, z, lam)
        assert_allclose(w, truth, rtol=0, atol=1e-12)
        assert_allclose(z - scaled_dual, truth, rtol=0, atol=1e-9)
        assert_array_equal(*(np.unique(a, return_inverse=True)[1] for a in (w, truth)))


def test_regression_on_a_grid_matches_a_conic_solver(rng):
    X = rng.normal(size=(80, SIDE**2))
    y = X @ np.kron(rng.normal(size=(2, 2)), np.ones((8, 8))).ravel() + rng.normal(size=80)
    for lam in 0.02, 1.0:
        w, intercept = cp.Variable((SIDE, SIDE)), cp.Variable()
        penalty = sum(cp.sum(cp.abs(cp.diff(w, axis=axis))) for axis in (0, 1))
        loss = cp.sum_squares(X @ cp.vec(w, order="C") + intercept - y) / (2 * len(y))
        cp.Problem(cp.Minimize(loss + lam * penalty)).solve(
            solver="CLARABEL", tol_gap_abs=1e-11, tol_gap_rel=1e-11
        )
        found = js.regress(js.grid((SIDE, SIDE)), X, y, lam)
        assert_allclose(found.w, w.value, rtol=0, atol=1e-5)
