"""Two proxes in turn, for a sum with a function of cardinality and no sample weights."""

import dataclasses

from jax import Array
from jax.typing import DTypeLike

from jaxshape.proximal.methods.base import Method, Solved, Subproblem
from jaxshape.set_functions.base import SetFunction
from jaxshape.set_functions.mixed_sums import cardinality_terms, other_terms
from jaxshape.support.arrays import PyTree
from jaxshape.support.status import Limits


@dataclasses.dataclass(frozen=True)
class InTurn(Method):
    """`first` solves for the other terms. The duals of the two proxes add up."""

    first: Method

    def solve(self, problem: Subproblem, limits: Limits, state: PyTree) -> Solved:
        F = problem.F
        lam = problem.lam
        assert problem.sample_weight is None
        solved = self.first.solve(problem._replace(F=other_terms(F)), limits, state)
        w, scaled_dual = cardinality_terms(F).solve(solved.lifted[: F.size], None, lam)
        return solved._replace(lifted=w, scaled_dual=solved.scaled_dual + scaled_dual)

    def init(self, F: SetFunction, dtype: DTypeLike) -> PyTree:
        return self.first.init(other_terms(F), dtype)

    def with_slack(self, state: PyTree, slack: Array) -> PyTree:
        return self.first.with_slack(state, slack)

    def was_rough(self, state: PyTree) -> Array:
        return self.first.was_rough(state)
