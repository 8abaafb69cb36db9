import pickle

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import jaxshape as js
from jaxshape.support.arrays import private_copy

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
        assert_allclose(iterates[steps], fit.w, rtol=0, atol=1e-14)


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
    assert_allclose(exact["w"], minimiser, rtol=0, atol=5e-3 if name == "adam" else 1e-6)
    assert_allclose(exact["b"], 3, rtol=0, atol=5e-3)
    assert js.same_lattice(F, exact["w"], minimiser)


def test_adam_takes_the_prox_in_its_own_metric():
    optimizer = js.proximal_adam(optax.linear_schedule(0.05, 0, 2000), js.chain(1), 0, l1=0.5)
    (w, _), _ = train(optimizer, lambda w: jnp.sum((w - 3) ** 2) / 2, np.zeros(1), 2000)
    assert_allclose(w, 2.5, rtol=0, atol=1e-3)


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
    with pytest.raises(ValueError, match=r"no entry for params\['b'\]"):
        js.proximal_sgd(0.1, {"w": F}, LAM).init(START)
    with pytest.raises(ValueError, match=r"gradient for params\['v'\]"):
        sgd().update({"v": START["w"]}, sgd().init(START), START)
    with pytest.raises(ValueError, match="that this state was made for"):
        js.exact_params({"w": np.zeros(3)}, sgd().init(START))


Z, RATE = np.array([4.0, 0, 3, 1, 2, 5, 5, -1]), 1e-3
KINDS = {"step": js.proximal_step, "sgd": js.proximal_sgd, "adam": js.proximal_adam}


def first_update(optimizer, gradients, params):
    return optimizer.update(gradients, optimizer.init(params), params)[0]


@pytest.mark.parametrize("dtype", [np.float64, np.float32])
@pytest.mark.parametrize("lam", [1e-4, 1.0, 1e4])
def test_without_gradients_adam_moves_by_the_learning_rate(lam, dtype):
    z = Z.astype(dtype)
    update = first_update(js.proximal_adam(RATE, F, lam), 0 * z, z)
    # Peaks fall, valleys rise, the stair stays, and the tied pair moves as one.
    assert_allclose(update, RATE * np.array([-1, 1, -1, 1, 0, -1, -1, 1]), rtol=0, atol=2e-6)


@pytest.mark.parametrize("size", [0, 1e-12, 1e-7, 1e-3])
@pytest.mark.parametrize("options", [{}, {"l1": 0.1, "bounds": (-1, 5)}])
def test_dead_entries_among_live_ones_take_short_steps(options, size):
    gradients = np.array([1, size, -size, -2, size, size, 3, size])
    update = first_update(js.proximal_adam(RATE, F, LAM, **options), gradients, Z)
    assert RATE / 2 < np.abs(update).max() <= 2 * RATE


def test_l1_alone_takes_short_steps_and_bounds_hold_at_once():
    optimizer = js.proximal_adam(RATE, F, 0, l1=1.0, bounds=(-1, 4.5))
    expected = np.minimum(Z - RATE * np.sign(Z), 4.5)
    assert_allclose(Z + first_update(optimizer, 0 * Z, Z), expected, rtol=0, atol=1e-12)


@pytest.mark.slow
@pytest.mark.parametrize(
    "make",
    [
        lambda: js.pairwise(8),
        lambda: js.grid((2, 4)),
        lambda: js.chain(8, [3, 3, 0.1, 3, 0, 3, 1]),
        lambda: js.set_function(8, lambda _, mask: jnp.sqrt(1.0 * mask.sum())),
    ],
)
def test_other_families_take_short_steps(make):
    z = Z.reshape(make().shape).astype(np.float32)
    update = first_update(js.proximal_adam(RATE, make(), 0.1), 0 * z, z)
    assert_allclose(np.abs(update).max(), RATE, rtol=1e-2)


@pytest.mark.slow
@pytest.mark.parametrize(("lam", "options"), [(LAM, {"l1": 0.05, "bounds": (-0.8, 5)}), (1e4, {})])
def test_adam_reaches_the_minimiser_with_unused_entries(lam, options):
    def loss(w):
        return squares(w * np.array([1, 0, 1, 1, 1, 1, 0, 0]))

    optimizer = js.proximal_adam(optax.cosine_decay_schedule(0.05, 3000), F, lam, **options)
    (w, _), _ = train(optimizer, loss, Z, 3000)
    assert_allclose(w, js.fista(loss, F, np.zeros(8), lam, **options).w, rtol=0, atol=1e-4)


def test_without_a_penalty_it_is_plain_adam():
    gradients, params = {"w": Z * 1e-9, "b": np.ones(())}, {"w": Z, "b": np.zeros(())}
    plain = first_update(optax.adam(RATE), gradients, params)
    update = first_update(js.proximal_adam(RATE, TREE, 0), gradients, params)
    assert_allclose(update["w"], plain["w"], rtol=0, atol=1e-15)
    update = first_update(js.proximal_adam(RATE, TREE, 9.0), gradients, params)
    assert_array_equal(update["b"], plain["b"])


