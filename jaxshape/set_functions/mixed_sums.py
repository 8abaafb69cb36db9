"""Sums of any F and functions of cardinality, whose prox is that of F followed by theirs.

The second prox keeps the order and the ties of the first, so the first one's dual stays optimal.

Yu, "On decomposing the proximal map", 2013.
"""

import functools
import operator
from typing import cast

import jax.numpy as jnp
from jax import Array

from jaxshape.set_functions.base import SetFunction, Sum
from jaxshape.set_functions.families.cardinality import Cardinality
from jaxshape.set_functions.network import NetworkFunction


def _terms(F: SetFunction) -> list[SetFunction]:
    if isinstance(F, Sum) and not isinstance(F, NetworkFunction):
        return [*_terms(F.left), *_terms(F.right)]
    return [F]


def is_mixed_sum(F: SetFunction) -> bool:
    """Whether F has terms that are functions of cardinality, and terms that are not."""
    return {isinstance(G, Cardinality) for G in _terms(F)} == {True, False}


def other_terms(F: SetFunction) -> SetFunction:
    """A mixed sum without its functions of cardinality."""
    return functools.reduce(operator.add, (G for G in _terms(F) if not isinstance(G, Cardinality)))


def cardinality_terms(F: SetFunction) -> Cardinality:
    return functools.reduce(operator.add, (G for G in _terms(F) if isinstance(G, Cardinality)))


def is_cut_plus_cardinality(F: SetFunction) -> bool:
    families = NetworkFunction, Cardinality
    return is_mixed_sum(F) and all(isinstance(G, families) for G in _terms(F))


def minimize_in_turn(F: SetFunction, gain: Array, lam: Array, parts: Array | None) -> Array:
    """`Minimizable.minimize` for such a sum: the set where the second prox would be positive."""
    network = cast(NetworkFunction, other_terms(F))
    counts = cardinality_terms(F)
    w = network.prox_of_parts(gain, lam, parts)

    def largest(terms: Array) -> Array:
        if parts is None:
            return terms.max()
        # Seeds make three parts, however few the elements.
        return jnp.full(max(w.size, 3), -jnp.inf, w.dtype).at[parts].max(terms)[parts]

    # A set that gains only by the rounding in w is not the smallest minimiser.
    rounding = 2 * jnp.finfo(w.dtype).eps * largest(jnp.maximum(jnp.abs(gain), jnp.abs(w)))
    is_taken = counts.minimize(w - rounding, lam, parts)
    # Nor may rounding split a tie, which a hard edge may hold.
    return w > largest(jnp.where(is_taken, -jnp.inf, w))
