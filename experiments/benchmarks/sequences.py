"""Chains and cardinality functions."""

import functools
from collections.abc import Iterator

import jax
import jax.numpy as jnp
import numpy as np
import prox_tv
from scipy.optimize import isotonic_regression

import jaxshape as js
from experiments.benchmarks import inputs
from experiments.benchmarks.harness import Call, Row, compare

P = 10**6
LAM = 2.0


def ours(F: js.SetFunction, z: np.ndarray, lam: float) -> Call:
    """Each solver gets the data as its own kind of array."""
    return functools.partial(js.prox, F, jax.device_put(z), lam)


def condat(z: np.ndarray) -> np.ndarray:
    return prox_tv.tv1_1d(z, LAM, method="condat")


def sort_and_pool(z: np.ndarray, pull: np.ndarray) -> np.ndarray:
    order = np.argsort(-z)
    w = np.empty_like(z)
    w[order] = isotonic_regression(z[order] - pull, increasing=False).x
    return w


def chain() -> Iterator[Row]:
    F = js.chain(P)
    z = inputs.steps(P)
    plain = ours(F, z, LAM)
    yield compare("chain, steps", plain, "prox_tv condat", lambda: condat(z))

    rows = z.reshape(-1, 100)
    batch = jnp.asarray(z.reshape(-1, 100))
    solve_all = jax.jit(jax.vmap(lambda row: js.prox(js.chain(100), row, LAM)))
    loop = "prox_tv in a loop", lambda: [condat(row) for row in rows]
    yield compare("10,000 chains of 100", lambda: solve_all(batch), *loop)

    def loss(z: jax.Array, lam: float) -> jax.Array:
        return jnp.sum(js.prox(F, z, lam) ** 2)

    both, value = (
        functools.partial(jax.jit(f), jnp.asarray(z), LAM)
        for f in (jax.value_and_grad(loss, (0, 1)), loss)
    )
    yield compare("chain, value and gradient", both, "its value alone", value, None)

    ramp = np.linspace(0, 1, P)
    slopes = {"smooth ramp": ramp, "ramp with faint noise": ramp + 1e-4 * inputs.noise(P)}
    for name, data in slopes.items():
        yield compare(f"chain, {name}", ours(F, data, LAM), "chain, steps", plain, None)
    mass = jnp.asarray(np.random.default_rng(0).uniform(0.5, 2, P))
    weighted = functools.partial(js.prox, F, jnp.asarray(z), LAM, sample_weight=mass)
    yield compare("chain, sample weights", weighted, "chain, steps", plain, None)
    robust = ours(js.noisy_cut(F, 0.67), inputs.with_outliers(z), LAM)
    yield compare("robust chain", robust, "chain, steps", plain, None)
    yield compare("chain, whole path", lambda: js.prox_path(F, z), "chain, steps", plain, None)


def cardinality() -> Iterator[Row]:
    F = js.pairwise(P)
    lam = 1 / P
    pull = lam * (P - 1 - 2 * np.arange(P))
    for name, z in {"noise": inputs.noise(P), "two values": (-1.0) ** np.arange(P)}.items():
        peer = "argsort + SciPy isotonic", functools.partial(sort_and_pool, z, pull)
        yield compare(f"pairwise, {name}", ours(F, z, lam), *peer)


def searches() -> Iterator[Row]:
    F = js.chain(1000)
    batch = jax.device_put(inputs.steps(P).reshape(1000, 1000))
    denoise = jax.jit(jax.vmap(lambda z: js.denoise(F, z)))
    prox = jax.jit(jax.vmap(lambda z: js.prox(F, z, 3.0)))
    work = "vmap(denoise), 1,000 series of 1,000"
    yield compare(work, lambda: denoise(batch), "vmap(prox)", lambda: prox(batch), None)
