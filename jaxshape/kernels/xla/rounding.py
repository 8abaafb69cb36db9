"""Rounding to a narrower type, in a known direction and in a form that the compiler keeps."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxshape.support import checks
from jaxshape.support.arrays import Data, Numbers, on_host, where


def rounded(values: Array, dtype: np.dtype) -> Array:
    """`values` rounded to `dtype`, in their own type. It must not be differentiated."""
    # XLA may drop a cast to a narrower type and back, unless something stands between the two.
    return lax.optimization_barrier(values.astype(dtype)).astype(values.dtype)


def next_toward(values: Array, target: Array | float, dtype: np.dtype) -> Array:
    """The neighbours in `dtype` of `values`, on the side of `target`, in their own type."""
    return jnp.nextafter(values.astype(dtype), jnp.asarray(target, dtype)).astype(values.dtype)


def with_derivative_of(smooth: Array, values: Array) -> Array:
    """`values`, with the derivative of the `smooth` that they were rounded from."""
    fixed = lax.stop_gradient(smooth)
    return values + jnp.where(jnp.isfinite(fixed), smooth - fixed, 0)


def inner_bounds(
    given: Data, checked: tuple[Numbers, Numbers], dtype: np.dtype
) -> tuple[Numbers, Numbers]:
    """The least and greatest numbers of `dtype` within the `given` bounds, typed like `checked`.

    Rounding to `dtype` cannot carry a value past these. If it has no such number, `checked` stays.
    """
    low, high = (
        usual if bound is None else _rounded_toward(bound, side, dtype).astype(usual.dtype)
        for bound, usual, side in zip(given, checked, (np.inf, -np.inf), strict=True)
    )
    low, high, checked = on_host((low, high, checked))
    return where(low <= high, low, checked[0]), where(low <= high, high, checked[1])


def _rounded_toward(bound: Data, side: float, dtype: np.dtype) -> Numbers:
    if checks.is_concrete(bound):  # NumPy keeps the digits that JAX would drop without float64.
        exact = np.asarray(bound, np.float64)
        with np.errstate(over="ignore", under="ignore"):
            near = exact.astype(dtype)
            is_outside = np.float64(near) < exact if side > 0 else np.float64(near) > exact
            return np.where(is_outside, np.nextafter(near, np.asarray(side, dtype)), near)
    smooth = jnp.asarray(checks.floats("bounds", bound))
    if smooth.dtype.itemsize <= dtype.itemsize:
        return smooth
    fixed = lax.stop_gradient(smooth)
    nearest = rounded(fixed, dtype)
    has_left = nearest < fixed if side > 0 else nearest > fixed
    inside = jnp.where(has_left, next_toward(nearest, side, dtype), nearest)
    return with_derivative_of(smooth, inside)


@functools.partial(jax.jit, static_argnames=("leaf_type", "update_type"))
def bounded_update(
    w: Array, change: Array, bounds: tuple[Array, Array], leaf_type: np.dtype, update_type: np.dtype
) -> Array:
    """`change` rounded to `update_type`, so that adding it to w lands within the bounds.

    The exact change lands within them, and lies between two numbers of that type. If the nearer
    one crosses a bound, the other stays on this side of it. Only between bounds that are closer
    than those two numbers can both miss, and then the smaller miss is taken.
    """
    w, exact, (low, high) = lax.stop_gradient((w, change, bounds))
    update_type = min(update_type, w.dtype, key=lambda dtype: dtype.itemsize)

    def excess(update: Array) -> Array:
        landed = rounded(w + update, leaf_type)
        return landed - jnp.clip(landed, low, high)

    nearer = rounded(exact, update_type)
    miss = excess(nearer)
    other = next_toward(nearer, jnp.where(miss < 0, jnp.inf, -jnp.inf), update_type)
    is_better = jnp.abs(excess(other)) < jnp.abs(miss)
    return with_derivative_of(change, jnp.where(is_better, other, nearer))
