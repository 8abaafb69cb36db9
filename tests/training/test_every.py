"""A prox at every few steps, for all the steps since the last."""

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import jaxshape as js
from tests.training.test_optimizers import (
    KINDS,
    LAM,
    START,
    TREE,
    F,
    Z,
    squares,
    train,
    with_bias,
)

GRADIENTS = np.random.default_rng(2).normal(size=(6, 8)) * np.arange(1, 7)[:, None] + 3


def rate(count):
    return 0.5 / (1 + count)


def lam(count):
    return 0.3 + 0.1 * count


def l1(count):
    return 0.4 / (1 + count) ** 2


def follow(optimizer, gradients, w=Z):
    """The parameters and the state after each step."""

    def step(carry, gradient):
        updates, state = optimizer.update(gradient, carry[1], carry[0])
        return ((carry[0] + updates, state),) * 2

    return jax.lax.scan(step, (w, optimizer.init(w)), gradients)[1]


@pytest.mark.parametrize("kind", ["sgd", "adam"])
def test_one_prox_makes_up_for_its_steps_under_schedules(kind):
    bounds, t = (-0.5, 4.0), np.arange(6)
    found, _ = follow(KINDS[kind](rate, F, lam, l1=l1, bounds=bounds, every=3), GRADIENTS)
    plain, states = follow((optax.adam if kind == "adam" else optax.sgd)(rate), GRADIENTS)
    moves, metric = np.diff(plain, axis=0, prepend=Z[None]), np.ones((6, 8))
    if kind == "adam":
        metric = np.sqrt(states[0].nu / (1 - 0.999 ** (t[:, None] + 1))) + 1e-8
    w = Z
    for steps in t[:3], t[3:]:
        free = w + np.cumsum(moves[steps], axis=0)
        assert_allclose(found[steps[:2]], np.clip(free[:2], *bounds), rtol=0, atol=1e-12)
        pull, shrink = ((rate(steps) * s(steps)) @ (1 / metric[steps]) for s in (lam, l1))
        w = js.prox(F, free[2], 1.0, sample_weight=1 / pull, l1=shrink / pull, bounds=bounds)
        assert_allclose(found[steps[2]], w, rtol=0, atol=1e-12)


WRAPPED = {
    "adam": lambda: js.proximal_adam(optax.cosine_decay_schedule(0.05, 1500), TREE, LAM, every=5),
    "injected": lambda: optax.inject_hyperparams(js.proximal_sgd, static_args="F")(
        optax.cosine_decay_schedule(0.05, 1500), TREE, LAM, every=5
    ),
    "accumulated": lambda: optax.MultiSteps(
        js.proximal_sgd(optax.cosine_decay_schedule(0.05, 750), TREE, LAM, every=5), 2
    ),
}


@pytest.mark.parametrize("name", WRAPPED)
def test_a_falling_rate_reaches_the_minimiser_and_its_ties(name):
    minimiser = js.fista(squares, F, np.zeros(8), LAM).w
    w = js.exact_params(*train(WRAPPED[name](), with_bias, START, 1500)[0])["w"]
    assert_allclose(w, minimiser, rtol=0, atol=5e-3)
    assert js.same_lattice(F, w, minimiser)


def test_between_proxes_nothing_is_tied():
    path = follow(js.proximal_sgd(1e-9, F, 1e12, every=2), GRADIENTS[:3])
    at_prox, between = (jax.tree.map(lambda a, k=k: a[k], path) for k in (1, 2))
    assert np.unique(js.exact_params(*at_prox)).size == 1
    with pytest.warns(RuntimeWarning, match="multiple of `every`"):
        assert_array_equal(js.exact_params(*between), between[0])
    assert_array_equal(jax.jit(js.exact_params)(*between), between[0])


def test_without_gradients_adam_moves_by_the_rates_of_all_its_steps():
    found, _ = follow(js.proximal_adam(1e-3, F, LAM, every=3), 0 * GRADIENTS)
    assert_allclose(found[5] - Z, 6e-3 * np.array([-1, 1, -1, 1, 0, -1, -1, 1]), rtol=0, atol=1e-5)


def test_periods_batch_and_a_bad_traced_one_spoils_only_its_own_run():
    def last(every):
        return follow(js.proximal_step(0.1, F, LAM, every=every), 0 * GRADIENTS)[0][-1]

    found = jax.vmap(last)(jnp.array([1, 4, 0, 2.5]))
    # On a chain, proxes in turn add their strengths.
    assert_allclose(found[:2], [js.prox(F, Z, 0.1 * LAM * k) for k in (6, 4)], rtol=0, atol=1e-13)
    assert np.isnan(found[2:]).all()


@pytest.mark.parametrize("every", [0, -2, 2.5, True, np.inf, np.nan, "3", None, [2], 2**31, rate])
@pytest.mark.parametrize("kind", KINDS)
def test_only_positive_whole_numbers_are_periods(kind, every):
    with pytest.raises(ValueError, match=r"every is .* whole number"):
        KINDS[kind](0.1, F, LAM, every=every)


def test_a_prox_at_each_step_adds_nothing_to_the_state():
    assert type(js.proximal_step(0.1, F, LAM, every=1.0).init(Z)) is js.ProximalState
    injected = optax.inject_hyperparams(js.proximal_step, static_args="F")(0.1, F, LAM).init(Z)
    assert set(injected.hyperparams) == {"learning_rate", "lam", "l1"}
    assert type(injected.inner_state) is js.ProximalState


def test_a_state_carries_on_under_another_period():
    each, seldom = (js.proximal_step(0.5, F, LAM, every=every) for every in (1, 9))
    updates, state = seldom.update(0 * Z, each.init(Z), Z)
    assert not updates.any()
    assert_allclose(Z + each.update(0 * Z, state, Z)[0], js.prox(F, Z, LAM), rtol=0, atol=1e-14)


@pytest.mark.parametrize("dtype", [jnp.bfloat16, jnp.float64])
@pytest.mark.parametrize("kind", KINDS)
def test_the_state_keeps_its_types_and_maps_like_any_other(kind, dtype):
    params = jax.tree.map(lambda x: jnp.asarray(x, dtype), START)
    optimizer = KINDS[kind](0.1, TREE, LAM, l1=l1, bounds=(0, 1), every=2)
    state = optimizer.init(params)
    assert jax.eval_shape(optimizer.update, params, state, params) == jax.eval_shape(
        lambda: (params, state)
    )
    mapped = optax.tree_map_params(optimizer, jnp.ones_like, state)
    assert jax.tree.structure(mapped) == jax.tree.structure(state)


def test_a_saved_step_carries_the_backlog():
    optimizer = js.proximal_step(0.5, F, LAM, every=2)
    start = optimizer.init(Z)
    saved = jax.export.export(jax.jit(optimizer.update))(GRADIENTS[0], start, Z).serialize()
    update = jax.export.deserialize(saved).call
    first, state = update(GRADIENTS[0], start, Z)
    second, state = update(GRADIENTS[1], state, Z + first)
    assert jax.tree.structure(state) == jax.tree.structure(start)
    expected = js.prox(F, Z + GRADIENTS[0] + GRADIENTS[1], LAM)
    assert_allclose(Z + first + second, expected, rtol=0, atol=1e-12)
