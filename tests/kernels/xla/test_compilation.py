"""Guards of speed that need no clock."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax

import jaxshape as js
from jaxshape.kernels.flows.group_blocks import leap
from jaxshape.kernels.flows.group_steps import Quadratic
from jaxshape.kernels.flows.layouts import breadth_first
from jaxshape.kernels.flows.relaxation import resumed_flow
from jaxshape.kernels.segments.chain_misfits import chain_misfits
from jaxshape.kernels.segments.merging import merge_times
from jaxshape.kernels.xla import compiled
from jaxshape.kernels.xla.loops import native

P = 2500
Z = np.zeros(P)
GRID = js.grid((50, 50))
CASES = {
    "chain": lambda z: js.prox(js.chain(P), z, 1.0),
    "weighted chain": lambda z: js.solve_prox(js.chain(P, z[1:]), z, 1.0, sample_weight=z),
    "batch": lambda z: jax.vmap(lambda row: js.prox(js.chain(P), row, 1.0))(jnp.stack([z, -z])),
    "float32 gradient": jax.grad(lambda z: js.prox(js.pairwise(P), z.astype("float32"), 1.0)[0]),
    "long chain's gradient": jax.grad(lambda z: js.prox(js.chain(2 * P), jnp.tile(z, 2), 1.0)[0]),
    "pairwise": lambda z: js.prox(js.pairwise(P), z, 1.0),
    "weighted pairwise": lambda z: js.prox(js.pairwise(P), z, 1.0, sample_weight=z),
    "grid": lambda z: js.solve_prox(GRID, z.reshape(50, 50), 1.0, sample_weight=z.reshape(50, 50)),
    "minimum cuts": lambda z: (js.minimize(GRID, z.reshape(50, 50)), js.minimize(js.chain(P), z)),
    "resumed flow": lambda z: resumed_flow(GRID.edges(), z, jnp.tile(z[50:], 2), z[0]),
    # Called alone, since the whole-array steps around it may copy what they read in full anyway.
    "leap": lambda z: leap(
        GRID.edges().scaled(z[0]),
        Quadratic(*jnp.tile(z[None, :, None], (2, 1, 2))),
        jnp.tile(z[50:, None], (2, 2)),
        z.astype("int32"),
        z[0].astype("int32"),
    ),
    "layout": lambda z: breadth_first(GRID.edges().scaled(z[0]), size=P),
    "robust chain": lambda z: js.prox(js.noisy_cut(js.chain(P), 1.0), z, 1.0),
    "min-norm point": lambda z: js.prox(js.chain(P), z, 1.0, method="min_norm_point"),
    "misfits": lambda z: chain_misfits(z, z + 1, z[:300] + 2),
    "path": lambda z: merge_times(z, -z, *z[None, 1:].repeat(2, axis=0).astype("int32")),
}


@pytest.mark.parametrize("case", CASES)
def test_kernels_are_native_and_copy_no_buffer_in_a_loop(case):
    instructions = compiled.native_loops(CASES[case], Z)
    assert any("dynamic-update-slice(" in line for line in instructions)
    assert compiled.copies(instructions, least=256) == []


def test_the_guard_sees_a_loop_that_copies():
    @native
    def careless(z):
        def step(i, state):
            values, total = state
            return values.at[i].set(total), total + values[(7 * i) % P]

        return lax.fori_loop(0, P, step, (z, 1.0))

    assert compiled.copies(compiled.native_loops(careless, Z), least=256)
    assert "copies a buffer" in compiled.faults(careless, Z)[0]


def test_a_kernel_may_ignore_a_small_argument():
    assert native(lambda a, b: a + 1)(jnp.ones(2), jnp.ones(2)).tolist() == [2, 2]


def test_new_values_do_not_compile_again(rng, caplog):
    def call(lam):
        return js.prox(js.chain(6, rng.uniform(size=5)), rng.normal(size=6), lam)

    call(1.0)
    with jax.log_compiles():
        for lam in 2, 0.5, np.float64(3):
            call(lam)
        assert "Compiling" not in caplog.text
        js.lovasz(js.chain(13), np.zeros(13))
        assert "Compiling" in caplog.text


@pytest.mark.parametrize("p", [40, 9000])
def test_a_graph_may_be_a_constant_of_the_compiled_function(p, rng):
    path, weights, z = np.arange(p - 1)[:, None] + [0, 1], rng.random(p - 1), rng.normal(size=p)
    w = jax.jit(lambda weights, z: js.prox(js.cut(p, path, weights), z, 0.5))(weights, z)
    np.testing.assert_allclose(w, js.prox(js.chain(p, weights), z, 0.5), rtol=0, atol=1e-13)
