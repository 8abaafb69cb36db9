"""Several tasks that share X: reading a matrix Y, and laying it out as one long problem."""

from typing import Any

import numpy as np

from jaxshape.arrays import namespace
from jaxshape.learning.models import design
from jaxshape.learning.models.matrices import Matrix, TaskMatrix
from jaxshape.set_functions.base import SetFunction


def count_tasks(y: Any) -> int:
    """The columns of y. Any other shape counts as one task, whose own checks then judge it."""
    shape = _shape(y)
    return shape[1] if len(shape) == 2 and shape[1] > 1 else 1


def coefficient_shape(F: SetFunction, X: Any, y: Any, loss: str) -> tuple[int, int]:
    """(features, tasks), if F, X and the loss suit a y of several columns."""
    (rows, tasks), given = _shape(y), _shape(X)
    if loss != "squared":
        raise ValueError(
            f'y has shape {(rows, tasks)}, but loss="{loss}" takes one column. Only the squared '
            "loss fits several tasks together. Fit each column of y in turn."
        )
    if len(given) != 2 or given[0] != rows:
        raise ValueError(
            f"y has shape {(rows, tasks)}, a column for each task, so X must have shape "
            f"({rows}, features), but has {given}."
        )
    shape = given[1], tasks
    # The transpose has the right size, but would join the wrong coefficients.
    if F.size != shape[0] * tasks or (F.shape != shape and F.shape == shape[::-1]):
        raise ValueError(
            f"X has {shape[0]} features and y has {tasks} tasks, so F must be of shape {shape} or "
            f"({shape[0] * tasks},), but has shape {F.shape}. To fit each column of y alone, use "
            "jax.vmap."
        )
    return shape


def as_matrix(X: Any, height: int, width: int, tasks: int) -> Matrix:
    """The map from a flat w, padded to `width`, to `height` scores for each task."""
    matrix = design.as_matrix(X, height, -(-width // tasks))
    return matrix if tasks == 1 else TaskMatrix(matrix, tasks, width)


def for_each_task(weights: Any, tasks: int) -> Any:
    """The weights of the rows, along the last axis, once for each task."""
    return weights if tasks == 1 else namespace(weights).tile(weights, tasks)


def _shape(table: Any) -> tuple[int, ...]:
    if hasattr(table, "shape"):
        return tuple(table.shape)
    # Lists may hold tracers or be ragged, and NumPy takes neither.
    if isinstance(table, list | tuple):
        return (len(table), *(_shape(table[0]) if table else ()))
    return np.shape(table)
