"""The penalty that merges levels: a graph within each factor, weighted so that one lam serves all.

Each weight follows the noise in the split that it guards. On a chain, a split with a share c of the
rows on one side weighs its standard deviation, √(c(1 − c)). In any other graph, the edge between
levels i and j weighs √((nᵢ + nⱼ) / n) / 2, scaled so that a factor's edges count for as many as a
chain of its levels has. Those are Gertheiss and Tutz's weights, halved to agree with the chain's
for two equal levels.

Such a penalty must shrink real differences much before it removes small false ones. The adaptive
one therefore divides each weight by the difference that a pilot fit found, so that each split costs
about the same, and must gain as much likelihood. Its weights are those of levels of one size: a
split that is cheap for having few rows on one side would be kept for next to no gain.

Gertheiss and Tutz, "Sparse modeling of categorial explanatory variables", 2010.
"""

from collections.abc import Iterable

import jax
import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from jaxshape.factors.terms import Factor, Interaction, Slope, Term
from jaxshape.kernels.flows.edges import Edges
from jaxshape.set_functions.base import SetFunction
from jaxshape.set_functions.families.cardinality import pairwise
from jaxshape.set_functions.families.chain import chain
from jaxshape.set_functions.families.concatenation import concatenate
from jaxshape.set_functions.network import Graph
from jaxshape.support.arrays import Numbers, on_device

# Beyond this many levels, all pairs get one weight, so that sorting can stand in for their edges.
MOST_LISTED = 64
# A difference that runs through a whole interaction costs this many times what it does in its own
# column. Any price above 1 leaves it there, and a higher one finds fewer interactions.
INTERACTION_PRICE = 1.25
CHAINS = "chain", "increasing", "decreasing"


def fusion_penalty(terms: list[Term]) -> tuple[SetFunction, list[np.ndarray]]:
    """The set function, and the places of each term's coefficients in it."""
    columns = {}
    size = 0
    for term in sorted(terms, key=_is_sorted):
        columns[term] = size + np.arange(len(term.levels))
        size += len(term.levels)
    listed = sum(len(term.levels) for term in terms if not _is_sorted(term))
    parts = [_cut(_joined(_edges(t, columns[t]) for t in terms), listed)] if listed else []
    for count in (len(term.levels) for term in terms if _is_sorted(term)):
        parts.append(2**0.5 / count**1.5 * pairwise(count))  # as for levels of equal weight
    return parts[0] if len(parts) == 1 else concatenate(parts), [columns[term] for term in terms]


def adaptive_penalty(
    terms: list[Term], effects: list[np.ndarray]
) -> tuple[SetFunction, list[np.ndarray]]:
    """As `fusion_penalty`, given a pilot's effects, whose ties stay.

    Levels that may all merge form a chain, in the pilot's order.
    """
    own = []
    columns = []
    pilot = np.zeros(0)
    for term, w in zip(terms, effects, strict=True):
        order = np.arange(w.size)
        if _is_pairwise(term):
            order = np.argsort(w, kind="stable")
            term = Factor(term.name, "chain", [*order], term.weights[order])
        own.append(_edges(term, pilot.size + np.arange(w.size), is_even=True))
        columns.append(pilot.size + np.argsort(order))
        pilot = np.append(pilot, w[order])
    tail, head, *weights = _joined(own)
    gaps = np.abs(pilot[tail] - pilot[head])
    # Measured against a typical gap, the weights leave lam its units.
    with np.errstate(divide="ignore"):
        factors = (gaps[gaps > 0].mean() if gaps.any() else 1) / gaps
    return _cut(Edges(tail, head, *(factors * side for side in weights)), pilot.size), columns


def order_penalty(terms: list[Term], columns: list[np.ndarray]) -> SetFunction:
    """No penalty, but for the hard edges that keep a monotone factor in order."""
    tail, head, *weights = _joined(map(_edges, terms, columns))
    hard = [np.where(side == np.inf, side, 0) for side in weights]
    size = 1 + max(places.max() for places in columns)
    return _cut(_host_edges(tail, head, *hard), size)


def with_ties(F: SetFunction, ties: np.ndarray) -> SetFunction:
    """F with a hard edge between each of these pairs of coefficients."""
    hard = np.full(len(ties), np.inf)
    return F + _cut(_host_edges(*ties.T, hard, hard), F.size)


def _host_edges(*columns: Numbers) -> Edges:
    """`Edges` in NumPy, which joins and sifts them without compiling."""
    return Edges._make(np.asarray(column) for column in columns)


def _joined(groups: Iterable[Edges]) -> Edges:
    return jax.tree.map(lambda *columns: np.concatenate(columns), *groups)


def _cut(edges: Edges, size: int) -> SetFunction:
    """A chain if it can be one, since that has the faster solver."""
    tail, head, forward, backward = (np.asarray(part)[edges.is_live] for part in edges)
    if (head == tail + 1).all() and (forward == backward).all():
        return chain(size, np.bincount(tail, forward, size - 1))
    links = Edges(tail.astype(np.int32), head.astype(np.int32), forward, backward)
    return Graph(on_device(links), shape=(int(size),))


