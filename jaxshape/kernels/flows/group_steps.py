"""Accelerated projected steps on a flow of vectors, each within a ball (Beck and Teboulle, 2009).

The flow is the dual of ½ Σ weight·(w − centre)² + Σ capacityₑ·‖wᵢ − wⱼ‖₂.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxshape.kernels.flows.edges import Edges

# Step k after a restart has the momentum k / (k + 3), the classical schedule of Nesterov's method.
MOMENTUM_DELAY = 3


class Quadratic(NamedTuple):
    """A loss with a row for each node, and positive weights."""

    weight: Array
    centre: Array

    def minimiser(self, edges: Edges, flow: Array) -> Array:
        return self.centre - edges.divergence(flow, len(self.centre)) / self.weight


class Iterate(NamedTuple):
    flow: Array
    previous: Array
    age: Array  # the steps since the momentum last restarted


def lengths(rows: Array) -> Array:
    return jnp.sqrt(jnp.sum(rows * rows, axis=1))


def within_balls(flow: Array, capacity: Array) -> Array:
    length = lengths(flow)
    return flow * jnp.where(length > capacity, capacity / length, 1)[:, None]


def dual_round(edges: Edges, loss: Quadratic, iterate: Iterate, steps: int) -> Iterate:
    """So many steps, and a restart if they end uphill (O'Donoghue and Candès, 2015)."""
    # Gershgorin's bound on the dual's curvature, edge by edge.
    degree = edges.at_both_ends(edges.is_live.astype(loss.centre.dtype), len(loss.centre))
    curvature = degree / loss.weight.min(axis=1)
    rate = jnp.where(edges.is_live, 1 / (curvature[edges.tail] + curvature[edges.head]), 0)[:, None]

    def step(_: Array, iterate: Iterate) -> Iterate:
        flow, previous, age = iterate
        ahead = flow + age / (age + MOMENTUM_DELAY) * (flow - previous)
        moved = ahead + rate * edges.drops(loss.minimiser(edges, ahead))
        return Iterate(within_balls(moved, edges.forward), flow, age + 1)

    flow, previous, age = lax.fori_loop(0, steps, step, iterate, unroll=2)
    is_uphill = jnp.sum((flow - previous) * edges.drops(loss.minimiser(edges, flow))) < 0
    return Iterate(flow, previous, jnp.where(is_uphill, 0, age))
