"""The solvers see every change in a loss, and compile again only when they must."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax
from numpy.testing import assert_allclose

import jaxshape as js
from jaxshape.kernels.xla.tracing import traced

F, Z, W = js.chain(4), np.array([4.0, 0, 3, 1]), [3.25, 1.5, 1.625, 1.625]
START = np.zeros(4)


def plain(z):
    return lambda w: jnp.sum((w - z) ** 2) / 2


def in_jit(z):
    return jax.jit(plain(z))


def in_two_jits(z):
    inner = in_jit(jnp.asarray(z))
    return jax.jit(lambda w: inner(w))


def in_scan(z):
    inner = in_jit(z)
    return lambda w: lax.scan(lambda total, _: (total + inner(w), None), 0.0, length=1)[0]


def in_cond(z):
    return lambda w: lax.cond(w[0] < 99, in_jit(z), jnp.sum, w)


def in_checkpoint(z):
    return jax.checkpoint(in_jit(z))


def in_jvp_rule(z):
    loss = jax.custom_jvp(plain(0.0))
    loss.defjvps(lambda tangent, _, w: (w - z) @ tangent)
    return loss


def in_vjp_rule(z):
    loss = jax.custom_vjp(plain(0.0))
    loss.defvjp(lambda w: (loss(w), w), lambda w, cotangent: (cotangent * (w - z),))
    return loss


def in_callback(z):
    def fetch():
        return z

    return lambda w: plain(jax.pure_callback(fetch, jax.ShapeDtypeStruct((4,), w.dtype)))(w)


def in_scalars(z):
    return jax.jit(lambda w: sum((w[i] - float(z[i])) ** 2 for i in range(4)) / 2)


@pytest.mark.parametrize("solver", [js.fista, js.ista, js.subgradient_descent])
def test_a_rebound_jitted_closure_is_seen(solver):
    def loss(w):
        return inner(w)

    inner = in_jit(0 * Z)
    assert_allclose(solver(loss, F, START, 0.75).w, 0, rtol=0, atol=1e-7)
    inner = in_jit(Z)
    atol = 0.02 if solver is js.subgradient_descent else 1e-7
    assert_allclose(solver(loss, F, START, 0.75).w, W, rtol=0, atol=atol)


HIDING_PLACES = in_two_jits, in_scan, in_cond, in_checkpoint, in_jvp_rule, in_vjp_rule, in_callback


@pytest.mark.parametrize("hide", [*HIDING_PLACES, in_scalars])
def test_hidden_data_is_seen(hide):
    run = jax.jit(lambda program, w: program(w)[1])
    for z in Z, Z + 1e-12, -Z:
        program = traced(jax.value_and_grad(hide(z)), (START,), ())
        assert_allclose(run(program, START), -z, rtol=1e-15)


def test_a_hidden_random_key_is_seen():
    run = jax.jit(lambda program: program()[0])
    for key in jax.random.key(0), jax.random.key(1):
        draw = jax.jit(lambda key=key: jax.random.normal(key))
        assert run(traced(draw, (), ())) == draw()


def test_new_data_and_new_functions_with_the_same_code_do_not_compile_again(caplog):
    def solve(z):
        def loss(w, weights):
            return jnp.sum(weights * (jax.nn.softplus(w - z) + jax.nn.relu(z - w) ** 2))

        return js.fista(loss, F, START, 0.75, args=(1 + z - z.min(),))

    first = solve(Z)
    with jax.log_compiles():
        second = solve(Z + 1)
    assert "Compiling" not in caplog.text
    assert first.converged
    assert_allclose(second.w, first.w + 1, rtol=1e-6)


@pytest.mark.parametrize("solver", [js.fista, js.ista, js.subgradient_descent])
def test_solvers_under_jaxs_strict_modes(solver):
    with (
        jax.numpy_rank_promotion("raise"),
        jax.numpy_dtype_promotion("strict"),
        jax.checking_leaks(),
    ):
        jax.eval_shape(lambda z: solver(plain(z), F, z, 0.75, l1=0.1, record=True), Z)
