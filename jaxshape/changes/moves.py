"""Moves of a walk that take several readings, such as a crash over a week.

No single step of such a move need stand out. Once the search passes over the readings within it,
the move is one jump across a gap, and is judged, counted and given an interval like any other.
"""

import math
from typing import NamedTuple

import numpy as np

from jaxshape.changes.cleaning import Channel
from jaxshape.changes.constants import LONGEST_MOVE, MOVING_STEP
from jaxshape.changes.models import WANDERING
from jaxshape.changes.selection import Likelihood, ModelFit
from jaxshape.noise.recording import median


class Move(NamedTuple):
    before: int  # the last row at the old level
    steepest: int  # the row after its largest step, at which a change is placed
    after: int  # the first row at the new level


def find_moves(likelihood: Likelihood, fit: ModelFit) -> list[Move]:
    """The steady moves that are too large for the fitted walk. They do not overlap."""
    series = likelihood.series
    # Moves make the steps look correlated, so the correlation is left for the search to weigh.
    dynamics = fit._replace(correlation=0 * fit.correlation).dynamics
    steps = np.diff(series.values, axis=0)
    if fit.model.slopes:
        steps -= _drift(steps, fit.changes)
    path = _running_total(steps)
    walk_variances = _running_total(series.step_variances[:-1] * dynamics.wander)
    is_usable = likelihood.is_noisy & (fit.ratio > 0)
    noise_variances = np.where(is_usable, series.step_variances / dynamics.precision, np.inf)
    # The difference between rows a and b has the variance at_end[b] − at_start[a].
    at_end = walk_variances + noise_variances
    at_start = walk_variances - noise_variances

    # The length of a move is one more choice to pay for.
    step_price = likelihood.price(WANDERING, 0)
    price = step_price + 2 * math.log(LONGEST_MOVE)
    candidates = []
    for length in range(2, min(LONGEST_MOVE, series.rows // 4) + 1):
        rises = path[length:] - path[:-length]
        gains = np.sum(rises**2 / (at_end[length:] - at_start[:-length]), axis=1)
        rows = np.flatnonzero(gains > price).tolist()
        candidates += [(gains[row], row, row + length) for row in rows]
    if not candidates:
        return []

    # A step is the difference of two readings, and so has twice their variance.
    scores = steps / np.sqrt(2 * fit.variance * series.step_variances[:-1]) * (fit.ratio > 0)
    is_taken = np.zeros(len(steps), bool)
    moves = []
    for _, before, after in sorted(candidates, reverse=True):
        if not is_taken[before:after].any() and (
            move := _steady_move(scores, before, after, step_price)
        ):
            if not is_taken[move.before : move.after].any():
                moves.append(move)
            is_taken[move.before : move.after] = True
    return moves


def as_jumps(channel: Channel, moves: list[Move]) -> Channel:
    """The channel with a gap in place of each move, and one place for a change within it."""
    is_searched = channel.is_searched.copy()
    may_start = channel.may_start.copy()
    for before, steepest, after in moves:
        is_searched[before + 1 : after] = False
        may_start[before + 1 : after + 1] = False
        first_reading = steepest + np.argmax(channel.may_start[steepest : after + 1])
        may_start[first_reading] = channel.may_start[first_reading]
    return channel._replace(is_searched=is_searched, may_start=may_start)


def _steady_move(scores: np.ndarray, before: int, after: int, price: float) -> Move | None:
    """The whole move around these rows, or None if jumps explain its standardised steps better."""
    rise = scores[before:after].sum(axis=0)
    squares = np.sum(scores[before:after] ** 2, axis=1)
    explained = rise @ rise / (after - before)
    if explained <= max(squares.max(), squares.sum() / 2):
        return None
    steepest = before + 1 + int(squares.argmax())
    # One step from a heavy tail, and some luck, make no move.
    rest = rise - scores[steepest - 1]
    if rest @ rest / (after - before - 1) < price:
        return None
    # A move may start and end gently, and those steps must not become changes of their own.
    direction = rise / np.linalg.norm(rise)
    while before > 0 and scores[before - 1] @ direction > MOVING_STEP:
        before -= 1
    while after < len(scores) and scores[after] @ direction > MOVING_STEP:
        after += 1
    return Move(before, steepest, after)


def _drift(steps: np.ndarray, changes: np.ndarray) -> np.ndarray:
    """The usual step of each segment. One that may itself be a move takes that of the series."""
    drift = np.empty_like(steps)
    for column, result in zip(steps.T, drift.T, strict=True):
        result[:] = median(column)
        for part, usual in zip(np.split(column, changes), np.split(result, changes), strict=True):
            if part.size > LONGEST_MOVE:
                usual[:] = median(part)
    return drift


def _running_total(steps: np.ndarray) -> np.ndarray:
    return np.vstack([np.zeros(steps.shape[1]), np.cumsum(steps, axis=0)])
