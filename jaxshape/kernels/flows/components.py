"""Connected components by union–find with path halving (Tarjan and van Leeuwen, 1984).

In whole-array steps, all trees hook on to others at once (Shiloach and Vishkin, 1982).
"""

import jax.numpy as jnp
from jax import Array, lax

from jaxshape.kernels.sequences.runs import number_blocks
from jaxshape.kernels.xla.loops import Workspace, native, read
from jaxshape.kernels.xla.platforms import on_accelerators


class _Forest:
    """Disjoint sets, each led by its first element."""

    def __init__(self, work: Workspace, size: int) -> None:
        self.work = work
        self.size = size
        self.parent = work.buffer(jnp.arange(size, dtype=jnp.int32))

    def leader(self, node: Array) -> Array:
        def halve(node: Array) -> Array:
            grandparent = self.parent[self.parent[node]]
            self.parent[node] = grandparent
            return grandparent

        return self.work.while_loop(lambda node: self.parent[node] != node, halve, node)

    def leaders(self, one: Array, other: Array) -> tuple[Array, Array]:
        one = self.leader(one)
        other = self.leader(other)
        return jnp.minimum(one, other), jnp.maximum(one, other)

    def flattened(self) -> Array:
        def point_to_leader(node: Array) -> None:
            self.parent[node] = self.parent[self.parent[node]]

        self.work.each(0, self.size, point_to_leader)
        return self.parent.array


def components(tail: Array, head: Array, is_joined: Array, *, size: int) -> Array:
    """The component of each node along the joined edges, numbered by first appearance."""
    if tail.size == 0:
        return jnp.arange(size, dtype=jnp.int32)
    return number_blocks(_leaders(tail, jnp.where(is_joined, head, tail), size=size))


def _parallel_leaders(tail: Array, head: Array, *, size: int) -> Array:
    def hook(parent: Array) -> Array:
        one = parent[tail]
        other = parent[head]
        parent = parent.at[jnp.maximum(one, other)].min(jnp.minimum(one, other))
        return lax.while_loop(lambda up: (up[up] != up).any(), lambda up: up[up], parent)

    # Clamped, a bad traced index cannot keep the loop going.
    tail = tail.clip(0, size - 1)
    head = head.clip(0, size - 1)
    nodes = jnp.arange(size, dtype=jnp.int32)
    return lax.while_loop(lambda parent: (parent[tail] != parent[head]).any(), hook, nodes)


@on_accelerators(_parallel_leaders)
@native
def _leaders(tail: Array, head: Array, *, size: int) -> Array:
    work = Workspace()
    forest = _Forest(work, size)

    def join(edge: Array) -> None:
        first, second = forest.leaders(read(tail, edge), read(head, edge))
        forest.parent[second] = first

    work.each(0, tail.size, join)
    return forest.flattened()


def _parallel_level_neighbours(tail: Array, head: Array, values: Array, rounding: Array) -> Array:
    is_close = jnp.abs(values[tail] - values[head]) <= jnp.maximum(rounding[tail], rounding[head])
    leaders = _parallel_leaders(tail, jnp.where(is_close, head, tail), size=values.size)
    most, negated_least, allowed = (
        a.at[leaders].max(a)[leaders] for a in (values, -values, rounding)
    )
    return jnp.where(most + negated_least <= 2 * allowed, values[leaders], values)


@on_accelerators(_parallel_level_neighbours)
@native
def level_neighbours(tail: Array, head: Array, values: Array, rounding: Array) -> Array:
    """Give one value to neighbours that differ by no more than their `rounding`.

    A merged set spans at most that much, so a gentle slope is not flattened step by step.
    """
    work = Workspace()
    forest = _Forest(work, values.size)
    low = work.buffer(values)
    high = work.buffer(values + 0)

    def join(edge: Array) -> None:
        ends = read(tail, edge), read(head, edge)
        allowed = jnp.maximum(*(read(rounding, end) for end in ends))
        first, second = forest.leaders(*ends)
        least = jnp.minimum(low[first], low[second])
        most = jnp.maximum(high[first], high[second])
        is_joined = (most - least <= allowed) | (read(values, ends[0]) == read(values, ends[1]))
        forest.parent[second] = jnp.where(is_joined, first, second)
        low[first] = jnp.where(is_joined, least, low[first])
        high[first] = jnp.where(is_joined, most, high[first])

    def take_leader(node: Array) -> None:
        low[node] = read(values, read(leaders, node))

    work.each(0, tail.size, join)
    leaders = forest.flattened()
    work.each(0, values.size, take_leader)
    return low.array
