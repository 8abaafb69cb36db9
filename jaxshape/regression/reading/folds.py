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
from jaxshape.regression.reading.totals import FoldsOfTotals, are_counts, cells_of_totals
from jaxshape.regression.solving.problem import Folds, RegressionProblem
from jaxshape.support import arrays, checks
from jaxshape.support.arrays import Data, Numbers, on_host
from jaxshape.support.chunks import in_chunks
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
    if groups is not None:
        checks.require_same_rows(X=X, y=y, groups=groups)
        checks.require_concrete("Reading groups", groups)
        groups = read_labels("groups", groups, rows)
    if not is_random(folds):
        in_training, in_test = _listed_folds(folds, groups, X, y, rows)
    else:
        if groups is not None:
            held_out = _grouped_folds(folds, groups, key)
        else:
            held_out = _folds_of_rows(folds, key, X, problem, layout)
        in_test = held_out.astype(weights.dtype)
        in_training = 1 - in_test
    # One more fold trains on all rows.
    count = len(in_test) + 1
    train = weights[None] * padded(in_training.astype(weights.dtype), (count, rows), 1)
    test = weights[None] * padded(in_test.astype(weights.dtype), (count, rows), 0)
    if checks.is_known(~(has_rows := train.any(axis=1)).all()):
        raise ValueError(f"sample_weight is zero on all training rows of fold {has_rows.argmin()}.")
    if checks.is_known(~test.any()):
        raise ValueError("sample_weight is zero on the test rows of every fold.")
    shape = count, problem.data.weights.size
    return Folds(padded(train / train.sum(axis=1, keepdims=True), shape), padded(test, shape))


def is_random(folds: Data) -> bool:
    """Whether `folds` is meant as a number of random ones, even if it is a bad one."""
    return (
        isinstance(folds, numbers.Number | str | FoldsOfTotals) or getattr(folds, "ndim", None) == 0
    )


def with_totals(
    folds: Data, X: Data, y: np.ndarray, weights: np.ndarray, offset: Numbers | None
) -> Data:
    """A number of `folds`, with the cells if these rows are totals. y may hold any labels."""
    if y.dtype.kind not in "fiub":
        y = np.unique(y, return_inverse=True)[1]
    cells = cells_of_totals(X, X.shape[1:], y, weights, offset)
    return folds if cells is None else FoldsOfTotals(folds, cells)


def random_folds(folds: Data, y: Numbers, is_stratified: bool, key: Array | None) -> Numbers:
    """A mask of shape (folds, rows) of the rows that each fold holds out.

    If `is_stratified`, y holds 0 and 1, and every fold gets its share of both.
    """
    if y.size < 2 or (is_stratified and checks.is_known((y.sum() < 2) | (y.sum() > y.size - 2))):
        raise ValueError("Cross-validation needs two rows, and two of each class. Pass lam.")
    folds = min(checks.count("folds", folds, least=2), y.size)
    # The shuffle of jax.random.permutation, from bits that are the same at any padded size.
    rounds = math.ceil(3 * math.log(y.size) / math.log(2**32 - 1))
    bits, y = on_host((_random_bits(key, rounds, y.size), y))
    xp = arrays.namespace(*bits, y)
    order = xp.arange(y.size)
    for keys in bits:
        order = order[xp.argsort(keys, stable=True)]
    if is_stratified:
        order = order[xp.argsort(xp.asarray(y)[order], stable=True)]
    return (xp.argsort(order) % folds)[None] == xp.arange(folds)[:, None]


def _folds_of_rows(
    folds: Data, key: Array | None, X: Data, problem: RegressionProblem, layout: Layout
) -> Numbers:
    """The share of each row's weight that each fold holds out. Only a total is divided."""
    totals = layout.sample_weight
    cells = None
    if isinstance(folds, FoldsOfTotals):
        folds, cells = folds
    elif arrays.is_concrete((problem, X, key)):
        cells = cells_of_totals(X, layout.features, layout.y, totals, layout.offset)
    if cells is not None and are_counts(totals):
        return _divided_counts(folds, np.asarray(totals, np.int64), key)
    if cells is not None and np.ptp(cells) > 0:
        return _grouped_folds(folds, cells, key)
    return random_folds(folds, layout.y[:, 0], problem.data.loss.is_classifier, key)


def _divided_counts(folds: Data, counts: np.ndarray, key: Array | None) -> np.ndarray:
    """Each case that a row counts goes to a random fold, as if it had a row of its own."""
    folds = min(checks.count("folds", folds, least=2), int(counts.sum(dtype=float)))
    with jax.ensure_compile_time_eval():
        seed = np.asarray(_random_bits(key, 1, 4)[0])
    cases = np.random.default_rng(seed).multinomial(counts, np.full(folds, 1 / folds))
    return cases.T / np.maximum(counts, 1)


def _grouped_folds(folds: Data, groups: np.ndarray, key: Array | None) -> Numbers:
    """`random_folds` of whole groups. They are numbered as they appear, so names do not matter."""
    seen: dict[object, int] = {}
    codes = np.array([seen.setdefault(label, len(seen)) for label in groups.tolist()])
    if len(seen) < 2:
        raise ValueError("groups holds one group only, but cross-validation needs two. Pass lam.")
    return random_folds(folds, np.zeros(len(seen)), False, key)[:, codes]


def _random_bits(key: Array | None, rounds: int, size: int) -> list[Numbers]:
    """`jax.random.bits` of this size, for each round of a shuffle."""
    key = None if key is None else checks.random_key(key)
    key = _or_default(key)
    is_threefry = jax.random.key_impl(key) == "threefry2x32"
    is_entrywise = is_threefry and jax.threefry_partitionable.value
    bits: list[Numbers] = []
    for _ in range(rounds):
        key, own = _split(key)
        if is_entrywise and arrays.is_concrete(own):
            places = np.arange(size, dtype=np.uint32)
            bits.append(in_chunks(functools.partial(_bits_at, own), places))
        else:
            bits.append(on_host(_bits(own, shared_size(size)))[:size])
    return bits


@jax.jit
def _or_default(key: Array | None) -> Array:
    return jax.random.key(0) if key is None else key


@jax.jit
def _split(key: Array) -> tuple[Array, Array]:
    following, own = jax.random.split(key)
    return following, own


@functools.partial(jax.jit, static_argnums=1)
def _bits(key: Array, size: int) -> Array:
    return jax.random.bits(key, (size,), jnp.uint32)


@jax.jit
def _bits_at(key: Array, places: Array) -> Array:
    """Entries of `_bits`. JAX's default generator makes each from the key and its place alone."""
    keys = jax.vmap(jax.random.fold_in, (None, 0))(key, places)
    words = jax.random.key_data(keys)
    return words[:, 0] ^ words[:, 1]


def _listed_folds(
    folds: Data, groups: np.ndarray | None, X: Data, y: Data, rows: int
) -> tuple[Numbers, Numbers]:
    """How often each fold of a splitter or a list trains on each row, and how often it tests it."""
    if hasattr(folds, "split"):
        arguments = [X if arrays.is_concrete(X) else np.zeros((rows, 1))]
        if arrays.is_concrete(y):
            arguments.append(y)
        keywords = {} if groups is None else {"groups": groups}
        folds = folds.split(*arguments, **keywords)
    elif groups is not None:
        raise ValueError("groups has no use beside a list of folds. Pass a number or a splitter.")
    pairs = [_counts(index, pair, rows) for index, pair in enumerate(folds)]
    if not pairs:
        raise ValueError("folds is empty. If it is a generator used before, make it a list.")
    in_training, in_test = np.stack(pairs, axis=1)
    return in_training, in_test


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
