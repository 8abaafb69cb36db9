"""A table of records within a native kernel."""

from typing import Generic, TypeVar

import jax
from jax.typing import ArrayLike

from jaxshape.kernels.xla.loops import Workspace

T = TypeVar("T")


class Records(Generic[T]):
    """`size` pytrees of scalars like `example`, with one buffer for each field."""

    def __init__(self, work: Workspace, size: int, example: T) -> None:
        fields, self._structure = jax.tree.flatten(example)
        self._columns = [work.full(size, 0, field.dtype) for field in fields]

    def __getitem__(self, index: ArrayLike) -> T:
        return jax.tree.unflatten(self._structure, [column[index] for column in self._columns])

    def __setitem__(self, index: ArrayLike, record: T) -> None:
        for column, field in zip(self._columns, jax.tree.leaves(record), strict=True):
            column[index] = field
