"""A graph's prox from the flow of the last one, as rough as its caller allows."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array
from jax.typing import DTypeLike

from jaxshape.kernels.flows.edges import Edges
from jaxshape.kernels.flows.rough_prox import resumed_prox, rough_prox
from jaxshape.proximal.methods.base import Solved, Subproblem
from jaxshape.proximal.methods.dedicated import Dedicated
from jaxshape.set_functions.base import SetFunction
from jaxshape.set_functions.network import as_network
from jaxshape.support.arrays import PyTree
from jaxshape.support.status import Limits, Status


class _State(NamedTuple):
    edges: Edges  # of F, which like the layout would take several sweeps to find at each step
    layout: Array | None
    unit_flow: Array  # the flow over lam, which changes little with the length of a step
    slack: Array
    is_rough: Array


class WarmFlow(Dedicated):
    def solve(self, problem: Subproblem, limits: Limits, state: PyTree) -> Solved:
        if state is None:
            return super().solve(problem, limits, state)
        assert problem.sample_weight is None
        z = problem.weighted_z
        lam = problem.lam
        edges = state.edges.scaled(lam)
        flow = lam * state.unit_flow
        w, flow, is_rough = rough_prox(edges, z, state.layout, flow, state.slack)
        state = state._replace(unit_flow=flow / lam, is_rough=is_rough)
        return Solved(w, z - w, jnp.int32(1), jnp.int32(Status.CONVERGED), state)

    def init(self, F: SetFunction, dtype: DTypeLike) -> PyTree:
        edges = as_network(F).edges()
        layout = as_network(F).useful_layout()
        flow = jnp.zeros(edges.tail.size, dtype)
        return _State(edges, layout, flow, jnp.zeros((), dtype), jnp.bool(False))

    def with_slack(self, state: PyTree, slack: Array) -> PyTree:
        slack = jnp.broadcast_to(slack, state.slack.shape)
        return state._replace(slack=slack, is_rough=jnp.zeros_like(state.is_rough))

    def was_rough(self, state: PyTree) -> Array:
        return state.is_rough.any()


class ExactWarmFlow(WarmFlow):
    """Takes no slack, so that the last flow only shortens the work of the exact solver."""

    def solve(self, problem: Subproblem, limits: Limits, state: PyTree) -> Solved:
        if state is None:
            return super().solve(problem, limits, state)
        assert problem.sample_weight is None
        z = problem.weighted_z
        lam = problem.lam
        edges = state.edges.scaled(lam)
        flow = lam * state.unit_flow
        w, scaled_dual, flow = resumed_prox(edges, z, state.layout, flow)
        state = state._replace(unit_flow=flow / lam)
        return Solved(w, scaled_dual, jnp.int32(1), jnp.int32(Status.CONVERGED), state)
