"""From a column and the user's options to its term. Rows without weight bring no level."""

import dataclasses
import warnings

import numpy as np

from jaxshape.factors.bins import cuts_between, first_values
from jaxshape.factors.columns import Column, few
from jaxshape.factors.options import MAX_LEVELS, ORDERED, ColumnOptions, read_pairs
from jaxshape.factors.terms import Factor, Interaction, Slope, span_label
from jaxshape.support import checks

# The cells of an interaction hold far fewer rows than its columns' levels, so numbers get no more
# bins than this there.
INTERACTION_BINS = 8


def term_of(column: Column, options: ColumnOptions, row_weights: np.ndarray) -> Factor | Slope:
    penalty = options.penalty
    if penalty is None:
        penalty = "chain" if column.kind in ("numbers", "ordered") else "pairwise"
    name = penalty if isinstance(penalty, str) else "pairs"
    is_ordered = name in ORDERED or (name == "free" and options.has_own_bins)
    is_binned = is_ordered and column.kind == "numbers"
    _require_use(column, options, name, is_binned)
    if name == "linear":
        return _slope(column, options.special, row_weights)
    if is_binned and (options.has_own_bins or options.special or _fit_in_floats(column, options)):
        return _binned(column, name, options, row_weights)
    pairs = read_pairs(column, penalty) if name == "pairs" else None
    return _categories(column, name, pairs, row_weights)


def interaction_of(
    columns: list[Column],
    options: list[ColumnOptions],
    terms: list[Factor | Slope],
    row_weights: np.ndarray,
) -> Interaction:
    """Of two columns, given their own terms."""
    sides = []
    for column, own, term in zip(columns, options, terms, strict=True):
        factor = _binned(column, "chain", own, row_weights) if isinstance(term, Slope) else term
        sides.append(_coarsened(factor))
    first, second = sides
    count = len(first.levels) * len(second.levels)
    what = f"The number of cells of the interaction {(first.name, second.name)!r}"
    checks.require_size(what, count, MAX_LEVELS, "Join rare levels of its columns first.")
    empty = Interaction(first, second, np.zeros(count))
    cells = empty.encode(*columns)[0]
    return dataclasses.replace(empty, weights=np.bincount(cells + 1, row_weights, count + 1)[1:])


def _require_use(column: Column, options: ColumnOptions, penalty: str, is_binned: bool) -> None:
    if column.kind != "numbers" and (options.has_own_bins or options.special):
        argument = "bins" if options.has_own_bins else "special"
        raise ValueError(
            f"{argument} names {column.name!r}, but that column does not hold numbers."
        )
    if options.has_own_bins and not is_binned and penalty != "linear":
        raise ValueError(
            f"bins names {column.name!r}, but under its penalty each number is a level. Bins need "
            'one that keeps their order, such as "chain", or else "free".'
        )


def _fit_in_floats(column: Column, options: ColumnOptions) -> bool:
    """False for a few whole numbers that floats cannot tell apart, which are matched exactly."""
    has_many = column.values.size > np.max(options.bins)
    return column.values.size > 0 and bool(has_many or (np.diff(column.as_numbers()) > 0).all())


def _categories(
    column: Column, penalty: str, pairs: np.ndarray | None, row_weights: np.ndarray
) -> Factor:
    weights, missing = column.weights(row_weights)
    is_kept = weights > 0
    if pairs is not None:
        # A category without rows can take its effect from its neighbours.
        is_kept[pairs] = True
        pairs = (np.cumsum(is_kept) - 1)[pairs]
    levels = column.values[is_kept].tolist()
    remedy = "Drop it if it is an id, or join its rare levels into one."
    what = f"The number of levels of column {column.name!r}"
    checks.require_size(what, len(levels), MAX_LEVELS, remedy)
    if penalty in ORDERED and column.kind == "text" and len(levels) > 2:
        warnings.warn(
            f"Column {column.name!r} holds text, so its levels are taken in alphabetical order: "
            f"{few(levels)}. Make it an ordered categorical to set their order.",
            stacklevel=6,
        )
    borrowers = _borrowers(column, is_kept) if penalty in ORDERED and levels else ()
    weights = weights[is_kept]
    if missing > 0:
        levels.append(None)
        weights = np.append(weights, missing)
    return Factor(column.name, penalty, levels, weights, pairs, borrowers=borrowers)


