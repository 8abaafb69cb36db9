"""Products of a sparse X, given as entries with their places, in any order. Repeats add up."""

import jax.numpy as jnp
from jax import Array, lax

from jaxshape.kernels.xla.loops import Workspace, native, read
from jaxshape.kernels.xla.platforms import on_accelerators


def times_by_scatter(
    rows: Array, columns: Array, entries: Array, v: Array, *, size: int, power: int
) -> Array:
    """Xv, for an X with `size` rows, whose entries are these to that `power`."""
    terms = entries**power * v[columns]
    return jnp.zeros(size, terms.dtype).at[rows].add(terms, mode="promise_in_bounds")


@on_accelerators(times_by_scatter)
@native
def times_by_loop(
    rows: Array, columns: Array, entries: Array, v: Array, *, size: int, power: int
) -> Array:
    """The same in one pass, without copies of the entries. It has no derivative."""
    work = Workspace()
    sums = work.full(size, 0, entries.dtype)

    def add(index: Array) -> None:
        sums[read(rows, index)] += read(entries, index) ** power * read(v, read(columns, index))

    work.each(0, entries.size, add)
    return sums.array


def _by_products(rows: Array, columns: Array, entries: Array, *, shape: tuple[int, int]) -> Array:
    def product(column: Array) -> Array:
        own = (
            jnp.zeros(shape[0], entries.dtype)
            .at[rows]
            .add(jnp.where(columns == column, entries, 0))
        )
        return jnp.zeros(shape[1], entries.dtype).at[columns].add(entries * own[rows])

    return lax.map(product, jnp.arange(shape[1], dtype=columns.dtype))


@on_accelerators(_by_products)
def sparse_gram(rows: Array, columns: Array, entries: Array, *, shape: tuple[int, int]) -> Array:
    """XᵀX, in time proportional to the pairs of entries that share a row."""
    half = _half_gram(rows, columns, entries, shape=shape).reshape(shape[1], shape[1])
    return half + half.T


@native
def _half_gram(rows: Array, columns: Array, entries: Array, *, shape: tuple[int, int]) -> Array:
    """Each entry meets the earlier ones of its row, which a linked list holds."""
    work = Workspace()
    gram = work.full(shape[1] ** 2, 0, entries.dtype)
    latest = work.full(shape[0], -1)
    earlier = work.full(entries.size, -1)

    def add(index: Array) -> None:
        row, column, entry = (read(part, index) for part in (rows, columns, entries))
        gram[column * (shape[1] + 1)] += entry * entry / 2

        def meet(other: Array) -> Array:
            gram[column * shape[1] + read(columns, other)] += entry * read(entries, other)
            return earlier[other]

        # Zeros stay out of the lists, since padding puts many of them in one row.
        previous = latest[row]
        work.while_loop(lambda other: other >= 0, meet, jnp.where(entry == 0, -1, previous))
        earlier[index] = previous
        latest[row] = jnp.where(entry == 0, previous, index)

    work.each(0, entries.size, add)
    return gram.array
