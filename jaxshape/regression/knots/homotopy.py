"""Following the path of the squared loss down from an infinite lam.

Between knots the blocks are fixed, and their values are affine in lam. At a knot two blocks meet
and merge, or one splits. Either changes the inverse of the blocks' Gram matrix by rank one. Pieces
are refined against the data, so that the errors of those updates do not add up.

Hoefling, "A path algorithm for the fused lasso signal approximator", 2010, and Efron, Hastie,
Johnstone and Tibshirani, "Least angle regression", 2004.
"""

import functools

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxshape.kernels.xla.sharding import with_auto_axes
from jaxshape.regression.knots.faces import Forces
from jaxshape.regression.knots.piece import Columns, Event, Piece
from jaxshape.regression.knots.updates import (
    ROUNDING,
    after_merge,
    after_split,
    allowed_imbalance,
    rebuilt,
    refined,
)
from jaxshape.regression.solving.data_term import DataTerm


@jax.jit
@with_auto_axes
def follow(data: DataTerm, squares: Array, piece: Piece, most_steps: Array) -> Piece:
    """The piece that `most_steps` events reach, or else the last one."""
    A = Columns.of(data, squares.size)
    first_step = piece.steps
    total_norm = jnp.sqrt(squares).sum()
    changes = [functools.partial(f, A, squares) for f in (rebuilt, after_split, after_merge)]

    def goes_on(piece: Piece) -> Array:
        is_ahead = (piece.event.lam > 0) & (piece.steps - first_step < most_steps)
        return (piece.status == 0) & (piece.needs_rebuild | is_ahead)

    def step(piece: Piece) -> Piece:
        case = jnp.where(piece.needs_rebuild, 0, jnp.where(piece.event.is_split, 1, 2))
        piece = lax.switch(case, changes, piece)
        piece = refined(A, squares, piece)
        noise = piece.noise * allowed_imbalance(piece) * piece.size * total_norm
        forces = Forces(piece.forces[0], piece.forces[1], piece.lam, noise)
        return piece._replace(event=_next_event(piece, forces))

    return lax.while_loop(goes_on, step, piece)


def _next_event(piece: Piece, forces: Forces) -> Event:
    # One more pair of a slot with itself serves a face without any.
    pairs = piece.face.neighbours(piece.slots, len(piece.inverse))
    upper, lower = (jnp.pad(slots, (0, 1)) for slots in pairs)
    high = piece.values[:, upper]
    low = piece.values[:, lower]
    gap, slope = high - low
    lam = jnp.where(piece.lam < jnp.inf, piece.lam, 0)
    sizes = jnp.abs(high) + jnp.abs(low)
    rounding = ROUNDING * jnp.finfo(gap.dtype).eps * (sizes[0] + lam * sizes[1])
    # A pair meets if it would have crossed by lam = 0, and at once if it already has.
    is_apart = slope * piece.lam > -gap
    lams = jnp.where(is_apart, -gap / slope, piece.lam)
    lams = jnp.where(gap < -rounding, lams, 0)
    # Blocks that run side by side merge too, which makes their tie exact.
    is_tied = (upper != lower) & (jnp.abs(gap) + lam * jnp.abs(slope) <= rounding)
    lams = jnp.where(is_tied, piece.lam, lams)
    first = jnp.argmax(lams)
    merge_lam = lams[first]
    floor = jnp.where(merge_lam < jnp.inf, merge_lam, 0)
    split = piece.face.first_split(piece.slots, forces, floor)
    pair = jnp.stack([upper[first], lower[first]])
    return Event(jnp.maximum(split.lam, merge_lam), split.lam > merge_lam, split.upper, pair)
