"""A table of records within a native kernel."""

from typing import Generic, TypeVar

import jax
import jax.numpy as jnp
from jax import Array

from jaxshape.kernels.xla.loops import Workspace

T = TypeVar("T")


class Records(Generic[T]):
    """`size` pytrees of scalars like `example`, with one buffer for each dtype."""

    def __init__(self, work: Workspace, size: int, example: T) -> None:
        fields, self._structure = jax.tree.flatten(example)
        types = [field.dtype for field in fields]
        tables = {
            dtype: work.columns(jnp.zeros((size, types.count(dtype)), dtype))
            for dtype in dict.fromkeys(types)
        }
        self._columns = [tables[dtype].pop(0) for dtype in types]

    def __getitem__(self, index: Array | int) -> T:
        row = jnp.asarray(index, jnp.int32)
        return jax.tree.unflatten(self._structure, [column[row] for column in self._columns])

    def __setitem__(self, index: Array | int, record: T) -> None:
        row = jnp.asarray(index, jnp.int32)
        for column, field in zip(self._columns, jax.tree.leaves(record), strict=True):
            column[row] = field
