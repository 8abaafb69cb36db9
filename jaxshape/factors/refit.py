"""The fit of a table's merged groups without the penalty."""

import numpy as np

from jaxshape.factors.effects import TableEffects, centred_effects
from jaxshape.factors.encoding import Encoded, design
from jaxshape.factors.fit_factors import defective_groups, holding
from jaxshape.factors.fusion import order_penalty
from jaxshape.regression.choosing.cross_validation import SearchOptions
from jaxshape.regression.reading.problem import ModelOptions
from jaxshape.regression.regress import fit_model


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
    for term, levels, defect in defective_groups(table, groups, y, options):
        is_free[term][levels] = False
        concerns.append(f"{holding(term, levels, defect)}, so refit leaves its effect penalised.")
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
    return centred_effects(terms, coefficients, groups, float(model.intercept)), concerns
