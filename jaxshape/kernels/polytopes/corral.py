"""The corrals of Wolfe's algorithm (1976), one for each part of an ordered partition.

A corral is a set of affinely independent points with convex weights. Let A have the points as
rows, each followed by one constant. Then `basis = mixing @ A` has orthonormal rows, and adding or
dropping a point updates both. A corral does not depend on the goal that it approaches, so it can
start the next solve as it stands. Each point keeps the ranks of the order that it came from.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import DTypeLike

from jaxshape.kernels.xla.loops import Buffer, Workspace, native, pick, read


class Corrals(NamedTuple):
    """The part at ranks `start .. stop − 1` keeps its matrices from `start · (p + 1)` on."""

    points: Array
    basis: Array
    mixing: Array
    weights: Array
    ranks: Array  # laid out as the points; 16 bits suffice for any p whose matrices fit
    members: Array  # the element at each rank
    stops: Array  # at the start of each part, and 0 elsewhere
    counts: Array  # the number of points, at the start of each part
    position: Array  # the weighted mean of the points, by element
    mean_ranks: Array  # the same mean of their ranks
    drawn_ranks: Array  # the ranks of one point, drawn by weight

    @staticmethod
    def empty(size: int, dtype: DTypeLike) -> "Corrals":
        matrix = jnp.zeros(size * (size + 1), dtype)
        vector = jnp.zeros(size, dtype)
        none = jnp.zeros(size, jnp.int32)
        members = jnp.arange(size, dtype=jnp.int32)
        ranks = jnp.zeros(matrix.size, jnp.int16)
        summaries = vector, vector, vector
        return Corrals(matrix, matrix, matrix, vector, ranks, members, none, none, *summaries)


class _Part:
    """One corral, as a view of the shared buffers."""

    def __init__(self, work: Workspace, buffers: Any, scratch: list[Buffer], start: Array) -> None:
        self.work = work
        self.all = buffers
        self.start = start
        self.size = buffers.stops[start] - start
        self.vector, self.overlap, self.combination = scratch
        self.zero = jnp.zeros((), buffers.points.array.dtype)

    def at(self, row: Array | int, column: Array | int) -> Array:
        return self.start * (self.all.members.array.size + 1) + row * (self.size + 1) + column

    def member(self, index: Array) -> Array:
        return self.all.members[self.start + index]

    def offset(self, goal: Array, element: Array) -> Array:
        """How far `goal` is from the corral's position, at one element."""
        return read(goal, element) - self.all.position[element]

    def total(self, count: Array, term: Callable[[Array], Array]) -> Array:
        return self.work.fold(0, count, lambda i, total: total + term(i), self.zero)

    def assign(self, into: Buffer, at: Array | int, count: Array, entry: Callable) -> None:
        self.work.each(0, count, lambda i: into.__setitem__(at + i, entry(i)))

    def project(self, count: Array) -> None:
        """overlap = basis @ vector."""

        def dot(row: Array) -> Array:
            first = self.at(row, 0)
            return self.total(self.size + 1, lambda i: self.all.basis[first + i] * self.vector[i])

        self.assign(self.overlap, 0, count, dot)

    def add_rows(
        self, into: Buffer, matrix: Buffer, count: Array, columns: Array, factor: Callable
    ) -> None:
        """into += factor @ matrix."""

        def add(row: Array) -> None:
            scale = factor(row)
            first = self.at(row, 0)
            self.assign(
                into, 0, columns, lambda i: into[i] + scale * matrix[first + i].astype(scale.dtype)
            )

        self.work.each(0, count, add)

    def combine(
        self, into: Buffer, matrix: Buffer, count: Array, columns: Array, factor: Callable
    ) -> None:
        """into = factor @ matrix."""
        self.assign(into, 0, columns, lambda _: self.zero)
        self.add_rows(into, matrix, count, columns, factor)

    def average(self, into: Buffer, matrix: Buffer, count: Array) -> None:
        """into = weights @ matrix, by element."""
        weights = self.all.weights
        vector = self.vector
        self.combine(vector, matrix, count, self.size, lambda k: weights[self.start + k])
        self.work.each(0, self.size, lambda i: into.__setitem__(self.member(i), vector[i]))

    def add(self, count: Array, point: Array, ranks: Array) -> Array:
        """Take in `point` at weight zero, unless it is affinely dependent. Return the count."""
        points = self.all.points
        basis = self.all.basis
        mixing = self.all.mixing
        size = self.size
        row = self.at(jnp.minimum(count, self.size - 1), 0)
        vector = self.vector
        self.assign(vector, 0, size, lambda i: read(point, self.member(i)))
        length = jnp.sqrt(self.total(size, lambda i: vector[i] ** 2))
        lift = jnp.where(count > 0, points[self.at(0, size)], jnp.where(length > 0, length, 1))
        vector[size] = lift
        self.assign(points, row, jnp.where(count < size, size + 1, 0), vector.__getitem__)
        self.assign(self.combination, 0, count + 1, lambda i: (i == count).astype(lift.dtype))

        def orthogonalize(_: Array) -> None:
            self.project(count)
            self.add_rows(vector, basis, count, size + 1, lambda k: -self.overlap[k])
            self.add_rows(self.combination, mixing, count, count, lambda k: -self.overlap[k])

        self.work.each(0, 2, orthogonalize)  # One pass loses orthogonality, and two do not.
        height = jnp.sqrt(self.total(size + 1, lambda i: vector[i] ** 2))

        def accept(count: Array) -> Array:
            self.assign(basis, row, size + 1, lambda i: vector[i] / height)
            self.work.each(0, count, lambda k: mixing.__setitem__(self.at(k, count), self.zero))
            self.assign(mixing, row, count + 1, lambda k: self.combination[k] / height)
            self.assign(self.all.ranks, row, size, lambda i: read(ranks, self.member(i)))
            self.all.weights[self.start + count] = count == 0
            return count + 1

        is_new = height > 4 * jnp.finfo(height.dtype).eps * (lift + length)
        return self.work.when(is_new & (count < size), accept, count)

    def drop(self, count: Array, slot: Array) -> Array:
        """Reflect the basis so that its last row alone involves the point, and cut that row."""
        points = self.all.points
        basis = self.all.basis
        mixing = self.all.mixing
        weights = self.all.weights
        ranks = self.all.ranks
        last = count - 1
        householder = self.overlap
        self.assign(householder, 0, count, lambda k: mixing[self.at(k, slot)])
        length = jnp.sqrt(self.total(count, lambda k: householder[k] ** 2))
        householder[last] += jnp.where(householder[last] < 0, -length, length)
        scale = 1 / (length * jnp.abs(householder[last]))

        for matrix, columns in (basis, self.size + 1), (mixing, count):
            self.combine(self.vector, matrix, count, columns, householder.__getitem__)

            def reflect(k: Array, matrix: Buffer = matrix, columns: Array = columns) -> None:
                first = self.at(k, 0)
                factor = scale * householder[k]
                self.assign(
                    matrix, first, columns, lambda i: matrix[first + i] - factor * self.vector[i]
                )

            self.work.each(0, last, reflect)

        def move_column(k: Array) -> None:
            mixing[self.at(k, slot)] = mixing[self.at(k, last)]

        self.work.each(0, last, move_column)
        self.assign(points, self.at(slot, 0), self.size + 1, lambda i: points[self.at(last, i)])
        self.assign(ranks, self.at(slot, 0), self.size, lambda i: ranks[self.at(last, i)])
        weights[self.start + slot] = weights[self.start + last]
        return last

    def approach(self, count: Array, goal: Array) -> Array:
        """Wolfe's minor cycle: move the weights towards `goal`, dropping points on the way."""
        points = self.all.points
        basis = self.all.basis
        mixing = self.all.mixing
        weights = self.all.weights
        position = self.all.position
        start = self.start
        size = self.size
        change = self.combination

        def normal(k: Array) -> Array:
            return basis[self.at(k, size)]

        def limit(k: Array, least: tuple[Array, Array]) -> tuple[Array, Array]:
            room = weights[start + k] / -change[k]
            return pick((change[k] < 0) & (room < least[0]), (room, k), least)

        def move(state: tuple[Array, Array]) -> tuple[Array, Array]:
            count = state[1]
            # A correction from the true position, so that errors of the factors do not add up.
            self.assign(self.vector, 0, size, lambda i: self.offset(goal, self.member(i)))
            self.vector[size] = self.zero
            self.project(count)
            drift = self.total(count, lambda k: normal(k) * self.overlap[k])
            drift /= self.total(count, lambda k: normal(k) ** 2)
            self.combine(
                change, mixing, count, count, lambda k: self.overlap[k] - drift * normal(k)
            )
            step, slot = self.work.fold(0, count, limit, (self.zero + 1, jnp.int32(-1)))
            self.assign(
                weights,
                start,
                count,
                lambda k: jnp.maximum(weights[start + k] + step * change[k], 0),
            )
            is_blocked = (slot >= 0) & (count > 1)
            count = self.work.when(is_blocked, lambda count: self.drop(count, slot), count)
            total = self.total(count, lambda k: weights[start + k])
            self.assign(weights, start, count, lambda k: weights[start + k] / total)
            self.average(position, points, count)
            return is_blocked, count

        return self.work.while_loop(lambda state: state[0], move, (count > 0, count))[1]

    def summarize_ranks(self, count: Array, quantile: Array) -> None:
        """Average the ranks, and draw those of the point at `quantile` of the weights."""
        ranks = self.all.ranks
        drawn = self.all.drawn_ranks
        self.average(self.all.mean_ranks, ranks, count)

        def scan(k: Array, state: tuple[Array, Array]) -> tuple[Array, Array]:
            slot, below = state
            return jnp.where(below <= quantile, k, slot), below + self.all.weights[self.start + k]

        slot, _ = self.work.fold(0, count, scan, (jnp.int32(0), self.zero))
        first = self.at(slot, 0)
        self.work.each(0, self.size, lambda i: drawn.__setitem__(self.member(i), ranks[first + i]))

    def misses(self, goal: Array, rounding: Array) -> Array:
        def excess(index: Array) -> Array:
            element = self.member(index)
            return self.offset(goal, element) ** 2 - read(rounding, element) ** 2

        return self.total(self.size, excess) > 0


