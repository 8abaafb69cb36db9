"""Prefix scans in whole-array steps, with linear work and no loop (Blelloch, 1990)."""

from collections.abc import Callable
from typing import TypeVar

import jax
import jax.numpy as jnp
from jax import Array, lax

T = TypeVar("T")

# On a CPU, groups of four are four times faster than `lax.associative_scan`, and compile sooner.
GROUP = 4


def prefixes(combine: Callable[[T, T], T], first: T, items: T) -> T:
    """At each position, `first` combined with all the items before it.

    `combine` is associative, `items` is a pytree of vectors, and `first` one of scalars.
    """
    size = jax.tree.leaves(items)[0].size
    if size <= 1:
        return jax.tree.map(jnp.full_like, items, first)
    rows = jax.tree.map(lambda a: jnp.pad(a, (0, -size % GROUP)).reshape(-1, GROUP), items)
    columns = [jax.tree.map(lambda a, k=k: a[:, k], rows) for k in range(GROUP)]
    groups = columns[0]
    for column in columns[1:]:
        groups = combine(groups, column)
    found = [prefixes(combine, first, groups)]
    for column in columns[:-1]:
        found.append(combine(found[-1], column))
    return jax.tree.map(lambda *parts: jnp.stack(parts, axis=1).reshape(-1)[:size], *found)


def clipped_sums(terms: Array, low: Array, high: Array, first: Array | float) -> Array:
    """The x at each position, where x starts as `first` and goes to clip(x + term, low, high)."""

    def compose(earlier: tuple, later: tuple) -> tuple:
        term, low, high = earlier
        next_term, *bounds = later
        return (
            term + next_term,
            jnp.clip(low + next_term, *bounds),
            jnp.clip(high + next_term, *bounds),
        )

    constant_map: tuple = (0, first, first)
    return prefixes(compose, constant_map, (terms, low, high))[1]


def accumulate_runs(combine: Callable[[T, T], T], items: T, is_start: Array) -> T:
    """Each item combined with those before it in its run."""

    def join(earlier: tuple[Array, T], later: tuple[Array, T]) -> tuple[Array, T]:
        joined = combine(earlier[1], later[1])
        kept = jax.tree.map(lambda a, b: jnp.where(later[0], a, b), later[1], joined)
        return earlier[0] | later[0], kept

    marked = is_start.at[0].set(True), items
    return join(prefixes(join, jax.tree.map(lambda _: 0, marked), marked), marked)[1]


def reduce_runs(combine: Callable[[T, T], T], items: T, is_start: Array) -> T:
    """For each item, the combination of its whole run. It is the same to the last bit in a run."""
    last = next_marked(jnp.roll(is_start, -1))
    return jax.tree.map(lambda a: a[last], accumulate_runs(combine, items, is_start))


def next_marked(is_marked: Array) -> Array:
    """The first marked position at or after each one, or else the last position."""
    positions = jnp.arange(is_marked.size, dtype=jnp.int32)
    return lax.cummin(jnp.where(is_marked, positions, is_marked.size - 1), reverse=True)


def add_each(one: tuple, other: tuple) -> tuple:
    return tuple(a + b for a, b in zip(one, other, strict=True))


def max_each(one: tuple, other: tuple) -> tuple:
    return tuple(jnp.maximum(a, b) for a, b in zip(one, other, strict=True))
