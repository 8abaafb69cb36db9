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
MAX_SWEEPS = 128
OVERSHOOT = 1.93


def relaxed_flow(edges: Edges, linear: Array, mass: Array | None) -> Array | None:
    if linear.size < MIN_SIZE:
        return None
    sweeps = min(MAX_SWEEPS, math.isqrt(linear.size))
    if mass is None:
        return _relax(edges, linear - linear.mean(), None, sweeps=sweeps)
    give = jnp.where(mass > 0, 1 / mass, 0)
    levels = (linear - mass * (linear.sum() / mass.sum())) * give
    flow = _relax(edges, levels, give, sweeps=sweeps)
    return jnp.where(jnp.isfinite(flow), flow, 0)


@native
def _relax(edges: Edges, start: Array, give: Array | None, *, sweeps: int) -> Array:
    """`give` is how far a unit of flow moves each node's level. None stands for ones."""
    work = Workspace()
    level = work.buffer(start)
    flow = work.full(edges.tail.size, 0, start.dtype)

    def sweep(index: Array) -> None:
        # Plain steps at the end smooth out what overshooting leaves.
        factor = jnp.minimum(OVERSHOOT, 1 + (sweeps - 1 - index).astype(start.dtype) * 4 / sweeps)

        def equalize(index: Array) -> None:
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

        work.each(0, edges.tail.size, equalize)

    work.each(0, sweeps, sweep)
    return flow.array
