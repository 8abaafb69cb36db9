"""The matrix X of a linear model, dense or sparse, behind the few products that a fit needs."""

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxshape.kernels.xla.precision import dot


class DenseMatrix(NamedTuple):
    columns: Array  # Xᵀ, so that summing columns reads memory in order

    @property
    def shape(self) -> tuple[int, int]:
        return self.columns.shape[1], self.columns.shape[0]

    def times(self, w: Array) -> Array:
        return dot(w, self.columns)

    def transposed_times(self, u: Array) -> Array:
        return dot(self.columns, u)

    def squared(self) -> "DenseMatrix":
        return DenseMatrix(self.columns**2)

    def group_sums(self, groups: Array, count: int) -> Array:
        """The sum of the columns in each group, as rows. The group `count` is left out."""
        sums = jnp.zeros((count + 1, self.shape[0]), self.columns.dtype)
        return sums.at[groups].add(self.columns, mode="promise_in_bounds")[:count]


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, eq=False)
class SparseMatrix:
    """Entries with their places. Repeated places add up."""

    rows: Array
    columns: Array
    entries: Array
    shape: tuple[int, int] = dataclasses.field(metadata={"static": True})

    @property
    def dtype(self) -> Any:
        return self.entries.dtype

    def times(self, w: Array) -> Array:
        return self._add(self.shape[0], self.rows, self.entries * w[self.columns])

    def transposed_times(self, u: Array) -> Array:
        return self._add(self.shape[1], self.columns, self.entries * u[self.rows])

    def squared(self) -> "SparseMatrix":
        return dataclasses.replace(self, entries=self.entries**2)

    def group_sums(self, groups: Array, count: int) -> Array:
        places = groups[self.columns], self.rows
        return self._add((count + 1, self.shape[0]), places, self.entries)[:count]

    @staticmethod
    def _add(shape: Any, places: Any, terms: Array) -> Array:
        return jnp.zeros(shape, terms.dtype).at[places].add(terms, mode="promise_in_bounds")


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, eq=False)
class TaskMatrix:
    """The map from W to XW, as a matrix that is never built.

    Its columns follow W row by row, and end at `width`. Its rows come one task after another.
    """

    X: DenseMatrix | SparseMatrix
    tasks: int = dataclasses.field(metadata={"static": True})
    width: int = dataclasses.field(metadata={"static": True})

    @property
    def shape(self) -> tuple[int, int]:
        return self.tasks * self.X.shape[0], self.width

    def times(self, w: Array) -> Array:
        return self._each(self.X.times, self._by_task(w, 0)).reshape(-1)

    def transposed_times(self, u: Array) -> Array:
        products = self._each(self.X.transposed_times, u.reshape(self.tasks, -1))
        return products.T.reshape(-1)[: self.width]

    def squared(self) -> "TaskMatrix":
        return dataclasses.replace(self, X=self.X.squared())

    def group_sums(self, groups: Array, count: int) -> Array:
        sums = lax.map(lambda own: self.X.group_sums(own, count), self._by_task(groups, count))
        return sums.swapaxes(0, 1).reshape(count, -1)

    def _by_task(self, vector: Array, padding: int) -> Array:
        missing = self.tasks * self.X.shape[1] - self.width
        return jnp.pad(vector, (0, missing), constant_values=padding).reshape(-1, self.tasks).T

    def _each(self, product: Callable[[Array], Array], vectors: Array) -> Array:
        # A batch of sparse products would hold a copy of the entries for each task.
        is_dense = isinstance(self.X, DenseMatrix)
        return jax.vmap(product)(vectors) if is_dense else lax.map(product, vectors)


Matrix = DenseMatrix | SparseMatrix | TaskMatrix
