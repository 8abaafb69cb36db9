"""A chain of vectors, by a primal–dual interior-point method (Nocedal and Wright, chapter 19).

Each edge's flow is its capacity times a `direction` within the unit ball, and its jump is that
direction times a multiplier. The Newton system is block tridiagonal. Some tens of steps suffice
however long the blocks are, where a first-order method takes several for each of their elements.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxshape.kernels.xla.loops import native, pick
from jaxshape.support.arrays import Numbers

MAX_STEPS = 100
# A step aims at no less than this share of the present gap, and goes this far toward the boundary.
LEAST_CENTRING = 0.15
TO_BOUNDARY = 0.95


class _Point(NamedTuple):
    """A row for each element, and for the edge after it."""

    w: Array
    jump: Array  # Within a block it is far below the rounding of w.
    direction: Array
    multiplier: Array
    slack: Array  # tends to (1 − ‖direction‖²) / 2


def interior_point(
    loss: Callable[[Array], tuple[Array, Array]], start: Array, capacity: Array, tol: Numbers
) -> tuple[Array, Array]:
    """The rows and the flow, to a relative gap of about `tol`, for data on a unit scale.

    `loss(w)` gives the loss's negated slope and its curvature, entry by entry.
    """
    capacity = jnp.pad(capacity, (0, 1))[:, None]
    tol = jnp.maximum(tol, jnp.finfo(start.dtype).eps ** 1.25) / 16

    def gap(point: _Point) -> Array:
        return jnp.sum(capacity * point.multiplier * point.slack)

    def goes_on(state: tuple[Array, Array, _Point]) -> Array:
        steps, length, point = state
        influence, curvature = loss(point.w)
        size = jnp.sum(influence**2 / curvature) + jnp.sum(capacity * point.direction * point.jump)
        return (steps < MAX_STEPS) & (length > 0) & (gap(point) > tol * jnp.abs(size))

    def advance(state: tuple[Array, Array, _Point]) -> tuple[Array, Array, _Point]:
        steps, length, point = state
        aim = jnp.maximum(LEAST_CENTRING, (1 - length) ** 2) * gap(point) / len(start)
        move = _newton_step(point, *loss(point.w), capacity, aim)
        fastest = jnp.maximum(-move.multiplier / point.multiplier, -move.slack / point.slack).max()
        length = TO_BOUNDARY / jnp.maximum(fastest, TO_BOUNDARY)
        moved = jax.tree.map(lambda a, change: a + length * change, point, move)
        is_sound = jnp.isfinite(sum(a.sum() for a in moved))
        return steps + 1, jnp.where(is_sound, length, 0), pick(is_sound, moved, point)

    zeros = jnp.zeros_like(start)
    ones = jnp.ones_like(capacity)
    first = jnp.int32(0), jnp.ones((), start.dtype), _Point(start, zeros, zeros, ones, ones / 2)
    w, _, direction, multiplier, slack = lax.while_loop(goes_on, advance, first)[2]
    # Of an edge's jump and its room, the smaller stands for zero.
    norm = jnp.sqrt(_dot(direction, direction))
    is_full = (multiplier > capacity * slack) & (norm > 0.5)
    return w, (capacity * direction / jnp.where(is_full, norm, 1))[:-1]


def _newton_step(
    point: _Point, influence: Array, curvature: Array, capacity: Array, aim: Array
) -> _Point:
    """Toward capacity·multiplier·slack = `aim`. No formula divides by a slack, which may vanish."""
    _, jump, direction, multiplier, slack = point
    is_live = capacity > 0
    squared = _dot(direction, direction)
    product = jnp.where(is_live, aim / capacity, 0)
    offset = product + multiplier * (slack + (squared - 1) / 2)

    def responses(jump: Array) -> tuple[Array, Array]:
        """The direction and the multiplier that go with a new jump."""
        new_multiplier = (_dot(direction, jump) + offset) / (slack + squared)
        return direction + (jump - direction * new_multiplier) / multiplier, new_multiplier

    # Just short of 1, so that rounding leaves no negative curvature along a jump.
    radial = (1 - 4 * jnp.finfo(jump.dtype).eps) * direction / (slack + squared)
    turn = jnp.eye(jump.shape[1], dtype=jump.dtype)[None] - radial[:, :, None] * direction[:, None]
    flow = capacity * responses(jump)[0]
    target = influence - (flow - jnp.roll(flow, 1, axis=0))
    move, change = _solve(curvature, (capacity / multiplier)[..., None] * turn, target)
    new_direction, new_multiplier = responses(jump + change)
    changes = (
        new_direction - direction,
        new_multiplier - multiplier,
        (product - slack * new_multiplier) / multiplier,
    )
    return _Point(move, change, *(jnp.where(is_live, a, 0) for a in changes))


def _dot(one: Array, other: Array) -> Array:
    return jnp.sum(one * other, axis=1, keepdims=True)


@native
def _solve(curvature: Array, edge_curvature: Array, target: Array) -> tuple[Array, Array]:
    """The moves of the rows and of their jumps, by block elimination from the left."""
    channels = target.shape[1]
    identity = jnp.eye(channels, channels + 1, dtype=target.dtype)

    def eliminate(left: Array, row: tuple[Array, Array, Array]) -> tuple[Array, Array]:
        """`left` is the curvature of all rows so far, and then their right-hand side."""
        own, of_edge, own_target = row
        left += identity * own[:, None] + jnp.pad(own_target[:, None], ((0, 0), (channels, 0)))
        gain = _divide(left, left[:, :-1] + of_edge)
        return left - jnp.sum(left[:, :-1, None] * gain[None], axis=1), gain

    def substitute(move: Array, gain: Array) -> tuple[Array, tuple[Array, Array]]:
        change = gain[:, -1] - jnp.sum(gain[:, :-1] * move[None], axis=1)
        return move + change, (move + change, change)

    _, gains = lax.scan(eliminate, 0 * identity, (curvature, edge_curvature, target))
    return lax.scan(substitute, jnp.zeros(channels, target.dtype), gains, reverse=True)[1]


def _divide(right: Array, matrix: Array) -> Array:
    """matrix⁻¹·right for a positive definite matrix. A kernel cannot call LAPACK."""
    size = len(matrix)

    def pivot(index: Array, table: Array) -> Array:
        row = table[index] / table[index, index]
        is_own = jnp.arange(size, dtype=jnp.int32) == index
        return jnp.where(is_own[:, None], row[None], table - table[:, index, None] * row[None])

    table = jnp.concatenate([matrix, right], axis=1)
    return lax.fori_loop(jnp.int32(0), jnp.int32(size), pivot, table)[:, size:]
