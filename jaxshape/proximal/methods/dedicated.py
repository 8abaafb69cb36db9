"""The family's own solver."""

import jax.numpy as jnp

from jaxshape.proximal.methods.base import Method, Solved, Subproblem
from jaxshape.support.arrays import PyTree
from jaxshape.support.status import Limits, Status


class Dedicated(Method):
    def solve(self, problem: Subproblem, limits: Limits, state: PyTree) -> Solved:
        w, scaled_dual = problem.F.solve(problem.weighted_z, problem.sample_weight, problem.lam)
        return Solved(w, scaled_dual, jnp.int32(1), jnp.int32(Status.CONVERGED))
