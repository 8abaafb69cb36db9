"""JAX's own checks and transformations."""

import dataclasses
import functools
import subprocess
import sys
from pathlib import Path

import chex
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import export
from jax.experimental import checkify
from numpy.testing import assert_allclose

import jaxshape as js
from jaxshape.support import serialization
from tests import families

Z = np.array([4.0, 0, 3, 1, 1, 2])


def first_entry(F, z):
    return js.prox(F, z, 0.75).ravel()[0]


CALLS = {
    "solve_prox": lambda F, z: js.solve_prox(F, z, 0.75, sample_weight=1 + z, l1=z / 9),
    "gradient": jax.grad(first_entry, 1),
    "minimize": js.minimize,
    "lambda_max": js.lambda_max,
    "denoise": lambda F, z: js.denoise(F, z, sigma=1.0),
    "n_blocks": lambda F, z: js.denoise(F, z, n_blocks=2),
}
SLOW = pytest.mark.slow
CASES = [
    ("chain", "solve_prox"),
    ("grid", "gradient"),
    ("pairwise", "lambda_max"),
    ("chain", "denoise"),
    *(pytest.param(name, "gradient", marks=SLOW) for name in ("noisy_chain", "coverage")),
    *(pytest.param("graph", call, marks=SLOW) for call in ("minimize", "lambda_max", "n_blocks")),
]


@pytest.mark.parametrize(("name", "call"), CASES)
def test_strict_settings_find_nothing(name, call, rng):
    F, _ = families.instance(name, rng)
    with jax.checking_leaks(), jax.numpy_rank_promotion("raise"):
        traced = jax.jit(CALLS[call]).trace(F, Z.reshape(F.shape))
    assert traced.out_info is not None


@pytest.mark.parametrize(("name", "call"), CASES)
def test_an_empty_batch_gives_empty_results(name, call, rng):
    F, _ = families.instance(name, rng)
    results = jax.eval_shape(jax.vmap(CALLS[call], (None, 0)), F, np.zeros((0, *F.shape)))
    assert {len(leaf) for leaf in jax.tree.leaves(results)} == {0}


def test_an_empty_batch_runs():
    assert jax.vmap(lambda z: js.prox(js.chain(6), z, 1.0))(jnp.zeros((0, 6))).shape == (0, 6)


@pytest.mark.parametrize(("name", "call"), CASES[1:3] + CASES[4:])
def test_checkify_finds_no_bad_index(name, call, rng):
    F, _ = families.instance(name, rng)
    checked = checkify.checkify(CALLS[call], checkify.index_checks)
    error, _ = jax.jit(checked)(F, Z.reshape(F.shape))
    assert error.get() is None


def test_an_exported_program_can_be_saved_and_run():
    saved = export.export(jax.jit(js.solve_prox))(js.chain(4), Z[:4], 0.75).serialize()
    found = export.deserialize(saved).call(js.chain(4), Z[:4], 0.75)
    assert found.converged
    assert_allclose(found.w, [3.25, 1.5, 1.625, 1.625], rtol=1e-15)


def test_every_family_and_result_passes_through_a_saved_program(rng):
    functions = [families.instance(name, rng).F for name in families.ALL]
    results = js.prox_path(js.chain(6), Z), js.Denoised(Z, Z, 1.0, None, Z), js.Fit(Z, Z, Z, Z)
    saved = export.export(jax.jit(lambda *trees: trees))(functions, results).serialize()
    returned = export.deserialize(saved).call(functions, results)
    chex.assert_trees_all_equal(jax.tree.leaves(returned), jax.tree.leaves((functions, results)))
    assert jax.tree.structure(returned) == jax.tree.structure((functions, results))


def power(_, mask, exponent=0.5):
    return jnp.power(1.0 * mask.sum(), exponent)


def closure(exponent):
    return lambda _, mask: power(_, mask, exponent)


def with_default(exponent):
    return lambda _, mask, exponent=exponent: power(_, mask, exponent)


def with_global(exponent):
    return eval("lambda _, mask: mask.sum() ** EXPONENT", {"EXPONENT": exponent})


@dataclasses.dataclass(frozen=True)
class Power:
    exponent: float

    def __call__(self, _, mask):
        return power(_, mask, self.exponent)


# Each makes a new function for an exponent of 0.5 or 0.25.
MAKERS = {
    "lambda": lambda e: {
        0.5: lambda _, mask: mask.sum() ** 0.5,
        0.25: lambda _, mask: mask.sum() ** 0.25,
    }[e],
    "closure": closure,
    "array": lambda e: closure(jnp.asarray(e)),
    "default": with_default,
    "global": with_global,
    "partial": lambda e: functools.partial(power, exponent=e),
    "object": Power,
    "method": lambda e: Power(e).__call__,
    "jit": lambda e: jax.jit(closure(e)),
    "checkpoint": lambda e: jax.checkpoint(closure(e)),
}


def saved_lovasz(fn):
    return export.export(jax.jit(js.lovasz))(js.set_function(6, fn), Z).serialize()


@pytest.mark.parametrize("kind", MAKERS)
def test_a_saved_program_takes_only_the_function_that_it_was_made_for(kind):
    make = MAKERS[kind]
    program = export.deserialize(saved_lovasz(make(0.5)))
    expected = np.sort(Z)[::-1] @ np.diff(np.sqrt(np.arange(7)))
    assert_allclose(program.call(js.set_function(6, make(0.5)), Z), expected, rtol=1e-6)
    with pytest.raises(ValueError, match="that it was exported with"):
        program.call(js.set_function(6, make(0.25)), Z)


def test_functions_have_the_same_description_in_another_process():
    found = "[t.serialization._describe(make(0.5))['fingerprint'] for make in t.MAKERS.values()]"
    script = f"from tests import conftest, test_ecosystem as t; print(*{found})"
    root = Path(__file__).parent.parent
    printed = subprocess.check_output([sys.executable, "-c", script], cwd=root, text=True)
    here = [serialization._describe(make(0.5))["fingerprint"] for make in MAKERS.values()]
    assert printed.split() == here


def test_a_program_that_holds_only_the_name_of_its_function_still_runs(monkeypatch):
    with monkeypatch.context() as patch:
        patch.setattr(serialization, "_describe", lambda fn: {"name": fn.__qualname__})
        saved = saved_lovasz(power)
    program, F = export.deserialize(saved), js.set_function(6, power)
    assert_allclose(program.call(F, Z), js.lovasz(F, Z), rtol=1e-12)
    with pytest.raises(ValueError, match="that it was exported with"):
        program.call(js.set_function(6, closure(0.25)), Z)
