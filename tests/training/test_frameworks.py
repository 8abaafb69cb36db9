"""The optimisers on models of Flax NNX and Equinox."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from flax import nnx
from numpy.testing import assert_allclose, assert_array_equal

import jaxshape as js

F, Z, W = js.chain(4), np.array([4.0, 0, 3, 1]), np.array([3.25, 1.5, 1.625, 1.625])
LAYER = {"kernel": F, "bias": None}
pytestmark = pytest.mark.filterwarnings("error:.*is a set function")

# Each optimiser, and where one step with a zero gradient takes Z.
STEPS = {
    "sgd": (lambda tree: js.proximal_sgd(1.0, tree, 0.75), W),
    "momentum": (lambda tree: js.proximal_sgd(0.5, tree, 0.75, momentum=0.5), W),
    "adam": (lambda tree: js.proximal_adam(0.125, tree, 0.75), Z + np.array([-1, 1, -1, 1]) / 8),
}


def linear():
    layer = nnx.Linear(4, 1, param_dtype=float, rngs=nnx.Rngs(0))
    layer.kernel[...] = Z[:, None]
    return layer


def step_without_gradient(model, optimizer):
    optimizer.update(model, jax.tree.map(jnp.zeros_like, nnx.state(model, nnx.Param)))


def kernels_of(tree):
    return jax.tree.map(lambda leaf: F if leaf.ndim == 2 else None, tree)


@pytest.mark.parametrize("name", STEPS)
@pytest.mark.parametrize(
    "describe", [lambda _: LAYER, lambda model: kernels_of(nnx.state(model, nnx.Param)), kernels_of]
)
def test_nnx_optimizer_takes_the_prox(describe, name):
    model, (make, expected) = linear(), STEPS[name]
    optimizer = nnx.Optimizer(model, make(describe(model)), wrt=nnx.Param)
    structure = jax.tree.structure(optimizer.opt_state)
    step_without_gradient(model, optimizer)
    assert_allclose(model.kernel[:, 0], expected, rtol=1e-14)
    assert model.bias[0] == 0
    assert jax.tree.structure(optimizer.opt_state) == structure


@pytest.mark.parametrize("layers", [[LAYER, None, None], {0: LAYER, 2: None}])
def test_nnx_lists_of_layers_under_jit(layers):
    model = nnx.Sequential(linear(), nnx.relu, linear())
    optimizer = nnx.Optimizer(model, js.proximal_sgd(1.0, {"layers": layers}, 0.75), wrt=nnx.Param)
    nnx.jit(step_without_gradient)(model, optimizer)
    assert_allclose(model.layers[0].kernel[:, 0], W, rtol=1e-14)
    assert_array_equal(model.layers[2].kernel[:, 0], Z)


def test_exact_params_goes_back_into_an_nnx_model():
    model = linear()
    optimizer = nnx.Optimizer(model, js.proximal_sgd(1.0, LAYER, 0.75), wrt=nnx.Param)
    step_without_gradient(model, optimizer)
    model.kernel[...] = np.array([[3.25], [1.5], [1.625], [1.625 + 1e-15]])
    assert_array_equal(js.exact_params(model, optimizer).kernel[:, 0], W)
    nnx.update(model, js.exact_params(nnx.state(model, nnx.Param), optimizer.opt_state))
    assert_array_equal(model.kernel[:, 0], W)


def test_a_misspelt_layer_is_named():
    with pytest.raises(ValueError, match=r"no params\['weight'\], only bias, kernel"):
        nnx.Optimizer(linear(), js.proximal_sgd(1.0, {"weight": F}, 0.75), wrt=nnx.Param)


def test_nnx_leaves_a_stored_function_frozen():
    model = linear()
    model.F = nnx.data(F)
    optimizer = nnx.Optimizer(model, js.proximal_sgd(0.25, LAYER, 0), wrt=nnx.Param)
    optimizer.update(model, nnx.grad(lambda m: js.lovasz(m.F, m.kernel[:, 0]))(model))
    assert model.F.weights == 1
    assert_allclose(model.kernel[:, 0], [3.75, 0.5, 2.5, 1.25], rtol=1e-14)


def arrays_of(model):
    return eqx.filter(model, eqx.is_inexact_array)


def whole(model):
    return model


@pytest.mark.parametrize("name", STEPS)
@pytest.mark.parametrize("at_init", [arrays_of, whole])
@pytest.mark.parametrize("at_update", [arrays_of, whole])
def test_equinox_models_with_functions_and_numbers(at_update, at_init, name):
    layer = eqx.nn.Linear(4, 1, key=jax.random.key(0))
    layer = eqx.tree_at(lambda m: m.weight, layer, jnp.asarray(Z[None]))
    model = eqx.nn.Sequential([layer, eqx.nn.Lambda(jnp.tanh), eqx.nn.Dropout(0.5)])
    gradients, (make, expected) = optax.tree.zeros_like(arrays_of(model)), STEPS[name]
    for tree in kernels_of(arrays_of(model)), {"layers": [{"weight": F, "bias": None}, None, None]}:
        optimizer = make(tree)
        state = optimizer.init(at_init(model))
        updates, after = optimizer.update(gradients, state, at_update(model))
        trained = js.exact_params(eqx.apply_updates(model, updates), after)
        assert_allclose(trained[0].weight[0], expected, rtol=1e-14)
        assert_array_equal(trained[0].bias, layer.bias)
        assert trained[1].fn is jnp.tanh
        assert jax.tree.structure(after) == jax.tree.structure(state)


class Smoother(eqx.Module):
    w: jax.Array
    F: js.SetFunction


def test_a_stored_function_is_not_penalised_nor_trained_in_silence():
    model = Smoother(jnp.asarray(Z), js.chain(5, np.arange(4.0)))
    mapped = jax.tree.map(lambda leaf: F if leaf is model.w else None, model)
    for tree in F, {"w": F}, mapped:
        optimizer = js.proximal_sgd(1.0, tree, 0.75)
        with pytest.warns(UserWarning, match=r"params\['F'\] is a set function.*freeze"):
            state = optimizer.init(model)
        updates, _ = optimizer.update(optax.tree.zeros_like(model), state, model)
        assert_allclose(Z + updates.w, W, rtol=1e-14)
        assert not updates.F.weights.any()


def test_a_partition_freezes_a_stored_function():
    model = Smoother(jnp.asarray(Z), F)
    trained, frozen = eqx.partition(model, Smoother(True, False))
    gradients = jax.grad(lambda part: js.lovasz(eqx.combine(part, frozen).F, part.w))(trained)
    optimizer = js.proximal_sgd(0.25, F, 0)
    model = eqx.apply_updates(model, optimizer.update(gradients, optimizer.init(trained), model)[0])
    assert model.F.weights == 1
    assert_allclose(model.w, [3.75, 0.5, 2.5, 1.25], rtol=1e-14)
