"""Joining the groups of merged levels that hold too little weight to a neighbour."""

import numpy as np

from jaxshape.factors.fusion import may_merge, merged_groups
from jaxshape.factors.terms import Slope, Term


def without_empty_groups(term: Term, effects: np.ndarray) -> np.ndarray:
    """A group without rows costs the same anywhere between two others, and joins the nearer."""
    effects = effects.copy()
    while True:
        groups = merged_groups(term, effects)
        is_empty = np.bincount(groups, term.weights) == 0
        joins = _joins(term, effects, groups, is_empty, ~is_empty)
        if not joins:
            return effects
        level, neighbour = min(joins, key=lambda join: abs(effects[join[0]] - effects[join[1]]))
        effects[groups == groups[level]] = effects[neighbour]


def ties_of_light_groups(term: Term, effects: np.ndarray, min_weight: float) -> np.ndarray:
    """Pairs of levels that hold each lighter group together, and to the neighbour most like it."""
    groups = merged_groups(term, effects)
    is_light = np.bincount(groups, term.weights) < min_weight
    ties = []
    for level, neighbour in _joins(term, effects, groups, is_light, np.ones_like(is_light)):
        ties += [(member, neighbour) for member in np.flatnonzero(groups == groups[level])]
    return np.array(ties, int).reshape(-1, 2)


def concerns_of_light_groups(term: Term, groups: np.ndarray, min_weight: float) -> list[str]:
    is_light = (np.bincount(groups, term.weights) < min_weight)[groups]
    if isinstance(term, Slope):
        is_light[0] = False
    if not is_light.any():
        return []
    return [
        f"In column {term.name!r}, {term.describe(np.flatnonzero(is_light))} stay below "
        "min_weight, since its penalty lets them merge with no further level."
    ]


def _joins(
    term: Term, effects: np.ndarray, groups: np.ndarray, must_join: np.ndarray, may_take: np.ndarray
) -> list[tuple[int, int]]:
    """For each group that must join another: a level of it, and the nearest that it may join."""
    if not must_join.any():
        return []
    tail, head = may_merge(term, effects)
    tail, head = np.r_[tail, head], np.r_[head, tail]
    is_option = must_join[groups[tail]] & may_take[groups[head]] & (groups[tail] != groups[head])
    tail = tail[is_option]
    head = head[is_option]
    by_distance = np.argsort(np.abs(effects[tail] - effects[head]), kind="stable")
    nearest = by_distance[np.unique(groups[tail[by_distance]], return_index=True)[1]]
    return list(zip(tail[nearest].tolist(), head[nearest].tolist(), strict=True))
