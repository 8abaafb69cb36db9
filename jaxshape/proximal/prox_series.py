"""The proxes of a first-order solver, each of which starts from where the last one ended."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxshape.kernels.flows.edges import Edges
from jaxshape.kernels.flows.rough_prox import Accuracy, rough_group_prox
from jaxshape.kernels.sequences.sums import all_finite
from jaxshape.proximal.group_prox import MAX_STEPS, group_layout, group_problem
from jaxshape.proximal.methods.table import choose
from jaxshape.proximal.penalty import GroupPenalty, Penalty
from jaxshape.proximal.reduction import solve
from jaxshape.set_functions.network import as_network
from jaxshape.support.arrays import PyTree
from jaxshape.support.status import Limits, Status, first_status

# However long the solver's steps still are, a prox that ties vectors has at most this relative gap.
MAX_GROUP_GAP = 1e-6
# Flows of vectors keep turning long after the levels are close, and their solver is dear. So their
# sweeps may end at this many times the usual change, which is about the length of a step.
GROUP_SLACK_FACTOR = 30


class ProxStep(NamedTuple):
    w: Array
    status: Array
    state: PyTree


class ScalarSeries:
    """A value at each element. A prox that is not rough is exact."""

    def __init__(self, penalty: Penalty, method: str) -> None:
        self.penalty = penalty
        self.method = choose(penalty.F, False, method, rough=True)

    def init(self, start: Array) -> PyTree:
        return self.method.init(self.penalty.F, start.dtype)

    def is_valid(self, start: Array) -> Array:
        return self.penalty.prox_problem(start, jnp.ones((), start.dtype)).is_valid()

    def prox(self, z: Array, step: Array, state: PyTree, accuracy: Accuracy) -> ProxStep:
        problem = self.penalty.prox_problem(z, step)
        state = self.method.with_slack(state, accuracy.change)
        solved = solve(problem, Limits.default(z.size, z.dtype), state, self.method)
        return ProxStep(solved.lifted[: z.size], solved.status, solved.state)

    def was_rough(self, state: PyTree) -> Array:
        return self.method.was_rough(state)


class _GroupState(NamedTuple):
    edges: Edges  # of F, which would take several sweeps to find at each step
    unit_flow: Array  # the flow over the length of the step, with which it changes little
    is_rough: Array


class GroupSeries:
    """A row at each element. A prox that is not rough has exact ties, and a bounded error."""

    def __init__(self, penalty: GroupPenalty) -> None:
        self.F = as_network(penalty.F)
        self.lam = jnp.asarray(penalty.lam)

    def init(self, start: Array) -> PyTree:
        edges = self.F.edges()
        flow = jnp.zeros((edges.tail.size, start.size // self.F.size), start.dtype)
        return _GroupState(edges, flow, jnp.bool(False))

    def is_valid(self, start: Array) -> Array:
        return group_problem(self.F, start.reshape(self.F.size, -1), self.lam, None)[1]

    def prox(self, z: Array, step: Array, state: PyTree, accuracy: Accuracy) -> ProxStep:
        found, status = rough_group_prox(
            state.edges.scaled(step * self.lam),
            z.reshape(self.F.size, -1),
            step * state.unit_flow,
            accuracy._replace(change=GROUP_SLACK_FACTOR * accuracy.change),
            Limits(np.asarray(MAX_GROUP_GAP, z.dtype), np.asarray(MAX_STEPS, np.int32)),
            layout=group_layout(self.F),
        )
        status = first_status((~all_finite(z), Status.INVALID_INPUT), (status != 0, status))
        state = _GroupState(state.edges, found.flow / step, found.is_rough)
        return ProxStep(found.levels.ravel(), status, state)

    def was_rough(self, state: PyTree) -> Array:
        return state.is_rough


def prox_series(penalty: Penalty | GroupPenalty, method: str) -> ScalarSeries | GroupSeries:
    if isinstance(penalty, GroupPenalty):
        return GroupSeries(penalty)
    return ScalarSeries(penalty, method)
