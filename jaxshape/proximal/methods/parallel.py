"""The solver that accelerators use, on any platform."""

import dataclasses

from jaxshape.kernels.xla.trace_flags import in_parallel
from jaxshape.proximal.methods.base import Method, Solved, Subproblem
from jaxshape.support.arrays import PyTree
from jaxshape.support.status import Limits


@dataclasses.dataclass(frozen=True)
class Parallel(Method):
    """`inner`, with each of its kernels in the form made of whole-array steps."""

    inner: Method

    def solve(self, problem: Subproblem, limits: Limits, state: PyTree) -> Solved:
        with in_parallel(True):
            return self.inner.solve(problem, limits, state)
