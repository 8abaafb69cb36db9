"""The two labels of a logistic model, to 0 and 1 and back."""

import numbers

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxshape.support import arrays, checks
from jaxshape.support.arrays import Data, Numbers, offers


def encode(y: Data, rows: int, dtype: np.dtype) -> tuple[Numbers, Numbers]:
    """y as 0 and 1, and the two classes in rising order. Bad traced labels give NaN.

    The classes are a JAX array if they are booleans or small whole numbers, and otherwise NumPy's.
    """
    if not arrays.is_concrete(y):
        return _encode_traced(jnp.asarray(checks.shaped("y", y, (rows,))), dtype)
    labels = read_labels("y", y, rows)
    distinct = list(dict.fromkeys(labels.tolist()))
    if len(distinct) == 1:
        raise ValueError("y holds one class only, but logistic regression needs both.")
    if len(distinct) > 2:
        shown = ", ".join(map(repr, distinct[:3])) + (", …" if len(distinct) > 3 else "")
        raise ValueError(
            f"y holds {len(distinct)} classes ({shown}), but logistic labels must be of two "
            f"classes. For one against the rest, pass y == {distinct[0]!r}."
        )
    classes = _in_order(distinct, y)
    is_positive = np.array([label == classes[1] for label in labels.tolist()])
    return is_positive.astype(dtype), _as_array(classes, labels.dtype)


def decode(classes: Numbers, is_positive: Array) -> Numbers:
    if not are_static(classes):
        return jnp.where(is_positive, classes[1], classes[0])
    if not arrays.is_concrete(is_positive):
        raise TypeError(
            f"predict cannot return the labels {classes.tolist()} under jit or vmap, since JAX "
            "cannot hold them. Use decision_function(X) > 0, which is true for the second."
        )
    chosen = np.asarray(is_positive).astype(int)
    is_numeric = classes.dtype == object and all(isinstance(c, numbers.Real) for c in classes)
    return (np.array(classes.tolist()) if is_numeric else classes)[chosen]


def are_static(classes: object) -> bool:
    """Whether `classes` cannot be a leaf of a pytree."""
    return isinstance(classes, np.ndarray) and classes.dtype.kind in "OSUMm"


def read_labels(name: str, y: Data, rows: int) -> np.ndarray:
    """One label of any type for each row, with none missing."""
    # NumPy would give a missing entry of an Arrow dictionary one of its values.
    if offers(y, "to_pylist") and not arrays.is_arrow_table(y) and y.null_count:
        y = y.to_pylist()
    labels = np.asarray(y)
    if isinstance(y, list | tuple) and labels.dtype.kind in "SU":
        labels = np.asarray(y, object)  # NumPy would spell a NaN among strings as "nan".
    if labels.shape not in ((rows,), (rows, 1)):
        raise ValueError(f"{name} must be of shape {(rows,)}, but has shape {labels.shape}.")
    labels = labels.reshape(rows)
    is_bad = np.array([is_missing(x) or x in (np.inf, -np.inf) for x in labels.tolist()])
    if isinstance(y, np.ma.MaskedArray):
        is_bad |= np.ma.getmaskarray(y).reshape(rows)
    if is_bad.any():
        raise ValueError(
            f"{name}[{is_bad.argmax()}] is missing or not finite, but every row needs a label. "
            "Drop the rows that have none."
        )
    return labels


def is_missing(label: object) -> bool:
    try:
        return label is None or not label == label  # noqa: SIM201
    except TypeError:  # pandas.NA is neither true nor false.
        return True


def _in_order(distinct: list, y: Data) -> list:
    categories = arrays.categories_of(y)
    if categories is not None and categories.is_ordered:
        return sorted(distinct, key=categories.values.index)
    try:
        return sorted(distinct)
    except TypeError:
        raise TypeError(f"y mixes labels of two types, {distinct}. Use one type.") from None


def _as_array(classes: list, given: np.dtype) -> Array | np.ndarray:
    if given.kind in "SUMm":
        return np.array(classes, given)
    if all(isinstance(c, bool | np.bool) for c in classes):
        return jnp.asarray(np.array(classes))
    if all(isinstance(c, numbers.Real) and c % 1 == 0 and abs(float(c)) < 2**31 for c in classes):
        return jnp.asarray(np.array(classes, np.int32))
    return np.array(classes, object)


def _encode_traced(y: Array, dtype: np.dtype) -> tuple[Array, Array]:
    classes = jnp.stack([y.min(), y.max()])
    classes = classes if y.dtype == bool else classes.astype(jnp.int32)
    low, high = classes.astype(y.dtype)
    is_valid = ((y == low) | (y == high)).all() & (low != high)
    return jnp.where(is_valid, (y == high).astype(dtype), jnp.nan), classes
