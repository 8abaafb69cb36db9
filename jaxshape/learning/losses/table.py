"""From a loss's name to its class."""

from jaxshape import checks
from jaxshape.learning.losses.base import Loss
from jaxshape.learning.losses.logistic import Logistic
from jaxshape.learning.losses.poisson import Poisson
from jaxshape.learning.losses.squared import Squared

LOSSES: dict[str, Loss] = {"squared": Squared(), "logistic": Logistic(), "poisson": Poisson()}


def read_loss(loss: str | Loss) -> Loss:
    if isinstance(loss, Loss):
        return loss
    checks.require_choice("loss", loss, tuple(LOSSES))
    return LOSSES[loss]
