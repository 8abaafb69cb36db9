"""When a solver stops, and why it did."""

import enum
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import DTypeLike

from jaxshape.support.arrays import Numbers


class Limits(NamedTuple):
    """`tol` bounds the gap relative to the data's squared spread; 0 asks for rounding level."""

    tol: Numbers
    max_steps: Numbers

    @staticmethod
    def default(size: int, dtype: DTypeLike) -> "Limits":
        return Limits(np.zeros((), dtype), np.asarray(min(2000 + 100 * size, 2**30), np.int32))


class Status(enum.IntEnum):
    """Why a solver stopped. A result stores it as an int32 array.

    Attributes:
        CONVERGED: The problem is solved.
        MAX_STEPS: The limit on steps came first.
        STALLED: Rounding stopped all progress short of the answer. Use float64.
        DIVERGED: The answer is not finite, or no minimum exists.
        NOT_SUBMODULAR: The solver met a proof that F is not submodular.
        INVALID_INPUT: A traced argument held a value that would have raised ValueError.
        BAD_GRADIENT: The loss is finite at the last iterate, but its gradient is not.

    Example:
        >>> import jaxshape as js
        >>> js.Status(int(js.solve_prox(js.chain(2), [0, 4], 1.0).status)).name
        'CONVERGED'
    """

    CONVERGED = 0
    MAX_STEPS = 1
    STALLED = 2
    DIVERGED = 3
    NOT_SUBMODULAR = 4
    INVALID_INPUT = 5
    BAD_GRADIENT = 6


def first_status(*cases: tuple[Numbers | bool, Status | Numbers]) -> Array:
    """The status of the first `(condition, status)` that holds, and otherwise CONVERGED."""
    result = jnp.int32(Status.CONVERGED)
    for condition, status in reversed(cases):
        result = jnp.where(condition, jnp.asarray(status, jnp.int32), result)
    return result
