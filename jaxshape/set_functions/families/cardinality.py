"""Functions of cardinality: F(A) = h(|A|) for a concave h. They cluster values in any position."""

import dataclasses

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike

from jaxshape.kernels.flows.posets import from_highest
from jaxshape.kernels.segments.isotonic import best_prefixes, isotonic
from jaxshape.kernels.segments.weighted_ranks import Terms, ranked_dual, ranked_prox
from jaxshape.kernels.sequences.runs import first_members, number_blocks, number_runs, run_starts
from jaxshape.kernels.sequences.sort import descending_order, sort_descending, unsort
from jaxshape.kernels.sequences.sums import running_sums
from jaxshape.kernels.xla.loops import apply_if
from jaxshape.set_functions.base import SetFunction, Summable
from jaxshape.set_functions.protocols import (
    Agglomerative,
    HasGauge,
    KnownLattice,
    MergeOrder,
    Minimizable,
    Paddable,
    Symmetrizable,
)
from jaxshape.set_functions.pytrees import family, static
from jaxshape.support import arrays, checks
from jaxshape.support.arrays import Numbers, on_device, without_compiling
from jaxshape.support.padding import pad

MAX_HASSE_ARCS = 10**7


def cardinality(h: ArrayLike) -> SetFunction:
    """A penalty on the sorted values: f(w) = Σₖ (h[k] − h[k − 1])·(the k-th largest entry of w).

    It clusters values wherever they stand. Ties form at the ranks where h bends.

    Args:
        h: A concave sequence of length p + 1, with h[0] = 0. With h[p] = 0 too, adding a constant
            to w costs nothing.

    Returns:
        A set function of shape `(p,)`, with F(A) = h[|A|].

    Raises:
        ValueError: If h is not concave, or does not start at 0.

    Example:
        >>> import jaxshape as js
        >>> js.prox(js.cardinality([0, 1, 1, 1, 0]), [4, 0, 3, 1], 0.5).tolist()
        [3.5, 0.5, 3.0, 1.0]
    """
    given = checks.real("h", h)
    given = given[:, 0] if given.shape[1:] == (1,) else given
    if given.ndim != 1 or given.size < 2:
        raise ValueError(f"h must list h(0), ..., h(p) for p ≥ 1, but has shape {given.shape}.")
    dtype = checks.working_type(given)
    is_exact = not jnp.issubdtype(given.dtype, jnp.floating)
    eps = 0.0 if is_exact else float(jnp.finfo(given.dtype).eps)
    # Differences of large values survive only at the precision that h came in.
    given = arrays.on_host(given)
    xp = arrays.namespace(given)
    h = xp.asarray(given, np.float64 if xp is np else dtype)
    checks.require("h", h, np.isfinite, "it must be finite")
    rounding = 4 * eps * xp.max(xp.abs(h))
    checks.require("h", h[:1], lambda a: np.abs(a) <= rounding, "F(∅) must be 0: subtract it")
    checks.require(
        "h",
        h,
        lambda a: np.pad(np.diff(a, 2) <= rounding, 1, constant_values=True),
        "h must be concave, so at least the mean of its two neighbours",
    )
    total = xp.where(xp.abs(h[0]) <= rounding, h[-1] - h[0], xp.nan)
    total = xp.where(xp.abs(total) <= rounding, 0, total)
    increments, total, rounding = (
        on_device(xp.asarray(leaf, dtype)) for leaf in (xp.diff(h), total, rounding)
    )
    return Cardinality(increments, total, rounding, (given.size - 1,))


def pairwise(p: int) -> SetFunction:
    """A penalty that clusters values in any position: f(w) = Σ |wᵢ − wⱼ| over all pairs i < j.

    Each entry is in p − 1 pairs, so useful values of lam are about 1/p times those for a chain.

    Args:
        p: The number of elements.

    Returns:
        A set function of shape `(p,)`, with F(A) = |A|·(p − |A|).

    Example:
        >>> import jaxshape as js
        >>> js.prox(js.pairwise(4), [4, 0, 3, 1], 0.25).tolist()
        [3.25, 0.75, 2.75, 1.25]
    """
    p = checks.count("p", p)
    return _from_increments(p - 1 - 2 * np.arange(p))


