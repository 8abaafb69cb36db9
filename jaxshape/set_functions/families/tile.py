"""One penalty for each row, column or filter of an array."""

import dataclasses
import math
from collections.abc import Callable, Sequence

import jax.numpy as jnp
from jax import Array

from jaxshape.kernels.flows.edges import Edges
from jaxshape.set_functions.base import SetFunction, Summable, require_set_function
from jaxshape.set_functions.families.symmetrize import symmetrize
from jaxshape.set_functions.network import Graph, NetworkFunction, as_network
from jaxshape.set_functions.protocols import Reweightable, lifted
from jaxshape.set_functions.pytrees import family, static
from jaxshape.set_functions.separable import LikeParts, Separable
from jaxshape.support import checks


def tile(F: SetFunction, n: int, axis: int = 0) -> SetFunction:
    """n copies of a penalty along a new axis: f(W) = Σ f(slice), over the slices along that axis.

    Each slice is solved by F's own solver, and the time to compile does not grow with n. A tile of
    a cut is a cut. No lam ties one slice to another, so `lambda_max` is infinite unless their
    means agree.

    Args:
        F: The set function of one slice. All slices share its weights.
        n: The number of slices.
        axis: The place of the new axis in the result, as in `numpy.stack`. For a vector's F, 0
            penalises each row of a matrix, and 1 or −1 each column.

    Returns:
        A set function whose shape is F's, with n inserted at `axis`.

    Raises:
        ValueError: If n is below 1, or the result has no such axis.

    Example:
        >>> import jaxshape as js
        >>> js.prox(js.tile(js.chain(3), 2), [[0, 4, 4], [6, 0, 0]], 1.0).tolist()
        [[1.0, 3.5, 3.5], [5.0, 0.5, 0.5]]
    """
    require_set_function(F)
    n = checks.count("n", n)
    last = len(F.shape)
    axis = checks.count("axis", axis, least=-last - 1)
    if axis > last:
        raise ValueError(f"axis is {axis}, but for F of shape {F.shape} it must be at most {last}.")
    axis %= last + 1
    before = F.shape[:axis]
    after = F.shape[axis:]
    return _tile(F, (math.prod(before), n, math.prod(after)), (*before, n, *after))


def _tile(F: SetFunction, sides: tuple[int, int, int], shape: tuple[int, ...]) -> "Tile":
    kind = NetworkTile if isinstance(F, NetworkFunction) else Tile
    return kind(F, sides, shape)


@family
class Tile(Separable, Summable):
    """The elements form an array with three `sides`, whose middle axis counts the slices.

    In a lifted tile, the hidden nodes of one slice after another follow them.
    """

    inner: SetFunction
    sides: tuple[int, int, int] = static()
    shape: tuple[int, ...] = static()

    def examples(self) -> list[SetFunction]:
        return [self.inner]

    def groups(self) -> list[LikeParts]:
        return [LikeParts(self.inner, self.sides[1])]

    def split(self, vector: Array) -> list[Array]:
        before, n, after = self.sides
        elements, hidden = jnp.split(vector, [before * n * after])
        slices = elements.reshape(self.sides).swapaxes(0, 1).reshape(n, -1)
        return [jnp.hstack([slices, hidden.reshape(n, hidden.size // n)])]

    def join(self, rows: Sequence[Array]) -> Array:
        before, n, after = self.sides
        slices, hidden = jnp.split(rows[0], [before * after], axis=1)
        elements = slices.reshape(n, before, after).swapaxes(0, 1)
        return jnp.concatenate([elements.ravel(), hidden.ravel()])

    def is_valid(self) -> Array:
        return self.inner.is_valid()

    def scaled(self, factor: Array) -> SetFunction:
        return _tile(self.inner.scaled(factor), self.sides, self.shape)

    def plus(self, other: SetFunction) -> SetFunction | None:
        if not isinstance(other, Tile) or other.sides != self.sides:
            return None
        if other.inner.shape != self.inner.shape:
            return None
        return _tile(self.inner + other.inner, self.sides, self.shape)

    def symmetrized(self) -> SetFunction:
        return _tile(symmetrize(self.inner), self.sides, self.shape)

    def lifted(self) -> SetFunction:
        inner = lifted(self.inner)
        if inner.size == self.inner.size:
            return self
        return _tile(inner, self.sides, (self.sides[1] * inner.size,))


@family
class NetworkTile(Tile, NetworkFunction, Reweightable):
    """Copies of a cut are a cut, and serve wherever one does."""

    @property
    def hidden(self) -> int:
        return self.sides[1] * as_network(self.inner).hidden

    def edges(self) -> Edges:
        return self.edges_of_parts()

    def gains_from_rough_steps(self) -> bool:
        return as_network(self.inner).gains_from_rough_steps()

    def plus(self, other: SetFunction) -> SetFunction | None:
        total = Tile.plus(self, other)
        return NetworkFunction.plus(self, other) if total is None else total

    def reversed(self) -> NetworkFunction:
        mirror = as_network(self.inner).reversed()
        return self if mirror is self.inner else dataclasses.replace(self, inner=mirror)

    def can_reweight(self) -> bool:
        return not self.hidden

    def reweighted(self, w: Array, factor: Callable[[Array], Array]) -> SetFunction:
        """A graph, since the slices no longer share their weights."""
        return Graph(self.edges(), shape=self.shape).reweighted(w, factor)