@pytest.mark.slow
def test_a_shortened_step_has_derivatives_and_batches():
    def first(rate):
        return first_update(js.proximal_adam(rate, F, 1.0), 0 * Z, Z)[0]

    assert_allclose(jax.vmap(jax.grad(first))(np.array([1e-3, 1e-2])), -1, rtol=1e-9)


@pytest.mark.parametrize("kind", KINDS)
def test_extra_arguments_are_ignored(kind):
    optimizer = KINDS[kind](0.1, TREE, LAM)
    assert isinstance(optimizer, optax.GradientTransformationExtraArgs)
    params = {"w": Z, "b": np.ones(())}
    update, _ = optimizer.update(params, optimizer.init(params), params, value=1.0, value_fn=sum)
    assert_array_equal(update["w"], first_update(optimizer, params, params)["w"])


@pytest.mark.parametrize("kind", KINDS)
def test_tree_map_params_leaves_the_labels_of_a_tree_alone(kind):
    optimizer = KINDS[kind](0.1, TREE, LAM)
    state = optimizer.init(START)
    filled = optax.tree_map_params(optimizer, jnp.full_like, state, {"w": 7, "b": 8})
    assert jax.tree.structure(filled) == jax.tree.structure(state)
    assert_array_equal(optax.tree.get(filled, "labels")["w"], np.arange(8))
    if kind == "adam":
        assert optax.tree.get(filled, "mu")["b"] == 8


def test_tree_map_params_maps_the_labels_of_one_function():
    optimizer = js.proximal_step(0.1, F, LAM)
    assert optax.tree_map_params(optimizer, jnp.shape, optimizer.init(Z)).labels == (8,)


@pytest.mark.parametrize("dtype", [jnp.bfloat16, jnp.float32, jnp.float64])
@pytest.mark.parametrize("kind", KINDS)
def test_types_are_stable_under_strict_promotion(kind, dtype):
    params = jax.tree.map(lambda x: jnp.asarray(x, dtype), START)
    optimizer = KINDS[kind](0.1, TREE, np.float64(LAM), l1=lambda _: jnp.float32(1), bounds=(0, 1))
    state = optimizer.init(params)
    with jax.numpy_dtype_promotion("strict"), jax.numpy_rank_promotion("raise"):
        result = jax.eval_shape(optimizer.update, params, state, params)
    assert result == jax.eval_shape(lambda: (params, state))


def test_bfloat16_parameters_get_the_rounded_prox():
    z = jnp.asarray(Z, jnp.bfloat16)
    update = first_update(js.proximal_sgd(1.0, F, 0.75), 0 * z, z)
    assert_array_equal((z + update).astype(float), js.prox(F, Z, 0.75))


def test_stored_states_keep_their_layout_and_continue():
    optimizer, params = js.proximal_adam(0.1, TREE, LAM), {"w": Z, "b": np.ones(())}
    _, state = optimizer.update(params, optimizer.init(params), params)
    leaves, structure = jax.tree.flatten(state)
    moment, count = [((), "float64"), ((8,), "float64")], [((), "int32")]
    assert [(a.shape, a.dtype) for a in leaves] == count + 2 * moment + count + [((8,), "int32")]
    assert type(state[1]).__module__ == "jaxshape"  # pickles name it
    expected, _ = optimizer.update(params, state, params)
    for loaded in pickle.loads(pickle.dumps(state)), structure.unflatten(map(np.asarray, leaves)):
        assert_array_equal(optimizer.update(params, loaded, params)[0]["w"], expected["w"])


def test_exact_params_warns_of_the_state_of_another_step():
    optimizer = js.proximal_sgd(1.0, js.chain(8), 99.0)
    updates, state = optimizer.update(0 * Z, optimizer.init(Z), Z)
    assert np.unique(js.exact_params(Z + updates, state)).size == 1
    with pytest.warns(RuntimeWarning, match="far apart"):
        js.exact_params(Z, state)


@pytest.mark.parametrize("overwritten", ["params", "updates"])
def test_numpy_arrays_may_be_overwritten_while_a_step_runs(overwritten, rng):
    # An array of this size and alignment is one that JAX uses in place.
    given = {name: private_copy(rng.normal(size=2**14)) for name in ("params", "updates")}
    optimizer = js.proximal_step(0.5, js.chain(2**14), 2.0)
    state = optimizer.init(given["params"])
    expected = np.array(optimizer.update(state=state, **given)[0])

    @jax.jit
    def late(array):
        """The array, after work that the step has to wait for."""
        busy = jax.lax.fori_loop(0, 500, lambda _, x: jnp.sin(x), array)
        return jnp.where(busy > 2, busy, array)

    arguments = {name: a if name == overwritten else late(a) for name, a in given.items()}
    found = optimizer.update(state=state, **arguments)[0]
    given[overwritten][:] = 0
    np.testing.assert_array_equal(found, expected)