@native
def advance(
    corrals: Corrals,
    order: Array,
    ranks: Array,
    is_start: Array,
    vertex: Array,
    goal: Array,
    rounding: Array,
    quantile: Array,
) -> tuple[Corrals, Array]:
    """One major cycle in each part that misses its goal. Also, how many parts still do.

    The parts are the runs of `order` that `is_start` marks. One that has changed starts afresh.
    `ranks` is the inverse of `order`, and `quantile`, in [0, 1], draws a point of each corral.
    """
    size = order.size
    work = Workspace()
    buffers = jax.tree.map(work.buffer, corrals)
    scratch = [work.full(size + 1, 0, vertex.dtype) for _ in range(3)]

    def visit(state: tuple[Array, Array]) -> tuple[Array, Array]:
        start, missing = state
        stop = work.while_loop(
            lambda r: (r < size) & ~read(is_start, r), lambda r: r + 1, start + 1
        )
        is_fresh = buffers.stops[start] != stop

        def add_member(rank: Array) -> None:
            element = read(order, rank)
            buffers.members[rank] = element
            buffers.stops[rank] = 0
            buffers.counts[rank] = 0
            buffers.position[element] = read(vertex, element)

        work.each(start, jnp.where(is_fresh, stop, start), add_member)
        buffers.stops[start] = stop
        part = _Part(work, buffers, scratch, start)

        def cycle(_: Array) -> Array:
            count = part.add(buffers.counts[start], vertex, ranks)
            count = part.approach(count, goal)
            buffers.counts[start] = count
            part.summarize_ranks(count, quantile)
            return missing + part.misses(goal, rounding).astype(jnp.int32)

        is_open = (stop - start > 1) & (is_fresh | part.misses(goal, rounding))
        return stop, work.when(is_open, cycle, missing)

    _, missing = work.while_loop(lambda state: state[0] < size, visit, (jnp.int32(0), jnp.int32(0)))
    return Corrals(*(buffer.array for buffer in buffers)), missing
