"""The minimum-norm point, which needs only F's greedy algorithm and can start warm."""

import jax.numpy as jnp
from jax import Array
from jax.typing import DTypeLike

from jaxshape.kernels.polytopes.min_norm_point import cold_start, min_norm_point, warm_start
from jaxshape.proximal.methods.base import Solved, Subproblem
from jaxshape.proximal.methods.generic import GenericMethod
from jaxshape.set_functions.base import SetFunction
from jaxshape.support import checks
from jaxshape.support.arrays import Numbers, PyTree
from jaxshape.support.status import Limits, Status, first_status


class MinNormPoint(GenericMethod):
    def iterate(self, problem: Subproblem, limits: Limits, state: PyTree) -> Solved:
        F, weighted_z, sample_weight, lam = problem
        found = min_norm_point(F.marginals, weighted_z, sample_weight, lam, limits, state)
        has_zero_weight = sample_weight is not None and jnp.any(sample_weight == 0)
        status = first_status((has_zero_weight, Status.INVALID_INPUT), (True, found.status))
        return Solved(
            found.w, found.scaled_dual, found.steps, status, None if state is None else found.state
        )

    def check(self, sample_weight: Numbers | None) -> None:
        if sample_weight is not None:
            rule = 'the minimum-norm point needs positive weights: use method="decomposition"'
            checks.require("sample_weight", sample_weight, lambda m: m > 0, rule)

    def init(self, F: SetFunction, dtype: DTypeLike) -> PyTree:
        return cold_start(F.size, jnp.dtype(dtype))

    def resume(self, F: SetFunction, w: Array, dual: Array, sample_weight: Array | None) -> PyTree:
        return warm_start(F.marginals, w, dual, sample_weight)