def _borrowers(column: Column, has_rows: np.ndarray) -> tuple[tuple[object, int], ...]:
    """Each level without rows, and the nearest that has some. Of two, it takes the lower."""
    kept = np.flatnonzero(has_rows)
    empty = np.flatnonzero(~has_rows)
    nearest = np.searchsorted((kept[:-1] + kept[1:]) / 2, empty)
    return tuple(zip(column.values[empty].tolist(), nearest.tolist(), strict=True))


def _numbers(
    column: Column, special: tuple[float, ...], row_weights: np.ndarray
) -> tuple[Column, np.ndarray, dict[float | None, float]]:
    """The ordinary numbers with their weights, and the weights of the codes and of missing."""
    weights, missing = column.weights(row_weights)
    numbers = column.as_numbers()
    outside: dict[float | None, float] = {code: weights[numbers == code].sum() for code in special}
    outside[None] = missing
    is_kept = (weights > 0) & ~np.isin(numbers, special)
    outside = {level: weight for level, weight in outside.items() if weight > 0}
    return column._replace(values=column.values[is_kept]), weights[is_kept], outside


def _slope(column: Column, special: tuple[float, ...], row_weights: np.ndarray) -> Slope:
    column, weights, outside = _numbers(column, special, row_weights)
    values = column.as_numbers()
    mean = 0.0
    scale = 1.0
    if values.size:
        mean = values[0] + np.average(values - values[0], weights=weights)
        scale = np.average((values - mean) ** 2, weights=weights) ** 0.5 or 1.0
    totals = np.array([weights.sum(), *outside.values()])
    return Slope(column.name, ["slope", *outside], totals, mean, scale, special)


def _binned(
    column: Column, penalty: str, options: ColumnOptions, row_weights: np.ndarray
) -> Factor:
    column, weights, outside = _numbers(column, options.special, row_weights)
    values, firsts = np.unique(column.as_numbers(), return_index=True)
    weights = np.add.reduceat(weights, firsts)
    cuts = None
    if isinstance(options.bins, np.ndarray):
        # A bin without rows goes with the one above it, or the last with the one below.
        used, starts = np.unique(np.searchsorted(options.bins, values), return_index=True)
        cuts = options.bins[used[:-1]]
    else:
        starts = first_values(values, weights, options.bins)
    ends = np.append(starts[1:], values.size)[: starts.size] - 1
    spans = np.stack([values[starts], values[ends]], axis=1)
    levels = column.values[firsts].tolist()
    if starts.size < values.size:
        levels = [span_label(*span) for span in spans]
    return Factor(
        column.name,
        penalty,
        [*levels, *outside],
        np.append(np.add.reduceat(weights, starts), [*outside.values()]),
        spans=spans,
        cuts=cuts_between(spans) if cuts is None else cuts,
        special=options.special,
    )


def _coarsened(factor: Factor) -> Factor:
    """With runs of its bins joined, so that its cuts are among those of the column."""
    count = factor.present
    if factor.spans is None or count <= INTERACTION_BINS:
        return factor
    starts = first_values(np.arange(count), factor.weights[:count], INTERACTION_BINS)
    ends = np.append(starts[1:], count) - 1
    spans = np.stack([factor.spans[starts, 0], factor.spans[ends, 1]], axis=1)
    return dataclasses.replace(
        factor,
        levels=[*(span_label(*span) for span in spans), *factor.levels[count:]],
        weights=np.append(np.add.reduceat(factor.weights[:count], starts), factor.weights[count:]),
        spans=spans,
        cuts=factor.edges[starts[1:]],
    )
