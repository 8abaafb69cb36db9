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

P, LAM = 10**6, 2.0


def ours(F: js.SetFunction, z: np.ndarray, lam: float) -> Call:
    """Each solver gets the data as its own kind of array."""
    return functools.partial(js.prox, F, jax.device_put(z), lam)


def condat(z: np.ndarray) -> np.ndarray:
    return prox_tv.tv1_1d(z, LAM, method="condat")


def sort_and_pool(z: np.ndarray, pull: np.ndarray) -> np.ndarray:
    order, w = np.argsort(-z), np.empty_like(z)
    w[order] = isotonic_regression(z[order] - pull, increasing=False).x
    return w


def chain() -> Iterator[Row]:
    F, z = js.chain(P), inputs.steps(P)
    plain = ours(F, z, LAM)
    yield compare("chain, steps", plain, "prox_tv condat", lambda: condat(z))

    rows, batch = z.reshape(-1, 100), jnp.asarray(z.reshape(-1, 100))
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
    slopes = {
        "smooth ramp": ramp,
        "smooth waves": np.sin(40 * ramp),
        "ramp with faint noise": ramp + 1e-4 * inputs.noise(P),
    }
    for name, data in slopes.items():
        yield compare(f"chain, {name}", ours(F, data, LAM), "chain, steps", plain, None)
    weights = np.random.default_rng(0).uniform(1, 3, P - 1)
    peer = "prox_tv tv1w_1d", lambda: prox_tv.tv1w_1d(z, weights)
    yield compare("chain, edge weights", ours(js.chain(P, weights), z, 1.0), *peer)
    mass = jnp.asarray(np.random.default_rng(0).uniform(0.5, 2, P))
    weighted = functools.partial(js.prox, F, jnp.asarray(z), LAM, sample_weight=mass)
    yield compare("chain, sample weights", weighted, "chain, steps", plain, None)
    for name, data in inputs.unfriendly(P).items():
        # Condat's scan is quadratic on smooth data, so the peer there is the linear method.
        method = "dp" if name in ("sorted", "reversed") else "condat"
        theirs = functools.partial(prox_tv.tv1_1d, data, LAM, method=method)
        yield compare(f"chain, {name}", ours(F, data, LAM), f"prox_tv {method}", theirs)

    for mismatch in 0.67, 0.1:
        robust = ours(js.noisy_cut(F, mismatch), inputs.with_outliers(z), LAM)
        yield compare(f"robust chain, mismatch {mismatch}", robust, "chain, steps", plain, None)
    yield compare("chain, whole path", lambda: js.prox_path(F, z), "chain, steps", plain, None)


def cardinality() -> Iterator[Row]:
    F, lam = js.pairwise(P), 1 / P
    pull = lam * (P - 1 - 2 * np.arange(P))
    for name, z in {"noise": inputs.noise(P), **inputs.unfriendly(P)}.items():
        peer = "argsort + SciPy isotonic", functools.partial(sort_and_pool, z, pull)
        yield compare(f"pairwise, {name}", ours(F, z, lam), *peer)
    z = inputs.noise(P)
    single = "pairwise, noise", ours(F, z, lam)
    yield compare("pairwise, whole path", lambda: js.prox_path(F, z), *single, None)

    line, pairs, steps = js.chain(P), F * (0.1 / P), jax.device_put(inputs.steps(P))
    in_turn = "its two proxes", lambda: js.prox(pairs, js.prox(line, steps, LAM), LAM)
    yield compare(
        "chain + pairwise", functools.partial(js.prox, line + pairs, steps, LAM), *in_turn
    )
