"""From a loss's name to its class."""

from jaxshape.regression.losses.base import Loss
from jaxshape.regression.losses.gamma import Gamma
from jaxshape.regression.losses.logistic import Logistic
from jaxshape.regression.losses.poisson import Poisson
from jaxshape.regression.losses.squared import Squared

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
