"""The factor models on generated tables: the groups that they find, and their speed."""

import warnings
from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd
from interpret.glassbox import ExplainableBoostingClassifier, ExplainableBoostingRegressor
from scipy.special import expit
from sklearn.base import clone
from sklearn.linear_model import PoissonRegressor
from sklearn.metrics import adjusted_rand_score, log_loss, mean_tweedie_deviance
from sklearn.model_selection import GridSearchCV
from sklearn.preprocessing import OneHotEncoder

from experiments.benchmarks import harness
from experiments.benchmarks.harness import Row
from jaxshape.estimators import FactorClassifier, FactorRegressor

# Numbers and text in turn. In each, three true groups lie this far apart in the log of the rate.
LEVELS = (30, 20, 25, 15, 20, 30, 10, 12, 24, 14)
GAP = 0.3

# A table like one of house sales: the levels of each column of text, and of each small count.
TEXT_LEVELS = (28, 16, 16, 9, 9, 8, 7, 6, 6, 5, 5, 2)
COUNT_LEVELS = (6, 5, 5)
MEASUREMENTS = 5
# The columns are correlated because all of them reflect this many hidden traits of a row.
TRAITS = 3
HELD_OUT = 20_000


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


def correlated_table(rows: int, seed: int) -> tuple[pd.DataFrame, np.ndarray]:
    """Twenty correlated columns with rare levels, and the true scores, which have unit variance.

    No two levels share an effect and most effects are small, so the best fit keeps many blocks.
    """
    rng = np.random.default_rng(seed)
    traits = rng.normal(size=(rows, TRAITS))
    columns = {}
    scores = np.zeros(rows)

    def measured() -> np.ndarray:
        loadings = rng.normal(size=TRAITS)
        return 0.8 * traits @ loadings / np.linalg.norm(loadings) + 0.6 * rng.normal(size=rows)

    for index, count in enumerate(TEXT_LEVELS):
        # With Gumbel noise, the largest is a draw from a multinomial logit. The levels' shares
        # fall as a power of their rank.
        appeal = traits @ rng.normal(size=(TRAITS, count)) - 2.5 * np.log(np.arange(1, count + 1))
        codes = np.argmax(appeal + rng.gumbel(size=appeal.shape), axis=1)
        columns[f"text{index}"] = np.array([f"L{i}" for i in range(count)], object)[codes]
        scores += 0.3 * rng.normal(size=count)[codes]
    for index, count in enumerate(COUNT_LEVELS):
        counts = rng.binomial(count - 1, expit(measured() - 1))
        columns[f"count{index}"] = counts
        scores += np.cumsum(rng.exponential(0.15, count))[counts]
    for index in range(MEASUREMENTS):
        logarithm = measured()
        columns[f"size{index}"] = np.exp(logarithm / 2)
        scores += rng.uniform(0.3, 1.5) * np.tanh(logarithm / 2)
    return pd.DataFrame(columns), (scores - scores.mean()) / scores.std()


def correlated() -> Iterator[Row]:
    """Default fits beside the explainable boosting machine, which is additive too."""
    for loss, rows in ("squared", 2000), ("logistic", 4000), ("poisson", 20_000):
        yield harness.with_new_process(_beside_boosting(loss, rows))


def _targets(loss: str, scores: np.ndarray) -> tuple[np.ndarray, np.ndarray | None]:
    """Logarithms of prices, lapses, or claims a year with the years insured as their weights."""
    rng = np.random.default_rng(1)
    if loss == "squared":
        return 12 + 0.4 * scores + 0.2 * rng.normal(size=scores.size), None
    if loss == "logistic":
        return rng.binomial(1, expit(2 * scores - 2)), None
    years = rng.gamma(2, 0.6, scores.size)
    return rng.poisson(years * np.exp(scores / 2 - 2)) / years, years


def _models(loss: str) -> tuple[Any, Any]:
    additive = {"interactions": 0, "n_jobs": 1}
    if loss == "logistic":
        return FactorClassifier(), ExplainableBoostingClassifier(**additive)
    objective = "rmse" if loss == "squared" else "poisson_deviance"
    return FactorRegressor(loss=loss), ExplainableBoostingRegressor(objective=objective, **additive)


def _beside_boosting(loss: str, rows: int) -> Row:
    table, scores = correlated_table(rows + HELD_OUT, 0)
    targets, weights = _targets(loss, scores)
    X, new_X = table[:rows], table[rows:]
    y, new_y = np.split(targets, [rows])
    weight, new_weight = (None, None) if weights is None else np.split(weights, [rows])
    ours, theirs = _models(loss)

    def held_out_loss(model: Any) -> float:
        if loss == "logistic":
            return log_loss(new_y, model.predict_proba(new_X))
        power = 0 if loss == "squared" else 1
        return mean_tweedie_deviance(
            new_y, model.predict(new_X), sample_weight=new_weight, power=power
        )

    def describe(fused: Any, boosted: Any) -> str:
        with warnings.catch_warnings():
            # The rarest levels occur only among the new rows.
            warnings.filterwarnings("ignore", ".*levels that the fit did not see")
            ratio = held_out_loss(fused) / held_out_loss(boosted)
        return f"held-out loss {ratio:.3f}× theirs; {len(fused.summary())} groups"

    return harness.compare(
        f"{type(ours).__name__}, {loss}, {rows:,} rows of 20 correlated columns",
        lambda: clone(ours).fit(X, y, sample_weight=weight),
        "the EBM without interactions",
        lambda: clone(theirs).fit(X, y, sample_weight=weight),
        describe,
    )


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
