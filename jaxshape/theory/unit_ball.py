"""The vertices and faces of the unit ball {f ≤ 1}, in the plane where w sums to zero."""

from collections.abc import Iterator

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxshape.kernels.flows.posets import hasse_arcs
from jaxshape.set_functions.balance import require_balanced
from jaxshape.set_functions.base import SetFunction
from jaxshape.theory.lattice import Lattice
from jaxshape.theory.subsets import Table

MAX_FOR_VERTICES = 14
MAX_FOR_FACES = 7


def extreme_points(F: SetFunction) -> Array:
    """The vertices of the unit ball {f ≤ 1} where w sums to zero (Proposition 2). It runs eagerly.

    They are the centred indicators of sets A over F(A), for the inseparable A whose complement is
    inseparable given A.

    Args:
        F: A set function with p ≤ 14 that is non-negative, and zero on the whole set.

    Returns:
        An array with one vertex in each row.

    Example:
        >>> import jaxshape as js
        >>> js.extreme_points(js.chain(3)).shape
        (4, 3)
    """
    table = _bounded_table("extreme_points", F, MAX_FOR_VERTICES)
    codes = [
        code
        for code in range(1, table.everything)
        if table.is_inseparable(code) and table.is_inseparable(table.everything ^ code, code)
    ]
    masks = table.masks(np.array(codes, int))
    points = (masks - masks.mean(axis=1, keepdims=True)) / table.values[codes, None]
    return jnp.asarray(points, F.dtype)


def faces(F: SetFunction) -> list[Lattice]:
    """The faces of the unit ball {f ≤ 1}, as lattices (Proposition 3). It runs eagerly.

    These are all the patterns that an estimate can have, other than a constant.

    Args:
        F: A set function with p ≤ 7 that is non-negative, and zero on the whole set.

    Returns:
        The `Lattice` of each non-empty proper face. They come by dimension, which is the number of
        blocks less 2.

    Example:
        >>> import jaxshape as js
        >>> len(js.faces(js.chain(3)))
        8
    """
    table = _bounded_table("faces", F, MAX_FOR_FACES)
    found: dict[bytes, Lattice] = {}
    for blocks in _ordered_partitions(table, 0):
        is_tight = _tight_sets(table, blocks)
        if len(blocks) > 1 and is_tight.tobytes() not in found:
            found[is_tight.tobytes()] = _lattice_of(table, blocks, is_tight, F.shape)
    return sorted(found.values(), key=lambda face: face.labels.max())


def _bounded_table(caller: str, F: SetFunction, limit: int) -> Table:
    table = Table.of(caller, F, limit)
    require_balanced(F)
    is_free = table.values[1:-1] <= table.rounding
    if is_free.any():
        members = np.flatnonzero(table.masks(1 + int(is_free.argmax()))).tolist()
        raise ValueError(f"F({members}) is not positive, so the unit ball is unbounded.")
    return table


def _ordered_partitions(table: Table, above: int) -> Iterator[tuple[int, ...]]:
    """The sequences of blocks, each inseparable given those before it, that finish `above`."""
    if above == table.everything:
        yield ()
    for block in table.subsets(table.everything ^ above)[1:].tolist():
        if table.is_inseparable(block, above):
            yield from ((block, *rest) for rest in _ordered_partitions(table, above | block))


def _tight_sets(table: Table, blocks: tuple[int, ...]) -> np.ndarray:
    """The unions of blocks on which F is the sum of the blocks' gains."""
    unions = np.zeros(1, int)
    sums = np.zeros(1)
    above = 0
    for block in blocks:
        gain = table.values[above | block] - table.values[above]
        unions = np.append(unions, unions | block)
        sums = np.append(sums, sums + gain)
        above |= block
    is_tight = np.zeros(table.codes.size, bool)
    is_tight[unions] = table.values[unions] - sums <= table.rounding
    return is_tight


def _lattice_of(
    table: Table, blocks: tuple[int, ...], is_tight: np.ndarray, shape: tuple[int, ...]
) -> Lattice:
    labels = table.masks(np.array(blocks)).argmax(axis=0)
    sets = table.masks(table.codes[is_tight])
    is_needed = ~(~sets[:, :, None] & sets[:, None, :]).any(axis=0)
    return Lattice(
        labels.reshape(shape).astype(np.int32), hasse_arcs(labels, *np.nonzero(is_needed))
    )
