"""What all cuts share: each is a flow network, perhaps with hidden nodes."""

import abc
import dataclasses
from collections.abc import Callable
from typing import cast

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxshape.kernels.flows.components import components
from jaxshape.kernels.flows.edges import Edges
from jaxshape.kernels.flows.graph_prox import graph_prox, min_cut
from jaxshape.kernels.flows.layouts import MIN_SIZE_FOR_LAYOUT, breadth_first
from jaxshape.kernels.flows.posets import covering_arcs
from jaxshape.kernels.flows.relaxation import MIN_SIZE
from jaxshape.kernels.sequences.sort import inverse
from jaxshape.kernels.sequences.sums import or_ones
from jaxshape.set_functions.base import SetFunction, Sum, Summable, summed_shape
from jaxshape.set_functions.hard_edges import MayHaveHardEdges, scale
from jaxshape.set_functions.protocols import (
    HasHiddenNodes,
    HasNeighbours,
    KnownLattice,
    Minimizable,
    Paddable,
    Pairs,
    Reweightable,
    Symmetrizable,
)
from jaxshape.set_functions.pytrees import family, static
from jaxshape.support import checks
from jaxshape.support.arrays import Data, Numbers, namespace, without_compiling
from jaxshape.support.padding import pad, shared_size


def checked_weights(name: str, weights: Data, shape: tuple[int, ...]) -> Numbers:
    """One weight for all edges or one for each, by default 1. An infinite edge is never cut."""
    return checks.nonnegative(name, 1 if weights is None else weights, (), shape, infinite=True)


def padded_edges(edges: Edges, count: int) -> Edges:
    """The added edges are loops without weight."""
    return jax.tree.map(lambda column: pad(column, count), edges)


def split_at_levels(edges: Edges, gain: Array, heights: Array) -> tuple[Edges, Array]:
    """Saturate the edges between different heights: the edges left, and the gains left."""
    drop = edges.drops(heights)
    gain -= edges.divergence(edges.full_flow(drop), gain.size)
    return edges.scaled((drop == 0).astype(gain.dtype)), gain


class NetworkFunction(
    SetFunction,
    MayHaveHardEdges,
    Symmetrizable,
    Minimizable,
    HasHiddenNodes,
    HasNeighbours,
    Summable,
    KnownLattice,
):
    """The least cut of a graph over the states of its hidden nodes, which follow the elements."""

    @abc.abstractmethod
    def edges(self) -> Edges: ...

    @property
    def hidden(self) -> int:
        return 0

    def layout(self) -> Array | None:
        """A numbering of the nodes that keeps neighbours close, if their own does not."""
        return None

    def useful_layout(self) -> Array | None:
        return self.layout() if self.size + self.hidden >= MIN_SIZE_FOR_LAYOUT else None

    def gains_from_rough_steps(self) -> bool:
        """Whether sweeps over the edges can stand in for `solve`, and are much quicker.

        They cannot move a hidden node, and a family that replaces `solve` has a quicker way.
        """
        if self.hidden or self.size < MIN_SIZE or type(self).solve is not NetworkFunction.solve:
            return False
        return jax.eval_shape(self.edges).tail.size > 0

    def lifted(self) -> SetFunction:
        return Graph(self.edges(), shape=(self.size + self.hidden,)) if self.hidden else self

    def lift(self, w: Array) -> Array:
        return w

    def value(self, mask: Array) -> Array:
        edges = self.edges()
        x = self.lift(mask.astype(jnp.int32))
        return jnp.sum(jnp.abs(edges.full_flow(edges.drops(x))))

    def extension(self, w: Array) -> Array:
        if self.hidden:
            s = self.subgradient(w)
            return jnp.where(
                jnp.isfinite(s).all(), jnp.sum(s * (w - lax.stop_gradient(w[0]))), jnp.inf
            )
        edges = self.edges()
        drop = edges.drops(w)
        return jnp.sum(edges.full_flow(drop) * drop)

    def subgradient(self, w: Array) -> Array:
        if self.hidden:
            return super().subgradient(w)
        edges = self.edges()
        return edges.divergence(edges.full_flow(edges.drops(w)), self.size)

    def marginals(self, order: Array) -> Array:
        # A hidden node takes the rank of the element that brings it in, and adds to its gain.
        ranks = -self.lift(-inverse(order))
        gains = self.lifted().subgradient(-ranks)
        if not self.hidden:
            return gains
        return jnp.zeros(self.size, gains.dtype).at[order[ranks]].add(gains)

    def plus(self, other: SetFunction) -> SetFunction | None:
        if not isinstance(other, NetworkFunction):
            return None
        return NetworkSum(self, other, shape=summed_shape(self, other))

    def reversed(self) -> "NetworkFunction":
        """A ↦ F(V∖A), which is the cut with every arc turned round."""
        return self

    def symmetrized(self) -> SetFunction:
        mirror = self.reversed()
        return self.scaled(jnp.asarray(2, self.dtype)) if mirror is self else self + mirror

    def has_solver(self, weighted: bool) -> bool:
        return True

    def solve(
        self, weighted_z: Array, sample_weight: Array | None, lam: Array
    ) -> tuple[Array, Array]:
        if self.hidden:
            sample_weight = jnp.pad(or_ones(sample_weight, weighted_z), (0, self.hidden))
        weighted_z = jnp.pad(weighted_z, (0, self.hidden))
        layout = self.useful_layout()
        x, scaled_dual = graph_prox(self.edges().scaled(lam), weighted_z, sample_weight, layout)
        return x, scaled_dual[: self.size]

    def _split(self, gain: Array, lam: Array, parts: Array | None) -> tuple[Edges, Array]:
        edges = self.edges().scaled(lam)
        gain = jnp.pad(gain, (0, self.hidden))
        if parts is None:
            return edges, gain
        return split_at_levels(edges, gain, self.lift(-parts))

    def minimize(self, gain: Array, lam: Array, parts: Array | None) -> Array:
        return min_cut(*self._split(gain, lam, parts))[: self.size]

    def prox_of_parts(self, z: Array, lam: Array, parts: Array | None) -> Array:
        """The prox of each part alone, with the lower-numbered ones held above it."""
        if parts is None:
            return self.solve(z, None, lam)[0][: self.size]
        weights = jnp.pad(jnp.ones_like(z), (0, self.hidden)) if self.hidden else None
        return graph_prox(*self._split(z, lam, parts), weights, None)[0][: self.size]

    def blocks(self, w: Array) -> Array:
        edges = self.edges()
        x = self.lift(w)
        is_joined = edges.is_live & (x[edges.tail] == x[edges.head])
        return components(edges.tail, edges.head, is_joined, size=x.size)[: self.size]

    def covers(self, w: Array) -> tuple[np.ndarray, np.ndarray] | None:
        if self.hidden:
            return None
        edges = self.edges()
        is_live = np.asarray(edges.is_live)
        ends = (np.asarray(end)[is_live] for end in (edges.tail, edges.head))
        return covering_arcs(np.asarray(w), *ends)

    def same_face(self, v: Array, w: Array) -> Array | None:
        if self.hidden:
            return None
        edges = self.edges()
        one, other = (jnp.sign(edges.drops(x)) for x in (v, w))
        return jnp.all((one == other) | ~edges.is_live)

    def neighbours(self) -> Pairs | None:
        if self.hidden:
            return None
        edges = self.edges()
        return Pairs(
            jnp.where(edges.is_live, edges.tail, 0),
            jnp.where(edges.is_live, edges.head, 0),
            edges.is_live,
        )


