"""The best values of a network's hidden nodes, given those of its elements.

As the elements join a set in some order, the smallest best set of hidden nodes only grows. So each
hidden node has a rank, that of the element which brings it in. Bisection finds them all at once.
"""

from collections.abc import Callable

import jax.numpy as jnp
from jax import Array, lax

from jaxshape.kernels.flows.components import components
from jaxshape.kernels.flows.edges import Edges
from jaxshape.kernels.flows.graph_prox import min_cut
from jaxshape.kernels.polytopes.dependence import MAX_SIZE_FOR_ARCS
from jaxshape.kernels.sequences.sort import descending_order, inverse
from jaxshape.kernels.xla.platforms import in_turn_on_cpu
from jaxshape.set_functions.base import SetFunction
from jaxshape.set_functions.network import NetworkFunction, split_at_levels


def bisect_ranks(joins_before: Callable[[Array, Array], Array], nodes: int, count: int) -> Array:
    """A rank below `count` for each node, one bit at a time from the highest.

    `joins_before(middle, lowest)` says whose rank is below `middle`, given it is `lowest` or more.
    """
    bits = (count - 1).bit_length()

    def halve(step: Array, lowest: Array) -> Array:
        middle = lowest + (1 << (bits - 1 - step))
        return jnp.where(joins_before(middle, lowest) | (middle >= count), lowest, middle)

    return lax.fori_loop(jnp.int32(0), jnp.int32(bits), halve, jnp.zeros(nodes, jnp.int32))


def finite_edges(edges: Edges) -> Edges:
    """Each hard edge costs more than all the others together, so it is cut only if one must be."""
    weights = edges.forward, edges.backward
    total = lax.stop_gradient(sum(jnp.sum(d, where=d < jnp.inf) for d in weights))
    hard = jnp.where(total > 0, 2 * total, 1)
    return Edges(edges.tail, edges.head, *(jnp.where(d == jnp.inf, hard, d) for d in weights))


def rises(edges: Edges, elements: Array, hidden: Array) -> Array:
    """Which hidden nodes gain by rising a little from their heights, which no element shares."""
    heights = jnp.concatenate([elements, hidden])
    gain = jnp.zeros(heights.size, edges.forward.dtype)
    edges, gain = split_at_levels(edges.scaled(jnp.ones((), gain.dtype)), gain, heights)
    return min_cut(edges, gain.at[: elements.size].set(0))[elements.size :]


@in_turn_on_cpu
def entry_ranks(edges: Edges, ranks: Array, *, hidden: int) -> Array:
    """The rank of each hidden node. One that no element brings in comes after them all."""
    edges = finite_edges(edges)
    return bisect_ranks(
        lambda middle, _: rises(edges, -2 * ranks, 1 - 2 * middle), hidden, ranks.size + 1
    )


def blocks_through_hidden_nodes(F: NetworkFunction, w: Array) -> Array:
    """The blocks of w. A hidden node ties its neighbours only if it has a single best value."""
    if F.size <= MAX_SIZE_FOR_ARCS:
        # These must agree with `lattice`, which allows for rounding in the values of F.
        return SetFunction.blocks(F, w)

    def least_values(edges: Edges, w: Array) -> Array:
        order = descending_order(w)
        ranks = entry_ranks(edges, inverse(order), hidden=F.hidden)
        return jnp.where(ranks < w.size, w[order[jnp.minimum(ranks, w.size - 1)]], -jnp.inf)

    tail, head, forward, backward = edges = F.astype(F.dtype).edges()
    low = least_values(edges, w)
    high = -least_values(Edges(tail, head, backward, forward), -w)
    x = jnp.concatenate([w, jnp.where(low >= high, low, jnp.nan)])
    return components(tail, head, edges.is_live & (x[tail] == x[head]), size=x.size)[: F.size]
