"""The cut of a hypergraph."""

from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jaxshape import checks
from jaxshape.kernels.residual_graph import Edges
from jaxshape.set_functions.base import SetFunction
from jaxshape.set_functions.cuts import node_indices
from jaxshape.set_functions.network import NetworkFunction
from jaxshape.set_functions.pytrees import family, static


def hypergraph_cut(
    p: int, hyperedges: Sequence[ArrayLike] | ArrayLike, weights: ArrayLike | None = None
) -> SetFunction:
    """f(w) = Σ weightsₑ·(max − min of w on e): F(A) is the weight of the hyperedges that A splits.

    `hyperedges` is a sequence of collections of nodes, or an array with one hyperedge in each row.
    """
    p = checks.count("p", p)
    members, sizes = _members(hyperedges, p)
    weights = checks.nonnegative("weights", 1 if weights is None else weights, (), sizes.shape)
    is_used = sizes > 0
    owners = np.repeat(np.arange(is_used.sum(), dtype=np.int32), sizes[is_used])
    kept = jnp.broadcast_to(weights, sizes.shape)[is_used]
    return Hypergraph(members, jnp.asarray(owners), kept, shape=(p,))


def _members(hyperedges: Any, p: int) -> tuple[Array, np.ndarray]:
    if getattr(hyperedges, "ndim", None) == 2:
        rows, width = hyperedges.shape
        return node_indices("hyperedges", hyperedges, p).ravel(), np.full(rows, width)
    groups = [np.asarray(sorted(e) if isinstance(e, set | frozenset) else e) for e in hyperedges]
    for index, group in enumerate(groups):
        name = f"hyperedges[{index}]"
        if group.ndim != 1:
            raise ValueError(f"{name} must list nodes, but has shape {group.shape}.")
        if group.size and not (group.dtype.kind in "iu" and 0 <= group.min() <= group.max() < p):
            node_indices(name, group, p)
    members = np.concatenate([np.zeros(0), *groups]).astype(np.int32)
    return jnp.asarray(members), np.array([group.size for group in groups], int)


@family
class Hypergraph(NetworkFunction):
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
        return is_inside & checks.are_nonnegative(self.weights)

    def lift(self, w: Array) -> Array:
        extremes = (
            extreme(w[self.members], self.owners, self.weights.size, indices_are_sorted=True)
            for extreme in (jax.ops.segment_max, jax.ops.segment_min)
        )
        return jnp.concatenate([w, *extremes])

    def scaled(self, factor: Array) -> SetFunction:
        return Hypergraph(self.members, self.owners, factor * self.weights, shape=self.shape)
