"""Partial orders on the blocks of a concrete vector, as transitive reductions in NumPy."""

import numpy as np


def from_highest(w: np.ndarray, labels: np.ndarray) -> np.ndarray:
    """Renumber blocks by falling value, and equal ones by first appearance."""
    _, first, labels = np.unique(labels, return_index=True, return_inverse=True)
    return np.argsort(np.lexsort((first, -w[first])))[labels].astype(np.int32)


def covering_arcs(
    w: np.ndarray, one_end: np.ndarray, other_end: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Blocks and Hasse arcs, when each link joins equal values or orders unequal ones."""
    labels = from_highest(w, _tied_components(w, one_end, other_end))
    return labels, hasse_arcs(labels, one_end, other_end)


def _tied_components(w: np.ndarray, one_end: np.ndarray, other_end: np.ndarray) -> np.ndarray:
    """Hook each leader to a smaller one and flatten, until no tie joins two. Nothing compiles."""
    is_tied = w[one_end] == w[other_end]
    leaders = np.arange(w.size)
    ends = np.stack([one_end[is_tied], other_end[is_tied]])
    while ends.size:
        np.minimum.at(leaders, ends.max(axis=0), ends.min(axis=0))
        while not np.array_equal(further := leaders[leaders], leaders):
            leaders = further
        ends = leaders[ends]
        ends = ends[:, ends[0] != ends[1]]
    return leaders


def hasse_arcs(labels: np.ndarray, one_end: np.ndarray, other_end: np.ndarray) -> np.ndarray:
    """The sorted Hasse arcs of the order in which each link runs to the higher-numbered block."""
    one = labels[one_end].astype(np.int64)
    other = labels[other_end].astype(np.int64)
    codes = np.unique((np.minimum(one, other) * labels.size + np.maximum(one, other))[one != other])
    return _reduce(np.stack(np.divmod(codes, labels.size), axis=1).astype(np.int32))


def _reduce(arcs: np.ndarray) -> np.ndarray:
    """Drop the arcs that others imply. Arcs are sorted, and run from lower numbers to higher."""
    if not arcs.size:
        return arcs
    count = int(arcs.max()) + 1
    starts = np.searchsorted(arcs[:, 0], np.arange(count + 1)).tolist()
    heads = arcs[:, 1].tolist()
    is_kept = np.ones(len(arcs), bool)
    reached_from = [-1] * count
    # From the bottom up, so that each search runs over arcs that are already reduced.
    children: list[list[int]] = [[] for _ in range(count)]
    for block in reversed(range(count)):
        first = starts[block]
        stop = starts[block + 1]
        for arc in range(first, stop):
            if reached_from[heads[arc]] == block:
                is_kept[arc] = False
                continue
            children[block].append(heads[arc])
            stack = [heads[arc]]
            last = heads[stop - 1]
            while stack:
                for child in children[stack.pop()]:
                    if child > last:
                        break
                    if reached_from[child] != block:
                        reached_from[child] = block
                        stack.append(child)
    return arcs[is_kept]
