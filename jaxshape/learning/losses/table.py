"""From a loss's name to its class."""

from jaxshape.learning.losses.base import Loss
from jaxshape.learning.losses.gamma import Gamma
from jaxshape.learning.losses.logistic import Logistic
from jaxshape.learning.losses.poisson import Poisson
from jaxshape.learning.losses.squared import Squared

LOSSES: dict[str, Loss] = {
    "squared": Squared(),
    "logistic": Logistic(),
    "poisson": Poisson(),
    "gamma": Gamma(),
}


def read_loss(loss: str | Loss) -> Loss:
    if isinstance(loss, Loss):
        return loss
    if not isinstance(loss, str) or loss not in LOSSES:
        raise ValueError(
            f"loss is {loss!r}, but it must be one of {', '.join(LOSSES)}, or tweedie(power)."
        )
    return LOSSES[loss]
