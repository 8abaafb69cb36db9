"""Tests of a set function: submodularity, inseparability, and whether its paths only merge."""

import itertools

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike

from jaxshape.set_functions.balance import require_balanced
from jaxshape.set_functions.base import SetFunction, blocks_of, require_set_function
from jaxshape.set_functions.protocols import only_merges
from jaxshape.support import checks
from jaxshape.theory.subsets import Table, best_eta

MAX_EXHAUSTIVE = 14
MAX_AGGLOMERATIVE = 10

Pair = tuple[np.ndarray, np.ndarray]


def is_submodular(F: SetFunction, *, key: Array | None = None, trials: int = 1000) -> bool:
    """Whether F(A) + F(B) ≥ F(A ∪ B) + F(A ∩ B) for all A and B. It runs eagerly.

    Args:
        F: The set function.
        key: The random key for p above 14. By default, a fixed one.
        trials: The number of random trials for p above 14.

    Returns:
        Whether `submodularity_violation` finds nothing. That is a proof for p ≤ 14, and evidence
        above.

    Example:
        >>> import jaxshape as js
        >>> js.is_submodular(js.chain(3))
        True
    """
    return submodularity_violation(F, key=key, trials=trials) is None


def submodularity_violation(
    F: SetFunction, *, key: Array | None = None, trials: int = 1000
) -> Pair | None:
    """Two sets with F(A) + F(B) < F(A ∪ B) + F(A ∩ B) beyond rounding. It runs eagerly.

    Args:
        F: The set function. The search is exhaustive for p ≤ 14, and random above.
        key: The key of the random search. By default, a fixed one.
        trials: The number of its trials.

    Returns:
        The masks of A and B, or None if there are none to be found.

    Example:
        >>> import jaxshape as js
        >>> squared = js.set_function(2, lambda params, mask: mask.sum() ** 2.0)
        >>> sorted(mask.tolist() for mask in js.submodularity_violation(squared))
        [[False, True], [True, False]]
    """
    require_set_function(F)
    checks.require_concrete("is_submodular", F)
    trials = checks.count("trials", trials)
    if F.size <= MAX_EXHAUSTIVE:
        pair = _search_all(Table.of("is_submodular", F, MAX_EXHAUSTIVE))
    else:
        pair = _search_randomly(
            F, jax.random.key(0) if key is None else checks.random_key(key), trials
        )
    return None if pair is None else (pair[0].reshape(F.shape), pair[1].reshape(F.shape))


def is_inseparable(F: SetFunction, mask: ArrayLike, given: ArrayLike | None = None) -> bool:
    """Whether a set A has no split into two parts with F(A) = F(B) + F(C). It runs eagerly.

    For a cut, that means that A is connected. Only an inseparable set can be a block.

    Args:
        F: The set function.
        mask: The set A, as a mask of F's shape.
        given: The mask of a set that lies above A. F is then replaced by C ↦ F(given ∪ C) −
            F(given).

    Returns:
        True or False.

    Example:
        >>> import jaxshape as js
        >>> js.is_inseparable(js.chain(3), [1, 1, 0]), js.is_inseparable(js.chain(3), [1, 0, 1])
        (True, False)
    """
    require_set_function(F)
    checks.require_concrete("is_inseparable", (F, mask, given))
    checks.require_aligned(mask=mask, given=given)
    inside = np.asarray(checks.flat_mask("mask", mask, F.shape))
    above = (
        np.zeros_like(inside)
        if given is None
        else np.asarray(checks.flat_mask("given", given, F.shape))
    )
    if (inside & above).any():
        raise ValueError(f"mask and given must be disjoint, but share {np.argmax(inside & above)}.")
    # The blocks of a level set are its inseparable components.
    w = jnp.asarray(2 * above + inside, F.dtype)
    return np.unique(np.asarray(blocks_of(F, w))[inside]).size <= 1


def is_agglomerative(F: SetFunction) -> bool:
    """Whether F meets the condition of Proposition 4, under which blocks never split as lam grows.

    It runs eagerly.

    Args:
        F: A chain with equal weights or a cardinality function, of any size, or another set
            function with p ≤ 10.

    Returns:
        True or False.

    Example:
        >>> import jaxshape as js
        >>> js.is_agglomerative(js.chain(3)), js.is_agglomerative(js.chain(3, [3, 1]))
        (True, False)
    """
    require_set_function(F)
    checks.require_concrete("is_agglomerative", F)
    require_balanced(F)
    if only_merges(F):
        return True
    table = Table.of("is_agglomerative", F, MAX_AGGLOMERATIVE)
    return all(
        best_eta(table.minor(block, given)) >= -F.size * table.rounding
        for given in range(table.everything)
        for block in table.subsets(table.everything ^ given).tolist()
        if block.bit_count() > 1 and table.is_inseparable(block, given)
    )


def _search_all(table: Table) -> Pair | None:
    """It is enough to try the pairs that differ in one element each."""
    F = table.values
    for i, j in itertools.combinations(1 << np.arange(table.size), 2):
        common = table.codes[table.codes & (i | j) == 0]
        excess = F[common | i | j] + F[common] - F[common | i] - F[common | j]
        if excess.max() > table.rounding:
            worst = common[excess.argmax()]
            return table.masks(worst | i), table.masks(worst | j)
    return None


def _search_randomly(F: SetFunction, key: Array, trials: int) -> Pair | None:
    keys = jax.random.split(key, trials)
    values = np.asarray(_trial_values(F, keys))
    if not np.isfinite(values).all():
        raise ValueError("F is not finite on every set.")
    excess = values @ np.array([-1, -1, 1, 1])
    if excess.max() <= 32 * np.finfo(values.dtype).eps * np.abs(values).max():
        return None
    one, other = _random_pair(keys[excess.argmax()], F.size)
    return np.asarray(one), np.asarray(other)


def _random_pair(key: Array, size: int) -> tuple[Array, Array]:
    """Two sets with a common part of any size, and private parts that are often small."""
    shuffle_key, size_key = jax.random.split(key)
    rank = jax.random.permutation(shuffle_key, size)
    share, *scales = jax.random.uniform(size_key, (3,))
    one, other = (((size / 2) ** (scale**2)).astype(rank.dtype) for scale in scales)
    common = (share * (size + 1 - one - other).astype(share.dtype)).astype(rank.dtype)
    return rank < common + one, (rank < common) | (rank >= size - other)


@jax.jit
def _trial_values(F: SetFunction, keys: Array) -> Array:
    def values(key: Array) -> Array:
        A, B = _random_pair(key, F.size)
        return lax.map(F.value, jnp.stack([A, B, A | B, A & B]))

    return lax.map(values, keys)
