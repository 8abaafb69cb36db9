"""The Monte Carlo of recovery."""

import functools
from collections.abc import Iterator

import jax
import numpy as np
import prox_tv

import jaxshape as js
from experiments.benchmarks import harness
from experiments.benchmarks.harness import Call, Row, compare, timed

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


def maps() -> Iterator[Row]:
    """An `l1` of zero in an array changes no answer, but has every draw solved by the prox."""
    cases = {
        "chain": (js.chain(TRUTH.size), TRUTH),
        "pairwise": (js.pairwise(TRUTH.size), np.repeat([0.0, 1, 2, 3], 25)),
    }
    for name, (F, w) in cases.items():
        by_lemma, by_prox = _map(F, w, 0.0), _map(F, w, np.zeros(()))
        work = f"map of 16 × 16 with 2,000 draws, {name}"
        # The prox takes seconds, so it is timed once.
        (ours, _), (theirs, slow) = timed(by_lemma), timed(by_prox)
        fast = float(np.median([timed(by_lemma)[1] for _ in range(9)]))
        yield Row(work, "a prox for each draw", fast, slow, note=_equal_cells(ours, theirs))


def _map(F: js.SetFunction, w: np.ndarray, l1: float | np.ndarray) -> Call:
    def count(lam: jax.Array, sigma: jax.Array) -> jax.Array:
        return js.recovery_probability(jax.random.key(0), F, w, lam, sigma, 2000, l1=l1).successes

    lams = js.recovery_conditions(F, w).lam_limit * np.geomspace(0.03, 8, 16)
    over_map = jax.jit(jax.vmap(jax.vmap(count, (None, 0)), (0, None)))
    sigmas = np.geomspace(0.003, 1, 16)
    return functools.partial(over_map.lower(lams, sigmas).compile(), lams, sigmas)


def _equal_cells(ours: jax.Array, theirs: jax.Array) -> str:
    return f"the same count in {np.sum(ours == theirs)} of {ours.size} cells"


def _second_device() -> Row:
    shared = functools.partial(_ours, jax.make_mesh((2,), ("draws",)))
    return compare("10⁶ draws, two CPU devices", shared, "one device", _ours, _estimates)
