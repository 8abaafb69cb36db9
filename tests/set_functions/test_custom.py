"""Callable objects as the function of `set_function`."""

import pickle
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import export
from numpy.testing import assert_allclose

import jaxshape as js

MASK = np.array([True, True, True, False])


class Power(NamedTuple):
    number: float

    def __call__(self, _, mask):
        return mask.sum() ** self.number


class Multiple(NamedTuple):
    number: float

    def __call__(self, _, mask):
        return mask.sum() * self.number


class Weighted(NamedTuple):
    weights: np.ndarray

    def __call__(self, _, mask):
        return (self.weights * mask).sum()


class SlottedPower:
    __slots__ = ("number",)

    def __init__(self, number):
        self.number = number

    def __call__(self, _, mask):
        return mask.sum() ** self.number


class PowerModule(eqx.Module):
    number: float

    def __call__(self, _, mask):
        return mask.sum() ** self.number


@pytest.mark.parametrize("kind", [Power, SlottedPower, PowerModule])
def test_a_callable_object_is_evaluated_pickled_and_exported(kind):
    F = js.set_function(4, kind(0.5))
    assert_allclose(F(MASK), 3**0.5)
    assert_allclose(pickle.loads(pickle.dumps(F))(MASK), 3**0.5)
    program = export.deserialize(export.export(jax.jit(lambda F: F(MASK)))(F).serialize())
    assert_allclose(program.call(F), 3**0.5)
    assert_allclose(program.call(js.set_function(4, kind(0.5))), 3**0.5)
    with pytest.raises(ValueError, match="that it was exported with"):
        program.call(js.set_function(4, kind(0.25)))


def test_named_tuples_share_a_program_only_if_they_are_the_same_function():
    fns = Power(0.5), Multiple(0.5), Weighted(np.ones(4)), Weighted(np.full(4, 2.0))
    assert_allclose([js.set_function(4, fn)(MASK) for fn in fns], [3**0.5, 1.5, 3, 6])


def test_an_infinite_value_at_the_empty_set_is_named():
    F = js.set_function(4, lambda _, mask: jnp.log(mask.sum())) + js.chain(4)
    for call in js.minimize, js.lovasz, js.lambda_max, lambda F, z: js.prox(F, z, 1.0):
        with pytest.raises(ValueError, match=r"F\(∅\) is -inf"):
            call(F, np.arange(4.0))


def test_a_numpy_function_is_sent_to_pure_callback():
    def root(mask):
        return np.sqrt(np.asarray(mask).sum(dtype=float))

    for fn in root, lambda mask: 1.0 if mask.any() else 0.0, lambda mask: jnp.ones(4)[mask].sum():
        with pytest.raises(TypeError, match="pure_callback"):
            js.set_function(4, lambda _, mask, fn=fn: fn(mask))

    def mended(_, mask):
        scalar = jax.ShapeDtypeStruct((), float)
        return jax.pure_callback(root, scalar, mask, vmap_method="sequential")

    gains = js.greedy(js.set_function(4, mended), [4.0, 3, 2, 1])
    np.testing.assert_allclose(gains, np.diff(np.sqrt(np.arange(5))))
