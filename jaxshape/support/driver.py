"""Loops over many fits: in Python if all that they read is concrete, and otherwise in JAX.

In Python, all fits share one compiled program, a step may print, and Ctrl-C works. `given` is a
pytree of whatever the functions of a loop read besides their arguments.
"""

from collections.abc import Callable
from typing import TypeVar

import jax
import numpy as np
from jax import lax
from jax.typing import ArrayLike

from jaxshape.kernels.xla.eager import eagerly
from jaxshape.support import arrays

State = TypeVar("State")
Row = TypeVar("Row")
Output = TypeVar("Output")


def repeat(
    goes_on: Callable[[State], ArrayLike],
    step: Callable[[State], State],
    state: State,
    given: object,
) -> State:
    """`lax.while_loop`."""
    if not arrays.is_concrete((state, given)):
        return lax.while_loop(goes_on, step, state)
    with eagerly():
        while goes_on(state):
            state = step(state)
    return state


def scan(
    step: Callable[[State, Row], tuple[State, Output]], state: State, rows: Row, given: object
) -> Output:
    """The stacked outputs of `lax.scan`. From Python, they are NumPy's arrays."""
    if not arrays.is_concrete((state, rows, given)):
        return lax.scan(step, state, rows)[1]
    columns, structure = jax.tree.flatten(rows)
    outputs = []
    with eagerly():
        for leaves in zip(*map(np.asarray, columns), strict=True):
            state, output = step(state, jax.tree.unflatten(structure, leaves))
            outputs.append(output)
    return jax.tree.map(lambda *leaves: np.stack([np.asarray(leaf) for leaf in leaves]), *outputs)


def each(function: Callable[[Row], Output], rows: Row, given: object) -> Output:
    """`lax.map`."""
    return scan(lambda _, row: (None, function(row)), None, rows, given)
