"""The Tweedie loss of amounts that are often zero, as half its deviance."""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxshape.regression.losses.base import Loss
from jaxshape.regression.losses.gamma import Gamma
from jaxshape.regression.losses.poisson import Poisson
from jaxshape.support import checks


def tweedie(power: float) -> Loss:
    """The loss of targets whose variance grows as their mean to this power, with the log link.

    Between 1 and 2 it suits a sum of a random number of positive amounts, such as the cost of a
    policy's claims, which is often zero.

    Args:
        power: From 1, which is "poisson", to 2, which is "gamma". Each new power compiles anew.

    Returns:
        A `loss` for `regress`, `regress_path` and the estimators.

    Raises:
        ValueError: If the power lies outside that range.

    Example:
        >>> import jaxshape as js
        >>> X, costs = [[0], [0], [1], [1]], [0, 4, 0, 12]
        >>> model = js.regress(js.chain(1), X, costs, 0.0, loss=js.tweedie(1.5))
        >>> [round(float(mean), 3) for mean in model.predict([[0], [1]])]
        [2.0, 6.0]
    """
    checks.require_concrete("tweedie", power)
    power = float(checks.shaped("power", power, ()))
    if not 1 <= power <= 2:
        raise ValueError(f"power is {power}, but it must lie between 1 and 2.")
    return {1.0: Poisson(), 2.0: Gamma()}.get(power) or Tweedie(power)


@dataclasses.dataclass(frozen=True, repr=False)
class Tweedie(Poisson):
    """Its zeros are legal, and can be separated, as zero counts are."""

    power: float

    rule = "an amount must be zero or positive"
    separates = "the zero amounts from the rest"

    def __repr__(self) -> str:
        return f"tweedie({self.power})"

    def value(self, scores: Array, y: Array) -> Array:
        up = 2 - self.power
        down = 1 - self.power
        amount = jnp.where(y > 0, y, 1)
        excess = scores - jnp.log(amount)
        # In this form nothing cancels as the power nears 1 or 2.
        deviance = amount**up * (jnp.expm1(up * excess) / up - jnp.expm1(down * excess) / down)
        return jnp.where(y > 0, deviance, jnp.exp(up * scores) / up)

    def derivatives(self, scores: Array, y: Array) -> tuple[Array, Array]:
        up = 2 - self.power
        down = 1 - self.power
        rising = jnp.exp(up * scores)
        falling = y * jnp.exp(down * scores)
        return rising - falling, up * rising - down * falling

    def defect(self, y: np.ndarray) -> str | None:
        return None if y.any() else "no positive amount"

    def least_value(self, y: Array) -> Array:
        return jnp.zeros_like(y)

    def target_size(self, y: Array) -> Array:
        return y ** (2 - self.power)

    def best_intercept(self, scores: Array, y: Array, shares: Array) -> Array:
        falling = jax.nn.logsumexp((1 - self.power) * scores, b=shares * y)
        return falling - jax.nn.logsumexp((2 - self.power) * scores, b=shares)
