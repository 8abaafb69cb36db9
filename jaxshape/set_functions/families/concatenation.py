"""A penalty of its own for each consecutive part of a vector."""

import dataclasses
import itertools
from collections.abc import Iterable, Sequence

import jax.numpy as jnp
from jax import Array

from jaxshape.kernels.flows.edges import Edges
from jaxshape.kernels.sequences.runs import first_members
from jaxshape.kernels.sequences.sort import descending_order, inverse
from jaxshape.set_functions.base import SetFunction, require_set_function
from jaxshape.set_functions.families.symmetrize import symmetrize
from jaxshape.set_functions.neighbours import neighbours
from jaxshape.set_functions.network import NetworkFunction, as_network
from jaxshape.set_functions.protocols import (
    HasHiddenNodes,
    HasNeighbours,
    Pairs,
    Symmetrizable,
    lift,
    lifted,
)
from jaxshape.set_functions.pytrees import family, static


def concatenate(functions: Iterable[SetFunction]) -> SetFunction:
    """One penalty for each consecutive part of a vector: f(u, v) = f(u) + g(v).

    Each part keeps its own solver, and adds to the time to compile. No lam ties one part to
    another, so `lambda_max` is infinite unless their means agree.

    Args:
        functions: The set function of each part, in order. One on an image takes its part row by
            row. `0 * chain(k)` leaves k elements free.

    Returns:
        A set function of a vector, whose size is the sum of theirs.

    Raises:
        ValueError: If there is no function.

    Example:
        >>> import jaxshape as js
        >>> F = js.concatenate([js.chain(2), js.pairwise(3)])
        >>> js.prox(F, [0, 4, 6, 0, 7], 1.0).tolist()
        [1.0, 3.0, 5.5, 2.0, 5.5]
    """
    if not isinstance(functions, Iterable):
        raise TypeError(
            f"functions must be a list of set functions, not {type(functions).__name__}."
        )
    parts = tuple(functions)
    if not parts:
        raise ValueError("functions is empty, but concatenate needs at least one set function.")
    for index, F in enumerate(parts):
        require_set_function(F, f"functions[{index}]")
    are_networks = all(isinstance(F, NetworkFunction) for F in parts)
    sizes = tuple(F.size for F in parts)
    kind = NetworkConcatenation if are_networks else Concatenation
    return kind(parts, sizes, (sum(sizes),))


@family
class Concatenation(SetFunction, Symmetrizable, HasHiddenNodes, HasNeighbours):
    """The vector holds the first `sizes` elements of each part, and then the rest of each.

    Only a lifted concatenation has such a rest, which is the hidden nodes.
    """

    parts: tuple[SetFunction, ...]
    sizes: tuple[int, ...] = static()
    shape: tuple[int, ...] = static()

    def split(self, vector: Array) -> list[tuple[SetFunction, Array]]:
        """Each part, with its elements of a vector."""
        rests = [F.size - size for F, size in zip(self.parts, self.sizes, strict=True)]
        pieces = jnp.split(vector, list(itertools.accumulate([*self.sizes, *rests]))[:-1])
        return [(F, jnp.concatenate(pieces[i :: len(rests)])) for i, F in enumerate(self.parts)]

    def join(self, vectors: Sequence[Array]) -> Array:
        """The inverse of `split`. Hidden nodes may follow in each vector, and then go last."""
        pairs = list(zip(vectors, self.sizes, strict=True))
        return jnp.concatenate([v[:size] for v, size in pairs] + [v[size:] for v, size in pairs])

    def places(self) -> list[tuple[SetFunction, Array]]:
        return self.split(jnp.arange(self.size, dtype=jnp.int32))

    def value(self, mask: Array) -> Array:
        return _total([F.value(own) for F, own in self.split(mask)])

    def is_valid(self) -> Array:
        return jnp.stack([F.is_valid() for F in self.parts]).all()

    def marginals(self, order: Array) -> Array:
        ranks = self.split(inverse(order))
        return self.join([F.marginals(descending_order(-own)) for F, own in ranks])

    def subgradient(self, w: Array) -> Array:
        return self.join([F.subgradient(own) for F, own in self.split(w)])

    def extension(self, w: Array) -> Array:
        return _total([F.extension(own) for F, own in self.split(w)])

    def rounding_error(self, s: Array) -> Array:
        return _total([F.rounding_error(own) for F, own in self.split(s)])

    def scaled(self, factor: Array) -> SetFunction:
        return dataclasses.replace(self, parts=tuple(F.scaled(factor) for F in self.parts))

    def blocks(self, w: Array) -> Array:
        leaders = self.join([at[first_members(F.blocks(w[at]))] for F, at in self.places()])
        is_leader = leaders == jnp.arange(self.size, dtype=jnp.int32)
        return jnp.cumsum(is_leader, dtype=jnp.int32)[leaders] - 1

    def symmetrized(self) -> SetFunction:
        return dataclasses.replace(self, parts=tuple(map(symmetrize, self.parts)))

    def lifted(self) -> SetFunction:
        parts = tuple(map(lifted, self.parts))
        return type(self)(parts, self.sizes, (sum(F.size for F in parts),))

    def lift(self, w: Array) -> Array:
        return self.join([lift(F, own) for F, own in self.split(w)])

    def neighbours(self) -> Pairs | None:
        found = [
            Pairs(at[pairs.tail], at[pairs.head], pairs.is_live)
            for F, at in self.places()
            if (pairs := neighbours(F)) is not None
        ]
        return Pairs(*map(jnp.concatenate, zip(*found, strict=True))) if found else None


@family
class NetworkConcatenation(Concatenation, NetworkFunction):
    """Cuts side by side are a cut, and serve wherever one does."""

    @property
    def hidden(self) -> int:
        return sum(as_network(F).hidden for F in self.parts)

    def edges(self) -> Edges:
        whole = self.lifted()
        assert isinstance(whole, Concatenation)
        own = [(as_network(F).edges(), at) for F, at in whole.places()]
        return Edges.joined(*(e._replace(tail=at[e.tail], head=at[e.head]) for e, at in own))

    def reversed(self) -> NetworkFunction:
        return dataclasses.replace(self, parts=tuple(as_network(F).reversed() for F in self.parts))


def _total(terms: list[Array]) -> Array:
    return jnp.stack(terms).sum()
