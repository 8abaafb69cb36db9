"""Dividing rows into folds for cross-validation."""

import functools
import math
import numbers
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxshape import checks
from jaxshape.arrays import namespace, on_host
from jaxshape.padding import shared_size


class Folds(NamedTuple):
    """How often each fold, in a row of its own, trains on each row and tests on it."""

    train: Any
    test: Any


def read_folds(
    folds: Any, X: Any, given_y: Any, y: Any, is_stratified: bool, key: Array | None
) -> Folds:
    """From a number, a scikit-learn splitter, or pairs of indices."""
    if isinstance(folds, numbers.Number | str) or getattr(folds, "ndim", None) == 0:
        held_out = random_folds(folds, y if y.ndim == 1 else y[:, 0], is_stratified, key)
        return Folds(~held_out, held_out)
    if hasattr(folds, "split"):
        # A splitter sees the data as the user gave them, unless they are traced.
        rows = X if checks.is_concrete(X) else np.zeros((len(y), 1))
        folds = folds.split(rows, given_y) if checks.is_concrete(given_y) else folds.split(rows)
    pairs = [_counts(index, pair, len(y)) for index, pair in enumerate(folds)]
    if not pairs:
        raise ValueError(
            "folds is empty. If it is a generator that was used before, make it a list."
        )
    return Folds(*np.stack(pairs, axis=1))


def random_folds(folds: Any, y: Any, is_stratified: bool, key: Array | None) -> Any:
    """A mask of shape (folds, rows) of the rows that each fold holds out.

    If `is_stratified`, y holds 0 and 1, and every fold gets its share of both.
    """
    is_scarce = False
    if is_stratified and checks.is_concrete(y):
        is_scarce = not 2 <= np.count_nonzero(np.asarray(y)) <= y.size - 2
    if y.size < 2 or is_scarce:
        raise ValueError("Cross-validation needs two rows, and two of each class. Pass lam.")
    folds = min(checks.count("folds", folds, least=2), y.size)
    # The shuffle of jax.random.permutation, from bits that are the same at any padded size.
    rounds = math.ceil(3 * math.log(y.size) / math.log(2**32 - 1))
    key = None if key is None else checks.random_key(key)
    bits, y = on_host((_bits(key, rounds, shared_size(y.size)), y))
    xp = namespace(bits, y)
    order = xp.arange(y.size)
    for keys in bits[:, : y.size]:
        order = order[xp.argsort(keys, stable=True)]
    if is_stratified:
        order = order[xp.argsort(y[order], stable=True)]
    return (xp.argsort(order) % folds)[None] == xp.arange(folds)[:, None]


@functools.partial(jax.jit, static_argnums=(1, 2))
def _bits(key: Array | None, rounds: int, size: int) -> Array:
    key, rows = jax.random.key(0) if key is None else key, []
    for _ in range(rounds):
        key, own = jax.random.split(key)
        rows.append(jax.random.bits(own, (size,), jnp.uint32))
    return jnp.stack(rows)


def _counts(index: int, pair: Any, rows: int) -> np.ndarray:
    if not hasattr(pair, "__len__") or len(pair) != 2:
        raise ValueError(f"folds[{index}] must be a pair (train, test) of row indices.")
    counts = []
    for side, (given, role) in enumerate(zip(pair, ("training", "test"), strict=True)):
        name = f"folds[{index}][{side}]"
        checks.require_concrete("Reading folds", given)
        chosen = np.asarray(checks.real(name, given))
        if chosen.dtype == bool:
            chosen = np.flatnonzero(checks.shaped(name, chosen, (rows,)))
        if chosen.size == 0:
            raise ValueError(f"folds[{index}] has no {role} rows.")
        rule = f"rows are numbered from 0 to {rows - 1}"
        checks.require(name, chosen, lambda a: (a >= 0) & (a < rows) & (a % 1 == 0), rule)
        counts.append(np.bincount(chosen.astype(int).ravel(), minlength=rows))
    return np.stack(counts)
