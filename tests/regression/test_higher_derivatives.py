"""The contract that derivatives of every order are right, for `regress` and each of its losses."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxshape as js

N, P, SLOW = 30, 4, pytest.mark.slow


def along_a_line(loss, rng, tasks=()):
    """A number from the fit, as every argument moves with t."""
    size = P * int(np.prod(tasks))
    X, u = rng.normal(size=(N, P)), rng.normal(size=size + size // P)
    y = rng.poisson(np.exp(X @ [0.5, 0.5, -0.5, 0]), (*tasks, N)).T
    start = (
        X,
        0.02,
        rng.uniform(1, 2, N),
        rng.uniform(1, 2, size - 1),
        0.01,
        0.4,
        y + 1.0,
        0.3 * X[:, 3] ** 2,
    )
    speeds = [np.abs(a).mean() * rng.normal(size=np.shape(a)) / 3 for a in start]

    def probe(t):
        X, lam, weights, edges, l1, high, moved, offset = (
            a + t * speed for a, speed in zip(start, speeds, strict=True)
        )
        options = {"sample_weight": weights, "l1": l1, "bounds": (None, high), "loss": loss}
        options |= {"offset": offset}
        target = y > 0 if loss == "logistic" else moved
        model = js.regress(js.chain(size, edges), X, target, lam, tol=1e-13, **options)
        return u @ jnp.append(model.w, model.intercept) + model.decision_function(X)[0].sum()

    return probe


@pytest.mark.parametrize(
    ("loss", "tasks", "first", "second"),
    [
        ("logistic", (), jax.grad, jax.jacfwd),
        pytest.param("poisson", (), jax.grad, jax.grad, marks=SLOW),
        pytest.param("gamma", (), jax.grad, jax.jacfwd, marks=SLOW),
        pytest.param(js.tweedie(1.5), (), jax.grad, jax.jacfwd, marks=SLOW),
        pytest.param("squared", (2,), jax.jacfwd, jax.grad, marks=SLOW),
        pytest.param("logistic", (), jax.hessian, jax.jacfwd, marks=SLOW),
    ],
)
def test_a_further_derivative_matches_differences(loss, tasks, first, second, rng):
    probe = along_a_line(loss, rng, tasks)

    def with_lower(t):
        slope, value = first(lambda t: (probe(t),) * 2, has_aux=True)(t)
        return slope, (slope, value)

    both = jax.jit(second(with_lower, has_aux=True))
    (found, (slope, _)), ahead, behind = both(0.0), both(1e-4)[1], both(-1e-4)[1]
    expected = (ahead[0] - behind[0]) / 2e-4
    assert abs(expected) > 1e-3
    assert_allclose(found, expected, rtol=1e-5)
    if first is not jax.hessian:
        assert_allclose(slope, (ahead[1] - behind[1]) / 2e-4, rtol=1e-5)
