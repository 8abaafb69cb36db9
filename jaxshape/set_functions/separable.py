"""Functions that add up over disjoint parts of the elements, where like parts share their code."""

import abc
import dataclasses
from collections.abc import Callable, Sequence
from typing import NamedTuple, TypeVar

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxshape.kernels.flows.edges import Edges
from jaxshape.kernels.sequences.runs import first_members, number_blocks
from jaxshape.kernels.sequences.sort import descending_order, inverse
from jaxshape.kernels.xla.platforms import on_accelerators
from jaxshape.set_functions.base import SetFunction
from jaxshape.set_functions.neighbours import neighbours
from jaxshape.set_functions.network import as_network
from jaxshape.set_functions.protocols import (
    HasHiddenNodes,
    HasNeighbours,
    Pairs,
    Symmetrizable,
    lift,
)
from jaxshape.support.arrays import PyTree

T = TypeVar("T")


class LikeParts(NamedTuple):
    """Parts that one piece of code serves. Their arguments and results have a row for each."""

    F: SetFunction
    rows: int
    is_stacked: bool = False  # whether F's leaves have such rows too, or all parts share them

    def map(self, function: Callable[..., T], *arguments: PyTree) -> T:
        """`function(part, *its rows of the arguments)`, for all parts at once."""
        if self.rows == 1:
            result = function(self.F, *jax.tree.map(lambda rows: rows[0], arguments))
            return jax.tree.map(lambda row: jnp.expand_dims(row, 0), result)
        axes = (0 if self.is_stacked else None, *(0 for _ in arguments))
        return jax.vmap(function, axes, axis_size=self.rows)(self.F, *arguments)

    def solve(self, solver: Callable[..., T], common: PyTree, *arguments: PyTree) -> T:
        """`map` for a hashable `solver(part, common, *rows)`, without derivatives.

        A CPU takes the parts in one loop, which compiles as fast as a single part does.
        """
        if self.rows == 1:
            return self.map(lambda F, *own: solver(F, common, *own), *arguments)
        shared, stacked = (None, self.F) if self.is_stacked else (self.F, None)
        return _solve_in_turn(shared, stacked, common, arguments, call=_Call(solver))


@dataclasses.dataclass(frozen=True)
class _Call:
    solver: Callable[..., PyTree]

    def __call__(self, shared: PyTree, common: PyTree, row: PyTree) -> PyTree:
        own, arguments = row
        return self.solver(shared if own is None else own, common, *arguments)


def _solve_at_once(
    shared: PyTree, stacked: PyTree, common: PyTree, arguments: PyTree, *, call: _Call
) -> PyTree:
    return jax.vmap(lambda row: call(shared, common, row))((stacked, arguments))


@on_accelerators(_solve_at_once)
def _solve_in_turn(
    shared: PyTree, stacked: PyTree, common: PyTree, arguments: PyTree, *, call: _Call
) -> PyTree:
    return lax.map(lambda row: call(shared, common, row), (stacked, arguments))


class Separable(SetFunction, Symmetrizable, HasHiddenNodes, HasNeighbours):
    """Its parts fall into groups of like ones. Each list here has an entry for each group."""

    @abc.abstractmethod
    def examples(self) -> list[SetFunction]:
        """One part of each group, which costs no computation."""

    @abc.abstractmethod
    def groups(self) -> list[LikeParts]: ...

    @abc.abstractmethod
    def split(self, vector: Array) -> list[Array]:
        """The elements of a vector, with a row for each part."""

    @abc.abstractmethod
    def join(self, rows: Sequence[Array]) -> Array:
        """The inverse of `split`. Hidden nodes may follow in each row, and then go last."""

    def each(self, function: Callable[..., T], *vectors: Array) -> list[T]:
        """`function(part, *its elements of the vectors)`, with a row for each part."""
        columns = zip(self.groups(), *map(self.split, vectors), strict=True)
        return [group.map(function, *rows) for group, *rows in columns]

    def _elements(self) -> Array:
        return jnp.arange(self.size, dtype=jnp.int32)

    def value(self, mask: Array) -> Array:
        return _total(self.each(lambda F, own: F.value(own), mask))

    def is_valid(self) -> Array:
        return jnp.concatenate(self.each(lambda F: F.is_valid())).all()

    def marginals(self, order: Array) -> Array:
        ranks = inverse(order)
        return self.join(self.each(lambda F, own: F.marginals(descending_order(-own)), ranks))

    def subgradient(self, w: Array) -> Array:
        return self.join(self.each(lambda F, own: F.subgradient(own), w))

    def extension(self, w: Array) -> Array:
        return _total(self.each(lambda F, own: F.extension(own), w))

    def rounding_error(self, s: Array) -> Array:
        return _total(self.each(lambda F, own: F.rounding_error(own), s))

    def blocks(self, w: Array) -> Array:
        columns = zip(self.groups(), self.split(w), self.split(self._elements()), strict=True)
        leaders = [group.solve(_leaders, None, own, places) for group, own, places in columns]
        return number_blocks(self.join(leaders))

    def lift(self, w: Array) -> Array:
        return self.join(self.each(lift, w))

    def neighbours(self) -> Pairs | None:
        def pairs_of(F: SetFunction, places: Array) -> Pairs | None:
            pairs = neighbours(F)
            return pairs and Pairs(places[pairs.tail], places[pairs.head], pairs.is_live)

        found = [pairs for pairs in self.each(pairs_of, self._elements()) if pairs is not None]
        return _end_to_end(found) if found else None

    def edges_of_parts(self) -> Edges:
        """The whole network, if the parts are cuts."""

        def edges_of(F: SetFunction, places: Array) -> Edges:
            edges = as_network(F).edges()
            return edges._replace(tail=places[edges.tail], head=places[edges.head])

        whole = self.lifted()
        assert isinstance(whole, Separable)
        return _end_to_end(whole.each(edges_of, whole._elements()))


def _leaders(F: SetFunction, _: None, w: Array, places: Array) -> Array:
    """For each element of a part, the place of the first one in its block."""
    return places[first_members(F.blocks(w))]


def _total(terms: list[Array]) -> Array:
    return jnp.concatenate(terms).sum()


def _end_to_end(groups: list[T]) -> T:
    return jax.tree.map(lambda *columns: jnp.concatenate([c.ravel() for c in columns]), *groups)
