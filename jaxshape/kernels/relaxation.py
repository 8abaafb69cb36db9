"""A nearly optimal flow, by over-relaxed coordinate descent on the dual of total variation.

It only shortens the work of the exact solver, which is right from any feasible flow.
"""

import math

import jax.numpy as jnp
from jax import Array

from jaxshape.kernels.loops import Workspace, native, read
from jaxshape.kernels.residual_graph import Edges

# Smaller graphs are solved sooner without it.
MIN_SIZE = 256
MAX_SWEEPS = 256
# Sweeps wind down once the flow changes by this share of what the first one changed.
SETTLED = 0.01


def relaxed_flow(edges: Edges, linear: Array, mass: Array | None) -> Array | None:
    if linear.size < MIN_SIZE:
        return None
    sweeps = min(MAX_SWEEPS, math.isqrt(linear.size))
    if mass is None:
        return _relax(edges, linear - linear.mean(), None, most=sweeps)
    give = jnp.where(mass > 0, 1 / mass, 0)
    levels = (linear - mass * (linear.sum() / mass.sum())) * give
    flow = _relax(edges, levels, give, most=sweeps)
    return jnp.where(jnp.isfinite(flow), flow, 0)


@native
def _relax(edges: Edges, start: Array, give: Array | None, *, most: int) -> Array:
    """`give` is how far a unit of flow moves each node's level. None stands for ones."""
    work = Workspace()
    level = work.buffer(start)
    flow = work.full(edges.tail.size, 0, start.dtype)

    def sweep(factor: Array) -> Array:
        """Even out each edge in turn. Return the sum of the squared changes."""

        def equalize(index: Array, change: Array) -> Array:
            tail, head, forward, backward = (read(column, index) for column in edges)
            high, low, old = level[tail], level[head], flow[index]
            if give is None:
                tail_give = head_give = jnp.ones_like(factor)
                rate = factor / 2
            else:
                tail_give, head_give = read(give, tail), read(give, head)
                rate = jnp.where(tail_give * head_give > 0, factor / (tail_give + head_give), 0)
            new = old + rate * (high - low)
            new = jnp.where(new < forward, new, forward)
            flow[index] = new = jnp.where(new > -backward, new, -backward)
            level[tail] = high - (new - old) * tail_give
            level[head] = low + (new - old) * head_give

            return change + (new - old) ** 2

        return work.fold(0, edges.tail.size, equalize, jnp.zeros_like(factor))

    def advance(state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        index, stop, first = state
        done, left = index.astype(start.dtype), (stop - 1 - index).astype(start.dtype)
        # Overshooting grows as flow must travel farther. Plain steps at the end smooth it out.
        change = sweep(1 + done / (done + 4) * jnp.minimum(1, 8 * left / (done + 1)))
        first = jnp.where(index == 0, change, first)
        is_settled = change <= SETTLED**2 * first
        return (
            index + 1,
            jnp.where(is_settled, jnp.minimum(stop, index + index // 8 + 3), stop),
            first,
        )

    begin = jnp.int32(0), jnp.int32(most), jnp.zeros((), start.dtype)
    work.while_loop(lambda state: state[0] < state[1], advance, begin)
    return flow.array
