"""How a piece changes at a knot: by rank one, and then by refinement against the data."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxshape.kernels.xla.precision import dot
from jaxshape.regression.knots.faces import Face
from jaxshape.regression.knots.piece import Columns, Piece
from jaxshape.support.status import Status, first_status

# In eps times the size of the terms, the imbalance of a block that rounding explains.
ROUNDING = 16
# A piece is refined against the data at most this many times.
MAX_REFINEMENTS = 4
# If this many times the allowed imbalance is then left, the inverse is built afresh.
REBUILD_ERROR = 256
# A sum of columns depends on the other blocks if less than this many eps of its square is left.
DEPENDENT = 4096
# Only rounding can split off such a part. Each time it does, the least force grows by this factor.
NOISE_GROWTH = 8
# Once the least force exceeds this many units, the path is given up as STALLED.
MOST_NOISE = 2**20


class _Refinement(NamedTuple):
    rounds: Array
    values: Array
    forces: Array
    error: Array  # the largest imbalance, in units of what is allowed
    size: Array


class _SplitDirection(NamedTuple):
    """The move of one part, with the moves of the other blocks that keep them in balance."""

    column: Array  # the sum of the part's own
    by_slot: Array
    by_node: Array
    scores: Array
    inverse_curvature: Array  # one over the loss's curvature along it, or 0 if it has none


def _totals(piece: Piece, rows: Array) -> Array:
    """Over each slot, along the last axis."""
    zeros = jnp.zeros((*rows.shape[:-1], len(piece.inverse)), rows.dtype)
    return zeros.at[..., piece.slots].add(rows, mode="promise_in_bounds")


def _solved(piece: Piece, totals: Array) -> Array:
    """The inverse times `totals`, refined once, since many updates have left errors in it."""
    first = dot(piece.inverse, totals)
    return first + dot(piece.inverse, totals - dot(piece.sums, dot(first, piece.sums)))


def _split_direction(
    A: Columns, squares: Array, piece: Piece, part: Array, parent: Array | int, slot: Array
) -> _SplitDirection:
    """That of `part`, if it leaves the slot `parent` for `slot`."""
    indicator = part.astype(squares.dtype)
    column = A.times(indicator)
    projection = _solved(piece, dot(piece.sums, column))
    move = indicator - projection[piece.slots]
    scores = column - dot(projection, piece.sums)
    square = dot(scores, scores)
    is_independent = square > DEPENDENT * jnp.finfo(square.dtype).eps * dot(squares, move**2)
    by_slot = (-projection).at[slot].set(1 - projection[parent])
    inverse_curvature = jnp.where(is_independent, 1 / square, 0)
    return _SplitDirection(column, by_slot, move, scores, inverse_curvature)


def rebuilt(A: Columns, squares: Array, piece: Piece) -> Piece:
    def add(slot: Array, piece: Piece) -> Piece:
        new = _split_direction(A, squares, piece, piece.slots == slot, 0, slot)
        inverse = piece.inverse + jnp.outer(new.by_slot, new.inverse_curvature * new.by_slot)
        return piece._replace(sums=piece.sums.at[slot].set(new.column), inverse=inverse)

    empty = piece._replace(sums=jnp.zeros_like(piece.sums), inverse=jnp.zeros_like(piece.inverse))
    return lax.fori_loop(jnp.int32(1), piece.slots.max() + 1, add, empty)


def after_split(A: Columns, squares: Array, piece: Piece) -> Piece:
    upper = piece.event.upper
    parent = piece.slots[jnp.argmax(upper)]
    is_free = (_totals(piece, jnp.ones_like(piece.slots)) == 0).at[0].set(False)
    slot = jnp.argmax(is_free).astype(jnp.int32)
    new = _split_direction(A, squares, piece, upper, parent, slot)
    is_independent = new.inverse_curvature > 0

    def parted() -> Piece:
        face = piece.face.parted(piece.slots == parent, upper)
        lengths = new.inverse_curvature * dot(piece.forces - _balance(face), new.by_node)
        inverse = piece.inverse.at[slot].set(piece.inverse[parent])
        inverse = inverse.at[:, slot].set(inverse[:, parent])
        values = piece.values.at[:, slot].set(piece.values[:, parent])
        return piece._replace(
            face=face,
            slots=jnp.where(upper, slot, piece.slots),
            values=values + jnp.outer(lengths, new.by_slot),
            sums=piece.sums + jnp.outer(_moved(piece, parent, slot), new.column),
            inverse=inverse + jnp.outer(new.by_slot, new.inverse_curvature * new.by_slot),
            forces=piece.forces - jnp.outer(lengths, A.transposed_times(new.scores)),
            lam=piece.event.lam,
            steps=piece.steps + 1,
        )

    def refused() -> Piece:
        noise = jnp.where(is_independent, piece.noise, NOISE_GROWTH * piece.noise)
        status = first_status(
            (is_independent, Status.MAX_STEPS),  # It lacks only a free slot.
            (noise > MOST_NOISE, Status.STALLED),
        )
        return piece._replace(noise=noise, status=status)

    return lax.cond(is_independent & is_free.any(), parted, refused)


def after_merge(A: Columns, squares: Array, piece: Piece) -> Piece:
    kept, freed = piece.event.pair

    def per_unit_gap(move: Array) -> Array:
        return jnp.where(move[kept] > move[freed], move / (move[kept] - move[freed]), 0)

    # The least change of the scores that closes the gap.
    closing = per_unit_gap(_solved(piece, _moved(piece, freed, kept)))
    # The inverse loses its own version of that move. With the refined one, its errors would grow.
    own = piece.inverse[kept] - piece.inverse[freed]
    gaps = piece.values[:, kept] - piece.values[:, freed]
    slots = jnp.where(piece.slots == freed, kept, piece.slots)
    return piece._replace(
        face=piece.face.merged(slots == kept),
        slots=slots,
        values=piece.values - jnp.outer(gaps, closing),
        sums=piece.sums + jnp.outer(_moved(piece, freed, kept), piece.sums[freed]),
        inverse=piece.inverse - jnp.outer(own, per_unit_gap(own)),
        forces=piece.forces + jnp.outer(gaps, A.transposed_times(dot(closing, piece.sums))),
        lam=piece.event.lam,
        steps=piece.steps + 1,
    )


def _moved(piece: Piece, source: Array, target: Array) -> Array:
    """−1 in one slot and 1 in the other."""
    slots = jnp.arange(len(piece.inverse), dtype=jnp.int32)
    dtype = piece.inverse.dtype
    return (slots == target).astype(dtype) - (slots == source).astype(dtype)


def _balance(face: Face) -> Array:
    """Forces with the right sum on each block."""
    return jnp.pad(face.subgradient()[None], [(1, 0), (0, 0)])


def allowed_imbalance(piece: Piece) -> float:
    """The imbalance of a block, as a share of the size of its terms."""
    return ROUNDING * float(jnp.finfo(piece.lam.dtype).eps)


def refined(A: Columns, squares: Array, piece: Piece) -> Piece:
    """With forces from the data, and the values that balance each block."""
    y = (A.scales * A.data.y).reshape(-1)
    balance = _balance(piece.face)
    norms, slopes = _totals(piece, jnp.stack([jnp.sqrt(squares), jnp.abs(balance[1])]))

    def refine(last: _Refinement) -> _Refinement:
        values = last.values + dot(_totals(piece, last.forces - balance), piece.inverse)
        x = values[:, piece.slots]
        residuals = y - A.times(x[0])
        residual_slopes = -A.times(x[1])
        forces = jnp.stack([A.transposed_times(residuals), A.transposed_times(residual_slopes)])
        sizes = jnp.sqrt(dot(x**2, squares)).at[0].add(jnp.linalg.norm(y))
        allowed = allowed_imbalance(piece) * jnp.outer(sizes, norms).at[1].add(slopes)
        imbalance = jnp.abs(_totals(piece, forces - balance))
        error = jnp.where(imbalance == 0, 0, imbalance / allowed).max()
        return _Refinement(last.rounds + 1, values, forces, error, sizes[0])

    found = lax.while_loop(
        lambda last: (last.rounds < MAX_REFINEMENTS) & (last.error > 1),
        refine,
        _Refinement(jnp.int32(0), piece.values, piece.forces, piece.size + jnp.inf, piece.size),
    )
    needs_rebuild = ~(found.error <= REBUILD_ERROR)
    return piece._replace(
        values=found.values,
        forces=found.forces,
        size=found.size,
        needs_rebuild=needs_rebuild,
        status=jnp.where(needs_rebuild & piece.needs_rebuild, Status.STALLED, piece.status),
    )
