"""One straight piece of the path, and the columns that it is computed from."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxshape.kernels.xla.sharding import with_auto_axes
from jaxshape.regression.knots.faces import Face, face_of
from jaxshape.regression.solving.data_term import DataTerm
from jaxshape.set_functions.base import SetFunction
from jaxshape.set_functions.protocols import lift, lifted
from jaxshape.support.arrays import on_device

# In units of the imbalance that is allowed, the least force that splits a block. So rounding cannot
# part what has just merged.
FIRST_NOISE = 8


class Event(NamedTuple):
    """The next knot. Its lam is 0 if there is none."""

    lam: Array
    is_split: Array
    upper: Array  # for a split, the nodes that rise
    pair: Array  # for a merge, the two slots


class Piece(NamedTuple):
    """The path from `lam` down to the next knot. Slot 0 holds the nodes that nothing depends on."""

    face: Face
    slots: Array  # the block of each node
    values: Array  # of each slot at lam = 0, and in a second row its slope in lam
    sums: Array  # the columns of A, summed over each slot, as rows
    inverse: Array  # of the blocks' Gram matrix. A block that depends on others stays where it is.
    forces: Array  # the loss's negative gradient, in two rows like the values
    lam: Array
    event: Event
    needs_rebuild: Array  # whether the inverse must be built afresh, and `event` is unknown
    size: Array  # of the terms in the residuals at lam = 0
    noise: Array  # the least force that splits a block, in units of the allowed imbalance
    steps: Array
    status: Array  # MAX_STEPS if no slot is free for a split

    def at(self, lam: float, size: int) -> np.ndarray:
        """The first `size` nodes, in NumPy."""
        at_zero, slopes = np.asarray(self.values)
        slots = np.asarray(self.slots)[:size]
        return (at_zero + lam * slopes)[slots]

    def with_slots(self, count: int) -> "Piece":
        """The same piece with this many slots, and ready to go on."""
        values = np.asarray(self.values)[:, :count]
        values = np.pad(values, [(0, 0), (0, count - values.shape[1])])
        more = (0, count - len(self.inverse))
        return self._replace(
            values=on_device(values),
            sums=on_device(np.pad(np.asarray(self.sums), [more, (0, 0)])),
            inverse=on_device(np.pad(np.asarray(self.inverse), more)),
            status=on_device(np.zeros((), np.int32)),
        )


class Columns(NamedTuple):
    """A, which is X whitened, and has columns of zeros for hidden nodes."""

    data: DataTerm
    width: int
    size: int

    @staticmethod
    def of(data: DataTerm, size: int) -> "Columns":
        return Columns(data, data.X.shape[1] * data.tasks, size)

    @property
    def scales(self) -> Array:
        return jnp.broadcast_to(jnp.sqrt(self.data.weights), self.data.y.shape)

    def times(self, x: Array) -> Array:
        return self.data.times(self.scales, x[: self.width]).reshape(-1)

    def transposed_times(self, v: Array) -> Array:
        products = self.data.transposed_times(self.scales, v.reshape(self.data.y.shape))
        return jnp.pad(products, (0, self.size - self.width))

    def squares(self) -> Array:
        return jnp.pad(self.data.column_curvatures(self.scales), (0, self.size - self.width))


@jax.jit
@with_auto_axes
def first_piece(data: DataTerm, F: SetFunction, w: Array) -> tuple[Piece, Array]:
    """From the blocks of w at an infinite lam, to be given slots. Also each column's square."""
    x = lift(F, w)
    face = face_of(F, x)
    squares = Columns.of(data, x.size).squares()
    labels = lifted(F).blocks(x)
    is_idle = face.is_isolated() & (squares == 0)
    is_used = jnp.zeros(x.size, bool).at[labels].max(~is_idle)
    slots = jnp.where(is_idle, 0, jnp.cumsum(is_used, dtype=jnp.int32)[labels])
    values = jnp.zeros((2, x.size + 1), x.dtype).at[0, slots].set(jnp.where(is_idle, 0, x))
    infinite = jnp.asarray(jnp.inf, x.dtype)
    zero = jnp.int32(0)
    piece = Piece(
        face,
        slots,
        values,
        sums=jnp.zeros((0, data.y.size), x.dtype),
        inverse=jnp.zeros((0, 0), x.dtype),
        forces=jnp.zeros((2, x.size), x.dtype),
        lam=infinite,
        event=Event(infinite, jnp.bool(False), is_idle, jnp.zeros(2, jnp.int32)),
        needs_rebuild=jnp.bool(True),
        size=infinite,
        noise=jnp.asarray(FIRST_NOISE, x.dtype),
        steps=zero,
        status=zero,
    )
    return piece, squares
