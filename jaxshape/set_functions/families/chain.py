"""The cut of a chain: total variation in one dimension."""

import operator
from collections.abc import Callable

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jaxshape.kernels.chains.chain import chain_dual, chain_min_cut, chain_prox, divergence
from jaxshape.kernels.flows.edges import Edges, capacity
from jaxshape.kernels.sequences.runs import number_runs
from jaxshape.kernels.sequences.sort import inverse
from jaxshape.kernels.sequences.sums import running_sums
from jaxshape.set_functions.base import SetFunction
from jaxshape.set_functions.hard_edges import scale
from jaxshape.set_functions.network import NetworkFunction, checked_weights
from jaxshape.set_functions.protocols import (
    Agglomerative,
    HasGauge,
    MergeOrder,
    Paddable,
    Reweightable,
)
from jaxshape.set_functions.pytrees import family, static
from jaxshape.support import checks
from jaxshape.support.arrays import Numbers, on_device, without_compiling


def chain(p: int, weights: ArrayLike | None = None) -> SetFunction:
    """Total variation on a sequence: f(w) = Σ weightsᵢ·|wᵢ₊₁ − wᵢ|.

    It favours estimates that are constant between a few jumps, and is the fused lasso's penalty.

    Args:
        p: The number of elements.
        weights: The price of a unit jump: a scalar, or p − 1 numbers. The default is 1. Zero leaves
            a jump free, and infinity forbids it.

    Returns:
        A set function of shape `(p,)`. F(A) is the weight of the edges with one end in A.

    Example:
        >>> import jaxshape as js
        >>> js.prox(js.chain(4), [4, 0, 3, 1], 0.75).tolist()
        [3.25, 1.5, 1.625, 1.625]
    """
    p = checks.count("p", p)
    weights = checked_weights("weights", weights, (p - 1,))
    # Kernels cannot index an empty array.
    return Chain(on_device(weights if weights.size else np.ones((), weights.dtype)), shape=(p,))


@family
class Chain(NetworkFunction, HasGauge, Agglomerative, Paddable, Reweightable):
    weights: Numbers  # NumPy's in a padded function
    shape: tuple[int, ...] = static()

    def edges(self) -> Edges:
        tail = jnp.arange(self.size - 1, dtype=jnp.int32)
        return Edges.undirected(tail, tail + 1, jnp.asarray(self.weights))

    def is_valid(self) -> Array:
        return checks.are_nonnegative(self.weights, infinite=True)

    def extension(self, w: Array) -> Array:
        return jnp.sum(self._full_flow(w) * (w[:-1] - w[1:]))

    def subgradient(self, w: Array) -> Array:
        return divergence(self._full_flow(w))

    def marginals(self, order: Array) -> Array:
        return self.subgradient(-inverse(order))

    def capacities(self, lam: Array) -> Array:
        return capacity(jnp.asarray(self.weights), lam)

    def _full_flow(self, w: Array) -> Array:
        return jnp.where(w[:-1] > w[1:], self.weights, jnp.where(w[:-1] < w[1:], -self.weights, 0))

    def scaled(self, factor: Array) -> SetFunction:
        return Chain(scale(factor, self.weights), shape=self.shape)

    def reweighted(self, w: Array, factor: Callable[[Array], Array]) -> SetFunction:
        if self.size == 1:
            return self
        factors = factor(jnp.diff(w, axis=0))
        return Chain(scale(factors, self.weights), shape=self.shape)

    def plus(self, other: SetFunction) -> SetFunction | None:
        if isinstance(other, Chain):
            return Chain(
                without_compiling(operator.add)(self.weights, other.weights), shape=self.shape
            )
        return super().plus(other)

    def padded(self, size: int) -> SetFunction:
        given = np.asarray(self.weights)
        weights = np.zeros(size - 1, given.dtype)
        weights[: self.shape[0] - 1] = given
        return Chain(weights, shape=(size,))

    def solve(
        self, weighted_z: Array, sample_weight: Array | None, lam: Array
    ) -> tuple[Array, Array]:
        edge_lam = self.capacities(lam)
        w = chain_prox(weighted_z, sample_weight, edge_lam)
        weighted_w = w if sample_weight is None else sample_weight * w
        return w, chain_dual(weighted_z - weighted_w, w, edge_lam)

    def _split_chain(self, gain: Array, lam: Array, parts: Array | None) -> tuple[Array, Array]:
        edge_lam = self.capacities(lam)
        if parts is not None and self.size > 1:
            gain -= divergence(jnp.sign(parts[1:] - parts[:-1]).astype(gain.dtype) * edge_lam)
            edge_lam = jnp.where(parts[:-1] == parts[1:], edge_lam, 0)
        return gain, edge_lam

    def minimize(self, gain: Array, lam: Array, parts: Array | None) -> Array:
        return chain_min_cut(*self._split_chain(gain, lam, parts))

    def prox_of_parts(self, z: Array, lam: Array, parts: Array | None) -> Array:
        z, edge_lam = self._split_chain(z, lam, parts)
        return chain_prox(z, None, edge_lam)

    def gauge(self, s: Array) -> Array | None:
        flow = jnp.abs(running_sums(s)[:-1])
        rounding = 4 * jnp.finfo(s.dtype).eps * jnp.sum(jnp.abs(s))
        is_idle = flow <= jnp.where(self.weights > 0, 0, rounding)
        return jnp.max(jnp.where(is_idle, 0, flow / self.weights), initial=0)

    def only_merges(self) -> bool:
        if not checks.is_concrete(self):
            return self.weights.ndim == 0
        weights = np.asarray(self.weights)
        return bool(weights.min() == weights.max() < np.inf)

    def merge_order(self, z: Array) -> MergeOrder:
        return MergeOrder(jnp.arange(self.size, dtype=jnp.int32), self.subgradient(z))

    def blocks(self, w: Array) -> Array:
        return number_runs(self.block_starts(w))

    def block_starts(self, w: Array) -> Array:
        return jnp.pad((w[:-1] != w[1:]) | (self.weights == 0), (1, 0), constant_values=True)

    def same_face(self, v: Array, w: Array) -> Array:
        return jnp.all(self._full_flow(v) == self._full_flow(w))

    def best_eta(self, w: np.ndarray, labels: np.ndarray) -> np.ndarray:
        sizes = np.bincount(labels)
        slopes = np.bincount(labels, np.asarray(divergence(jnp.sign(w[:-1] - w[1:]))))
        # A peak or valley has two neighbours on one side, an end block one, a stair none.
        eta = sizes / np.maximum(sizes // 2, 1) if sizes.size == 1 else np.abs(slopes)
        return np.where(sizes == 1, np.inf, float(self.weights.max()) * eta)
