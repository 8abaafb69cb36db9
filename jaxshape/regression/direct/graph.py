"""A penalty as NumPy's list of edges, and as cliques whose edges are left unlisted."""

from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from jaxshape.regression.direct.algebra import Symmetric
from jaxshape.set_functions.base import SetFunction, Sum
from jaxshape.set_functions.families.cardinality import Cardinality
from jaxshape.set_functions.families.chain import Chain
from jaxshape.set_functions.families.concatenation import Concatenation
from jaxshape.set_functions.families.grid import Grid
from jaxshape.set_functions.network import NetworkFunction
from jaxshape.set_functions.protocols import lifted
from jaxshape.support.arrays import on_host

# Up to so many nodes, or from this share of all ordered pairs, a graph counts as dense.
SMALL_GRAPH = 128
DENSE_SHARE = 0.05


class EdgeList(NamedTuple):
    """An edge costs `forward` for each unit by which its tail is higher, and else `backward`."""

    tail: np.ndarray
    head: np.ndarray
    forward: np.ndarray
    backward: np.ndarray

    def drops(self, w: np.ndarray) -> np.ndarray:
        return w[self.tail] - w[self.head]

    def divergence(self, flow: np.ndarray, size: int) -> np.ndarray:
        """The subgradient that this flow from tails to heads stands for."""
        return np.bincount(self.tail, flow, size) - np.bincount(self.head, flow, size)

    def chosen(self, is_chosen: np.ndarray) -> "EdgeList":
        return EdgeList(*(column[is_chosen] for column in self))

    def scaled(self, lam: float) -> "EdgeList":
        """With 0·∞ = 0."""
        sides = (np.where(side > 0, side, np.nan) * lam for side in (self.forward, self.backward))
        return EdgeList(self.tail, self.head, *(np.where(side > 0, side, 0) for side in sides))

    def components(self, size: int) -> np.ndarray:
        """A label for each node, numbered by first appearance."""
        links = sparse.coo_array((np.ones(self.tail.size), (self.tail, self.head)), (size, size))
        return connected_components(links, directed=False)[1]

    def is_dense(self, size: int) -> bool:
        """Whether a dense factor of the Laplacian is likely to be the cheaper one."""
        return size <= SMALL_GRAPH or self.tail.size > DENSE_SHARE * size**2

    def laplacian(self, conductances: np.ndarray, size: int, *, is_dense: bool) -> Symmetric:
        one_way = sparse.coo_array((-conductances, (self.tail, self.head)), (size, size))
        degrees = np.bincount(self.tail, conductances, size)
        degrees = degrees + np.bincount(self.head, conductances, size)
        if not is_dense:
            return sparse.csc_array(one_way + one_way.T + sparse.diags_array(degrees, dtype=float))
        half = one_way.toarray()
        whole = half + half.T
        np.fill_diagonal(whole, degrees)
        return whole


class Clique(NamedTuple):
    """All pairs of a stretch of coefficients, each with the same weight."""

    nodes: slice
    weight: float

    @property
    def size(self) -> int:
        return self.nodes.stop - self.nodes.start

    @property
    def increments(self) -> np.ndarray:
        """The subgradient at a w that falls."""
        return self.weight * (self.size - 1 - 2.0 * np.arange(self.size))

    def edges(self) -> EdgeList:
        tail, head = (ends + self.nodes.start for ends in np.triu_indices(self.size, 1))
        weights = np.full(tail.size, self.weight)
        return EdgeList(tail, head, weights, weights)

    def spanning_edges(self) -> EdgeList:
        tail = np.arange(self.nodes.start, self.nodes.stop - 1)
        weights = np.full(tail.size, self.weight)
        return EdgeList(tail, tail + 1, weights, weights)


