"""The generic methods, and each call at its documented limit."""

import functools
import resource
from collections.abc import Callable, Iterator
from concurrent.futures.process import BrokenProcessPool
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

import jaxshape as js
from experiments.benchmarks import harness, inputs
from experiments.benchmarks.harness import Row, compare
from experiments.benchmarks.inputs import noise

MAX_BYTES = 3 * 2**30
MAX_CPU_SECONDS = 120


def generic() -> Iterator[Row]:
    factors = np.random.default_rng(1).normal(size=(100, 100))
    information = js.mutual_information(factors @ factors.T / 100 + 0.3 * np.eye(100))
    for name, problem, other in (
        ("chain(1000)", (js.chain(1000), inputs.steps(1000), 2.0), "auto"),
        # Near 1.2 / p the largest cluster is about to split, which is hard to prove.
        ("pairwise(1000)", (js.pairwise(1000), noise(1000), 1.2e-3), "auto"),
        ("mutual_information, p = 100", (information, noise(100), 3.0), "decomposition"),
    ):
        yield compare(
            f"min_norm_point, {name}",
            functools.partial(js.prox, *problem, method="min_norm_point"),
            f'method="{other}"',
            functools.partial(js.prox, *problem, method=other),
        )


def root(p: int) -> js.SetFunction:
    """A cardinality function that the library knows only by its values."""
    return js.set_function(p, lambda _, mask: jnp.sqrt(mask.sum() * (p - mask.sum())))


def ring(p: int) -> js.SetFunction:
    return js.cut(p, np.stack([np.arange(p), np.roll(np.arange(p), 1)], axis=1))


def solved(found: js.ProxSolution) -> jax.Array:
    if not found.converged:
        raise RuntimeError(js.Status(int(found.status)).name)
    return found.w


def halves(p: int) -> np.ndarray:
    return np.arange(p) < p // 2


CASES: dict[str, Callable[[], Any]] = {
    "minimum-norm point, chain(4096)": lambda: solved(
        js.solve_prox(js.chain(4096), noise(4096), 1.0, method="min_norm_point")
    ),
    "generic prox, p = 4,096, small blocks": lambda: solved(
        js.solve_prox(root(4096), noise(4096), 0.1)
    ),
    "generic prox, p = 4,096, large blocks": lambda: solved(
        js.solve_prox(root(4096), noise(4096), 0.5)
    ),
    "generic greedy, p = 65,536": lambda: js.greedy(root(2**16), noise(2**16)),
    "generic blocks, p = 4,096, one block": lambda: js.is_inseparable(root(4096), np.ones(4096)),
    "generic blocks, p = 4,096, equal values in separate blocks": lambda: js.is_inseparable(
        js.set_function(4096, lambda _, mask: mask.sum()), np.ones(4096)
    ),
    "blocks of a noisy chain, p = 4,096": lambda: js.is_inseparable(
        js.noisy_cut(js.chain(4096), 0.5), np.ones(4096)
    ),
    "generic lattice, p = 512": lambda: js.lattice(root(512), np.round(noise(512))),
    "lattice with 10⁷ arcs": lambda: js.lattice(js.median_deviation(6324), noise(6324)),
    "recovery_conditions, blocks of 20": lambda: js.recovery_conditions(ring(40), halves(40)),
    "extreme_points, p = 14": lambda: js.extreme_points(js.pairwise(14)),
    "is_agglomerative, p = 10": lambda: js.is_agglomerative(root(10)),
    "faces, p = 7": lambda: js.faces(js.pairwise(7)),
    "recovery_probability, 2³⁰ draws of p = 2": lambda: js.recovery_probability(
        jax.random.key(0), js.chain(2), np.arange(2.0), 0.1, 1.0, 2**30
    ),
}


def limits() -> Iterator[Row]:
    """Each runs once, in a process that may not outgrow the caps."""
    for name in CASES:
        try:
            yield harness.in_fresh_process(_capped, name)
        except BrokenProcessPool:
            yield Row(name, note="stopped by the cap")
        except (MemoryError, RuntimeError) as error:
            yield Row(name, note=f"failed: {error}")


def _capped(name: str) -> Row:
    resource.setrlimit(resource.RLIMIT_DATA, (MAX_BYTES, MAX_BYTES))
    resource.setrlimit(resource.RLIMIT_CPU, (MAX_CPU_SECONDS, MAX_CPU_SECONDS))
    _, seconds = harness.timed(CASES[name])
    return Row(name, ours=seconds, note=f"the process peaks at {harness.peak_megabytes():.0f} MB")
