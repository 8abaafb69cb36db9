"""The arguments that the three optimisers share, and their checks."""

from typing import NamedTuple

import jax
import numpy as np
from jax import Array
from optax import ScalarOrSchedule

from jaxshape.proximal.problem import Bounds, checked_bounds
from jaxshape.set_functions.base import require_set_function
from jaxshape.support import checks
from jaxshape.support.arrays import PyTree
from jaxshape.training import parameter_trees as trees
from jaxshape.training.schedules import checked_schedule

# The settings that may be functions of the step count.
SCHEDULED = "learning_rate", "lam", "l1"


class Settings(NamedTuple):
    learning_rate: ScalarOrSchedule
    F: PyTree
    lam: ScalarOrSchedule
    l1: ScalarOrSchedule
    bounds: Bounds | None
    every: int | Array

    @property
    def is_periodic(self) -> bool:
        """Whether some steps may go without a prox."""
        return isinstance(self.every, Array) or self.every > 1

    @property
    def has_l1(self) -> bool:
        return not (isinstance(self.l1, int | float) and self.l1 == 0)


def checked_settings(settings: Settings) -> Settings:
    for entry in jax.tree.leaves(settings.F, is_leaf=trees.is_entry):
        if entry is not None:
            require_set_function(entry, "Each entry of F that is not None")
    schedules = {name: checked_schedule(name, getattr(settings, name)) for name in SCHEDULED}
    checked_bounds(settings.bounds, None)
    return settings._replace(every=_checked_period(settings.every), **schedules)


def _checked_period(every: int | Array) -> int | Array:
    """A Python integer, unless it is a JAX array, as under `optax.inject_hyperparams`."""
    refusal = ValueError(f"every is {every!r}, but it must be a whole number from 1 to 2³¹ − 1.")
    given = every if isinstance(every, Array) else np.asarray(every)
    if given.ndim or given.dtype.kind not in "iuf":
        raise refusal
    if checks.is_concrete(given) and not (1 <= given.item() < 2**31 and given.item() % 1 == 0):
        raise refusal
    return every if isinstance(every, Array) else int(given)
