"""Losses that users write, against SciPy's minimiser."""

import dataclasses
import pickle

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.optimize import minimize

import jaxshape as js

F = js.chain(4)


class PseudoHuber(js.Loss):
    link = "identity"

    def __init__(self, width):
        self.width = width

    def value(self, scores, y):
        return self.width * jnp.hypot(self.width, scores - y)


@dataclasses.dataclass(frozen=True)
class Relative(js.Loss):
    """Its weights depend on y itself, so that a shift of y is no shift of the intercept."""

    floor: np.ndarray
    link = "identity"

    def value(self, scores, y):
        return (scores - y) ** 2 / (self.floor + y**2)


def problem(rng):
    X = rng.normal(size=(60, 4))
    return X, X @ [1, 1, -1, -1] + 5 + rng.exponential(2, 60)


def assert_minimises(model, loss, X, y):
    rows = np.c_[X, np.ones(len(X))]

    def objective(v):
        scores = rows @ v
        if isinstance(loss, Relative):
            return np.mean((scores - y) ** 2 / (loss.floor + y**2))
        return np.mean(loss.width * np.hypot(loss.width, scores - y))

    expected = minimize(objective, np.zeros(5), jac="3-point", options={"gtol": 1e-9}).x
    assert model.converged
    assert_allclose(np.append(model.w, model.intercept), expected, rtol=0, atol=1e-4)


def test_each_parameter_gets_its_own_fit(rng):
    X, y = problem(rng)
    loss = PseudoHuber(0.2)
    assert_minimises(js.regress(F, X, y, 0.0, loss=loss), loss, X, y)
    loss.width = 50.0
    assert_minimises(js.regress(F, X, y, 0.0, loss=loss), loss, X, y)


def test_losses_are_equal_only_if_their_parameters_are():
    def width(value):
        return lambda: value

    for make in PseudoHuber, Relative:
        for given in float, np.array, width, lambda value: {"width": [value]}:
            assert len({make(given(1)), make(given(1)), make(given(2))}) == 2
    assert PseudoHuber(1) != Relative(1)
    assert pickle.loads(pickle.dumps(PseudoHuber(1))) == PseudoHuber(1)


@pytest.mark.parametrize("loss", [PseudoHuber(0.2), Relative(np.array(1.0))], ids=repr)
@pytest.mark.parametrize("is_traced", [False, pytest.param(True, marks=pytest.mark.slow)])
def test_a_loss_with_the_identity_link_converges(loss, is_traced, rng):
    def fit(X, y):
        return js.regress(F, X, y, 0.0, loss=loss)

    fit = jax.jit(fit) if is_traced else fit
    for _ in range(10):
        X, y = problem(rng)
        assert_minimises(fit(X, y), loss, X, y)


def test_a_loss_that_cannot_serve_is_refused(rng):
    X, y = problem(rng)
    with pytest.raises(TypeError, match="holds a traced value"):
        jax.grad(lambda width: js.regress(F, X, y, 0.1, loss=PseudoHuber(width)).w[0])(1.0)
    unlinked = type("Unlinked", (js.Loss,), {"value": PseudoHuber.value})
    with pytest.raises(ValueError, match="must set `link`"):
        js.regress(F, X, y, 0.1, loss=unlinked())
