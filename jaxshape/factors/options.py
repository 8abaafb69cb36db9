"""Reading what the user says of each column: `penalties`, `bins` and `special`."""

import copy
from collections.abc import Hashable, Iterator, Mapping
from typing import NamedTuple

import numpy as np

from jaxshape.factors.columns import Column, few
from jaxshape.support import checks
from jaxshape.support.arrays import Data, offers

ORDERED = "chain", "cycle", "increasing", "decreasing"
PENALTIES = *ORDERED, "pairwise", "linear", "free"
DEFAULT_BINS = 32
# Each fold holds a dense matrix of levels by levels.
MAX_LEVELS = 2000


class ColumnOptions(NamedTuple):
    penalty: Data  # a name, pairs of levels, or None for the default
    bins: int | np.ndarray  # a count, or the inner edges
    has_own_bins: bool
    special: tuple[float, ...]


class TableOptions(NamedTuple):
    columns: dict[Hashable, ColumnOptions]
    interactions: list[tuple[Hashable, Hashable]]


def read_options(names: list[Hashable], penalties: Data, bins: Data, special: Data) -> TableOptions:
    penalties = _as_dict("penalties", penalties, "{'month': 'cycle'}")
    special = _as_dict("special", special, "{'score': [-999]}")
    own_bins = dict(bins) if isinstance(bins, Mapping) else {}
    usual_bins = DEFAULT_BINS if isinstance(bins, Mapping) else _bin_count("bins", bins)
    pairs = [
        key for key, value in penalties.items() if isinstance(value, str) and value == "interaction"
    ]
    penalties = {key: value for key, value in penalties.items() if key not in pairs}
    for argument, given in ("penalties", penalties), ("bins", own_bins), ("special", special):
        for name in given:
            _require_column(argument, name, names)
    columns = {
        name: ColumnOptions(
            _checked_penalty(name, penalties.get(name)),
            _read_bins(name, own_bins[name]) if name in own_bins else usual_bins,
            name in own_bins,
            _read_codes(name, special[name]) if name in special else (),
        )
        for name in names
    }
    return TableOptions(columns, _checked_interactions(pairs, names))


def read_pairs(column: Column, given: Data) -> np.ndarray:
    """Each distinct pair once, as places among the column's values."""
    name = column.name
    given = given.to_numpy() if offers(given, "to_numpy") else given
    if isinstance(given, Iterator):
        try:
            given = copy.deepcopy(given)  # Reading the user's own would empty it for the next fit.
        except TypeError:
            raise ValueError(
                f"The pairs of column {name!r} can be read only once. Put them in a list."
            ) from None
    try:
        ends = [end for pair in given for end in _two(pair)]
    except (TypeError, ValueError):
        raise ValueError(
            f"The penalty of column {name!r} must be a name, or a list or table of pairs of levels."
        ) from None
    places: dict[Hashable, int] = {value: i for i, value in enumerate(column.values.tolist())}
    for end in ends:
        if end not in places:
            shown = end.item() if isinstance(end, np.generic) else end
            raise ValueError(
                f"A pair of column {name!r} has the level {shown!r}, which is not among "
                f"{few(list(places))}. If it only lacks rows here, make the column a categorical "
                "that lists it."
            )
    pairs = np.sort(np.array([places[end] for end in ends], int).reshape(-1, 2), axis=1)
    return np.unique(pairs[pairs[:, 0] != pairs[:, 1]], axis=0)


def _two(pair: Data) -> tuple:
    first, second = [pair] if isinstance(pair, str) else pair
    return first, second


def _as_dict(argument: str, given: Data, example: str) -> dict:
    if given is not None and not isinstance(given, Mapping):
        raise TypeError(
            f"{argument} must be a dict with columns as its keys, such as {example}, not "
            f"{type(given).__name__}."
        )
    return dict(given or {})


def _require_column(argument: str, name: Hashable, names: list[Hashable]) -> None:
    if name not in names:
        is_pair = argument == "penalties" and isinstance(name, tuple)
        hint = ' A pair of columns takes the value "interaction".' if is_pair else ""
        raise ValueError(f"{argument} names {name!r}, which is no column of X: {few(names)}.{hint}")


def _checked_penalty(name: Hashable, penalty: Data) -> Data:
    if isinstance(penalty, str) and penalty not in PENALTIES:
        raise ValueError(
            f"The penalty of column {name!r} is {penalty!r}, but it must be one of "
            f"{', '.join(PENALTIES)}, or a list of pairs of levels."
        )
    return penalty


def _checked_interactions(pairs: list, names: list[Hashable]) -> list[tuple[Hashable, Hashable]]:
    for pair in pairs:
        if not isinstance(pair, tuple) or len(pair) != 2 or pair[0] == pair[1]:
            raise ValueError(
                f"penalties asks for an interaction of {pair!r}, but that needs a pair of two "
                "columns, as in {('age', 'zone'): 'interaction'}."
            )
        for name in pair:
            _require_column("penalties", name, names)
        if pair[::-1] in pairs:
            raise ValueError(f"penalties has the interaction {pair!r} in both orders. Keep one.")
    return pairs


def _bin_count(argument: str, bins: Data) -> int:
    if np.ndim(bins) > 0:
        raise ValueError("bins must be a count. Give edges by column, as in {'age': [25, 65]}.")
    count = checks.count(argument, bins, least=2)
    checks.require_size(argument, count, MAX_LEVELS, "Take fewer.")
    return count


def _read_bins(name: Hashable, bins: Data) -> int | np.ndarray:
    argument = f"bins[{name!r}]"
    if np.ndim(bins) == 0:
        return _bin_count(argument, bins)
    edges = np.asarray(checks.real(argument, bins), np.float64)
    if edges.ndim != 1 or not np.isfinite(edges).all() or (np.diff(edges) <= 0).any():
        raise ValueError(
            f"{argument} must be a count, or the inner edges of the bins: finite, and rising."
        )
    return edges


def _read_codes(name: Hashable, codes: Data) -> tuple[float, ...]:
    argument = f"special[{name!r}]"
    codes = list(codes) if isinstance(codes, set | frozenset) else codes
    numbers = np.asarray(checks.real(argument, codes), np.float64).ravel()
    if not np.isfinite(numbers).all():
        raise ValueError(f"{argument} must list finite numbers. NaN is always a level of its own.")
    return tuple(np.unique(numbers).tolist())