def spread(p: int) -> SetFunction:
    """The range, which ties the highest values and the lowest: f(w) = max w − min w.

    Args:
        p: The number of elements.

    Returns:
        A set function of shape `(p,)`. F(A) is 1, unless A is empty or everything.

    Example:
        >>> import jaxshape as js
        >>> js.prox(js.spread(4), [4, 0, 3, 1], 2.0).tolist()
        [2.5, 1.5, 2.5, 1.5]
    """
    k = np.arange(checks.count("p", p))
    return _from_increments((k == 0).astype(int) - (k == p - 1))


def median_deviation(p: int) -> SetFunction:
    """A penalty that forms one cluster in the middle: f(w) = Σ |wᵢ − median(w)|.

    Args:
        p: The number of elements.

    Returns:
        A set function of shape `(p,)`, with F(A) = min(|A|, p − |A|).

    Example:
        >>> import jaxshape as js
        >>> js.prox(js.median_deviation(4), [4, 0, 3, 1], 1.5).tolist()
        [2.5, 1.5, 2.0, 2.0]
    """
    p = checks.count("p", p)
    return _from_increments(np.sign(p - 1 - 2 * np.arange(p)))


def _from_increments(increments: np.ndarray) -> SetFunction:
    slopes, zero = (on_device(checks.floats("h", leaf)) for leaf in (increments, 0))
    return Cardinality(slopes, zero, zero, increments.shape)


