"""Link functions, which map the mean of a target to its score. They take NumPy's arrays too."""

from collections.abc import Callable
from typing import NamedTuple

import jax

from jaxshape.support import arrays
from jaxshape.support.arrays import Numbers


class Link(NamedTuple):
    score: Callable[[Numbers], Numbers]
    mean: Callable[[Numbers], Numbers]


def _log(means: Numbers) -> Numbers:
    return arrays.namespace(means).log(means)


def _exp(scores: Numbers) -> Numbers:
    return arrays.namespace(scores).exp(scores)


def _logit(chances: Numbers) -> Numbers:
    return _log(chances / (1 - chances))


LINKS = {
    "identity": Link(lambda means: means, lambda scores: scores),
    "log": Link(_log, _exp),
    "logit": Link(_logit, jax.nn.sigmoid),
}
