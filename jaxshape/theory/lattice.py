"""The lattice of a vector: its blocks, and the order that the penalty sees among them."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jaxshape.kernels.flows.posets import covering_arcs
from jaxshape.kernels.polytopes import dependence
from jaxshape.kernels.sequences.sort import descending_order
from jaxshape.kernels.sequences.sums import block_totals, running_sums
from jaxshape.set_functions.balance import require_balanced
from jaxshape.set_functions.base import SetFunction, flat_vector
from jaxshape.set_functions.hard_edges import has_hard_edge, require_finite_weights
from jaxshape.set_functions.minimizers import smallest_minimizer
from jaxshape.set_functions.protocols import KnownLattice
from jaxshape.support import checks, printing
from jaxshape.support.status import Status


class Lattice(NamedTuple):
    """A partial order on blocks. The sets of the lattice are its up-closed unions of blocks.

    Attributes:
        labels: The block of each element, numbered from the highest value.
        edges: The sorted pairs (above, below) of blocks with none between them: the arcs of the
            Hasse diagram.

    Example:
        >>> import jaxshape as js
        >>> js.lattice(js.chain(3), [1, 0, 1]).edges.tolist()
        [[0, 2], [1, 2]]
    """

    labels: np.ndarray
    edges: np.ndarray

    @printing.summary(edges=2)
    def __repr__(self) -> str:
        return printing.blocks(self.labels)


class Candidate(NamedTuple):
    """The result of `lattice_candidate`.

    Attributes:
        w: The best estimate that is constant on the lattice's blocks, if their order holds.
        dual: (z − w) / lam.
        is_optimal: Whether w is the prox.

    Example:
        >>> import jaxshape as js
        >>> F = js.chain(3)
        >>> bool(js.lattice_candidate(F, js.lattice(F, [1, 0, 1]), [0, 3, 4], 0.5).is_optimal)
        False
    """

    w: Array
    dual: Array
    is_optimal: Array

    def __repr__(self) -> str:
        return printing.outline(self)


def lattice(F: SetFunction, w: ArrayLike) -> Lattice:
    """The pattern of w as the penalty sees it: its blocks, and which lie above which.

    Formally, it describes the sets A with s(A) = F(A) for every subgradient s at w. It runs
    eagerly.

    Args:
        F: A set function that is non-negative, and zero on the whole set. Unless it is a plain cut
            or a cardinality function, p is at most 512.
        w: An array of F's shape.

    Returns:
        A `Lattice`.

    Example:
        >>> import jaxshape as js
        >>> js.lattice(js.chain(3), [1, 0, 1]).labels.tolist()
        [0, 2, 1]
    """
    w = jnp.asarray(flat_vector("w", F, w))
    checks.require_concrete("lattice", (F, w))
    require_finite_weights("lattice", F)
    F = F.astype(w.dtype)
    known = F.covers(w) if isinstance(F, KnownLattice) else None
    if known is None:
        arcs = np.nonzero(np.asarray(_needed_sets(F, w)))
        known = covering_arcs(np.asarray(w), *arcs)
    labels, edges = known
    return Lattice(labels.reshape(F.shape), edges)


def same_lattice(F: SetFunction, v: ArrayLike, w: ArrayLike) -> Array:
    """Whether two vectors have the same blocks, in the same partial order. It can be traced.

    Args:
        F: The set function.
        v: An array of F's shape.
        w: Another.

    Returns:
        A boolean scalar.

    Example:
        >>> import jaxshape as js
        >>> bool(js.same_lattice(js.chain(3), [1, 0, 1], [2, 0, 5]))
        True
    """
    checks.require_aligned(v=v, w=w)
    return _same_lattice(F, flat_vector("v", F, v), flat_vector("w", F, w))


def level_set_penalty(F: SetFunction, w: ArrayLike) -> Array:
    """The cost of the costliest level set: the largest F({w ≥ α}) over α.

    Where max w − min w ≤ 1, the penalty f is its convex envelope, as the ℓ1 norm is that of the
    number of nonzero entries.

    Args:
        F: The set function.
        w: An array of F's shape.

    Returns:
        A scalar.

    Example:
        >>> import jaxshape as js
        >>> float(js.level_set_penalty(js.chain(3), [0, 0.5, 0]))
        2.0
    """
    w = checks.real("w", w)
    flat = flat_vector("w", F, w)
    require_balanced(F)
    require_finite_weights("level_set_penalty", F)
    return _level_set_penalty(F, flat).astype(checks.float_type(w))


def lattice_candidate(F: SetFunction, lattice: Lattice, z: ArrayLike, lam: ArrayLike) -> Candidate:
    """The only possible prox with a given lattice, and whether it is the prox (Lemma 1).

    Block j gets the mean of z less lam·(F(Bⱼ) − F(Bⱼ₋₁)) / |Aⱼ|, where Aⱼ is the block and Bⱼ joins
    the blocks up to j. That is optimal if it falls along every arc and (z − w) / lam is in the base
    polyhedron.

    Args:
        F: The set function.
        lattice: The pattern to try, as from `lattice`.
        z: The data, of F's shape.
        lam: The strength of the penalty.

    Returns:
        A `Candidate`.

    Example:
        >>> import jaxshape as js
        >>> F = js.chain(3)
        >>> js.lattice_candidate(F, js.lattice(F, [1, 0, 1]), [3, 0, 4], 0.5).w.tolist()
        [2.5, 1.0, 3.5]
    """
    z = flat_vector("z", F, z)
    require_finite_weights("lattice_candidate", F)
    lam = checks.nonnegative("lam", lam, dtype=z.dtype)
    checks.require("lam", lam, lambda a: a > 0, "the dual needs a positive lam")
    labels, edges = (checks.real("lattice", part) for part in lattice)
    labels = checks.shaped("lattice.labels", labels, F.shape)
    checks.require(
        "lattice.labels", labels, lambda a: (a >= 0) & (a < F.size), "it must be below p"
    )
    edges = edges.reshape(-1, 2)
    checks.require(
        "lattice.edges",
        edges,
        lambda a: (a[:, :1] < a[:, 1:]) & (a >= 0) & (a < F.size),
        "each arc must run from a block to one with a higher number",
    )
    return _candidate(F, labels.reshape(-1).astype(np.int32), edges.astype(np.int32), z, lam)


def same_face(F: SetFunction, v: Array, w: Array) -> Array:
    """Whether flat v and w have the same blocks, with the same total subgradient on each."""
    if isinstance(F, KnownLattice) and (known := F.same_face(v, w)) is not None:
        return known
    labels = F.blocks(w)
    s = F.subgradient(v)
    t = F.subgradient(w)
    rounding = 4 * jnp.finfo(w.dtype).eps * block_totals(jnp.abs(s) + jnp.abs(t), labels)
    has_same_total = jnp.abs(block_totals(s - t, labels)) <= rounding + F.rounding_error(t)
    return jnp.all(F.blocks(v) == labels) & jnp.all(has_same_total)


@jax.jit
def _needed_sets(F: SetFunction, w: Array) -> Array:
    order = descending_order(w)
    return dependence.needed_sets(F.value, order, F.marginals(order))


@jax.jit
def _same_lattice(F: SetFunction, v: Array, w: Array) -> Array:
    dtype = jnp.promote_types(v.dtype, w.dtype)
    is_valid = F.is_valid() & jnp.isfinite(v).all() & jnp.isfinite(w).all()
    return is_valid & same_face(F.astype(dtype), v.astype(dtype), w.astype(dtype))


@jax.jit
def _level_set_penalty(F: SetFunction, w: Array) -> Array:
    order = descending_order(w)
    values = running_sums(F.astype(w.dtype).marginals(order)[order])
    largest = jnp.max(jnp.where(jnp.diff(w[order]) < 0, values[:-1], 0), initial=0)
    return jnp.where(F.is_valid() & ~has_hard_edge(F) & jnp.isfinite(w).all(), largest, jnp.nan)


@jax.jit
def _candidate(F: SetFunction, labels: Array, edges: Array, z: Array, lam: Array) -> Candidate:
    F = F.astype(z.dtype)
    shrinkage = lam * F.marginals(descending_order(-labels))
    w = block_totals(z - shrinkage, labels) / block_totals(jnp.ones_like(z), labels)
    values = jnp.zeros_like(z).at[labels].set(w)
    is_ordered = jnp.all(values[edges[:, 0]] > values[edges[:, 1]])
    # The dual is feasible if no set beats it, and optimal if it also attains f(w).
    mask, status = smallest_minimizer(F, z - w, lam)
    cost = F.value(mask) - F.value(jnp.zeros_like(mask))
    violation = jnp.sum(jnp.where(mask, z - w, 0)) - lam * cost
    rounding = 8 * jnp.finfo(z.dtype).eps * jnp.sum(jnp.abs(z) + jnp.abs(shrinkage))
    centred = w - jnp.mean(w)
    slack = jnp.sum((lam * F.subgradient(w) - shrinkage) * centred)
    is_tight = slack <= rounding * jnp.max(jnp.abs(centred))
    is_optimal = is_ordered & (violation <= rounding) & is_tight & (status == Status.CONVERGED)
    return Candidate(
        w.reshape(F.shape), ((z - w) / lam).reshape(F.shape), is_optimal & F.is_valid()
    )
