"""The tight sets of a greedy vertex, found by evaluating the set function.

An element depends on an earlier one if every tight set that holds it holds that one too. To find
these, shrink the prefix that ends at the element: drop each earlier one whose loss keeps it tight.

Bixby, Cunningham and Topkis, "The partial order of a polymatroid extreme point", 1985.
"""

from collections.abc import Callable

import jax.numpy as jnp
from jax import Array, lax

from jaxshape.kernels.sequences.runs import number_blocks
from jaxshape.kernels.sequences.sort import inverse
from jaxshape.support import checks

# Finding all arcs takes p² / 2 evaluations.
MAX_SIZE_FOR_ARCS = 512
# Finding the blocks takes as many only where many equal values form separate blocks.
MAX_SIZE_FOR_BLOCKS = 4096

Value = Callable[[Array], Array]


def rounding(vertex: Array) -> Array:
    """The rounding in a difference of two values, none of which exceeds the vertex's 1-norm."""
    return 4 * jnp.finfo(vertex.dtype).eps * jnp.sum(jnp.abs(vertex))


def tied_blocks(value: Value, w: Array, order: Array, vertex: Array) -> Array:
    """Labels of the components that dependence forms among the equal values of w."""
    remedy = "Give the family its own `blocks` method."
    checks.require_size("The size p for generic blocks", w.size, MAX_SIZE_FOR_BLOCKS, remedy)
    rank = inverse(order)
    tolerance = rounding(vertex)

    def join_earlier(position: Array, leaders: Array) -> Array:
        element = order[position]

        def candidate(leaders: Array, before: Array) -> Array:
            # Members of the element's own block may stay: what they need is in that block.
            is_open = (w == w[element]) & (rank < before) & (leaders != leaders[element])
            return jnp.max(jnp.where(is_open, rank, -1))

        def test(state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
            earlier, tight, leaders = state
            other = order[earlier]
            tight, is_needed = _try_dropping(value, tight, other, vertex, tolerance)
            pair = leaders[element], leaders[other]
            is_joined = is_needed & (leaders == jnp.maximum(*pair))
            leaders = jnp.where(is_joined, jnp.minimum(*pair), leaders)
            return candidate(leaders, earlier), tight, leaders

        start = candidate(leaders, position), rank <= position, leaders
        return lax.while_loop(lambda state: state[0] >= 0, test, start)[2]

    singletons = jnp.arange(w.size, dtype=jnp.int32)
    return number_blocks(lax.fori_loop(jnp.int32(1), jnp.int32(w.size), join_earlier, singletons))


def needed_sets(value: Value, order: Array, vertex: Array) -> Array:
    """For each element, the mask of the smallest tight set that holds it."""
    size = order.size
    remedy = "Cuts and cardinality functions have no such limit."
    checks.require_size("The size p of a generic lattice", size, MAX_SIZE_FOR_ARCS, remedy)
    rank = inverse(order)
    tolerance = rounding(vertex)

    def needs(position: Array) -> Array:
        def test(step: Array, tight: Array) -> Array:
            return _try_dropping(value, tight, order[position - 1 - step], vertex, tolerance)[0]

        return lax.fori_loop(jnp.int32(0), position, test, rank <= position)

    return lax.map(needs, rank)


def _try_dropping(
    value: Value, tight: Array, element: Array, vertex: Array, tolerance: Array
) -> tuple[Array, Array]:
    smaller = tight.at[element].set(False)
    is_needed = value(smaller) - (value(tight) - vertex[element]) > tolerance
    return jnp.where(is_needed, tight, smaller), is_needed
