"""How often tests and intervals on blocks that the data chose keep their promise."""

from collections.abc import Iterator

import jax
import numpy as np
import pandas as pd

import jaxshape as js
from experiments.benchmarks.harness import Row
from jaxshape.estimators import FactorRegressor

SERIES = 2000
READINGS = 200
TABLES = 500
POLICIES = 2000
Z_95 = 1.96


def uncertainty() -> Iterator[Row]:
    label = jax.jit(jax.vmap(lambda z: js.denoise(js.chain(READINGS), z).labels))
    steps = np.repeat([0, 1, 0, 0.5], READINGS // 4)
    for name, truth in ("pure noise", np.zeros(READINGS)), ("steps", steps):
        noise, extra = np.random.default_rng(0).normal(size=(2, SERIES, READINGS))
        z = truth + noise
        same = _coverage_of_jumps(np.asarray(label(z)), z - truth, 1.0)
        yield Row(f"jumps in {name}, on the readings that chose them", note=same)
        split = _coverage_of_jumps(np.asarray(label(z + extra)), z - extra - truth, 2**0.5)
        yield Row(f"jumps in {name}, by data fission", note=split)
    for is_overdispersed in False, True:
        counts = "overdispersed counts" if is_overdispersed else "Poisson counts"
        yield Row(f"infer, {counts}", note=_coverage_of_effects(is_overdispersed))


def _coverage_of_jumps(labels: np.ndarray, errors: np.ndarray, sigma: float) -> str:
    """Of the 95% interval for the difference between the true means of neighbouring blocks."""
    holds = []
    for blocks, own in zip(labels, errors, strict=True):
        sizes = np.bincount(blocks)
        misses = np.diff(np.bincount(blocks, own) / sizes)
        holds += [*(np.abs(misses) <= Z_95 * sigma * np.sqrt(1 / sizes[1:] + 1 / sizes[:-1]))]
    return _share(holds)


def _coverage_of_effects(is_overdispersed: bool) -> str:
    """The truth is the fit of the chosen groups to the true means."""
    rng = np.random.default_rng(0)

    def draw() -> tuple[pd.DataFrame, np.ndarray, np.ndarray]:
        age = rng.integers(0, 8, POLICIES)
        zone = rng.choice(list("abcd"), POLICIES)
        means = np.exp(0.5 * (age > 3) + 0.3 * np.isin(zone, ["a", "c"]))
        rates = means * rng.exponential(size=POLICIES) if is_overdispersed else means
        return pd.DataFrame({"age": age, "zone": zone}), rng.poisson(rates), means

    holds = []
    for _ in range(TABLES):
        model = FactorRegressor(lam=0.02, loss="poisson").fit(*draw()[:2])
        X, counts, means = draw()
        table = model.infer(X, counts)
        is_inside = model.infer(X, means).effect.between(table.lower, table.upper)
        holds += [*is_inside[table.drop_duplicates(["column", "group"]).query("se > 0").index]]
    return _share(holds)


def _share(holds: list) -> str:
    return f"{np.mean(holds):.1%} of {len(holds):,} intervals hold the truth"
