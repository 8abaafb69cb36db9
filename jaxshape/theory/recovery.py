"""Theorem 1: when the prox of w* plus Gaussian noise has the lattice of w*."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.stats import norm
from jax.typing import ArrayLike

from jaxshape.set_functions.balance import require_balanced
from jaxshape.set_functions.base import SetFunction, flat_vector
from jaxshape.set_functions.lovasz import greedy
from jaxshape.set_functions.protocols import Agglomerative
from jaxshape.support import checks, printing
from jaxshape.theory.lattice import lattice
from jaxshape.theory.subsets import MAX_ELEMENTS, Table, best_eta


class RecoveryConditions(NamedTuple):
    """The result of `recovery_conditions`. Theorem 1 needs every eta > 0, and lam ≤ lam_limit.

    Attributes:
        eta: The margin η of each block against splitting, highest block first. It is infinite for a
            single element.
        nu: The least drop ν in the true signal along an arc of its lattice.
        lam_limit: The largest lam that shrinks no block by more than ν/4.
        sizes: The number of elements in each block.

    Example:
        >>> import jaxshape as js
        >>> js.recovery_conditions(js.chain(6), [0, 0, 1, 1, 0, 0]).eta.tolist()
        [2.0, 1.0, 1.0]
    """

    eta: np.ndarray
    nu: float
    lam_limit: float
    sizes: np.ndarray

    def __repr__(self) -> str:
        return printing.outline(self)


def recovery_conditions(F: SetFunction, w_star: ArrayLike) -> RecoveryConditions:
    """The best constants in the hypotheses of Theorem 1. It runs eagerly.

    Args:
        F: The set function. Unless it is a chain with equal weights or a cardinality function, the
            subsets of each block are enumerated, so a block may have at most 20 elements.
        w_star: The true signal, of F's shape.

    Returns:
        A `RecoveryConditions`.

    Example:
        >>> import jaxshape as js
        >>> js.recovery_conditions(js.chain(6), [0, 0, 1, 1, 0, 0]).lam_limit
        0.25
    """
    w = flat_vector("w_star", F, w_star)
    checks.require_concrete("recovery_conditions", (F, w))
    require_balanced(F)
    with jax.ensure_compile_time_eval():
        F = F.astype(w.dtype)
        w = np.asarray(w)
        labels, arcs = lattice(F, w.reshape(F.shape))
        labels = labels.reshape(-1)
        if isinstance(F, Agglomerative) and F.only_merges():
            eta = F.best_eta(w, labels)
        else:
            eta = _enumerated_eta(F, labels)
        s = np.asarray(greedy(F, w.reshape(F.shape)), np.float64).reshape(-1)
    sizes = np.bincount(labels)
    values = np.zeros(labels.max() + 1)
    values[labels] = w
    nu = float(np.min(values[arcs[:, 0]] - values[arcs[:, 1]], initial=np.inf))
    speed = float(np.max(np.abs(np.bincount(labels, s)) / sizes))
    lam_limit = nu / (4 * speed) if len(arcs) and speed else np.inf
    return RecoveryConditions(eta, nu, lam_limit, sizes)


def recovery_bound(
    F: SetFunction, w_star: ArrayLike, lam: ArrayLike, sigma: ArrayLike, *, sharp: bool = False
) -> Array:
    """Theorem 1's lower bound on the probability that the prox has the true signal's lattice.

    For blocks of sizes aⱼ it is 1 − Σ exp(−ν²aⱼ/32σ²) − 2 Σ aⱼ exp(−lam²ηⱼ²/2σ²aⱼ²), with ν and η
    from `recovery_conditions`.

    Args:
        F: The set function.
        w_star: The true signal, of F's shape.
        lam: The strength of the penalty. It may be traced.
        sigma: The standard deviation σ of the Gaussian noise. It may be traced.
        sharp: Keep the Gaussian tails of the same proof, which gives a higher bound.

    Returns:
        A scalar, which is 0 where the theorem's hypotheses fail.

    Example:
        >>> import jaxshape as js
        >>> bound = js.recovery_bound(js.chain(6), [0, 0, 1, 1, 0, 0], 0.25, 0.06, sharp=True)
        >>> round(float(bound), 3)
        0.987
    """
    eta, nu, lam_limit, sizes = recovery_conditions(F, w_star)
    dtype = checks.working_type(checks.real("w_star", w_star))
    lam = jnp.asarray(checks.nonnegative("lam", lam, dtype=dtype))
    sigma = jnp.asarray(checks.nonnegative("sigma", sigma, dtype=dtype))
    a = sizes.astype(dtype)
    eta = eta.astype(dtype)
    is_group = sizes > 1
    # Blocks can merge, or one can split. These are the margins against each, in units of sigma.
    merge_margin = nu * jnp.sqrt(a) / (4 * sigma)
    a = a[is_group]
    split_margin = jnp.where(lam > 0, lam * eta[is_group] / sigma, 0)
    if sharp:
        merge_risks = 2 * norm.sf(merge_margin)
        split_risks = 2 * a * norm.sf(split_margin / np.sqrt(a * (a - 1)))
    else:
        merge_risks = jnp.exp(-(merge_margin**2) / 2)
        split_risks = 2 * a * jnp.exp(-((split_margin / a) ** 2) / 2)
    rounding = 4 * float(jnp.finfo(dtype).eps)
    applies = bool(np.all(eta > 0)) & (lam <= lam_limit * (1 + rounding))
    bound = jnp.where(applies, jnp.maximum(1 - merge_risks.sum() - split_risks.sum(), 0), 0)
    return jnp.where(checks.are_nonnegative(lam, sigma), bound, jnp.nan)


def _enumerated_eta(F: SetFunction, labels: np.ndarray) -> np.ndarray:
    sizes = np.bincount(labels)
    remedy = "Only uniform chains and cardinality functions have closed forms for larger ones."
    checks.require_size("The size of a block for η", int(sizes.max()), MAX_ELEMENTS, remedy)
    eta = np.full(sizes.size, np.inf)
    for block in np.flatnonzero(sizes > 1):
        table = Table(F, np.flatnonzero(labels == block), labels < block)
        best = best_eta(table.values)
        eta[block] = 0 if abs(best) <= sizes[block] * table.rounding else best
    return eta
