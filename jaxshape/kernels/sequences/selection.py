"""The median by bisection on the bits of floats, which compiles far faster than a sort."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxshape.kernels.xla.sharding import on_each_device
from jaxshape.support.arrays import Numbers


def median(values: Numbers, is_known: Numbers) -> Numbers:
    """The median of the known values, and 0 if there are none. NumPy stays NumPy."""
    if isinstance(values, Array):
        return _bisect(lax.stop_gradient(values), is_known)
    known = values[is_known]
    return np.median(known) if known.size else values.dtype.type(0)


@jax.jit
@on_each_device
def _bisect(values: Array, is_known: Array) -> Array:
    bits = 8 * values.dtype.itemsize
    integer = jnp.dtype(f"int{bits}")
    largest = jnp.iinfo(integer).max

    def flip(keys: Array) -> Array:
        """Between the bits of a float and an integer that sorts as the float does."""
        return jnp.where(keys < 0, keys ^ largest, keys)

    keys = jnp.where(is_known, flip(lax.bitcast_convert_type(values, integer)), largest)
    count = jnp.sum(is_known, dtype=jnp.int32)

    def at_most(key: Array) -> Array:
        return jnp.sum(keys <= key, dtype=jnp.int32)

    def halve(state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        low, high, _ = state
        middle = (low >> 1) + (high >> 1) + (low & high & 1)
        excess = at_most(middle) - (count + 1) // 2
        low = jnp.where(excess >= 0, low, middle + 1)
        high = jnp.where(excess >= 0, middle, high)
        return low, high, (excess != 0) & (low < high)

    ends = jnp.array([-largest, largest], integer)
    _, bound, _ = lax.while_loop(lambda state: state[2], halve, (ends[0], ends[1], count > 0))
    lower = jnp.max(jnp.where(keys <= bound, keys, -largest), initial=-largest)
    upper = jnp.min(jnp.where(keys > bound, keys, largest), initial=largest)
    upper = jnp.where(2 * at_most(bound) > count, lower, upper)
    lower, upper = (lax.bitcast_convert_type(flip(key), values.dtype) for key in (lower, upper))
    return jnp.where(count > 0, lower + (upper - lower) / 2, 0)
