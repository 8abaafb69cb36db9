"""Accelerated projected steps on a flow of vectors, each within a ball (Beck and Teboulle, 2009).

The flow is the dual of ½ Σ weight·(w − centre)² + Σ capacityₑ·‖wᵢ − wⱼ‖₂.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxshape.kernels.flows.edges import Edges

# Step k after a restart has the momentum k / (k + 3), the classical schedule of Nesterov's method.
MOMENTUM_DELAY = 3
# Steps between two checks of the gap. A check costs as much as about five steps.
ROUND = 40
# An edge within this many roundings of its capacity is full, since the projection rounds too.
SATURATION_ROUNDINGS = 8

_Bands = list[list[Array]]  # by stride, and then by channel


class Quadratic(NamedTuple):
    """A loss with a row for each node, and positive weights."""

    weight: Array
    centre: Array

    def minimiser(self, edges: Edges, flow: Array) -> Array:
        return self.centre - edges.divergence(flow, len(self.centre)) / self.weight

    def gain(self, edges: Edges, before: Array, after: Array) -> Array:
        """The rise of the dual objective from one flow to another."""
        return jnp.sum((after - before) * edges.drops(self.minimiser(edges, (before + after) / 2)))

    def block_means(self, rows: Array, labels: Array) -> Array:
        """For each node, the weighted mean of the rows that have its label."""
        weight = jnp.zeros_like(rows).at[labels].add(self.weight)[labels]

        def mean(rows: Array) -> Array:
            return jnp.zeros_like(rows).at[labels].add(self.weight * rows)[labels] / weight

        first = mean(rows)
        return first + mean(rows - first)  # A long sum in float32 is too coarse for one pass.


class Iterate(NamedTuple):
    flow: Array
    previous: Array
    age: Array  # the steps since the momentum last restarted

    @staticmethod
    def at_rest(flow: Array) -> "Iterate":
        return Iterate(flow, flow, jnp.zeros((), flow.dtype))


class Drift(NamedTuple):
    """The momentum of the points at which quadratics touch another loss (Güler, 1992)."""

    ahead: Array  # where the next ones touch it
    age: Array  # for each node, the rounds since it last turned back

    def followed(self, last: Array, w: Array) -> "Drift":
        has_turned = jnp.sum((w - self.ahead) * (w - last), axis=1, keepdims=True) <= 0
        # That test misses a swing to and fro, which the lag of the flow can keep up for ever.
        has_turned |= jnp.sum((self.ahead - last) * (w - last), axis=1, keepdims=True) < 0
        age = jnp.where(has_turned, 0, self.age + 1)
        return Drift(w + age / (age + MOMENTUM_DELAY) * (w - last), age)


def lengths(rows: Array) -> Array:
    return jnp.sqrt(jnp.sum(rows * rows, axis=1))


def slacks(edges: Edges, flow: Array) -> Array:
    """The capacity that each edge has left."""
    slack = edges.forward - lengths(flow)
    eps = jnp.finfo(flow.dtype).eps
    return jnp.where(edges.is_live & (slack > SATURATION_ROUNDINGS * eps * edges.forward), slack, 0)


def within_balls(flow: Array, capacity: Array) -> Array:
    length = lengths(flow)
    return flow * jnp.where(length > capacity, capacity / length, 1)[:, None]


def safe_rates(edges: Edges, weight: Array) -> Array:
    """One over Gershgorin's bound on the dual's curvature, edge by edge."""
    degree = edges.at_both_ends(edges.is_live.astype(weight.dtype), len(weight))
    curvature = degree / weight.min(axis=1)
    return jnp.where(edges.is_live, 1 / (curvature[edges.tail] + curvature[edges.head]), 0)


def dual_round(
    edges: Edges, loss: Quadratic, iterate: Iterate, steps: int, strides: tuple[int, ...]
) -> Iterate:
    """So many steps, and a restart if they end uphill (O'Donoghue and Candès, 2015).

    If there are `strides`, each edge leads one of them onward, as on a grid, and none is repeated.
    """
    rate = safe_rates(edges, loss.weight)
    if strides:
        flow, previous, age = _steps_by_shifts(edges, loss, rate, iterate, steps, strides)
    else:
        flow, previous, age = _steps_by_edges(edges, loss, rate, iterate, steps)
    is_uphill = jnp.sum((flow - previous) * edges.drops(loss.minimiser(edges, flow))) < 0
    return Iterate(flow, previous, jnp.where(is_uphill, 0, age))


def _ahead(iterate: Iterate) -> Array:
    flow, previous, age = iterate
    return flow + age / (age + MOMENTUM_DELAY) * (flow - previous)


def _steps_by_edges(
    edges: Edges, loss: Quadratic, rate: Array, iterate: Iterate, steps: int
) -> Iterate:
    def step(_: Array, iterate: Iterate) -> Iterate:
        ahead = _ahead(iterate)
        moved = ahead + rate[:, None] * edges.drops(loss.minimiser(edges, ahead))
        return Iterate(within_balls(moved, edges.forward), iterate.flow, iterate.age + 1)

    return lax.fori_loop(0, steps, step, iterate, unroll=2)


def _steps_by_shifts(
    edges: Edges,
    loss: Quadratic,
    rate: Array,
    iterate: Iterate,
    steps: int,
    strides: tuple[int, ...],
) -> Iterate:
    """The same steps with no gather or scatter, on an array for each stride and channel.

    Each array holds an edge at its tail, with a margin of zeros on both sides.
    """
    size, channels = loss.centre.shape
    margin = max(strides)
    edge_stride = edges.head - edges.tail
    band = sum(jnp.where(edge_stride == stride, index, 0) for index, stride in enumerate(strides))
    slot = edges.tail + margin
    width = size + 2 * margin

    def banded(values: Array) -> Array:
        return jnp.zeros((len(strides), width), values.dtype).at[band, slot].set(values)

    def shifted(values: Array, by: int) -> Array:
        return values[..., margin + by : margin + by + size]

    def with_margins(values: Array) -> Array:
        return jnp.pad(values, margin)

    rates = shifted(banded(rate), 0)
    capacities = shifted(banded(edges.forward), 0)
    centre = loss.centre.T
    inverse_weight = jnp.broadcast_to(1 / loss.weight, loss.centre.shape).T

    def step(_: Array, state: tuple[_Bands, _Bands, Array]) -> tuple[_Bands, _Bands, Array]:
        flows, previous, age = state
        ahead = jax.tree.map(lambda now, last: _ahead(Iterate(now, last, age)), flows, previous)
        w = []
        for c in range(channels):
            terms = (
                shifted(a[c], 0) - shifted(a[c], -s) for a, s in zip(ahead, strides, strict=True)
            )
            w.append(with_margins(centre[c] - inverse_weight[c] * sum(terms)))
        onward = []
        for b, stride in enumerate(strides):
            moved = [
                shifted(a, 0) + rates[b] * (shifted(v, 0) - shifted(v, stride))
                for a, v in zip(ahead[b], w, strict=True)
            ]
            length = jnp.sqrt(sum(part * part for part in moved))
            scale = jnp.where(length > capacities[b], capacities[b] / length, 1)
            onward.append([with_margins(scale * part) for part in moved])
        return onward, flows, age + 1

    def split(flow: Array) -> _Bands:
        columns = [banded(column) for column in flow.T]
        return [[column[b] for column in columns] for b in range(len(strides))]

    def joined(flows: _Bands) -> Array:
        return jnp.stack([jnp.stack(bands)[band, slot] for bands in zip(*flows, strict=True)], 1)

    start = split(iterate.flow), split(iterate.previous), iterate.age
    flows, previous, age = lax.fori_loop(0, steps, step, start, unroll=2)
    return Iterate(joined(flows), joined(previous), age)
