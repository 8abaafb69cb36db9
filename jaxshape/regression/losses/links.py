"""Link functions, which map the mean of a target to its score. They take NumPy's arrays too."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxshape.support import arrays


class Link(NamedTuple):
    score: Callable[[Array], Array]
    mean: Callable[[Array], Array]


LINKS = {
    "identity": Link(lambda means: means, lambda scores: scores),
    "log": Link(jnp.log, lambda scores: arrays.namespace(scores).exp(scores)),
    "logit": Link(jax.scipy.special.logit, jax.nn.sigmoid),
}
