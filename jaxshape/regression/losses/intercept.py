"""The best intercept under any convex loss, by Newton's method kept within a bracket."""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

MAX_STEPS = 200
# In eps times the size of its terms, a sum that counts as zero.
ROUNDING = 8


class _Bracket(NamedTuple):
    steps: Array
    is_close: Array
    intercept: Array
    low: Array
    high: Array
    longest_step: Array


def search_intercept(
    derivatives: Callable[[Array], tuple[Array, Array]], guess: Array, scale: Array, tol: Array
) -> Array:
    """The root of the sum of the rows' first `derivatives`, to a step of length `tol`.

    Steps start at most `scale` long. That limit doubles until the root is bracketed, and from then
    on it halves, so that a Newton step that makes too little progress gives way to bisection.
    """

    def improve(last: _Bracket) -> _Bracket:
        here = last.intercept
        slopes, curvatures = derivatives(here)
        slope = slopes.sum()
        is_root = jnp.abs(slope) <= ROUNDING * jnp.finfo(here.dtype).eps * jnp.abs(slopes).sum()
        low = jnp.where(slope < 0, here, last.low)
        high = jnp.where(slope > 0, here, last.high)
        is_bracketed = jnp.isfinite(high - low)

        newton = here - slope / curvatures.sum()
        is_trusted = (low <= newton) & (newton <= high)
        is_trusted &= jnp.abs(newton - here) <= last.longest_step
        outward = here - jnp.sign(slope) * last.longest_step
        fallback = jnp.where(is_bracketed, (low + high) / 2, outward)
        following = jnp.where(is_trusted, newton, jnp.where(is_root, here, fallback))

        length = jnp.abs(following - here)
        is_close = is_root | (is_trusted & (length <= tol)) | ~(length > 0)
        longest_step = jnp.where(is_bracketed, length / 2, 2 * last.longest_step)
        return _Bracket(last.steps + 1, is_close, following, low, high, longest_step)

    def goes_on(last: _Bracket) -> Array:
        return (last.steps < MAX_STEPS) & ~last.is_close

    infinite = jnp.full_like(guess, jnp.inf)
    first = _Bracket(jnp.int32(0), jnp.bool(False), guess, -infinite, infinite, scale)
    return lax.while_loop(goes_on, improve, first).intercept
