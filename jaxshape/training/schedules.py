"""Schedules that fall to 0, which rounding can leave just below it.

Under `jit`, optax's linear schedule ends up to 2⁻²⁴ times its start away from 0, on either side.
"""

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike
from optax import ScalarOrSchedule, Schedule

from jaxshape.support import checks

# A value counts as 0 down to minus this share of its schedule's peak. `optax.inject_hyperparams`
# hides the schedule, so the peak is then taken as 1, which serves real peaks up to about 100.
ROUNDING = 2.0**-17
# The peak is sought at these steps, as far as they have been taken.
SAMPLED_STEPS = np.append(0, 2 ** np.arange(31)).astype(np.int32)


def value_at(value: ScalarOrSchedule, count: Array) -> ArrayLike:
    return value(count) if callable(value) else value


def checked_schedule(name: str, given: ScalarOrSchedule) -> ScalarOrSchedule:
    """`given` with 0 for what only rounding made negative. Other negatives raise, or turn NaN."""
    if callable(given):
        return lambda count: _scheduled(given, count)
    if isinstance(given, Array) and given.ndim == 0 and _may_be_negative(given):
        is_rounding = given >= -ROUNDING
        if not checks.is_concrete(is_rounding) or is_rounding:
            given = _mended(given, is_rounding)
    checks.nonnegative(name, given)
    return given


def _scheduled(schedule: Schedule, count: ArrayLike) -> ArrayLike:
    value = schedule(count)
    if not _may_be_negative(value):
        return value

    def is_rounding() -> Array:
        steps = jnp.minimum(SAMPLED_STEPS, count)
        if checks.is_concrete(steps):  # Outside `jit`, a schedule may branch in Python.
            earlier = jnp.array([schedule(step) for step in jnp.unique(steps)])
        else:
            earlier = lax.map(schedule, steps)
        return value >= -ROUNDING * earlier.max()

    if checks.is_concrete(count):
        return _mended(value, is_rounding())
    is_valid = jnp.greater_equal(value, 0)
    return _mended(value, lax.cond(is_valid.all(), lambda: is_valid, is_rounding))


def _may_be_negative(value: ArrayLike) -> bool:
    if not jnp.issubdtype(jnp.result_type(value), jnp.floating):
        return False
    return not checks.is_concrete(value) or bool(np.any(np.asarray(value) < 0))


def _mended(value: ArrayLike, is_rounding: Array) -> Array:
    return jnp.where(jnp.less(value, 0), jnp.where(is_rounding, 0.0, jnp.nan), value)