class PenaltyGraph(NamedTuple):
    edges: EdgeList
    cliques: tuple[Clique, ...]
    size: int  # The intercept is the last node.

    @property
    def edge_count(self) -> int:
        return self.edges.tail.size + sum(c.size * (c.size - 1) // 2 for c in self.cliques)

    @property
    def is_chain(self) -> bool:
        tail, head, forward, backward = self.edges
        return not self.cliques and bool((head == tail + 1).all() and (forward == backward).all())

    @property
    def is_two_way(self) -> bool:
        """Whether a large lam ties the ends of every edge."""
        return bool((np.minimum(self.edges.forward, self.edges.backward) > 0).all())

    def all_edges(self) -> EdgeList:
        return _joined([self.edges, *(clique.edges() for clique in self.cliques)])

    def chain_capacities(self, lam: float) -> np.ndarray:
        """Of a chain: lam times the weight between each node and the next."""
        if lam == 0:
            return np.zeros(self.size - 1)
        return np.bincount(self.edges.tail, lam * self.edges.forward, self.size - 1).astype(float)

    def free_groups(self, lam: float) -> np.ndarray:
        """Labels such that each direction that costs no penalty is constant on every group."""
        if lam == 0:
            return np.arange(self.size)
        edges = self.spanning_edges()
        return edges.chosen(np.minimum(edges.forward, edges.backward) > 0).components(self.size)

    def spanning_edges(self) -> EdgeList:
        return _joined([self.edges, *(clique.spanning_edges() for clique in self.cliques)])


def penalty_graph(F: SetFunction) -> PenaltyGraph | None:
    """Of a concrete F that is made of cuts and of `pairwise`. Any other has none."""
    parts = _parts(on_host(F), 0)
    if parts is None:
        return None
    edges = _joined([part for part in parts if isinstance(part, EdgeList)])
    is_live = (np.maximum(edges.forward, edges.backward) > 0) & (edges.tail != edges.head)
    cliques = tuple(part for part in parts if isinstance(part, Clique))
    is_valid = all((side >= 0).all() for side in (edges.forward, edges.backward))
    return PenaltyGraph(edges.chosen(is_live), cliques, F.size + 1) if is_valid else None


def _parts(F: SetFunction, start: int) -> list[EdgeList | Clique] | None:
    """F's elements are the coefficients from `start` on."""
    if lifted(F).size > F.size:
        return None
    if isinstance(F, Concatenation):
        starts = start + np.cumsum([0, *F.sizes[:-1]])
        found = [_parts(G, int(own)) for G, own in zip(F.parts, starts, strict=True)]
    elif isinstance(F, Sum):
        found = [_parts(F.left, start), _parts(F.right, start)]
    elif isinstance(F, Cardinality):
        return _cliques(F, start)
    elif isinstance(F, NetworkFunction):
        tail, head, forward, backward = _edges(F)
        return [EdgeList(start + tail, start + head, forward, backward)]
    else:
        return None
    if any(own is None for own in found):
        return None
    return [part for own in found for part in own or ()]


def _edges(F: NetworkFunction) -> EdgeList:
    """The usual families list theirs in NumPy, since `edges` compiles for each size."""
    if isinstance(F, Chain):
        tail = np.arange(F.size - 1)
        weights = np.broadcast_to(F.weights, tail.shape)
        return EdgeList(tail, tail + 1, weights, weights)
    return EdgeList(*map(np.asarray, F.listed_edges(np) if isinstance(F, Grid) else F.edges()))


def _cliques(F: Cardinality, start: int) -> list[EdgeList | Clique] | None:
    increments = np.asarray(F.increments)
    if not increments.any():
        return []
    clique = Clique(slice(start, start + F.size), float(increments[0]) / max(F.size - 1, 1))
    rounding = 4 * np.finfo(increments.dtype).eps * increments[0]
    is_pairwise = F.size > 1 and np.abs(increments - clique.increments).max() <= rounding
    return [clique] if is_pairwise else None


def _joined(lists: list[EdgeList]) -> EdgeList:
    empty = EdgeList(np.zeros(0, np.intp), np.zeros(0, np.intp), np.zeros(0), np.zeros(0))
    return EdgeList(*(np.concatenate(column) for column in zip(empty, *lists, strict=True)))
