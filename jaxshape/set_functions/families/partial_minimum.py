"""A cut with hidden nodes that the user draws."""

import dataclasses

import jax.numpy as jnp
from jax import Array, lax

from jaxshape.kernels.flows.edges import Edges
from jaxshape.kernels.sequences.sort import descending_order, inverse
from jaxshape.kernels.sequences.sums import or_ones
from jaxshape.set_functions.base import SetFunction, require_set_function
from jaxshape.set_functions.hidden_nodes import (
    blocks_through_hidden_nodes,
    entry_ranks,
    finite_edges,
    rises,
)
from jaxshape.set_functions.network import NetworkFunction, as_network
from jaxshape.set_functions.protocols import Pairs
from jaxshape.set_functions.pytrees import family, static
from jaxshape.support import checks


def partial_minimum(G: SetFunction, p: int) -> SetFunction:
    """F(A) = min over B of G(A ∪ B), where B holds elements of the cut G after its first p.

    Those elements are hidden: f(w) is the least g(w, u) over their values u. F is a cut too, so it
    has an exact solver of any size, and keeps it in sums with other cuts.

    Args:
        G: A chain, grid, cut, hypergraph cut, noisy cut or partial minimum, or a sum of them.
        p: How many of G's elements are seen, from the first, in row-major order.

    Returns:
        A set function of shape (p,), with G's weights as its leaves.

    Raises:
        TypeError: If G is not a cut.
        ValueError: If p is not between 1 and `G.size`.

    Example:
        Three elements joined to one hidden hub pay for their distances to the median.

        >>> import jaxshape as js
        >>> F = js.partial_minimum(js.cut(4, [(0, 3), (1, 3), (2, 3)]), 3)
        >>> js.prox(F, [0.0, 2.0, 7.0], 1.0).tolist()
        [1.0, 2.0, 6.0]
    """
    require_set_function(G, "G")
    if not isinstance(G, NetworkFunction):
        raise TypeError(
            "A partial minimum needs a cut (chain, grid, cut, hypergraph_cut, noisy_cut or a sum "
            f"of them), not {type(G).__name__}. For any other G, use prox(G, ...) with a "
            "sample_weight of 0 on the hidden elements."
        )
    p = checks.count("p", p)
    if p > G.size:
        raise ValueError(f"p is {p}, but G has only {G.size} elements, the hidden ones included.")
    return G if G.shape == (p,) else PartialMinimum(G, shape=(p,))


@family
class PartialMinimum(NetworkFunction):
    """The network of `inner`, in which fewer nodes count as elements."""

    inner: NetworkFunction
    shape: tuple[int, ...] = static()

    @property
    def hidden(self) -> int:
        return self.inner.size - self.size + self.inner.hidden

    def edges(self) -> Edges:
        return self.inner.edges()

    def is_valid(self) -> Array:
        return self.inner.is_valid()

    def value(self, mask: Array) -> Array:
        edges = self.astype(self.dtype).edges()
        seen = mask.astype(jnp.int32)
        hidden = rises(finite_edges(edges), 2 * seen, jnp.ones(self.hidden, jnp.int32))
        x = jnp.concatenate([seen, hidden.astype(jnp.int32)])
        return jnp.sum(jnp.abs(edges.full_flow(edges.drops(x))))

    def _ranks(self, order: Array) -> Array:
        """For each node, the position in `order` of the element whose value it takes."""
        ranks = inverse(order)
        if not self.hidden:
            return ranks
        hidden = entry_ranks(self.astype(self.dtype).edges(), ranks, hidden=self.hidden)
        return jnp.concatenate([ranks, jnp.minimum(hidden, self.size - 1)])

    def lift(self, w: Array) -> Array:
        order = descending_order(w)
        return w[order[self._ranks(order)]]

    def subgradient(self, w: Array) -> Array:
        order = descending_order(w)
        edges = self.edges()
        ranks = self._ranks(order)
        owners = order[ranks]
        drop = -edges.drops(ranks)
        # The order breaks ties, and so may cut a hard edge that w leaves whole.
        is_level = edges.drops(w[owners]) == 0
        flow = jnp.where(is_level, finite_edges(edges).full_flow(drop), edges.full_flow(drop))
        ends = edges._replace(tail=owners[edges.tail], head=owners[edges.head])
        return ends.divergence(flow, self.size)

    def extension(self, w: Array) -> Array:
        # The network gives the value without cancellation, and the subgradient gives the slope.
        fixed = lax.stop_gradient(w)
        s = self.subgradient(fixed)
        slope = jnp.sum(jnp.where(jnp.isfinite(s), s, 0) * (w - fixed))
        edges = self.edges()
        drop = edges.drops(self.lift(fixed))
        return jnp.sum(edges.full_flow(drop) * drop) + slope

    def scaled(self, factor: Array) -> SetFunction:
        return dataclasses.replace(self, inner=as_network(self.inner.scaled(factor)))

    def reversed(self) -> NetworkFunction:
        inner = self.inner.reversed()
        return self if inner is self.inner else dataclasses.replace(self, inner=inner)

    def _for_inner(self, terms: Array) -> Array:
        return jnp.pad(terms, (0, self.inner.size - self.size))

    def solve(
        self, weighted_z: Array, sample_weight: Array | None, lam: Array
    ) -> tuple[Array, Array]:
        weights = self._for_inner(or_ones(sample_weight, weighted_z))
        x, scaled_dual = self.inner.solve(self._for_inner(weighted_z), weights, lam)
        return x, scaled_dual[: self.size]

    def minimize(self, gain: Array, lam: Array, parts: Array | None) -> Array:
        if parts is not None:
            return super().minimize(gain, lam, parts)
        return self.inner.minimize(self._for_inner(gain), lam, None)[: self.size]

    def blocks(self, w: Array) -> Array:
        return blocks_through_hidden_nodes(self, w) if self.hidden else super().blocks(w)

    def neighbours(self) -> Pairs | None:
        # A hidden node stands for the first element that it is joined to, if there is one.
        edges = self.edges()
        no_element = self.size
        own = jnp.minimum(jnp.arange(self.size + self.hidden, dtype=jnp.int32), no_element)
        first = own.at[edges.tail].min(own[edges.live_head])
        first = first.at[edges.live_head].min(own[edges.tail])
        owners = jnp.where(own < no_element, own, first)
        ends = jnp.stack([owners[edges.tail], owners[edges.live_head]])
        is_pair = (ends[0] != ends[1]) & (ends.max(axis=0) < no_element)
        tail = jnp.minimum(ends[0], self.size - 1)
        head = jnp.minimum(ends[1], self.size - 1)
        return Pairs(tail, head, is_pair)
