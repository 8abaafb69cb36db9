"""Schedules that end at 0, batches of states, complex leaves, keys with dots, and plateaus."""

from collections import OrderedDict

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import jaxshape as js
from tests.training.test_optimizers import KINDS, LAM, F, Z, first_update, squares

SETTINGS = {"learning_rate": 0.1, "lam": LAM, "l1": 0.1}


def update_at(optimizer, count):
    def at_count(leaf):
        return jnp.full_like(leaf, count) if leaf.shape == () and leaf.dtype == "int32" else leaf

    return optimizer.update(Z, jax.tree.map(at_count, optimizer.init(Z)), Z)[0]


@pytest.mark.parametrize("is_injected", [False, True])
@pytest.mark.parametrize("name", SETTINGS)
@pytest.mark.parametrize("kind", ["sgd", pytest.param("adam", marks=pytest.mark.slow)])
def test_a_schedule_may_end_just_below_zero_but_no_further(kind, name, is_injected):
    make = optax.inject_hyperparams(KINDS[kind], static_args="F") if is_injected else KINDS[kind]

    @jax.jit
    def late_update(end):
        schedule = optax.linear_schedule(0.1, 0.0, 1000)

        def ending(count):
            return jnp.where(count > 1000, end, schedule(count))

        return update_at(make(F=F, **SETTINGS | {name: ending}), 1001)

    assert np.isfinite(late_update(0.0)).all()
    assert_array_equal(late_update(-6e-9), late_update(0.0))
    assert np.isnan(late_update(-1e-5)).all()


@pytest.mark.parametrize("peak", [1e-9, 0.1, 1e6])
def test_rounding_is_judged_by_the_peak_of_the_schedule(peak):
    def ending_at(end):
        def lam(count):
            return peak * count / 100 if count <= 100 else end

        return update_at(js.proximal_step(0.1, F, lam), 101)

    assert_array_equal(ending_at(-1e-7 * peak), ending_at(0.0))
    assert np.isnan(ending_at(-1e-3 * peak)).all()


def test_a_linear_schedule_stops_the_training():
    optimizer = js.proximal_sgd(optax.linear_schedule(0.1, 0.0, 1000), F, LAM)
    update = jax.jit(lambda count: update_at(optimizer, count))(1001)
    assert_allclose(update, 0, rtol=0, atol=1e-7)


@pytest.mark.parametrize("lam", [-1e-9, jnp.array(-1e-3)])
def test_a_negative_number_is_refused(lam):
    with pytest.raises(ValueError, match="lam is -"):
        js.proximal_step(0.1, F, lam)


@pytest.mark.parametrize("every", [1, 2])
def test_each_run_of_a_batch_keeps_its_own_ties(every):
    optimizer = js.proximal_step(1.0, F, 1.0, every=every)

    def run(w):
        state = optimizer.init(w)
        for _ in range(2):
            updates, state = optimizer.update(0 * w, state, w)
            w = w + updates
        return w, state

    w, state = jax.vmap(jax.vmap(run))(np.array([[Z, 10 - Z, 3 * Z]]))
    w = w * (1 + 1e-15 * np.arange(8))
    expected = jax.vmap(jax.vmap(js.exact_params))(w, state)
    assert np.unique(expected).size < np.unique(w).size
    for exact_params in js.exact_params, jax.jit(js.exact_params):
        assert_array_equal(exact_params(w, state), expected)
    with pytest.raises(ValueError, match="batch's axes first"):
        js.exact_params(w.T, state._replace(labels=state.labels.T))


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("kind", KINDS)
def test_complex_leaves_are_refused_unless_left_alone(kind):
    params = {"w": Z, "c": np.array([1 + 2j, -3j])}
    with pytest.raises(TypeError, match=r"params\['c'\] is complex"):
        KINDS[kind](0.1, {"w": F, "c": js.chain(2)}, LAM).init(params)
    optimizer = KINDS[kind](0.1, {"w": F, "c": None}, LAM)
    with pytest.raises(TypeError, match=r"gradient of params\['w'\] is complex"):
        first_update(optimizer, params | {"w": 1j * Z}, params)
    plain = {"step": optax.identity(), "sgd": optax.sgd(0.1), "adam": optax.adam(0.1)}[kind]
    found, expected = (first_update(each, params, params)["c"] for each in (optimizer, plain))
    assert_array_equal(found, expected)


def test_keys_with_dots_get_a_backlog_each():
    params = {"a.b": Z, "a": {"b": -Z}, "c.d": 2 * Z}
    optimizer = js.proximal_step(0.5, F, LAM, every=2)
    zeros = jax.tree.map(np.zeros_like, params)
    _, state = optimizer.update(zeros, optimizer.init(params), params)
    assert len(state.backlogs) == 3
    assert "params.c.d" in state.backlogs  # as in stored states
    updates, state = optimizer.update(zeros, state, params)
    found = js.exact_params(optax.apply_updates(params, updates), state)
    for w, z in zip(jax.tree.leaves(found), jax.tree.leaves(params), strict=True):
        assert_allclose(w, js.prox(F, z, LAM), rtol=0, atol=1e-14)


def test_keys_that_read_alike_are_refused():
    with pytest.raises(ValueError, match="repeat one"):
        js.proximal_step(0.5, F, LAM).init(OrderedDict([(1, Z), ("1", Z)]))


def test_a_plateau_after_the_optimiser_keeps_the_minimiser():
    plateau = optax.contrib.reduce_on_plateau(factor=0.5, patience=1, min_scale=0.25)
    optimizer = optax.chain(js.proximal_sgd(0.1, F, LAM), plateau)

    def step(_, carry):
        w, state = carry
        updates, state = optimizer.update(jax.grad(squares)(w), state, w, value=1.0)
        return w + updates, state

    w, state = jax.lax.fori_loop(0, 3000, step, (Z, optimizer.init(Z)))
    assert optax.tree.get(state, "scale") == 0.25
    minimiser = js.fista(squares, F, np.zeros(8), LAM).w
    assert_allclose(js.exact_params(w, state), minimiser, rtol=0, atol=1e-6)
