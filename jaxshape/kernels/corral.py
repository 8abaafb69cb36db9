"""The corral of Wolfe's algorithm: affinely independent points, and a factorisation of them.

Let A have the points as rows, each led by the constant `lift`. Then `basis = mixing @ A` has
orthonormal rows. Adding or dropping a point updates both in O(p²). The corral does not depend on
the target that it approaches, so it can start the next solve as it stands.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array, lax


class Corral(NamedTuple):
    """Free slots have zero rows and columns in `basis` and `mixing`."""

    points: Array
    basis: Array
    mixing: Array
    weights: Array
    is_used: Array
    lift: Array

    @staticmethod
    def empty(size: int, dtype: Any) -> "Corral":
        slots = size + 1
        return Corral(
            points=jnp.zeros((slots, size), dtype),
            basis=jnp.zeros((slots, size + 1), dtype),
            mixing=jnp.zeros((slots, slots), dtype),
            weights=jnp.zeros(slots, dtype),
            is_used=jnp.zeros(slots, bool),
            lift=jnp.ones((), dtype),
        )

    @property
    def position(self) -> Array:
        return _product(self.weights, self.points)

    def added(self, point: Array) -> tuple["Corral", Array]:
        """The corral with `point` at weight zero, unless it is affinely dependent: see the flag."""
        is_first = ~self.is_used.any()
        length = jnp.linalg.norm(point)
        lift = jnp.where(is_first & (length > 0), length, self.lift)
        slot = jnp.argmin(self.is_used)
        remainder = jnp.concatenate([lift[None], point])
        known = jnp.zeros_like(self.weights)
        for _ in range(2):  # One pass of Gram–Schmidt loses orthogonality, and two do not.
            overlap = _product(self.basis, remainder)
            remainder -= _product(overlap, self.basis)
            known += overlap
        height = jnp.linalg.norm(remainder)
        is_new = (height > 16 * jnp.finfo(point.dtype).eps * (lift + length)) & ~self.is_used[slot]
        row = (-_product(known, self.mixing)).at[slot].set(1)
        scale = jnp.where(is_new, 1 / height, 0)
        corral = Corral(
            points=self.points.at[slot].set(point),
            basis=self.basis.at[slot].set(scale * remainder),
            mixing=self.mixing.at[slot].set(scale * row),
            weights=self.weights.at[slot].set(is_first.astype(point.dtype)),
            is_used=self.is_used.at[slot].set(is_new),
            lift=lift,
        )
        return corral, is_new

    def dropped(self, slot: Array) -> "Corral":
        """Reflect the basis so that one row alone involves the point at `slot`, and clear it."""
        column = self.mixing[:, slot]
        column /= jnp.linalg.norm(column)
        mirror = column.at[slot].add(jnp.where(column[slot] < 0, -1, 1))
        mirror *= jnp.sqrt(2 / _product(mirror, mirror))
        is_kept = jnp.arange(column.size) != slot

        def reflect(matrix: Array) -> Array:
            reflected = matrix - mirror[:, None] * _product(mirror, matrix)
            return jnp.where(is_kept[:, None], reflected, 0)

        return self._replace(
            basis=reflect(self.basis),
            mixing=jnp.where(is_kept, reflect(self.mixing), 0),
            weights=jnp.where(is_kept, self.weights, 0),
            is_used=self.is_used & is_kept,
        )

    def approached(self, target: Array) -> "Corral":
        """Wolfe's minor cycle: move the weights towards `target`, dropping points on the way."""

        def move(corral: Corral) -> tuple[Array, Array, Array]:
            # A correction from the true position, so that errors of the factors do not add up.
            pull = _product(corral.basis, jnp.pad(target - corral.position, (1, 0)))
            normal = corral.basis[:, 0]
            pull -= normal * (_product(normal, pull) / _product(normal, normal))
            change = _product(pull, corral.mixing)
            room = jnp.where(change < 0, corral.weights / -change, jnp.inf)
            weights = jnp.maximum(corral.weights + jnp.minimum(room.min(), 1) * change, 0)
            return weights / weights.sum(), jnp.argmin(room), room.min() < 1

        def drop_and_move(state: tuple[Corral, Array, Array]) -> tuple[Corral, Array, Array]:
            corral = state[0].dropped(state[1])
            weights, slot, is_blocked = move(corral)
            return corral._replace(weights=weights), slot, is_blocked & (corral.is_used.sum() > 1)

        weights, slot, is_blocked = move(self)
        start = self._replace(weights=weights), slot, is_blocked & (self.is_used.sum() > 1)
        return lax.while_loop(lambda state: state[2], drop_and_move, start)[0]


def _product(left: Array, right: Array) -> Array:
    return jnp.matmul(left, right, precision=lax.Precision.HIGHEST)
