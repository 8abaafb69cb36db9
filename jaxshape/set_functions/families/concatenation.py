"""A penalty of its own for each consecutive part of a vector."""

import dataclasses
from collections.abc import Hashable, Iterable, Sequence

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxshape.kernels.flows.edges import Edges
from jaxshape.set_functions.base import SetFunction, require_set_function
from jaxshape.set_functions.families.chain import Chain
from jaxshape.set_functions.families.grid import Grid
from jaxshape.set_functions.families.symmetrize import symmetrize
from jaxshape.set_functions.network import NetworkFunction, as_network
from jaxshape.set_functions.protocols import lifted
from jaxshape.set_functions.pytrees import family, is_float, static
from jaxshape.set_functions.separable import LikeParts, Separable


def concatenate(functions: Iterable[SetFunction]) -> SetFunction:
    """One penalty for each consecutive part of a vector: f(u, v) = f(u) + g(v).

    Each part keeps its own solver. Parts of one family and size share their code, and each other
    part adds to the time to compile. No lam ties one part to another, so `lambda_max` is infinite
    unless their means agree.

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
class Concatenation(Separable):
    """The vector holds the first `sizes` elements of each part, and then the rest of each.

    Only a lifted concatenation has such a rest, which is the hidden nodes.
    """

    parts: tuple[SetFunction, ...]
    sizes: tuple[int, ...] = static()
    shape: tuple[int, ...] = static()

    def _members(self) -> list[list[int]]:
        """The numbers of the parts in each group."""
        members: dict[Hashable, list[int]] = {}
        for index, (F, size) in enumerate(zip(self.parts, self.sizes, strict=True)):
            members.setdefault((_form(F), size), []).append(index)
        return list(members.values())

    def _starts(self, members: list[list[int]], widths: list[int]) -> np.ndarray:
        """Where each part's elements start, and below that its rest, given each group's width."""
        rests = -np.array(self.sizes)
        for own, width in zip(members, widths, strict=True):
            rests[own] += width
        lengths = np.concatenate([self.sizes, rests])
        return (np.cumsum(lengths) - lengths).astype(np.int32).reshape(2, -1)

    def examples(self) -> list[SetFunction]:
        return [self.parts[own[0]] for own in self._members()]

    def groups(self) -> list[LikeParts]:
        return [_like_parts([self.parts[index] for index in own]) for own in self._members()]

    def split(self, vector: Array) -> list[Array]:
        members = self._members()
        widths = [self.parts[own[0]].size for own in members]
        starts, rest_starts = self._starts(members, widths)
        found = []
        for own, width in zip(members, widths, strict=True):
            size = self.sizes[own[0]]
            elements = _rows(vector, starts[own], size)
            found.append(jnp.hstack([elements, _rows(vector, rest_starts[own], width - size)]))
        return found

    def join(self, rows: Sequence[Array]) -> Array:
        members = self._members()
        sizes = [self.sizes[own[0]] for own in members]
        pieces = [own[:, :size] for own, size in zip(rows, sizes, strict=True)]
        pieces += [own[:, size:] for own, size in zip(rows, sizes, strict=True)]
        by_group = jnp.concatenate([piece.ravel() for piece in pieces])
        if all(own[-1] - own[0] < len(own) for own in members):  # No two groups interleave.
            return by_group
        both = self._starts(members, [own.shape[1] for own in rows])
        starts = [row[own] for row in both for own in members]
        places = [_places(at, own.shape[1]).ravel() for at, own in zip(starts, pieces, strict=True)]
        return by_group.at[jnp.concatenate(places)].set(by_group, unique_indices=True)

    def scaled(self, factor: Array) -> SetFunction:
        return dataclasses.replace(self, parts=tuple(F.scaled(factor) for F in self.parts))

    def symmetrized(self) -> SetFunction:
        return dataclasses.replace(self, parts=tuple(map(symmetrize, self.parts)))

    def lifted(self) -> SetFunction:
        parts = tuple(map(lifted, self.parts))
        return type(self)(parts, self.sizes, (sum(F.size for F in parts),))


@family
class NetworkConcatenation(Concatenation, NetworkFunction):
    """Cuts side by side are a cut, and serve wherever one does."""

    @property
    def hidden(self) -> int:
        return sum(as_network(F).hidden for F in self.parts)

    def edges(self) -> Edges:
        return self.edges_of_parts()

    def reversed(self) -> NetworkFunction:
        return dataclasses.replace(self, parts=tuple(as_network(F).reversed() for F in self.parts))


def _form(F: SetFunction) -> Hashable:
    """What like parts have in common. Casting F's floats leaves it as it is."""
    leaves, structure = jax.tree.flatten(F)
    if isinstance(F, Chain | Grid):  # A scalar weight stands for one on each edge.
        return structure
    types = tuple(None if is_float(leaf) else jax.typeof(leaf).dtype for leaf in leaves)
    return structure, types, tuple(map(np.shape, leaves))


def _like_parts(parts: list[SetFunction]) -> LikeParts:
    def stack(*leaves: Array) -> Array:
        shape = max(map(np.shape, leaves), key=len)
        return jnp.stack([jnp.broadcast_to(leaf, shape) for leaf in leaves])

    if len(parts) == 1:
        return LikeParts(parts[0], 1)
    return LikeParts(jax.tree.map(stack, *parts), len(parts), is_stacked=True)


def _places(starts: np.ndarray, width: int) -> Array:
    return starts[:, None] + jnp.arange(width, dtype=jnp.int32)[None]


def _rows(vector: Array, starts: np.ndarray, width: int) -> Array:
    """The `width` entries from each start on, by a slice if they leave no gap."""
    if width and (np.diff(starts) != width).any():
        return jnp.asarray(vector)[_places(starts, width)]
    first = int(starts[0])
    return vector[first : first + starts.size * width].reshape(starts.size, width)
