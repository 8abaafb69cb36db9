"""Total variation on a graph, roughly, from the flow of a close problem."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxshape.kernels.flows.edges import Edges
from jaxshape.kernels.flows.graph_prox import graph_prox, prox_from
from jaxshape.kernels.flows.group_flow import GroupProblem, Layout, WarmStart, group_flow
from jaxshape.kernels.flows.relaxation import refreshed_flow, resumed_flow, resumed_group_flow
from jaxshape.kernels.xla.batching import one_at_a_time
from jaxshape.kernels.xla.platforms import in_turn_on_cpu, on_accelerators
from jaxshape.support.status import Limits, Status


class RoughProx(NamedTuple):
    levels: Array
    flow: Array  # to start the next problem from
    is_rough: Array


class Accuracy(NamedTuple):
    """How near a prox on the way must come. Both are Euclidean norms."""

    change: Array  # Sweeps may stand in for the solver once they move less. 0 forbids that.
    error: Array  # what an iterative solver may leave


def _exact_prox(edges: Edges, z: Array, layout: Array | None, flow: Array, _: Array) -> RoughProx:
    return RoughProx(graph_prox(edges, z, None, layout)[0], flow, jnp.bool(False))


@on_accelerators(_exact_prox)
@one_at_a_time
def rough_prox(
    edges: Edges, z: Array, layout: Array | None, flow: Array, change: Array
) -> RoughProx:
    """The prox once a sweep changes the flow by less than `change`, or else the exact prox.

    It is also exact if an edge is hard, since rough levels would cut that edge.
    """
    is_soft = jnp.maximum(edges.forward, edges.backward).max() < jnp.finfo(z.dtype).max / 8
    flow = jnp.where(jnp.isfinite(flow), jnp.clip(flow, -edges.backward, edges.forward), 0)
    change = jnp.where(is_soft, change, 0)
    rough = RoughProx(*resumed_flow(edges, z, flow, change))
    return lax.cond(
        rough.is_rough, lambda: rough, lambda: _exact_prox(edges, z, layout, rough.flow, change)
    )


@on_accelerators(lambda edges, z, layout, flow: (*graph_prox(edges, z, None, layout), flow))
@one_at_a_time
def resumed_prox(
    edges: Edges, z: Array, layout: Array | None, flow: Array
) -> tuple[Array, Array, Array]:
    """What `graph_prox` gives, and a flow to start the next problem from."""
    flow = jnp.where(jnp.isfinite(flow), jnp.clip(flow, -edges.backward, edges.forward), 0)
    flow = refreshed_flow(edges, z, flow)
    return *prox_from(flow, edges, z, None, layout), flow


@in_turn_on_cpu
def rough_group_prox(
    edges: Edges, z: Array, flow: Array, accuracy: Accuracy, limits: Limits, *, layout: Layout
) -> tuple[RoughProx, Array]:
    """`rough_prox` with a row for each node, and a status.

    If the sweeps do not settle, `group_flow` goes on from them and ties the blocks. It meets both
    the accuracy and the limits.
    """
    flow = jnp.where(jnp.isfinite(flow), flow, 0)
    rough = RoughProx(z, flow, jnp.bool(False))
    if edges.tail.size == 0:
        return rough, jnp.int32(Status.CONVERGED)
    is_soft = edges.forward.max() < jnp.finfo(z.dtype).max / 8
    rough = RoughProx(*resumed_group_flow(edges, z, flow, jnp.where(is_soft, accuracy.change, 0)))

    def tied() -> tuple[RoughProx, Array]:
        objective = jnp.sum((rough.levels - z) ** 2) / 2
        objective += jnp.abs(jnp.sum(rough.flow * edges.drops(rough.levels)))
        # A gap g bounds the error by √(2g).
        tol = jnp.fmin(limits.tol, accuracy.error**2 / 2 / objective)
        capacity = edges.forward[:, None]
        start = WarmStart(rough.levels, jnp.where(capacity > 0, rough.flow / capacity, 0))
        problem = GroupProblem(edges, z, jnp.ones((len(z), 1), z.dtype))
        solved = group_flow(problem, limits._replace(tol=tol), start, layout=layout)
        return RoughProx(solved.w, solved.fill * capacity, jnp.bool(False)), solved.status

    return lax.cond(rough.is_rough, lambda: (rough, jnp.int32(Status.CONVERGED)), tied)
