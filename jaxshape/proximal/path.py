"""The prox as a function of lam, for families whose blocks only ever merge."""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jaxshape.kernels.segments.merging import merge_times
from jaxshape.kernels.sequences.runs import number_runs
from jaxshape.kernels.sequences.sort import unsort
from jaxshape.kernels.sequences.sums import block_totals
from jaxshape.proximal.prox import prox
from jaxshape.set_functions.base import SetFunction, blocks_of, flat_vector
from jaxshape.set_functions.padding import crop, padded_function
from jaxshape.set_functions.protocols import Agglomerative, MergeOrder, only_merges
from jaxshape.set_functions.pytrees import is_float
from jaxshape.support import arrays, checks, printing
from jaxshape.support.padding import pad

# Longer sequences are first cut into pieces, at this many times the typical first merge's lam.
MAX_UNCUT_SIZE = 4096
COARSE_LAM_FACTOR = 16.0


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, eq=False)
class Path:
    """The result of `prox_path`: the piecewise-linear map from lam to `prox(F, z, lam)`.

    Attributes:
        F: The set function.
        z: The data.
        knots: The values of lam at which blocks merge: ascending, distinct and positive.

    Example:
        >>> import jaxshape as js
        >>> path = js.prox_path(js.chain(2), [0, 4])
        >>> path.knots.tolist(), path.labels(3.0).tolist()
        ([2.0], [0, 0])
    """

    F: SetFunction
    z: Array
    knots: Array
    _lineup: MergeOrder  # Pickles hold the names of these two fields.
    _times: Array  # when each gap of that sequence closes

    @printing.summary(knots=1)
    def __repr__(self) -> str:
        return f"blocks merge at {printing.lam_range(self.knots)}"

    def at(self, lam: ArrayLike) -> Array:
        """The prox at one lam, in O(p)."""
        return crop(self._flat_prox(lam)[1], self.z.shape)

    def labels(self, lam: ArrayLike) -> Array:
        """The blocks at one lam, numbered by first appearance."""
        return crop(blocks_of(*self._flat_prox(lam)), self.z.shape)

    def _flat_prox(self, lam: ArrayLike) -> tuple[SetFunction, Array]:
        """F and the prox, both at a shared size if the call is eager."""
        lam = checks.nonnegative("lam", lam, dtype=self._times.dtype, infinite=True)
        z = self.z
        order, subgradient = self._lineup
        times = self._times
        F = padded_function(self.F, z, self._lineup, times, lam)
        length = np.int32(z.size)
        if F is None:
            return self.F, _evaluate(self.F, z, self._lineup, times, lam, length)
        size = F.size
        sequence = pad(order, size, np.arange(z.size, size)), pad(subgradient, size)
        return F, _evaluate(F, pad(z, size), sequence, pad(times, size - 1, np.inf), lam, length)

    def linkage(self) -> np.ndarray:
        """The merges in the format of `scipy.cluster.hierarchy`, with lam as the height."""
        times = np.asarray(self._times, np.float64)
        if np.isinf(times).any():
            raise ValueError("F costs nothing to cut, so its blocks never merge into one tree.")
        size = self.z.size
        rows = []
        # Each end of a block holds the other end, and the block's first position its cluster.
        cluster = np.asarray(self._lineup.order).tolist()
        other_end = list(range(size))
        for step, gap in enumerate(np.argsort(times, kind="stable").tolist()):
            first = other_end[gap]
            last = other_end[gap + 1]
            rows.append((*sorted((cluster[first], cluster[gap + 1])), times[gap], last + 1 - first))
            cluster[first] = size + step
            other_end[first] = last
            other_end[last] = first
        return np.array(rows, np.float64).reshape(-1, 4)


