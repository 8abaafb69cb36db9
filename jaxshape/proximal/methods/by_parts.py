"""The prox of a tile or a concatenation, with each part's own method."""

import dataclasses
from collections.abc import Sequence

import jax.numpy as jnp
from jax import Array
from jax.typing import DTypeLike

from jaxshape.proximal.methods.base import Method, Solved, Subproblem
from jaxshape.proximal.methods.dedicated import Dedicated
from jaxshape.set_functions.base import SetFunction
from jaxshape.set_functions.separable import Separable
from jaxshape.support.arrays import Numbers, PyTree
from jaxshape.support.status import Limits, Status


@dataclasses.dataclass(frozen=True)
class ByParts(Method):
    """A method for each group of like parts. Its state holds theirs, with a row for each part."""

    methods: tuple[Method, ...]

    def solve(self, problem: Subproblem, limits: Limits, state: PyTree) -> Solved:
        F = _whole(problem.F)
        columns = zip(
            F.groups(),
            self.methods,
            F.split(problem.weighted_z),
            self._weights(F, problem.sample_weight),
            state or [None] * len(self.methods),
            strict=True,
        )
        solved = [
            group.solve(_PartSolver(method), (problem.lam, limits), *rows)
            for group, method, *rows in columns
        ]
        lifted, scaled_duals, steps, statuses, states = zip(*solved, strict=True)
        if all(isinstance(method, Dedicated) for method in self.methods):
            # These never vary, and collecting them would add to the time to compile.
            most = jnp.int32(1)
            status = jnp.int32(Status.CONVERGED)
        else:
            most = jnp.concatenate(steps).max()
            status = jnp.concatenate(statuses).max()
        return Solved(F.join(lifted), F.join(scaled_duals), most, status, state and states)

    def check(self, sample_weight: Numbers | None) -> None:
        for method in self.methods:
            method.check(sample_weight)

    def init(self, F: SetFunction, dtype: DTypeLike) -> PyTree:
        return tuple(
            group.map(lambda G, method=method: method.init(G, dtype))
            for method, group in zip(self.methods, _whole(F).groups(), strict=True)
        )

    def resume(self, F: SetFunction, w: Array, dual: Array, sample_weight: Array | None) -> PyTree:
        F = _whole(F)
        weights = self._weights(F, sample_weight)
        columns = zip(F.groups(), self.methods, F.split(w), F.split(dual), weights, strict=True)
        return tuple(group.map(method.resume, *rows) for group, method, *rows in columns)

    def with_slack(self, state: PyTree, slack: Array) -> PyTree:
        return tuple(m.with_slack(own, slack) for m, own in zip(self.methods, state, strict=True))

    def was_rough(self, state: PyTree) -> Array:
        pairs = zip(self.methods, state, strict=True)
        return jnp.stack([method.was_rough(own) for method, own in pairs]).any()

    def _weights(self, F: Separable, sample_weight: Array | None) -> Sequence[Array | None]:
        return [None] * len(self.methods) if sample_weight is None else F.split(sample_weight)


@dataclasses.dataclass(frozen=True)
class _PartSolver:
    """Unlike a closure, it equals another for the same method, so JAX traces the two once."""

    method: Method

    def __call__(
        self,
        F: SetFunction,
        common: tuple[Array, Limits],
        weighted_z: Array,
        sample_weight: Array | None,
        state: PyTree,
    ) -> Solved:
        lam, limits = common
        problem = Subproblem(F, weighted_z, sample_weight, lam)
        return self.method.solve_or_zero(problem, limits, state)


def _whole(F: SetFunction) -> Separable:
    assert isinstance(F, Separable)
    return F