def merged_groups(term: Term, effects: np.ndarray) -> np.ndarray:
    """A label for each level. Levels share one if the penalty ties them."""
    if _is_pairwise(term):
        return np.unique(effects, return_inverse=True)[1]
    tail, head, *_ = _edges(term, np.arange(effects.size))
    is_tied = effects[tail] == effects[head]
    ties = sparse.coo_array((is_tied, (tail, head)), (effects.size, effects.size))
    ties.eliminate_zeros()
    return connected_components(ties, directed=False)[1]


def may_choose_groups(term: Term) -> bool:
    return _is_sorted(term) or _edges(term, np.arange(len(term.levels))).tail.size > 0


def may_merge(term: Term, effects: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The ends of the pairs of levels that may merge. Where all may, only neighbours in effect."""
    if _is_pairwise(term):
        order = np.argsort(effects, kind="stable")
        return order[:-1], order[1:]
    edges = _edges(term, np.arange(effects.size))
    return np.asarray(edges.tail), np.asarray(edges.head)


def _is_pairwise(term: Term) -> bool:
    return isinstance(term, Factor) and term.penalty == "pairwise"


def _is_sorted(term: Term) -> bool:
    return _is_pairwise(term) and len(term.levels) > MOST_LISTED


def _edges(term: Term, places: np.ndarray, *, is_even: bool = False) -> Edges:
    """Between the `places` of its levels. With `is_even`, no weight depends on the rows."""
    if isinstance(term, Slope) or _is_sorted(term):
        return _host_edges(np.zeros(0, int), np.zeros(0, int), np.zeros(0), np.zeros(0))
    own = (
        _cell_edges(term, is_even) if isinstance(term, Interaction) else _level_edges(term, is_even)
    )
    return _host_edges(places[own.tail], places[own.head], own.forward, own.backward)


def _shares(term: Term, is_even: bool) -> np.ndarray:
    """A level without rows counts as the rarest one, so that its edges hold."""
    shares = term.weights.clip(term.weights[term.weights > 0].min()) / term.weights.sum()
    return np.full(shares.size, 0.5) if is_even else shares


def _level_edges(factor: Factor, is_even: bool) -> Edges:
    shares = _shares(factor, is_even)
    tail, head = _neighbours(factor)
    if (factor.penalty in CHAINS or factor.present == 2) and not is_even:
        ordered = shares[: factor.present]
        below = np.cumsum(ordered)[tail]
        above = np.cumsum(ordered[::-1])[::-1][head]
        weights = np.sqrt(below * above / ordered.sum())
    else:
        weights = _graph_weights(shares, tail, head, factor.present)
    against_falls = np.where(factor.penalty == "increasing", np.inf, weights)
    against_rises = np.where(factor.penalty == "decreasing", np.inf, weights)
    own = _host_edges(tail, head, against_falls, against_rises)
    tail, head = _outside_the_order(factor)
    loose = np.sqrt(shares[tail] + shares[head]) / shares.size
    return _joined([own, _host_edges(tail, head, loose, loose)])


def _cell_edges(term: Interaction, is_even: bool) -> Edges:
    """Two cells may merge if they share one level, and their other levels may.

    The weight of that pair of levels is divided among the levels that they may share, by the root
    of the cells' shares. So what all those levels have in common costs less in the column itself.
    """
    shares = _shares(term, is_even)
    cells = np.arange(shares.size).reshape(term.shape)
    parts = []
    for factor, slices in (term.first, cells), (term.second, cells.T):
        pairs = _level_edges(factor, is_even)
        tail = slices[pairs.tail]
        head = slices[pairs.head]
        roots = np.sqrt(shares[tail] + shares[head])
        totals = INTERACTION_PRICE * np.minimum(pairs.forward, pairs.backward)
        weights = (totals[:, None] * roots / roots.sum(axis=1, keepdims=True)).ravel()
        parts.append(_host_edges(tail.ravel(), head.ravel(), weights, weights))
    return _joined(parts)


def _graph_weights(
    shares: np.ndarray, tail: np.ndarray, head: np.ndarray, count: int
) -> np.ndarray:
    return (count - 1) * np.sqrt(shares[tail] + shares[head]) / (2 * max(tail.size, 1))


def _outside_the_order(factor: Factor) -> tuple[np.ndarray, ...]:
    """A special code or the missing value has no place in an order, so it may join any level."""
    count = 0 if factor.penalty == "free" else len(factor.levels)
    outside = np.arange(factor.present, count)
    tail, row = np.nonzero(np.arange(count)[:, None] < outside)
    return tail, outside[row]


def _neighbours(factor: Factor) -> tuple[np.ndarray, ...]:
    count = 0 if factor.penalty == "free" else factor.present
    if factor.pairs is not None:
        return tuple(factor.pairs.T)
    if factor.penalty == "pairwise":
        return np.triu_indices(count, 1)
    tail = np.arange(count if factor.penalty == "cycle" and count > 2 else count - 1)
    return tail, (tail + 1) % max(count, 1)
