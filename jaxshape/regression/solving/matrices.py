"""The matrix X of a linear model, dense or sparse, behind the few products that a fit needs.

Coefficients are (features, tasks). Whatever runs over the rows of X is (tasks, rows).
"""

import dataclasses
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxshape.kernels.sequences.sparse_products import sparse_gram, times_by_loop, times_by_scatter
from jaxshape.kernels.xla.precision import dot
from jaxshape.support.arrays import Numbers, on_device

# A sparse entry takes about as long as this many dense ones.
SPARSE_ENTRY_COST = 4


class DenseMatrix(NamedTuple):
    columns: Array  # Xᵀ, so that summing columns reads memory in order

    @property
    def was_dense(self) -> bool:
        return True

    @property
    def shape(self) -> tuple[int, int]:
        return self.columns.shape[1], self.columns.shape[0]

    @property
    def product_cost(self) -> int:
        return self.columns.size

    @property
    def rounding_growth(self) -> float:
        return 1.0

    def gram(self, weights: Array) -> Array:
        """Xᵀ·diag(weights)·X."""
        scaled = self.columns * jnp.sqrt(weights)[None]
        return dot(scaled, scaled.T)

    def times(self, W: Array) -> Array:
        return dot(W.T, self.columns)

    def transposed_times(self, U: Array) -> Array:
        return dot(self.columns, U.T)

    def squared(self) -> "DenseMatrix":
        return DenseMatrix(self.columns**2)

    def column_squares(self, U: Array) -> Array:
        """`transposed_times` with each entry squared."""
        return self.squared().transposed_times(U)

    def group_sums(self, groups: Array, count: int) -> Array:
        """The sum of the columns in each group, as rows. The group `count` is left out."""
        sums = jnp.zeros((count + 1, self.shape[0]), self.columns.dtype)
        return sums.at[groups].add(self.columns, mode="promise_in_bounds")[:count]


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, eq=False)
class SparseMatrix:
    """Entries with their places. Repeated places add up.

    Tasks go in turn, since a batch of products would hold a copy of the entries for each.
    """

    rows: Numbers
    columns: Numbers
    entries: Numbers
    shape: tuple[int, int] = dataclasses.field(metadata={"static": True})
    # Whether the user gave it as a dense array, so that memory has room for one.
    was_dense: bool = dataclasses.field(default=False, metadata={"static": True})
    # Whether no product will be differentiated, as in an eager fit.
    is_constant: bool = dataclasses.field(default=False, metadata={"static": True})

    @property
    def dtype(self) -> jnp.dtype:
        return self.entries.dtype

    @property
    def product_cost(self) -> int:
        return SPARSE_ENTRY_COST * self.entries.size

    @property
    def rounding_growth(self) -> float:
        """In a sum over the rows, which adds them one after another, as when y is sorted.

        In float32 so wide an allowance would pass a poor fit, which had better stall.
        """
        return self.shape[0] ** 0.5 if self.dtype.itemsize == 8 else 1.0

    def gram(self, weights: Array) -> Array:
        entries = jnp.sqrt(weights)[self.rows] * self.entries
        return sparse_gram(on_device(self.rows), on_device(self.columns), entries, shape=self.shape)

    def times(self, W: Array) -> Array:
        return lax.map(lambda w: self._times(self.rows, self.columns, w, self.shape[0]), W.T)

    def transposed_times(self, U: Array) -> Array:
        return lax.map(lambda u: self._times(self.columns, self.rows, u, self.shape[1]), U).T

    def column_squares(self, U: Array) -> Array:
        return lax.map(lambda u: self._times(self.columns, self.rows, u, self.shape[1], 2), U).T

    def squared(self) -> "SparseMatrix":
        return dataclasses.replace(self, entries=self.entries**2)

    def group_sums(self, groups: Array, count: int) -> Array:
        sums = jnp.zeros((count + 1, self.shape[0]), self.dtype)
        places = groups[self.columns], self.rows
        return sums.at[places].add(self.entries, mode="promise_in_bounds")[:count]

    def _times(self, rows: Numbers, columns: Numbers, v: Array, size: int, power: int = 1) -> Array:
        times = times_by_loop if self.is_constant else times_by_scatter
        entries = on_device(self.entries)
        return times(on_device(rows), on_device(columns), entries, v, size=size, power=power)


Matrix = DenseMatrix | SparseMatrix
