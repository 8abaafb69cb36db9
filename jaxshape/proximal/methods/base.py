"""What a method is given, and what it returns."""

import abc
import dataclasses
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array
from jax.typing import DTypeLike

from jaxshape.set_functions.base import SetFunction
from jaxshape.support.arrays import Numbers, PyTree
from jaxshape.support.status import Limits


class Subproblem(NamedTuple):
    """Minimise Σ (½ sample_weightᵢ·wᵢ² − weighted_zᵢ·wᵢ) + lam·f(w). None stands for ones."""

    F: SetFunction
    weighted_z: Array
    sample_weight: Array | None
    lam: Array


class Solved(NamedTuple):
    lifted: Array  # the minimiser, followed by F's hidden nodes
    scaled_dual: Array  # lam times the dual
    steps: Array
    status: Array
    state: PyTree = None  # opaque to all but the method


@dataclasses.dataclass(frozen=True)
class Method(abc.ABC):
    """A way to solve a `Subproblem`. It is a static argument of `jit`."""

    @abc.abstractmethod
    def solve(self, problem: Subproblem, limits: Limits, state: PyTree) -> Solved:
        """A `state` other than None comes back updated."""

    def solve_or_zero(self, problem: Subproblem, limits: Limits, state: PyTree) -> Solved:
        """`solve`, except that a problem without any reading has the answer 0."""
        if problem.sample_weight is None:
            return self.solve(problem, limits, state)
        has_reading = problem.sample_weight.any()
        stand_in = problem._replace(sample_weight=jnp.where(has_reading, problem.sample_weight, 1))
        solved = self.solve(stand_in, limits, state)
        return solved._replace(
            lifted=jnp.where(has_reading, solved.lifted, 0),
            scaled_dual=jnp.where(has_reading, solved.scaled_dual, 0),
            status=jnp.where(has_reading, solved.status, 0),
        )

    def check(self, sample_weight: Numbers | None) -> None:  # noqa: B027
        """Refuse concrete sample weights that the method cannot take."""

    def init(self, F: SetFunction, dtype: DTypeLike) -> PyTree:
        """A state in which each of a series of solves can start from the last, if that helps."""
        return None

    def resume(self, F: SetFunction, w: Array, dual: Array, sample_weight: Array | None) -> PyTree:
        """The same, from an earlier solution."""
        return None

    def with_slack(self, state: PyTree, slack: Array) -> PyTree:
        """A state whose solve may stop once its steps are shorter than `slack`. 0 is exact.

        Here and in `was_rough`, the state may have leading axes, over the parts of a tile.
        """
        return state

    def was_rough(self, state: PyTree) -> Array:
        """Whether the solve that gave this state used its slack."""
        return jnp.bool(False)
