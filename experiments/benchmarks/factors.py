"""`FactorRegressor` on generated claims: the groups that it finds, and its speed beside a ridge."""

from collections.abc import Iterator

import numpy as np
import pandas as pd
from sklearn.linear_model import PoissonRegressor
from sklearn.metrics import adjusted_rand_score
from sklearn.model_selection import GridSearchCV
from sklearn.preprocessing import OneHotEncoder

from experiments.benchmarks import harness
from experiments.benchmarks.harness import Row
from jaxshape.estimators import FactorRegressor

# Numbers and text in turn. In each, three true groups lie this far apart in the log of the rate.
LEVELS = (30, 20, 25, 15, 20, 30, 10, 12, 24, 14)
GAP = 0.3


def policies(
    rows: int, factors: int, seed: int
) -> tuple[pd.DataFrame, np.ndarray, np.ndarray, dict]:
    """The table, the claims, the years insured, and the true group of each level."""
    rng = np.random.default_rng(seed)
    columns = {}
    truth = {}
    years = rng.gamma(2, 0.6, rows)
    scores = np.full(rows, -1.5)
    for index, count in enumerate(LEVELS[:factors]):
        levels = np.arange(count)
        groups = np.arange(count) * 3 // count
        if index % 2:
            levels = np.array([f"L{i}" for i in levels], object)
            groups = rng.permutation(groups)
        codes = rng.choice(count, rows, p=rng.dirichlet(np.full(count, 5.0)))
        scores += GAP * (rng.permutation(3) - 1)[groups[codes]]
        columns[f"x{index}"] = levels[codes]
        truth[f"x{index}"] = dict(zip(levels.tolist(), groups, strict=True))
    return pd.DataFrame(columns), rng.poisson(years * np.exp(scores)), years, truth


def merging() -> Iterator[Row]:
    """Four factors with 90 levels in 12 true groups, in five tables of 50,000 rows."""
    for options in {}, {"rule": "1se", "adaptive": False}, {"rule": "1se"}:
        exact = []
        counts = []
        indices = []
        for seed in range(5):
            X, claims, years, truth = policies(50_000, 4, seed)
            model = FactorRegressor(loss="poisson", **options).fit(X, claims, offset=np.log(years))
            summary = model.summary()
            counts.append(len(summary))
            for name, groups in truth.items():
                found = [set(levels) for levels in summary.levels[summary.column == name]]
                true = [{level for level in groups if groups[level] == g} for g in range(3)]
                exact += [group in found for group in true]
                labels = [next(i for i, own in enumerate(found) if x in own) for x in groups]
                indices.append(adjusted_rand_score([*groups.values()], labels))
        note = (
            f"{np.mean(counts):.0f} groups; {np.mean(exact):.0%} of the true ones exactly; "
            f"adjusted Rand index {np.mean(indices):.2f}"
        )
        yield Row(f"merged levels, {options}", note=note)


def factors() -> Iterator[Row]:
    """Each runs once in a new process, from the frame, so our time includes compiling."""
    (ours, memory), (theirs, _) = map(harness.in_fresh_process, (_fused, _ridge))
    work = "FactorRegressor, 10⁶ rows, 200 levels"
    note = f"the process peaks at {memory:,.0f} MB"
    yield Row(work, "a ridge GLM's grid search", ours, theirs, note=note)


def _fused() -> tuple[float, float]:
    X, claims, years, _ = policies(10**6, 10, 0)
    model = FactorRegressor(loss="poisson")
    return harness.timed(lambda: model.fit(X, claims, offset=np.log(years)))[
        1
    ], harness.peak_megabytes()


def _ridge() -> tuple[float, float]:
    X, claims, years, _ = policies(10**6, 10, 0)
    ridge = PoissonRegressor(solver="newton-cholesky")
    grid = {"alpha": np.logspace(-6, -2, 9)}
    search = GridSearchCV(ridge, grid, scoring="neg_mean_poisson_deviance")
    encoder = OneHotEncoder()
    return harness.timed(
        lambda: search.fit(encoder.fit_transform(X), claims / years, sample_weight=years)
    )[1], harness.peak_megabytes()
