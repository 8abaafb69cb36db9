"""Products ask for full precision, since a TPU would round their factors to bfloat16.

The programs are lowered for a TPU and read, which needs neither the device nor a compiler.
"""

import re

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxshape as js

pytestmark = pytest.mark.usefixtures("default_precision")
SLOW = pytest.mark.slow
P = 6
K = np.eye(P, dtype=np.float32) + 1
Z = np.arange(P, dtype=np.float32)
ROWS = np.stack([Z, Z**2], axis=1)


def products(function, *args):
    """The matrix products and convolutions of `function` on a TPU."""
    text = jax.jit(function).trace(*args).lower(lowering_platforms=("tpu",)).as_text()
    return re.findall(r"stablehlo\.(?:dot_general|dot|convolution)\b.*", text)


def rough_products(function, *args):
    return [line for line in products(function, *args) if line.count("HIGHEST") < 2]


def with_gradient(function):
    return jax.value_and_grad(lambda *args: jnp.sum(function(*args) ** 2))


def trained(solver, loss):
    return lambda z: solver(lambda w: loss(w, z), js.chain(P), z, 0.5).w


def squared_distance(w, z):
    return jnp.sum((w - z) ** 2)


CASES = {
    "log_det": (with_gradient(lambda K: js.prox(js.mutual_information(K), Z, 0.5)), K),
    "trace_power": (with_gradient(lambda K: js.lovasz(js.trace_power(K, 0.5), Z)), K),
    "group_prox": (jax.hessian(lambda lam: js.group_prox(js.chain(P), ROWS, lam)[0, 0]), 0.5),
    "regress": (with_gradient(lambda X: js.regress(js.chain(P), X, Z, 0.5).predict(X)), K),
    "denoise": (lambda z: js.denoise(js.chain(P), z).signal, Z),
}
SLOW_CASES = {
    "decomposition": (lambda z: js.prox(js.log_det(K), z, 0.5, method="decomposition"), Z),
    "grid": (with_gradient(lambda z: js.prox(js.grid((2, 3)), z, 0.5)), Z.reshape(2, 3)),
    "noisy_cut": (with_gradient(lambda z: js.prox(js.noisy_cut(js.chain(P), 1), z, 0.5)), Z),
    "mixed_sum": (with_gradient(lambda z: js.prox(js.chain(P) + js.pairwise(P), z, 0.5)), Z),
    "lambda_max": (with_gradient(lambda K: js.lambda_max(js.mutual_information(K), Z)), K),
    "channels": (lambda z: js.denoise(js.chain(P), z, channel_axis=-1).signal, ROWS),
    "recovery": (
        lambda s: js.recovery_probability(jax.random.key(0), js.chain(P), Z, 1, s, 8),
        1.0,
    ),
    "cross-validation": (lambda X: js.regress(js.chain(P), X, Z > 2, loss="logistic").w, K),
    "tasks": (with_gradient(lambda X: js.regress(js.chain(2 * P), X, ROWS, 0.5).predict(X)), K),
    "regress_path": (lambda X: js.regress_path(js.chain(P), X, Z, loss="poisson"), K),
    "fista": (trained(js.fista, squared_distance), Z),
    "ista": (trained(js.ista, squared_distance), Z),
    "subgradient": (trained(js.subgradient_descent, squared_distance), Z),
}


@pytest.mark.parametrize("name", [*CASES, *(pytest.param(name, marks=SLOW) for name in SLOW_CASES)])
def test_no_product_is_left_to_the_default_precision(name):
    assert rough_products(*(CASES | SLOW_CASES)[name]) == []


def test_a_callable_keeps_the_precision_that_its_author_chose():
    def penalty(precision):
        def covered(K, mask):
            return jnp.sqrt(jnp.matmul(K, mask.astype(K.dtype), precision=precision)).sum()

        return lambda z: js.prox(js.set_function(P, covered, K), z, 0.5)

    assert rough_products(penalty(None), Z)
    assert not rough_products(penalty("highest"), Z)
