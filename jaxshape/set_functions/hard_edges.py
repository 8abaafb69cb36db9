"""Edges of infinite weight, which no fit may cut.

Flow solvers take them as they are. Methods that subtract values of F need a finite stand-in.
"""

import functools
import operator

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxshape.set_functions.base import SetFunction
from jaxshape.set_functions.pytrees import is_float
from jaxshape.support import checks
from jaxshape.support.arrays import Numbers, on_host, where, without_compiling


class MayHaveHardEdges:
    """A family whose float leaves are all weights of edges, any of which may be infinite."""


@without_compiling
def scale(factor: Numbers, weights: Numbers) -> Numbers:
    """factor·weights, with 0·∞ = 0 and a finite derivative."""
    is_hard = weights == np.inf
    finite_product = factor * where(is_hard, 0, weights)
    return where(is_hard & (factor > 0), np.inf, finite_product)


def edge_weights(F: SetFunction) -> list[Array]:
    nodes = [node for node in jax.tree.leaves(F, is_leaf=_has_edges) if _has_edges(node)]
    return [leaf for leaf in jax.tree.leaves(nodes) if is_float(leaf)]


def has_hard_edge(F: SetFunction) -> Array | np.bool:
    found = (np.any(on_host(weights) == np.inf) for weights in edge_weights(F))
    return functools.reduce(operator.or_, found, np.False_)


def require_finite_weights(caller: str, F: SetFunction) -> None:
    message = f"{caller} needs finite weights, but F has an edge of infinite weight."
    checks.require_that(F, lambda F: not has_hard_edge(F), message)


def softened(F: SetFunction, weight: Array | float) -> SetFunction:
    """F with `weight` in place of each infinite one."""

    def soften(leaf: Array) -> Array:
        return jnp.where(leaf == jnp.inf, jnp.asarray(weight, leaf.dtype), leaf)

    def visit(node: object) -> object:
        if not _has_edges(node):
            return node
        return jax.tree.map(lambda x: soften(x) if is_float(x) else x, node)

    return jax.tree.map(visit, F, is_leaf=_has_edges)


def finite_stand_in(F: SetFunction, gain: Array, lam: Array) -> SetFunction:
    """F with hard edges that cost more than a set can gain. Check the answer against F itself."""
    if not edge_weights(F):
        return F
    vertex = softened(F, 0).marginals(jnp.arange(F.size, dtype=jnp.int32))
    return softened(F, jnp.where(lam > 0, 2 * gain / lam, 0) + 4 * jnp.abs(vertex).sum())


def _has_edges(node: object) -> bool:
    return isinstance(node, MayHaveHardEdges)
