"""`regress` on an encoded table, and the unpenalised fit of its merged groups."""

from collections.abc import Iterator

import jax
import numpy as np

from jaxshape.factors.effects import ColumnEffects, TableEffects
from jaxshape.factors.encoding import Encoded, design
from jaxshape.factors.fusion import (
    adaptive_penalty,
    fusion_penalty,
    merged_groups,
    order_penalty,
)
from jaxshape.factors.lone_levels import concerns_of_folds
from jaxshape.factors.terms import Factor, Term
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

    if lam is not None and np.ndim(lam) == 0 and lam == 0:
        for term, levels, defect in _defective(table, columns, y, options):
            raise ValueError(f"{_holding(term, levels, defect)}, so lam must be positive.")
        # At lam = 0 even a hard edge would be free.
        F = order_penalty(terms, columns)
        lam = 1.0
    elif adaptive:
        pilot = np.asarray(fit(F, columns, None, search._replace(rule="min")).w)
        F, columns = adaptive_penalty(terms, [pilot[places] for places in columns])
    model = fit(F, columns, lam, search)
    coefficients = [np.asarray(model.w)[places] for places in columns]
    groups = [merged_groups(term, w) for term, w in zip(terms, coefficients, strict=True)]
    effects = _centred(terms, coefficients, groups, float(model.intercept))
    return effects, model, list(dict.fromkeys(concerns))


def refit_table(
    table: list[Encoded], y: np.ndarray, fitted: TableEffects, options: ModelOptions
) -> tuple[TableEffects, list[str]]:
    """One free effect for each merged group, within the order of a monotone column.

    A group that alone would get an infinite effect keeps its distance from the nearest other one.
    """
    terms = [c.term for c in fitted.columns]
    groups = [c.groups for c in fitted.columns]
    owners = {c.term: c.groups.copy() for c in fitted.columns}
    held = {c.term: np.zeros(c.groups.size) for c in fitted.columns}
    is_free = {c.term: np.isin(c.groups, c.groups[c.term.weights > 0]) for c in fitted.columns}
    concerns = []
    for term, levels, defect in _defective(table, groups, y, options):
        is_free[term][levels] = False
        concerns.append(f"{_holding(term, levels, defect)}, so refit leaves its effect penalised.")
    columns = []
    width = 0
    for term, w, own in fitted.columns:
        if not is_free[term].any():
            is_free[term][term.weights.argmax()] = True
        for level in np.flatnonzero(~is_free[term]):
            nearest = np.where(is_free[term], np.abs(w - w[level]), np.inf).argmin()
            owners[term][level] = own[nearest]
            held[term][level] = w[level] - w[nearest]
        columns.append(width + np.unique(owners[term], return_inverse=True)[1])
        width = columns[-1].max() + 1
    known = TableEffects([c._replace(coefficients=held[c.term]) for c in fitted.columns], 0.0)
    offset = known.scores(table) + (0 if options.offset is None else options.offset)
    F = order_penalty(terms, columns)
    X = design(table, columns, width)
    model, failures = fit_model(F, X, y, 1.0, options._replace(offset=offset), SearchOptions(None))
    if failures:
        return fitted, [
            "refit did not converge, so the effects stay penalised. Some combination of groups may "
            "have too few rows for a finite effect. Raise lam, which merges more."
        ]
    w = np.asarray(model.w)
    coefficients = [w[places] + held[term] for term, places in zip(terms, columns, strict=True)]
    return _centred(terms, coefficients, groups, float(model.intercept)), concerns


def _centred(
    terms: list[Term], coefficients: list[np.ndarray], groups: list[np.ndarray], intercept: float
) -> TableEffects:
    """The data decide only the differences within a factor, so its mean goes to the intercept."""
    columns = []
    for term, w, labels in zip(terms, coefficients, groups, strict=True):
        mean = 0.0
        if isinstance(term, Factor):
            mean = w[0] + np.average(w - w[0], weights=term.weights)
        columns.append(ColumnEffects(term, w - mean, labels))
        intercept += mean
    return TableEffects(columns, intercept)


def _defective(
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
            is_constant = isinstance(term, Factor) or levels[0] > 0
            if is_constant and (defect := loss.defect(targets[of_rows == label])):
                yield term, levels, defect


def _holding(term: Term, levels: np.ndarray, defect: str) -> str:
    return f"In column {term.name!r}, the rows of {term.describe(levels)} hold {defect}"


def _no_minimum(terms: list[Term], loss: Loss) -> str:
    free = [t.name for t in terms if not isinstance(t, Factor) or t.penalty == "pairs"]
    return (
        f"No minimum exists, because of separation of {loss.separates} by what is not penalised: "
        f"a linear column, or levels that no pairs join to the rest. Look at the columns {free}."
    )
