"""The cut of a hypergraph."""

import dataclasses
from collections.abc import Callable, Sequence

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jaxshape.kernels.flows.edges import Edges
from jaxshape.kernels.sequences.sort import descending_order
from jaxshape.set_functions.base import SetFunction
from jaxshape.set_functions.families.cuts import node_indices
from jaxshape.set_functions.hard_edges import scale
from jaxshape.set_functions.network import NetworkFunction, checked_weights
from jaxshape.set_functions.protocols import Reweightable
from jaxshape.set_functions.pytrees import family, static
from jaxshape.support import checks
from jaxshape.support.arrays import Data, Numbers, offers, plain


def hypergraph_cut(
    p: int, hyperedges: Sequence[ArrayLike] | ArrayLike, weights: ArrayLike | None = None
) -> SetFunction:
    """A penalty on known groups: f(w) = Σ weightsₑ·(max − min of w on group e).

    Args:
        p: The number of elements.
        hyperedges: The groups, which may overlap: a sequence of collections of indices, or an array
            with one group in each row.
        weights: A scalar, or one number for each group. The default is 1.

    Returns:
        A set function of shape `(p,)`. F(A) is the weight of the groups that A splits.

    Example:
        >>> import jaxshape as js
        >>> float(js.lovasz(js.hypergraph_cut(4, [[0, 1, 2], [2, 3]]), [4, 0, 3, 1]))
        6.0
    """
    p = checks.count("p", p)
    checks.require_same_rows(hyperedges=hyperedges, weights=weights)
    members, sizes = _members(hyperedges, p)
    weights = checked_weights("weights", weights, sizes.shape)
    is_used = sizes > 0
    owners = np.repeat(np.arange(is_used.sum(), dtype=np.int32), sizes[is_used])
    kept = jnp.broadcast_to(weights, sizes.shape)[is_used]
    return Hypergraph(members, jnp.asarray(owners), kept, shape=(p,))


def _members(hyperedges: Data, p: int) -> tuple[Array, np.ndarray]:
    if len(getattr(hyperedges, "shape", ())) == 2:
        if offers(hyperedges, "tocoo"):
            raise TypeError(
                "hyperedges must list nodes. For an incidence matrix with a row for each "
                "hyperedge, pass matrix.tolil().rows."
            )
        table = node_indices("hyperedges", checks.real("hyperedges", hyperedges), p)
        return jnp.asarray(table.ravel()), np.full(table.shape[0], table.shape[1])
    if offers(hyperedges, "to_numpy"):  # xarray would wrap each group in an array of no axes.
        hyperedges = plain(hyperedges)
    groups = [_group(f"hyperedges[{index}]", nodes, p) for index, nodes in enumerate(hyperedges)]
    members = np.concatenate([np.zeros(0, np.int32), *groups])
    return jnp.asarray(members), np.array([group.size for group in groups], int)


def _group(name: str, nodes: Data, p: int) -> Numbers:
    group = checks.real(name, sorted(nodes) if isinstance(nodes, set | frozenset) else nodes)
    if group.ndim != 1:
        raise ValueError(f"{name} must list nodes, but has shape {group.shape}.")
    return node_indices(name, group, p)


@family
class Hypergraph(NetworkFunction, Reweightable):
    """Each hyperedge has two hidden nodes, held at the maximum and the minimum of its members."""

    members: Array
    owners: Array  # the hyperedge of each member
    weights: Array
    shape: tuple[int, ...] = static()

    @property
    def hidden(self) -> int:
        return 2 * self.weights.size

    def edges(self) -> Edges:
        top = self.size + jnp.arange(self.weights.size, dtype=jnp.int32)
        bottom = top + self.weights.size
        # Twice the weight is never worth cutting, so these arcs act as constraints.
        hold = 2 * self.weights[self.owners]
        return Edges.joined(
            Edges(self.members, top[self.owners], hold, jnp.zeros_like(hold)),
            Edges(top, bottom, self.weights, jnp.zeros_like(self.weights)),
            Edges(bottom[self.owners], self.members, hold, jnp.zeros_like(hold)),
        )

    def is_valid(self) -> Array:
        is_inside = jnp.all((self.members >= 0) & (self.members < self.size))
        return is_inside & checks.are_nonnegative(self.weights, infinite=True)

    def lift(self, w: Array) -> Array:
        extremes = (
            extreme(w[self.members], self.owners, self.weights.size, indices_are_sorted=True)
            for extreme in (jax.ops.segment_max, jax.ops.segment_min)
        )
        return jnp.concatenate([w, *extremes])

    def subgradient(self, w: Array) -> Array:
        # Breaking ties would cut a hard hyperedge that w leaves whole.
        top, bottom = self.lift(w)[self.size :].reshape(2, -1)
        weights = jnp.where(jnp.isinf(self.weights) & (top == bottom), 0, self.weights)
        return dataclasses.replace(self, weights=weights).marginals(descending_order(w))

    def reweighted(self, w: Array, factor: Callable[[Array], Array]) -> SetFunction:
        top, bottom = self.lift(w)[self.size :].reshape(2, -1)
        return self.scaled(factor(top - bottom))

    def scaled(self, factor: Array) -> SetFunction:
        return Hypergraph(self.members, self.owners, scale(factor, self.weights), shape=self.shape)
