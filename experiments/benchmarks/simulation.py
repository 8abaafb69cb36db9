"""The Monte Carlo of recovery."""

import functools
from collections.abc import Iterator

import jax
import numpy as np
import prox_tv

import jaxshape as js
from experiments.benchmarks import harness
from experiments.benchmarks.harness import Row, compare

DRAWS, LAM, SIGMA = 10**6, 3.0, 0.1
TRUTH = np.repeat([0.0, 1, 0, 1], 25)


def _ours(mesh: jax.sharding.Mesh | None = None) -> jax.Array:
    problem = js.chain(TRUTH.size), TRUTH, LAM, SIGMA
    return js.recovery_probability(jax.random.key(0), *problem, DRAWS, mesh=mesh).estimate


def _python_loop() -> float:
    rng, pattern, successes = np.random.default_rng(0), np.diff(TRUTH), 0
    for _ in range(DRAWS):
        w = prox_tv.tv1_1d(TRUTH + SIGMA * rng.standard_normal(TRUTH.size), LAM, method="condat")
        successes += np.array_equal(np.sign(w[1:] - w[:-1]), pattern)
    return successes / DRAWS


def _estimates(ours: float, theirs: float) -> str:
    return f"estimates {ours:.4f} and {theirs:.4f}"


def simulation() -> Iterator[Row]:
    row = compare(
        "10⁶ draws, p = 100", _ours, "NumPy and prox_tv in a loop", _python_loop, _estimates
    )
    yield row._replace(note=f"{row.note}; the process peaks at {harness.peak_megabytes():.0f} MB")
    yield harness.in_fresh_process(_second_device, devices=2)


def _second_device() -> Row:
    shared = functools.partial(_ours, jax.make_mesh((2,), ("draws",)))
    return compare("10⁶ draws, two CPU devices", shared, "one device", _ours, _estimates)
