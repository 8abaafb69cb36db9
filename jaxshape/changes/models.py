"""What a series may do between its changes. Each model is a case of one filter."""

import numpy as np

from jaxshape.noise.constants import OUTLIER_DEVIATIONS


class Model:
    """A level under noise, which may be correlated from one reading to the next."""

    name: str
    slopes = False  # whether each segment has a slope of its own
    wanders = False

    def wander_ratios(self, rows: int) -> np.ndarray:
        """The variances of a step of the level, over that of the noise, among which to choose."""
        return np.zeros(1)

    def is_distinct(self, ratio: np.ndarray, rows: int) -> bool:
        """Whether a fit with these ratios says anything that a simpler model does not."""
        return True


class Flat(Model):
    """The level is constant, and a change is a step."""

    name = "flat"


class Linear(Model):
    """The level follows a line, and a change is a step, a bend or both."""

    name = "linear"
    slopes = True


class Wandering(Model):
    """The level is a random walk, and a change is a jump that its steps do not explain."""

    name = "wandering"
    wanders = True

    def wander_ratios(self, rows: int) -> np.ndarray:
        # From a walk with hardly any noise, to one that adds up to no more than the noise. With 0,
        # a channel may stay still while others wander.
        ratios = 4.0 ** np.arange(4, -11, -1)
        return np.append(0, ratios[ratios * rows >= 1])

    def is_distinct(self, ratio: np.ndarray, rows: int) -> bool:
        # A walk that never leaves the band of the noise cannot be told from a few small steps.
        return bool(ratio.max() * rows > OUTLIER_DEVIATIONS**2)


class Drifting(Wandering):
    """The walk has a drift, as a running total does. A change is a jump or a new drift."""

    name = "drifting"
    slopes = True


FLAT = Flat()
LINEAR = Linear()
WANDERING = Wandering()
DRIFTING = Drifting()
