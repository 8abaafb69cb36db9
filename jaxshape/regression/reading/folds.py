"""Dividing rows into folds for cross-validation."""

import functools
import math
import numbers

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxshape.regression.losses.labels import read_labels
from jaxshape.regression.reading.design import padded
from jaxshape.regression.reading.problem import Layout
from jaxshape.regression.solving.problem import Folds, RegressionProblem
from jaxshape.support import arrays, checks
from jaxshape.support.arrays import Data, Numbers, on_host
from jaxshape.support.padding import shared_size


def read_folds(
    folds: Data,
    groups: Data,
    key: Array | None,
    X: Data,
    y: Data,
    problem: RegressionProblem,
    layout: Layout,
) -> Folds:
    """From a number, a scikit-learn splitter, or pairs of indices. X and y are for a splitter."""
    rows = len(layout.y)
    weights = layout.weights
    is_count = isinstance(folds, numbers.Number | str) or getattr(folds, "ndim", None) == 0
    if groups is not None:
        checks.require_same_rows(X=X, y=y, groups=groups)
        checks.require_concrete("Reading groups", groups)
        groups = read_labels("groups", groups, rows)
    if is_count and groups is not None:
        held_out = _grouped_folds(folds, groups, key)
        counts = [~held_out, held_out]
    elif is_count:
        held_out = random_folds(folds, layout.y[:, 0], problem.data.loss.is_classifier, key)
        counts = [~held_out, held_out]
    else:
        if hasattr(folds, "split"):
            seen = X if arrays.is_concrete(X) else np.zeros((rows, 1))
            given = [y] if arrays.is_concrete(y) else []
            folds = folds.split(seen, *given, **({} if groups is None else {"groups": groups}))
        elif groups is not None:
            raise ValueError(
                "groups has no use beside a list of folds. Pass a number or a splitter."
            )
        pairs = [_counts(index, pair, rows) for index, pair in enumerate(folds)]
        if not pairs:
            raise ValueError("folds is empty. If it is a generator used before, make it a list.")
        counts = list(np.stack(pairs, axis=1))
    count = len(counts[0]) + 1
    train, test = (
        weights[None] * padded(times.astype(weights.dtype), (count, rows), in_last_fold)
        for times, in_last_fold in zip(counts, (1, 0), strict=True)
    )
    if checks.is_known(~(has_rows := train.any(axis=1)).all()):
        raise ValueError(f"sample_weight is zero on all training rows of fold {has_rows.argmin()}.")
    if checks.is_known(~test.any()):
        raise ValueError("sample_weight is zero on the test rows of every fold.")
    shape = count, problem.data.weights.size
    return Folds(padded(train / train.sum(axis=1, keepdims=True), shape), padded(test, shape))


def random_folds(folds: Data, y: Numbers, is_stratified: bool, key: Array | None) -> Numbers:
    """A mask of shape (folds, rows) of the rows that each fold holds out.

    If `is_stratified`, y holds 0 and 1, and every fold gets its share of both.
    """
    if y.size < 2 or (is_stratified and checks.is_known((y.sum() < 2) | (y.sum() > y.size - 2))):
        raise ValueError("Cross-validation needs two rows, and two of each class. Pass lam.")
    folds = min(checks.count("folds", folds, least=2), y.size)
    # The shuffle of jax.random.permutation, from bits that are the same at any padded size.
    rounds = math.ceil(3 * math.log(y.size) / math.log(2**32 - 1))
    key = None if key is None else checks.random_key(key)
    bits, y = on_host((_bits(key, rounds, shared_size(y.size)), y))
    xp = arrays.namespace(bits, y)
    order = xp.arange(y.size)
    for keys in bits[:, : y.size]:
        order = order[xp.argsort(keys, stable=True)]
    if is_stratified:
        order = order[xp.argsort(xp.asarray(y)[order], stable=True)]
    return (xp.argsort(order) % folds)[None] == xp.arange(folds)[:, None]


def _grouped_folds(folds: Data, groups: np.ndarray, key: Array | None) -> Numbers:
    """`random_folds` of whole groups. They are numbered as they appear, so names do not matter."""
    seen: dict[object, int] = {}
    codes = np.array([seen.setdefault(label, len(seen)) for label in groups.tolist()])
    if len(seen) < 2:
        raise ValueError("groups holds one group only, but cross-validation needs two. Pass lam.")
    return random_folds(folds, np.zeros(len(seen)), False, key)[:, codes]


@functools.partial(jax.jit, static_argnums=(1, 2))
def _bits(key: Array | None, rounds: int, size: int) -> Array:
    key = jax.random.key(0) if key is None else key
    rows = []
    for _ in range(rounds):
        key, own = jax.random.split(key)
        rows.append(jax.random.bits(own, (size,), jnp.uint32))
    return jnp.stack(rows)


def _counts(index: int, pair: Data, rows: int) -> np.ndarray:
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