def prox_path(F: SetFunction, z: ArrayLike) -> Path:
    """The exact prox at every lam at once, in O(p log p). It runs eagerly.

    Args:
        F: A chain with equal weights, or a cardinality function. Their blocks only ever merge.
        z: The data, of F's shape.

    Returns:
        A `Path`.

    Example:
        >>> import jaxshape as js
        >>> js.prox_path(js.chain(4), [4, 0, 3, 1]).at(0.75).tolist()
        [3.25, 1.5, 1.625, 1.625]
    """
    z = checks.real("z", z)
    values = flat_vector("z", F, z)
    checks.require_concrete("prox_path", (F, values))
    values = np.asarray(values)
    F = jax.tree.map(lambda x: np.array(x, values.dtype if is_float(x) else None), F)
    if not only_merges(F):
        raise ValueError(
            "prox_path takes uniform chains and cardinality functions. On other families, such as "
            "weighted chains, grids and noisy cuts, blocks can split as lam grows. Use a grid of "
            "lam: jax.vmap(lambda lam: prox(F, z, lam))(lams)."
        )
    shared = padded_function(F) or F
    size = values.size
    sequence = arrays.on_host(_merge_order(shared, pad(values, shared.size)))
    sequence = MergeOrder(*(array[:size] for array in sequence))
    times = np.zeros(0, values.dtype)
    knots = np.zeros(0, values.dtype)
    if size > 1:
        times, knots = _knots(*_merge(F, values, sequence, shared.size))
    fields = F, values.astype(checks.float_type(z)), knots, sequence, times
    return Path(*jax.device_put(fields))


@jax.jit
def _merge_order(F: Agglomerative, z: Array) -> MergeOrder:
    return F.merge_order(z)


def _merge(F: SetFunction, z: np.ndarray, sequence: MergeOrder, size: int) -> list[np.ndarray]:
    """When each gap closes, and the rounding in those times. The kernel runs at `size`."""
    gaps, stops = _groups(F, z, sequence)
    # An offset would cost precision, but a shift that rounds could tie distinct values.
    is_far = (z.min() > z.max() / 2) or (z.max() < z.min() / 2)
    values = (z - z[0] if is_far else z)[sequence.order]
    # The padding is NaN, so its gaps, which form the last group, never close.
    padded = jax.device_put(
        (
            pad(values, size, np.nan),
            pad(sequence.subgradient, size),
            pad(gaps, size - 1, np.arange(gaps.size, size - 1)),
            pad(stops, size - 1, size - 1),
        )
    )
    return [np.asarray(array)[: gaps.size] for array in merge_times(*padded)]


def _groups(F: SetFunction, z: np.ndarray, sequence: MergeOrder) -> tuple[np.ndarray, np.ndarray]:
    """The gaps within each block of a coarse prox, which no other block affects, then the rest."""
    is_open = np.ones(z.size - 1, bool)
    if z.size > MAX_UNCUT_SIZE:
        order, subgradient = (np.asarray(array) for array in sequence)
        typical_gap = np.abs(np.diff(z[order])).mean()
        typical_speed = np.abs(np.diff(subgradient)).mean() or 1
        lam = COARSE_LAM_FACTOR * typical_gap / typical_speed
        is_open = np.diff(np.asarray(prox(F, z, lam))[order]) != 0
    closed = np.flatnonzero(~is_open)
    rest = np.flatnonzero(is_open)
    ends = np.append(np.flatnonzero(np.diff(closed) > 1) + 1, [closed.size, z.size - 1])
    gaps = np.append(closed, rest)
    stops = np.repeat(ends, np.diff(ends, prepend=0))
    return gaps.astype(np.int32), stops.astype(np.int32)


def _knots(times: np.ndarray, errors: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The times and the knots, once times that differ by rounding alone are made equal."""
    order = np.argsort(times)[: np.isfinite(times).sum()]
    ascending = times[order]
    error = errors[order]
    snapped = np.array(times)
    is_new = np.diff(ascending, prepend=-np.inf) > np.maximum(error, np.roll(error, 1))
    knots = ascending[is_new]
    if not is_new.all():
        snapped[order] = knots[np.cumsum(is_new) - 1]
    return snapped, knots[knots > 0]


@jax.jit
def _evaluate(
    F: SetFunction, z: Array, sequence: tuple[Array, Array], times: Array, lam: Array, length: Array
) -> Array:
    """Without the knots, whose number varies, one compiled function serves every path."""
    order, subgradient = sequence
    dtype = z.dtype
    z = z.astype(lam.dtype)[order]
    labels = number_runs(jnp.pad((times > lam) | jnp.isinf(times), (1, 0)))
    sizes = block_totals(jnp.ones_like(z), labels)
    mean = block_totals(z, labels) / sizes
    mean += block_totals(z - mean, labels) / sizes
    total = F.value(jnp.ones(z.size, bool))
    is_whole = sizes == length.astype(z.dtype)
    speed = jnp.where(is_whole, total, block_totals(subgradient, labels)) / sizes
    w = unsort(mean - jnp.where(speed == 0, 0, lam * speed), order)
    return jnp.where(lam >= 0, w, jnp.nan).astype(dtype)
