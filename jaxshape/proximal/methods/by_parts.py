"""The prox of a concatenation, with each part's own method."""

import dataclasses

import jax.numpy as jnp
from jax import Array
from jax.typing import DTypeLike

from jaxshape.proximal.methods.base import Method, Solved, Subproblem
from jaxshape.set_functions.base import SetFunction
from jaxshape.set_functions.families.concatenation import Concatenation
from jaxshape.support.arrays import PyTree
from jaxshape.support.status import Limits


@dataclasses.dataclass(frozen=True)
class ByParts(Method):
    """Its state holds that of each method."""

    methods: tuple[Method, ...]

    def solve(self, problem: Subproblem, limits: Limits, state: PyTree) -> Solved:
        F = _whole(problem.F)
        solved = []
        states = state or [None] * len(self.methods)
        parts = zip(F.split(problem.weighted_z), _weights(F, problem.sample_weight), strict=True)
        for ((G, weighted_z), weights), method, own in zip(
            parts, self.methods, states, strict=True
        ):
            solved.append(
                method.solve(Subproblem(G, weighted_z, weights, problem.lam), limits, own)
            )
        lifted, scaled_duals, steps, statuses, states = zip(*solved, strict=True)
        most = jnp.stack(steps).max()
        status = jnp.stack(statuses).max()
        return Solved(F.join(lifted), F.join(scaled_duals), most, status, state and states)

    def init(self, F: SetFunction, dtype: DTypeLike) -> PyTree:
        pairs = zip(self.methods, _whole(F).parts, strict=True)
        return tuple(method.init(G, dtype) for method, G in pairs)

    def resume(self, F: SetFunction, w: Array, dual: Array, sample_weight: Array | None) -> PyTree:
        F = _whole(F)
        parts = zip(self.methods, F.places(), _weights(F, sample_weight), strict=True)
        return tuple(method.resume(G, w[at], dual[at], own) for method, (G, at), own in parts)

    def with_slack(self, state: PyTree, slack: Array) -> PyTree:
        return tuple(m.with_slack(own, slack) for m, own in zip(self.methods, state, strict=True))

    def was_rough(self, state: PyTree) -> Array:
        pairs = zip(self.methods, state, strict=True)
        return jnp.stack([method.was_rough(own) for method, own in pairs]).any()


def _whole(F: SetFunction) -> Concatenation:
    assert isinstance(F, Concatenation)
    return F


def _weights(F: Concatenation, sample_weight: Array | None) -> list[Array | None]:
    """A part with no reading at all takes ones, which put it at zero."""
    if sample_weight is None:
        return [None] * len(F.parts)
    return [jnp.where(own.any(), own, 1) for _, own in F.split(sample_weight)]
