"""The matrix X of a linear model, dense or sparse, behind the few products that a fit needs.

Coefficients are (features, tasks). Whatever runs over the rows of X is (tasks, rows).
"""

import dataclasses
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxshape.kernels.xla.precision import dot


class DenseMatrix(NamedTuple):
    columns: Array  # Xᵀ, so that summing columns reads memory in order

    @property
    def shape(self) -> tuple[int, int]:
        return self.columns.shape[1], self.columns.shape[0]

    def times(self, W: Array) -> Array:
        return dot(W.T, self.columns)

    def transposed_times(self, U: Array) -> Array:
        return dot(self.columns, U.T)

    def squared(self) -> "DenseMatrix":
        return DenseMatrix(self.columns**2)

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

    rows: Array
    columns: Array
    entries: Array
    shape: tuple[int, int] = dataclasses.field(metadata={"static": True})

    @property
    def dtype(self) -> jnp.dtype:
        return self.entries.dtype

    def times(self, W: Array) -> Array:
        return lax.map(lambda w: self._add(self.shape[:1], self.rows, w[self.columns]), W.T)

    def transposed_times(self, U: Array) -> Array:
        return lax.map(lambda u: self._add(self.shape[1:], self.columns, u[self.rows]), U).T

    def squared(self) -> "SparseMatrix":
        return dataclasses.replace(self, entries=self.entries**2)

    def group_sums(self, groups: Array, count: int) -> Array:
        return self._add((count + 1, self.shape[0]), (groups[self.columns], self.rows), 1)[:count]

    def _add(self, shape: tuple[int, ...], places: object, factors: Array | int) -> Array:
        terms = self.entries * factors
        return jnp.zeros(shape, terms.dtype).at[places].add(terms, mode="promise_in_bounds")


Matrix = DenseMatrix | SparseMatrix
