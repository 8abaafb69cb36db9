"""Total variation on a graph, roughly, from the flow of a close problem."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxshape.kernels.flows.edges import Edges
from jaxshape.kernels.flows.graph_prox import graph_prox, prox_from
from jaxshape.kernels.flows.relaxation import refreshed_flow, resumed_flow
from jaxshape.kernels.xla.batching import one_at_a_time
from jaxshape.kernels.xla.platforms import on_accelerators


class RoughProx(NamedTuple):
    levels: Array
    flow: Array  # to start the next problem from
    is_rough: Array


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
