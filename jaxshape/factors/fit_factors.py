"""`regress` on an encoded table."""

from collections.abc import Iterator

import jax
import numpy as np

from jaxshape.factors.effects import TableEffects, centred_effects
from jaxshape.factors.encoding import Encoded, design
from jaxshape.factors.fusion import (
    adaptive_penalty,
    fusion_penalty,
    merged_groups,
    order_penalty,
    with_ties,
)
from jaxshape.factors.lone_levels import concerns_of_folds
from jaxshape.factors.small_groups import (
    concerns_of_light_groups,
    ties_of_light_groups,
    without_empty_groups,
)
from jaxshape.factors.terms import Factor, Slope, Term
from jaxshape.regression.choosing.cross_validation import SearchOptions
from jaxshape.regression.losses.base import Loss
from jaxshape.regression.losses.table import read_loss
from jaxshape.regression.model import Regression
from jaxshape.regression.reading.folds import is_random
from jaxshape.regression.reading.problem import ModelOptions
from jaxshape.regression.regress import fit_model
from jaxshape.set_functions.base import SetFunction
from jaxshape.support.status import Status

Fitted = tuple[TableEffects, Regression, list[str]]


def fit_table(
    table: list[Encoded],
    y: np.ndarray,
    lam: float | None,
    options: ModelOptions,
    search: SearchOptions,
    adaptive: bool,
    min_weight: float,
) -> Fitted:
    """The effects, the model behind them, and its warnings. `options` has an array of weights."""
    terms = [encoded.term for encoded in table]
    F, columns = fusion_penalty(terms)
    concerns: list[str] = []
    if (lam is None or adaptive) and is_random(search.folds) and search.groups is None:
        concerns = concerns_of_folds(table, search.folds, options.sample_weight, options.offset)

    def fit(
        F: SetFunction, columns: list[np.ndarray], lam: float | None, search: SearchOptions
    ) -> Regression:
        model, own = fit_model(F, design(table, columns, F.size), y, lam, options, search)
        if model.status == Status.DIVERGED:
            raise ValueError(_no_minimum(terms, read_loss(options.loss)))
        concerns.extend(concern.replace(", or l1 > 0", "") for concern in own)
        return jax.tree.map(np.array, model)

    free = [place for place, term in enumerate(terms) if _has_penalty(term, "free")]
    for term, levels, defect in defective_groups(
        [table[i] for i in free], [columns[i] for i in free], y, options
    ):
        raise ValueError(
            f'{holding(term, levels, defect)}, so under "free" it has no finite effect. Join that '
            "level to another, or give the column a penalty."
        )
    if lam is not None and np.ndim(lam) == 0 and lam == 0:
        for term, levels, defect in defective_groups(table, columns, y, options):
            raise ValueError(f"{holding(term, levels, defect)}, so lam must be positive.")
        # At lam = 0 even a hard edge would be free.
        F = order_penalty(terms, columns)
        lam = 1.0
    elif adaptive:
        pilot = np.asarray(fit(F, columns, None, search._replace(rule="min")).w)
        F, columns = adaptive_penalty(terms, [pilot[places] for places in columns])
    model = fit(F, columns, lam, search)
    final = model
    ties = np.zeros((0, 2), int)
    while True:
        w = np.asarray(final.w)
        coefficients = [
            without_empty_groups(t, w[at]) for t, at in zip(terms, columns, strict=True)
        ]
        parts = zip(terms, coefficients, columns, strict=True)
        more = np.concatenate(
            [at[ties_of_light_groups(t, own, min_weight)] for t, own, at in parts]
        )
        if not more.size:
            break
        # Each round ties levels that were apart, so there are fewer rounds than levels.
        ties = np.concatenate([ties, more])
        final = fit(with_ties(F, ties), columns, float(model.lam), search)
        if final.status != Status.CONVERGED:
            min_weight = 0.0
    groups = [merged_groups(term, w) for term, w in zip(terms, coefficients, strict=True)]
    for term, labels in zip(terms, groups, strict=True):
        concerns += concerns_of_light_groups(term, labels, min_weight)
    effects = centred_effects(terms, coefficients, groups, float(final.intercept))
    return effects, model, list(dict.fromkeys(concerns))


def defective_groups(
    table: list[Encoded], groups: list[np.ndarray], y: np.ndarray, options: ModelOptions
) -> Iterator[tuple[Term, np.ndarray, str]]:
    """The levels of each group to whose targets no constant fits best, and what those hold."""
    loss = read_loss(options.loss)
    has_weight = options.sample_weight > 0
    if loss.separates is None:
        return
    for (term, places, _), labels in zip(table, groups, strict=True):
        of_rows = labels[places[has_weight]]
        targets = y[has_weight]
        for label in np.unique(of_rows):
            levels = np.flatnonzero(labels == label)
            is_constant = not isinstance(term, Slope) or levels[0] > 0
            if is_constant and (defect := loss.defect(targets[of_rows == label])):
                yield term, levels, defect


def holding(term: Term, levels: np.ndarray, defect: str) -> str:
    return f"In column {term.name!r}, the rows of {term.describe(levels)} hold {defect}"


def _has_penalty(term: Term, *names: str) -> bool:
    return isinstance(term, Factor) and term.penalty in names


def _no_minimum(terms: list[Term], loss: Loss) -> str:
    free = [t.name for t in terms if isinstance(t, Slope) or _has_penalty(t, "pairs", "free")]
    return (
        f"No minimum exists, because of separation of {loss.separates} by what is not penalised: "
        "a linear or free column, or levels that no pairs join to the rest. "
        f"Look at the columns {free}."
    )