@family
class Cardinality(
    SetFunction,
    Summable,
    Symmetrizable,
    Minimizable,
    HasGauge,
    Agglomerative,
    KnownLattice,
    Paddable,
):
    """Stores h(k) − h(k − 1), since float32 cannot hold h itself for a large p."""

    increments: Numbers  # NumPy's in a padded function
    total: Array  # h(p), which a rounded sum of the increments would miss
    rounding: Array  # increments closer than this lie on one linear piece
    shape: tuple[int, ...] = static()
    length: Numbers | None = None  # in a padded function, the number of real elements

    def padded(self, size: int) -> SetFunction:
        increments = pad(self.increments, size)
        length = np.asarray(self.size, np.int32)
        return dataclasses.replace(self, increments=increments, shape=(size,), length=length)

    @property
    def _real_size(self) -> Numbers | int:
        return self.size if self.length is None else self.length

    def _is_real(self) -> Array:
        return jnp.arange(self.size, dtype=jnp.int32) < self._real_size

    def _sorted(self, values: Array) -> tuple[Array, Array]:
        """Descending, with any padding last."""
        if self.length is not None:
            values = jnp.where(self._is_real(), values, values.min())
        return sort_descending(values)

    def _increments_along(self, order: Array) -> Array:
        if self.length is None:
            return jnp.asarray(self.increments)
        is_real = order < self.length
        ranks = number_runs(is_real) - (~is_real[0]).astype(jnp.int32)
        return jnp.where(is_real, self.increments[jnp.maximum(ranks, 0)], 0)

    def value(self, mask: Array) -> Array:
        count = jnp.sum(mask & self._is_real(), dtype=jnp.int32)
        is_before = jnp.arange(self.size, dtype=jnp.int32) < count
        from_start = jnp.sum(jnp.where(is_before, self.increments, 0))
        from_end = self.total - jnp.sum(jnp.where(is_before, 0, self.increments))
        return jnp.where(2 * count <= self._real_size, from_start, from_end)

    def is_valid(self) -> Array:
        scale = jnp.abs(self.increments[1:]) * 2 * jnp.finfo(self.increments.dtype).eps
        is_concave = jnp.all(
            (jnp.diff(self.increments) <= self.rounding + scale) | ~self._is_real()[1:]
        )
        return is_concave & jnp.isfinite(self.increments.sum() + self.total)

    def marginals(self, order: Array) -> Array:
        return unsort(self._increments_along(order), order)

    def subgradient(self, w: Array) -> Array:
        return unsort(jnp.asarray(self.increments), self._sorted(w)[1])

    @without_compiling
    def scaled(self, factor: Array) -> SetFunction:
        increments, total, rounding = (
            factor * leaf for leaf in (self.increments, self.total, self.rounding)
        )
        return Cardinality(increments, total, rounding, self.shape)

    def plus(self, other: SetFunction) -> SetFunction | None:
        return self._plus(other) if isinstance(other, Cardinality) else None

    @without_compiling
    def _plus(self, other: "Cardinality") -> SetFunction:
        return dataclasses.replace(
            self,
            increments=self.increments + other.increments,
            total=self.total + other.total,
            rounding=self.rounding + other.rounding,
        )

    @without_compiling
    def symmetrized(self) -> SetFunction:
        is_valid = checks.is_concrete(self) or self.is_valid()
        total = arrays.namespace(is_valid).where(is_valid, 0, np.nan).astype(self.total.dtype)
        increments = self.increments - self.increments[::-1]
        return Cardinality(increments, total, 2 * self.rounding, self.shape)

    def has_solver(self, weighted: bool) -> bool:
        return True

    def solve(
        self, weighted_z: Array, sample_weight: Array | None, lam: Array
    ) -> tuple[Array, Array]:
        if sample_weight is not None:
            return self._solve_weighted(weighted_z, sample_weight, lam)
        z, order = self._sorted(weighted_z)
        # Past this lam the answer is constant, and a larger one would only add rounding.
        peak = jnp.sum(jnp.maximum(self.increments, 0))
        size = self._real_size
        enough = jnp.where(
            peak > 0, 2 * (z[0] - z[size - 1]) * (jnp.asarray(size, z.dtype) / peak), 0
        )
        shrinkage = jnp.where(self.total == 0, jnp.minimum(lam, enough), lam) * self.increments
        w = isotonic(z - shrinkage, None, z, None if self.length is None else self._is_real())
        # Increments that are concave only up to rounding must not split a tie of z.
        is_split = jnp.any((z[1:] == z[:-1]) & (w[1:] != w[:-1]) & self._is_real()[1:])
        w = apply_if(is_split, lambda w: w[first_members(number_runs(run_starts(z)))], w)
        scaled_dual = unsort(shrinkage + ((z - shrinkage) - w), order)
        w = unsort(w, order)
        return w if self.length is None else jnp.where(self._is_real(), w, weighted_z), scaled_dual

    def _solve_weighted(
        self, weighted_z: Array, sample_weight: Array, lam: Array
    ) -> tuple[Array, Array]:
        length = jnp.asarray(self._real_size, jnp.int32)
        increments = jnp.asarray(self.increments)
        terms = Terms(weighted_z, sample_weight, increments, self.total, lam, length)
        ranked, order = ranked_prox(terms)
        w = unsort(ranked, order)
        scaled_dual = unsort(ranked_dual(terms, ranked, order), order)
        w = jnp.where(self._is_unbounded(sample_weight) & (sample_weight == 0), jnp.inf, w)
        if self.length is not None:
            alone = weighted_z / jnp.where(sample_weight > 0, sample_weight, 1)
            w = jnp.where(self._is_real(), w, alone)
        return w, scaled_dual

    def _is_unbounded(self, sample_weight: Array) -> Array:
        """Whether the elements without weight lower f by rising together, or by falling."""
        count = jnp.sum((sample_weight == 0) & self._is_real(), dtype=jnp.int32)
        ranks = jnp.arange(self.size, dtype=jnp.int32)
        rising = jnp.where(ranks < count, self.increments, 0)
        falling = jnp.where(ranks >= self._real_size - count, -self.increments, 0)
        tolerance = float(jnp.finfo(rising.dtype).eps) ** 0.5

        def gains(slopes: Array) -> Array:
            return jnp.sum(slopes + tolerance * jnp.abs(slopes)) < -self.rounding

        return gains(rising) | gains(falling)

    def minimize(self, gain: Array, lam: Array, parts: Array | None) -> Array:
        # The best set of each size takes the largest gains, so only sizes compete.
        order = descending_order(gain, parts)
        sorted_parts = None if parts is None else parts[order]
        surplus = gain[order] - lam * self._increments_along(order)
        return unsort(best_prefixes(surplus, sorted_parts), order)

    def gauge(self, s: Array) -> Array | None:
        order = self._sorted(s)[1]
        gains = running_sums(s[order])[:-1]
        h = running_sums(jnp.asarray(self.increments))[:-1]
        ratios = jnp.where((gains > 0) & self._is_real()[1:], gains / jnp.maximum(h, 0), 0)
        return jnp.max(ratios, initial=0)

    def only_merges(self) -> bool:
        return True

    def merge_order(self, z: Array) -> MergeOrder:
        return MergeOrder(self._sorted(z)[1], jnp.asarray(self.increments))

    def blocks(self, w: Array) -> Array:
        order = self._sorted(w)[1]
        ranked = w[order]
        position = jnp.arange(self.size, dtype=jnp.int32)
        runs = number_runs(run_starts(ranked) | ~self._is_real())
        first = first_members(runs)
        last = jnp.zeros_like(runs).at[runs].max(position)[runs]
        # A tie holds together only where h bends. The sort is stable, so it starts at its leader.
        is_block = self.increments[first] - self.increments[last] > self.rounding
        return number_blocks(unsort(jnp.where(is_block, order[first], order), order))

    def covers(self, w: Array) -> tuple[np.ndarray, np.ndarray]:
        labels = from_highest(np.asarray(w), np.asarray(self.blocks(w)))
        stops = np.cumsum(np.bincount(labels))
        increments = np.asarray(self.increments)
        first = increments[np.append(0, stops[:-1])]
        last = increments[stops - 1]
        # Singletons on one linear piece form a layer, and each layer covers the next one.
        starts = np.flatnonzero(np.append(True, first[:-1] - last[1:] > float(self.rounding)))
        layer_sizes = np.diff(starts, append=stops.size)
        counts = layer_sizes[:-1] * layer_sizes[1:]
        remedy = "Use solve_prox(...).labels for the blocks alone."
        checks.require_size("The number of Hasse arcs", int(counts.sum()), MAX_HASSE_ARCS, remedy)
        layer = np.repeat(np.arange(counts.size), counts)
        first_arcs = np.cumsum(counts) - counts
        within_layer = np.arange(layer.size) - first_arcs[layer]
        above, below = np.divmod(within_layer, layer_sizes[layer + 1])
        arcs = np.stack([starts[layer] + above, starts[layer + 1] + below], axis=1)
        return labels, arcs.astype(np.int32)

    def rounding_error(self, s: Array) -> Array:
        return lax.stop_gradient(self.rounding)

    def best_eta(self, w: np.ndarray, labels: np.ndarray) -> np.ndarray:
        sizes = np.bincount(labels)
        starts = np.cumsum(sizes) - sizes
        block = np.repeat(np.arange(sizes.size), sizes)
        increments = np.asarray(self.increments, np.float64)
        mean = np.add.reduceat(increments, starts) / sizes
        slack = np.cumsum(increments - mean[block])
        taken = np.arange(self.size) + 1 - starts[block]
        share = np.minimum(taken, sizes[block] - taken) / sizes[block]
        ratios = np.divide(slack, share, out=np.full(self.size, np.inf), where=share > 0)
        return np.minimum.reduceat(ratios, starts)
