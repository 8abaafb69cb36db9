"""From a loss's name to its class."""

import copy

from jaxshape.regression.losses.base import Loss, attributes
from jaxshape.regression.losses.gamma import Gamma
from jaxshape.regression.losses.links import LINKS
from jaxshape.regression.losses.logistic import Logistic
from jaxshape.regression.losses.poisson import Poisson
from jaxshape.regression.losses.squared import Squared
from jaxshape.support import arrays

LOSSES: dict[str, Loss] = {
    "squared": Squared(),
    "logistic": Logistic(),
    "poisson": Poisson(),
    "gamma": Gamma(),
}


def read_loss(loss: str | Loss) -> Loss:
    if isinstance(loss, Loss):
        return _checked_copy(loss)
    if not isinstance(loss, str) or loss not in LOSSES:
        raise ValueError(
            f"loss is {loss!r}, but it must be one of {', '.join(LOSSES)}, or tweedie(power), "
            "or an instance of a subclass of Loss."
        )
    return LOSSES[loss]


def _checked_copy(loss: Loss) -> Loss:
    """Compiled programs keep their loss, so they get one that the user cannot change later."""
    name = type(loss).__name__
    if getattr(loss, "link", None) not in LINKS:
        raise ValueError(f"The loss {name} must set `link` to one of {', '.join(LINKS)}.")
    if not arrays.is_concrete(attributes(loss)):
        raise TypeError(
            f"The loss {name} holds a traced value, but a loss's parameters are constants of the "
            "compiled program. Build it outside jit, vmap and grad."
        )
    return copy.deepcopy(loss)