def as_network(F: SetFunction) -> NetworkFunction:
    """F, where it is known to be a network, as is any that is scaled, padded or reweighted."""
    assert isinstance(F, NetworkFunction)
    return F


@family
class Graph(NetworkFunction, Paddable, Reweightable):
    """The cut of a list of edges, each with one weight for each direction."""

    links: Edges
    shape: tuple[int, ...] = static()

    def edges(self) -> Edges:
        return self.links

    def layout(self) -> Array | None:
        return breadth_first(self.links, size=self.size) if self.links.tail.size else None

    def is_valid(self) -> Array:
        tail, head, forward, backward = self.links
        is_inside = (jnp.minimum(tail, head) >= 0) & (jnp.maximum(tail, head) < self.size)
        return jnp.all(is_inside) & checks.are_nonnegative(forward, backward, infinite=True)

    def scaled(self, factor: Array) -> SetFunction:
        tail, head, forward, backward = self.links
        weights = scale(factor, forward), scale(factor, backward)
        return Graph(Edges(tail, head, *weights), shape=self.shape)

    def reweighted(self, w: Array, factor: Callable[[Array], Array]) -> SetFunction:
        tail, head, *weights = self.links
        factors = factor(self.links.drops(w))
        return dataclasses.replace(
            self, links=Edges(tail, head, *(scale(factors, d) for d in weights))
        )

    def reversed(self) -> NetworkFunction:
        tail, head, forward, backward = self.links
        return Graph(Edges(tail, head, backward, forward), shape=self.shape)

    @without_compiling
    def symmetrized(self) -> SetFunction:
        tail, head, forward, backward = self.links
        is_valid = (forward >= 0) & (backward >= 0)
        weights = namespace(forward, backward).where(is_valid, forward + backward, np.nan)
        return Graph(Edges(tail, head, weights, weights), shape=self.shape)

    def padded(self, size: int) -> SetFunction:
        # One count of edges serves all graphs with up to two for each node.
        count = shared_size(max(self.links.tail.size, 2 * size))
        return Graph(padded_edges(self.links, count), shape=(size,))


@family
class NetworkSum(Sum, NetworkFunction, Paddable, Reweightable):
    """Two networks on the same elements, side by side."""

    left: NetworkFunction
    right: NetworkFunction

    @property
    def hidden(self) -> int:
        return self.left.hidden + self.right.hidden

    def edges(self) -> Edges:
        tail, head, *weights = self.right.edges()
        ends = (jnp.where(end < self.size, end, end + self.left.hidden) for end in (tail, head))
        return Edges.joined(self.left.edges(), Edges(*ends, *weights))

    def can_reweight(self) -> bool:
        return all(
            isinstance(F, Reweightable) and F.can_reweight() for F in (self.left, self.right)
        )

    def reweighted(self, w: Array, factor: Callable[[Array], Array]) -> SetFunction:
        left, right = (cast(Reweightable, F).reweighted(w, factor) for F in (self.left, self.right))
        return dataclasses.replace(self, left=as_network(left), right=as_network(right))

    def reversed(self) -> NetworkFunction:
        left = self.left.reversed()
        right = self.right.reversed()
        is_same = left is self.left and right is self.right
        return self if is_same else NetworkSum(left, right, shape=self.shape)

    def padded(self, size: int) -> SetFunction | None:
        terms = [
            F.padded(size) if isinstance(F, Paddable) else None for F in (self.left, self.right)
        ]
        left, right = terms
        if left is None or right is None:
            return None
        return NetworkSum(as_network(left), as_network(right), shape=(size,))

    def lift(self, w: Array) -> Array:
        return jnp.concatenate([self.left.lift(w), self.right.lift(w)[self.size :]])
