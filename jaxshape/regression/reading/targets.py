"""The tasks that y holds, and the weights and offsets of its rows."""

import numpy as np

from jaxshape.proximal.problem import checked_weights
from jaxshape.regression.losses.base import Loss
from jaxshape.set_functions.base import SetFunction
from jaxshape.support import arrays, checks
from jaxshape.support.arrays import Data, Numbers, flat, on_host


def task_shape(y: Data) -> tuple[int, ...]:
    """(k,) if y has several columns. Any other y is one task, whose own checks then judge it."""
    shape = _shape(y)
    return shape[1:] if len(shape) == 2 and shape[1] > 1 else ()


def feature_shape(F: SetFunction, X: Data, y: Data, loss: Loss) -> tuple[int, ...]:
    """The shape of a row of X, if F, X and the loss suit the tasks."""
    if not task_shape(y):
        return F.shape
    rows, tasks = _shape(y)
    given = _shape(X)
    if not loss.is_quadratic:
        raise ValueError(
            f"y has shape {(rows, tasks)}, but this loss takes one column. Only the squared "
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
    return given[1:]


def row_weights(sample_weight: Data, y: Numbers, loss: Loss, dtype: np.dtype) -> Numbers:
    """The weight of each row, by default 1. The rows that have one must allow a fit."""
    weights: Numbers = np.ones(len(y), dtype)
    if sample_weight is not None:
        weights = on_host(flat(checked_weights(sample_weight, weights)))
    if arrays.is_concrete((y, weights)) and (defect := loss.defect(np.asarray(y)[weights > 0])):
        raise ValueError(f"y holds {defect} in the rows that have weight, so no fit exists.")
    return weights


def read_offset(offset: Data, rows: int, tasks: tuple[int, ...], dtype: np.dtype) -> Numbers | None:
    """Of shape (rows, tasks), from one number, one for each row, or one for each target."""
    if offset is None:
        return None
    offset = on_host(checks.shaped("offset", offset, *dict.fromkeys([(rows, *tasks), (rows,), ()])))
    rule = "a row without exposure tells nothing: drop it"
    checks.require("offset", offset, lambda a: a != -np.inf, rule)
    checks.require_finite("offset", offset, dtype)
    columns = offset.reshape(rows if offset.ndim else 1, -1)
    return arrays.broadcast_to(columns, (rows, *(tasks or (1,))))


def _shape(table: Data) -> tuple[int, ...]:
    # Lists may hold tracers or be ragged, and NumPy takes neither.
    if isinstance(table, list | tuple):
        return (len(table), *(_shape(table[0]) if table else ()))
    return tuple(np.shape(table))
