"""The least ‖start + Σ uᵢ·rowsᵢ‖ over u ≥ 0, by Lawson and Hanson's active-set method."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxshape.kernels.xla.precision import dot

# The method takes about one step for each row that ends up active.
STEPS_PER_SLOT = 6
EXTRA_STEPS = 20


class _Active(NamedTuple):
    """Linearly independent rows, in slots. An empty slot is zero throughout."""

    indices: Array
    u: Array
    rows: Array
    duals: Array  # the pseudo-inverse of `rows`, transposed, which is cheap to update

    def split(self, vector: Array) -> tuple[Array, Array]:
        """The coefficients of `vector` on the rows, and what is left of it."""
        coefficients = dot(self.duals, vector)
        vector -= dot(coefficients, self.rows)
        # Updates leave errors in the duals, so the refinements measure against the rows themselves.
        for _ in range(2):
            change = dot(self.duals, dot(dot(self.rows, vector), self.duals))
            coefficients = coefficients + change
            vector = vector - dot(change, self.rows)
        return coefficients, vector

    def with_row(self, index: Array, row: Array, coefficients: Array, rest: Array) -> "_Active":
        slot = jnp.argmin(self.u)
        dual = rest / dot(rest, rest)
        duals = (self.duals - jnp.outer(coefficients, dual)).at[slot].set(dual)
        return _Active(self.indices.at[slot].set(index), self.u, self.rows.at[slot].set(row), duals)

    def without(self, slot: Array) -> "_Active":
        dual = self.duals[slot]
        duals = self.duals - jnp.outer(dot(self.duals, dual), dual / dot(dual, dual))
        return _Active(self.indices, *(a.at[slot].set(0) for a in (self.u, self.rows, duals)))


def nonnegative_least_squares(rows: Array, start: Array) -> tuple[Array, Array]:
    """u and the shortest vector, for rows of length at most 1. A step costs O(rows.size)."""
    eps = jnp.finfo(start.dtype).eps
    slots = min(rows.shape)
    floor = 8 * eps * jnp.linalg.norm(start)

    def step(state: tuple) -> tuple:
        steps, _, active, residual = state
        slopes = dot(rows, residual)
        index = jnp.argmin(slopes).astype(jnp.int32)
        length = jnp.linalg.norm(residual)
        goes_on = (slopes[index] < -8 * eps * length) & (length > floor) & (active.u == 0).any()
        coefficients, rest = active.split(rows[index])
        # A row that depends on the active ones has a slope only by rounding.
        goes_on &= jnp.linalg.norm(rest) > 8 * eps * (1 + jnp.abs(coefficients).sum())

        def enter() -> tuple[_Active, Array]:
            entered = _refit(active.with_row(index, rows[index], coefficients, rest), start)
            return entered, entered.split(start)[1]

        next_active, next_residual = lax.cond(goes_on, enter, lambda: (active, residual))
        return steps + 1, goes_on, next_active, next_residual

    empty = jnp.zeros((slots, start.size), start.dtype)
    active = _Active(jnp.zeros(slots, jnp.int32), empty[:, 0], empty, empty)
    limit = STEPS_PER_SLOT * slots + EXTRA_STEPS
    *_, active, residual = lax.while_loop(
        lambda state: (state[0] < limit) & state[1],
        step,
        (jnp.int32(0), jnp.bool(True), active, start),
    )
    return jnp.zeros(len(rows), start.dtype).at[active.indices].add(active.u), residual


def _refit(active: _Active, start: Array) -> _Active:
    """Move u toward the least-squares fit, and drop each row whose u reaches zero on the way."""

    def drop(state: tuple[_Active, Array]) -> tuple[_Active, Array]:
        active, target = state
        shares = jnp.where(target < 0, active.u / (active.u - target), jnp.inf)
        u = jnp.maximum(active.u + shares.min() * (target - active.u), 0)
        active = active._replace(u=u).without(jnp.argmin(shares))
        return active, -active.split(start)[0]

    first = active, -active.split(start)[0]
    active, target = lax.while_loop(
        lambda state: (state[1] < 0).any() & jnp.isfinite(state[1]).all(), drop, first
    )
    return active._replace(u=target)
