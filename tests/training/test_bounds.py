"""Bounds hold in the type of the result, judged in float64."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from numpy.testing import assert_array_equal

import jaxshape as js

F, START = js.chain(200), np.linspace(1, 9, 200)
HALVES = [jnp.bfloat16, jnp.float16]
ADAM = functools.partial(js.proximal_adam, eps=1e-4)  # float16 cannot hold the default
KINDS = {"step": js.proximal_step, "sgd": js.proximal_sgd, "adam": ADAM}


def exact(array):
    return np.asarray(array).astype(np.float64)


def pushed(optimizer, params, push, update_type=None):
    gradients = jnp.full(params.shape, push, update_type or params.dtype)
    updates, state = optimizer.update(gradients, optimizer.init(params), params)
    return optax.apply_updates(params, updates), state


def every_number(dtype):
    numbers = np.arange(2**16, dtype=np.uint16).view(dtype)
    with np.errstate(invalid="ignore"):
        return numbers[np.isfinite(numbers)]


@pytest.mark.parametrize("dtype", [*HALVES, jnp.float32])
@pytest.mark.parametrize("kind", KINDS)
def test_parameters_stay_within_the_bounds(kind, dtype, default_precision):
    for sign, bound in (1, 2**-10), (1, 0.7), (-1, 1e-7), (-1, 0.7):
        bounds = (bound, None) if sign > 0 else (None, -bound)
        optimizer = KINDS[kind](20.0, F, 0.0, bounds=bounds)
        push = sign * (-100 if kind == "step" else 100)
        params, state = pushed(optimizer, jnp.asarray(sign * START, dtype), push)
        for found in params, js.exact_params(params, state):
            assert bound <= (sign * exact(found)).min()
            assert (sign * exact(found)).max() <= bound + 9 * float(jnp.finfo(dtype).eps)


@pytest.mark.parametrize("dtype", HALVES)
def test_a_compiled_step_lands_on_the_nearest_value_that_an_update_can_reach(dtype):
    start = START.astype(dtype)

    @jax.jit
    def step(params, low):
        return pushed(js.proximal_sgd(1.0, F, 0.0, bounds=(low, None)), params, 100)[0]

    with np.errstate(over="ignore"):
        reachable = exact(start[::5, None] + every_number(dtype))
    for low in 2**-10, 0.7, -0.3:
        nearest = np.where(reachable >= low, reachable, np.inf).min(axis=1)
        assert_array_equal(exact(step(start, low))[::5], nearest)


@pytest.mark.parametrize(
    ("dtype", "update_type"),
    [(jnp.bfloat16, jnp.float32), (jnp.float32, jnp.bfloat16), (jnp.float32, jnp.float64)],
)
def test_updates_may_have_another_type(dtype, update_type):
    optimizer = js.proximal_step(1.0, F, 0.0, bounds=(1e-7, 0.7))
    for push in -100, 100:
        found = exact(pushed(optimizer, jnp.asarray(START, dtype), push, update_type)[0])
        assert 1e-7 <= found.min() <= found.max() <= 0.7


def test_bounds_that_no_update_can_reach_hold_after_the_next():
    optimizer = js.proximal_sgd(1.0, F, 0.0, bounds=(0.001, 0.002))
    params = pushed(optimizer, jnp.asarray(START, jnp.bfloat16), 100)[0]
    found = exact(pushed(optimizer, params, 100)[0])
    assert 0.001 <= found.min() <= found.max() <= 0.002


def test_adam_survives_squares_that_overflow_in_float16():
    optimizer = ADAM(0.1, F, 0.0, bounds=(2, 5))
    found = exact(pushed(optimizer, jnp.asarray(START, jnp.float16), 1000)[0])
    assert (found.min(), found.max()) == (2, 5)


@pytest.mark.parametrize("dtype", HALVES)
def test_zeros_and_ties_are_exact_beside_a_bound(dtype):
    optimizer = js.proximal_sgd(1.0, F, 0.0, l1=3.0, bounds=(None, 4.3))
    start = START.astype(dtype)
    found = exact(js.exact_params(*pushed(optimizer, jnp.asarray(start), 0)))
    assert_array_equal(found == 0, exact(start) <= 3)
    assert set(found[exact(start) > 7.3]) == {found.max()}
    assert 4.25 < found.max() <= 4.3


@pytest.mark.parametrize("dtype", HALVES)
def test_the_prox_in_half_precision_stays_within_the_bounds(dtype):
    z, numbers = START.astype(dtype), exact(every_number(dtype))
    traced = jax.jit(lambda bounds: js.prox(F, z, 0.1, bounds=bounds))
    for low, high in (2.1, 7.3), (2.3, 7.7):
        inside = numbers[(low <= numbers) & (numbers <= high)]
        found = js.solve_prox(F, z, 0.1, bounds=(low, high))
        for w in found.w, js.prox(F, z, 0.1, bounds=(low, high)), traced((low, high)):
            assert (exact(w).min(), exact(w).max()) == (inside.min(), inside.max())


def test_rounded_bounds_keep_their_derivatives():
    z = jnp.asarray(START, jnp.bfloat16)

    def ends(low):
        stepped = pushed(js.proximal_sgd(1.0, F, 0.0, bounds=(low, None)), z, 0)[0]
        return jnp.stack([stepped[0], js.prox(F, z, 0.0, bounds=(low, None))[0]])

    assert_array_equal(exact(jax.jit(jax.jacrev(ends))(2.1)), [1, 1])
