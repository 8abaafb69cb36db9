"""Numberings of a graph's nodes that keep neighbours close in memory.

The breadth-first one follows Cuthill and McKee (1969).
"""

from types import ModuleType

import jax.numpy as jnp
from jax import Array

from jaxshape.kernels.flows.edges import Edges, list_arcs
from jaxshape.kernels.xla.loops import Workspace, native, read
from jaxshape.kernels.xla.platforms import on_accelerators

# Smaller graphs fit in the cache in any order.
MIN_SIZE_FOR_LAYOUT = 2**13
STRIP = 8


def strips(size: int, columns: int, xp: ModuleType = jnp) -> Array:
    """Strips of a grid's rows, each stored by column, since searches spread in all directions."""
    row, column = xp.divmod(xp.arange(size, dtype=jnp.int32), columns)
    top = row - row % STRIP
    return top * columns + column * xp.minimum(STRIP, size // columns - top) + (row - top)


@on_accelerators(lambda edges, *, size: jnp.arange(size, dtype=jnp.int32))
def breadth_first(edges: Edges, *, size: int) -> Array:
    """The turn at which a search of one component after another meets each node."""
    arcs, _ = list_arcs(edges, None, size=size)
    return _search(arcs.first, arcs.target)


@native
def _search(first: Array, target: Array) -> Array:
    size = first.size - 1
    work = Workspace()
    queue = work.full(size + 1, 0)
    turns = work.full(size, -1)

    def meet(node: Array, count: Array) -> Array:
        turn = turns[node]
        is_new = (turn < 0).astype(jnp.int32)
        queue[count] = node
        turns[node] = turn + is_new * (count + 1)
        return count + is_new

    def expand(state: tuple[Array, Array]) -> tuple[Array, Array]:
        index, count = state
        node = queue[index]
        arcs = read(first, node), read(first, node + 1)
        return index + 1, work.fold(*arcs, lambda arc, n: meet(read(target, arc), n), count)

    def search_from(node: Array, count: Array) -> Array:
        return work.while_loop(lambda s: s[0] < s[1], expand, (count, meet(node, count)))[1]

    work.fold(0, size, search_from, jnp.int32(0))
    return turns.array
