import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from numpy.testing import assert_allclose

import jaxshape as js

F, LAM = js.chain(8), 0.2
X = np.random.default_rng(0).normal(size=(40, 8)) * np.linspace(0.5, 2, 8)
Y = X @ np.repeat([1.0, -1.0], 4) + np.random.default_rng(1).normal(size=40)
START = {"w": np.zeros(8), "b": np.zeros(())}
TREE = {"w": F, "b": None}


def squares(w):
    return jnp.mean((X @ w - Y) ** 2) / 2


def with_bias(params):
    return squares(params["w"]) + (params["b"] - 3) ** 2 / 2


def train(optimizer, loss, params, steps):
    def step(carry, _):
        updates, state = optimizer.update(jax.grad(loss)(carry[0]), carry[1], carry[0])
        return (optax.apply_updates(carry[0], updates), state), carry[0]

    return jax.lax.scan(step, (params, optimizer.init(params)), length=steps)


@pytest.fixture(scope="module")
def minimiser():
    return js.fista(squares, F, np.zeros(8), LAM).w


def test_sgd_is_ista_step_by_step():
    _, iterates = train(js.proximal_sgd(0.1, F, LAM, l1=0.05), squares, np.zeros(8), 8)
    for steps in range(1, 8):
        fit = js.ista(squares, F, np.zeros(8), LAM, l1=0.05, step_size=0.1, max_steps=steps)
        assert_allclose(iterates[steps], fit.w, atol=1e-14)


def sgd():
    return js.proximal_sgd(0.1, TREE, LAM)


OPTIMIZERS = {
    "adam": lambda: js.proximal_adam(optax.cosine_decay_schedule(0.05, 1500), TREE, LAM),
    "momentum": lambda: js.proximal_sgd(0.02, TREE, lambda t: LAM * (t > 9), momentum=0.9),
    "masked": lambda: optax.chain(
        optax.sgd(0.1), optax.masked(js.proximal_step(0.1, F, LAM), {"w": True, "b": False})
    ),
    "partition": lambda: optax.partition(
        {"fused": sgd(), "free": optax.sgd(0.1)}, {"w": "fused", "b": "free"}
    ),
    "injected": lambda: optax.inject_hyperparams(js.proximal_sgd, static_args="F")(0.1, TREE, LAM),
    "wrapped": lambda: optax.MultiSteps(optax.apply_if_finite(sgd(), 3), 2),
}


@pytest.mark.parametrize("name", OPTIMIZERS)
def test_compositions_reach_the_stated_minimiser(name, minimiser):
    (params, state), _ = train(OPTIMIZERS[name](), with_bias, START, 1500)
    exact = js.exact_params(params, state)
    assert_allclose(exact["w"], minimiser, atol=5e-3 if name == "adam" else 1e-6)
    assert_allclose(exact["b"], 3, atol=5e-3)
    assert js.same_lattice(F, exact["w"], minimiser)


def test_adam_takes_the_prox_in_its_own_metric():
    optimizer = js.proximal_adam(optax.linear_schedule(0.05, 0, 2000), js.chain(1), 0, l1=0.5)
    (w, _), _ = train(optimizer, lambda w: jnp.sum((w - 3) ** 2) / 2, np.zeros(1), 2000)
    assert_allclose(w, 2.5, atol=1e-3)


def test_exact_params_restores_ties_in_float32(rng):
    params = rng.normal(size=(4, 5)).astype(np.float32)
    optimizer = js.proximal_sgd(1.0, js.pairwise(20), 9.0)
    updates, state = optimizer.update(0 * params, optimizer.init(params), params)
    params = optax.apply_updates(params, updates)
    assert np.unique(params).size > np.unique(js.exact_params(params, state)).size == 1


def test_errors_say_how_to_mend_the_call():
    with pytest.raises(ValueError, match=r"update\(gradients, state, params\)"):
        sgd().update(START, sgd().init(START))
    with pytest.raises(ValueError, match="structure of params"):
        js.proximal_sgd(0.1, {"weights": F}, LAM).init(START)
    with pytest.raises(ValueError, match=r"params\['b'\] has shape \(\).*None"):
        js.proximal_adam(0.1, F, LAM).init(START)
    with pytest.raises(ValueError, match="static_args"):
        optax.inject_hyperparams(js.proximal_sgd)(0.1, F, LAM).init(START["w"])
    with pytest.raises(ValueError, match="lam is -1"):
        js.proximal_step(0.1, F, -1)
