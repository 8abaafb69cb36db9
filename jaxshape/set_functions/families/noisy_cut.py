"""Noisy cuts: total variation that pays a fixed price for each outlier."""

import dataclasses

import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from jaxshape.kernels.chains.chain import chain_dual
from jaxshape.kernels.chains.huber_chain import huber_chain
from jaxshape.kernels.flows.edges import Edges, capacity
from jaxshape.kernels.sequences.sort import descending_order, inverse
from jaxshape.kernels.sequences.sums import or_ones
from jaxshape.kernels.xla.platforms import in_turn_on_cpu
from jaxshape.set_functions.base import SetFunction, require_set_function
from jaxshape.set_functions.families.chain import Chain
from jaxshape.set_functions.hidden_nodes import bisect_ranks, blocks_through_hidden_nodes
from jaxshape.set_functions.neighbours import neighbours
from jaxshape.set_functions.network import NetworkFunction, as_network
from jaxshape.set_functions.protocols import HasGauge, Paddable, Pairs
from jaxshape.set_functions.pytrees import family, static
from jaxshape.support import checks
from jaxshape.support.arrays import on_device


def noisy_cut(F: SetFunction, mismatch: ArrayLike) -> SetFunction:
    """Total variation that tolerates outliers: min over u of f(u) + mismatch·‖w − u‖₁.

    The prox w keeps the outliers, shrunk by lam·mismatch. The cleaned signal is u, which
    `denoise(..., robust=True)` returns.

    Args:
        F: A cut, such as a `chain`, `grid` or `cut`, whose penalty is f.
        mismatch: The price of a unit of difference between w and u.

    Returns:
        A set function of F's shape. Its value at A is the least F(B) + mismatch·|A Δ B|.

    Raises:
        TypeError: If F is not a cut.

    Example:
        >>> import jaxshape as js
        >>> js.prox(js.noisy_cut(js.chain(5), 1.0), [0, 0, 10, 0, 0], 1.0).tolist()
        [0.25, 0.25, 9.0, 0.25, 0.25]
    """
    require_set_function(F)
    if not isinstance(F, NetworkFunction):
        raise TypeError(
            "A noisy cut needs a cut (chain, grid, cut, hypergraph_cut or a sum of them), "
            f"not {type(F).__name__}."
        )
    price = on_device(checks.nonnegative("mismatch", mismatch))
    return NoisyChain(F, price, F.shape) if isinstance(F, Chain) else NoisyCut(F, price, F.shape)


@family
class NoisyCut(NetworkFunction, HasGauge, Paddable):
    """Each element is tied to one hidden node, and the inner cut acts on those."""

    inner: NetworkFunction
    mismatch: Array
    shape: tuple[int, ...] = static()

    @property
    def hidden(self) -> int:
        return self.size + self.inner.hidden

    def edges(self) -> Edges:
        tail, head, *weights = self.inner.edges()
        elements = jnp.arange(self.size, dtype=jnp.int32)
        ties = Edges.undirected(elements, elements + self.size, self.mismatch)
        return Edges.joined(ties, Edges(tail + self.size, head + self.size, *weights))

    def value(self, mask: Array) -> Array:
        gain = jnp.where(mask, self.mismatch, -self.mismatch).astype(self.dtype)
        hidden = self.inner.astype(gain.dtype).minimize(gain, jnp.ones((), gain.dtype), None)
        return self.inner.value(hidden) + self.mismatch * jnp.sum(hidden != mask, dtype=gain.dtype)

    def is_valid(self) -> Array:
        return checks.are_nonnegative(self.mismatch) & self.inner.is_valid()

    def lift(self, w: Array) -> Array:
        order = descending_order(w)
        hidden = w[order[_hidden_ranks(self.astype(self.dtype), inverse(order))]]
        return jnp.concatenate([w, self.inner.lift(hidden)])

    def scaled(self, factor: Array) -> SetFunction:
        inner = as_network(self.inner.scaled(factor))
        return dataclasses.replace(self, inner=inner, mismatch=factor * self.mismatch)

    def padded(self, size: int) -> SetFunction | None:
        inner = self.inner.padded(size) if isinstance(self.inner, Paddable) else None
        if inner is None:
            return None
        return dataclasses.replace(self, inner=as_network(inner), shape=(size,))

    def reversed(self) -> NetworkFunction:
        inner = self.inner.reversed()
        return self if inner is self.inner else dataclasses.replace(self, inner=inner)

    def minimize(self, gain: Array, lam: Array, parts: Array | None) -> Array:
        if parts is not None:
            return super().minimize(gain, lam, parts)
        # An element follows its hidden node unless its gain pays for the mismatch.
        price = lam * self.mismatch
        hidden = self.inner.minimize(jnp.clip(gain, -price, price), lam, None)
        return gain > jnp.where(hidden, -price, price)

    def gauge(self, s: Array) -> Array | None:
        inner = self.inner.gauge(s) if isinstance(self.inner, HasGauge) else None
        if inner is None:
            return None
        largest = jnp.max(jnp.abs(s))
        return jnp.maximum(inner, jnp.where(largest > 0, largest / self.mismatch, 0))

    def blocks(self, w: Array) -> Array:
        return blocks_through_hidden_nodes(self, w)

    def neighbours(self) -> Pairs | None:
        return neighbours(self.inner)


@family
class NoisyChain(NoisyCut):
    inner: Chain

    def solve(
        self, weighted_z: Array, sample_weight: Array | None, lam: Array
    ) -> tuple[Array, Array]:
        edge_lam = self.inner.capacities(lam)
        threshold = capacity(self.mismatch, lam)
        u = huber_chain(weighted_z, sample_weight, edge_lam, threshold)
        dense_weight = or_ones(sample_weight, weighted_z)
        residual = weighted_z - dense_weight * u
        clipped = jnp.clip(residual, -threshold, threshold)
        rounding = 2 * jnp.finfo(u.dtype).eps * (jnp.abs(weighted_z) + threshold)
        is_outlier = jnp.abs(residual) > threshold + jnp.where(threshold > 0, rounding, 0)
        w = jnp.where(is_outlier, (weighted_z - clipped) / dense_weight, u)
        scaled_dual = jnp.clip(chain_dual(clipped, u, edge_lam), -threshold, threshold)
        return jnp.concatenate([w, u]), scaled_dual


@in_turn_on_cpu
def _hidden_ranks(F: NoisyCut, ranks: Array) -> Array:
    """The rank that each hidden node takes, by cuts of the inner network alone."""

    def joins_before(middle: Array, lowest: Array) -> Array:
        gain = jnp.where(ranks < middle, F.mismatch, -F.mismatch)
        return F.inner.minimize(gain, jnp.ones((), gain.dtype), lowest)

    return bisect_ranks(joins_before, F.size, F.size)
