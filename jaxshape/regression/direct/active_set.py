"""A quadratic plus total variation on a chain, by an active-set method.

Given the blocks and the direction of each jump, the objective is quadratic in the blocks' values.
At its minimum, the running sum of the gradient is the flow along the chain, and a block must split
where that flow exceeds its edge's capacity. Each round splits at all peaks of the excess, and then
merges the blocks that cross. The objective falls in every round, so no set of blocks comes twice.

This is Lawson and Hanson's method for non-negative least squares, applied to the jumps.
"""

from typing import NamedTuple

import numpy as np

from jaxshape.regression.direct import algebra
from jaxshape.regression.direct.algebra import inner
from jaxshape.regression.direct.quadratic import Minimum, Quadratic

# An exact fit splits no block for an excess below this share of the capacity.
LEAST_EXCESS = 1e-11
# Blocks count as dependent along a move that keeps less than this share of their own curvature.
FLAT = 1e-10


class _Blocks(NamedTuple):
    """The objective as a quadratic in the values of the blocks, given the sign of each jump."""

    starts: np.ndarray
    values: np.ndarray
    gradient: np.ndarray  # of the model plus the penalty
    gram: np.ndarray
    sizes: np.ndarray  # the sum of the Hessian's diagonal over each block
    signs: np.ndarray  # of the drop from each block to the next, or 0 if that edge is free
    gain: float = 0.0  # how far the objective has fallen in this round
    steps: int = 0

    def newton_step(self) -> np.ndarray:
        return -algebra.solve_blocks(self.gram, self.sizes, self.gradient)

    def is_flat_along(self, move: np.ndarray) -> bool:
        curvature = inner(move, algebra.times(self.gram, move))
        return not curvature >= FLAT * inner(move, self.sizes * move)

    def crossed(self, values: np.ndarray) -> np.ndarray:
        return (self.signs != 0) & (self.signs * _drops(values) <= 0)

    def moved(self, move: np.ndarray, steps: int = 0) -> "_Blocks":
        gradient = self.gradient + algebra.times(self.gram, move)
        return self._replace(
            values=self.values + move,
            gradient=gradient,
            gain=self.gain - inner(self.gradient + gradient, move) / 2,
            steps=self.steps + steps,
        )

    def merged(self, is_merged: np.ndarray) -> "_Blocks":
        """Without these jumps. Each new block takes the mean of its parts."""
        is_first = np.concatenate([[True], ~is_merged])
        labels = is_first.cumsum() - 1
        sizes = np.bincount(labels, self.sizes)
        values = np.bincount(labels, self.sizes * self.values) / sizes
        tied = self.moved(values[labels] - self.values)
        gradient = np.bincount(labels, tied.gradient)
        gram = algebra.block_sums(self.gram, labels)
        signs = self.signs[~is_merged]
        starts = self.starts[is_first]
        return _Blocks(starts, values, gradient, gram, sizes, signs, tied.gain, tied.steps)


def minimize_on_chain(
    model: Quadratic, capacities: np.ndarray, most_steps: int, least_gain: float = 0.0
) -> Minimum:
    """From the model's origin. It ends early once a round lowers the objective by `least_gain`."""
    w = model.origin
    gradient = model.gradient
    is_free = capacities == 0
    finite_capacities = np.where(capacities < np.inf, capacities, 0)
    signs = np.sign(_drops(w)) * ~is_free
    flow = -gradient[:-1].cumsum()
    steps = 0
    while True:
        splits = _splits(flow, capacities, (signs == 0) & ~is_free)
        if steps > 0 and not splits.any():
            break
        signs += splits
        is_first_round = steps == 0
        starts = np.flatnonzero(np.concatenate([[True], (signs != 0) | is_free]))
        forces = gradient + _divergence(signs * finite_capacities)
        blocks = _Blocks(
            starts,
            w[starts],
            np.add.reduceat(forces, starts),
            model.hessian.gram_of_stretches(starts),
            np.add.reduceat(model.hessian.diagonal, starts),
            signs[starts[1:] - 1],
        )
        blocks = _descended(blocks, most_steps - steps)
        steps += blocks.steps
        w = np.repeat(blocks.values, _lengths(blocks.starts, w.size))
        gradient = model.gradient_at(w)
        signs = np.zeros(capacities.size)
        signs[blocks.starts[1:] - 1] = blocks.signs
        flow = -gradient[:-1].cumsum()
        if steps >= most_steps or not (is_first_round or blocks.gain > least_gain):
            break
    flow = np.where(signs == 0, np.clip(flow, -capacities, capacities), signs * finite_capacities)
    return Minimum(w, _divergence(flow), steps, gradient)


def _splits(flow: np.ndarray, capacities: np.ndarray, is_inside: np.ndarray) -> np.ndarray:
    """The sign of the flow at each peak of its excess over the capacity, and 0 elsewhere."""
    excess = np.abs(flow) - (1 + LEAST_EXCESS) * capacities
    directions = np.sign(flow) * ((excess > 0) & is_inside)
    starts = np.flatnonzero(np.concatenate([[True], _drops(directions) != 0]))
    peaks = np.repeat(np.maximum.reduceat(excess, starts), _lengths(starts, flow.size))
    return directions * (excess == peaks)


def _descended(start: _Blocks, most_steps: int) -> _Blocks:
    """The minimum over a subset of the jumps, all of which keep their signs."""
    move = start.newton_step()
    if not start.crossed(start.values + move).any():
        return start.moved(move, steps=1)
    bold = _merging_all(start, move)
    if bold is not None and bold.gain > 0:
        return bold
    blocks = start._replace(steps=1 if bold is None else bold.steps)
    while (is_crossed := blocks.crossed(blocks.values + move)).any():
        # Go only as far as the first blocks that meet.
        gaps = np.maximum(blocks.signs * _drops(blocks.values), 0)
        shares = np.where(gaps > 0, gaps / np.abs(_drops(move)), 0)
        share = shares[is_crossed].min()
        blocks = blocks.moved(share * move, steps=1).merged(is_crossed & (shares == share))
        if blocks.steps >= most_steps:
            return blocks
        move = blocks.newton_step()
    return blocks.moved(move)


def _merging_all(start: _Blocks, move: np.ndarray) -> _Blocks | None:
    """Merging all blocks that cross is quick, but may not descend.

    None if blocks are dependent, since a step then runs so far that the values lose all digits.
    """
    blocks = start
    while not blocks.is_flat_along(move):
        blocks = blocks.moved(move, steps=1)
        is_crossed = blocks.crossed(blocks.values)
        if not is_crossed.any():
            # Measured from the start, the gain has none of the rounding of the steps on the way.
            values = blocks.values[np.searchsorted(blocks.starts, start.starts, "right") - 1]
            return blocks._replace(gain=start.moved(values - start.values).gain)
        blocks = blocks.merged(is_crossed)
        move = blocks.newton_step()
    return None


def _drops(values: np.ndarray) -> np.ndarray:
    return values[:-1] - values[1:]


def _lengths(starts: np.ndarray, size: int) -> np.ndarray:
    return np.concatenate([starts[1:], [size]]) - starts


def _divergence(flow: np.ndarray) -> np.ndarray:
    return -_drops(np.concatenate([[0], flow, [0]]))
