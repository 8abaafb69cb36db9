"""The dual gauge of f and the lam at which the prox is constant, by Dinkelbach's method (1967)."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike

from jaxshape.kernels.sequences.sums import block_totals
from jaxshape.kernels.xla.batching import one_at_a_time
from jaxshape.kernels.xla.loops import pick
from jaxshape.kernels.xla.sharding import varying_like, with_auto_axes
from jaxshape.proximal.minimize import find_minimizer
from jaxshape.set_functions.balance import is_balanced, require_balanced
from jaxshape.set_functions.base import SetFunction, flat_vector, require_set_function
from jaxshape.set_functions.families.custom import require_finite_at_empty
from jaxshape.set_functions.hard_edges import has_hard_edge
from jaxshape.set_functions.padding import padded_function
from jaxshape.set_functions.protocols import HasGauge
from jaxshape.support import checks
from jaxshape.support.arrays import Numbers
from jaxshape.support.padding import pad


def dual_norm(F: SetFunction, s: ArrayLike) -> Array:
    """The norm dual to the penalty: the largest s(A) / F(A), where s(A) is Σ sᵢ over A.

    Args:
        F: A set function that is non-negative, and zero on the whole set.
        s: An array of F's shape.

    Returns:
        A scalar, with derivatives. It is infinite unless s sums to zero.

    Example:
        >>> import jaxshape as js
        >>> float(js.dual_norm(js.chain(4), [2, -2, 1, -1]))
        2.0
    """
    require_set_function(F)
    s = checks.real("s", s)
    return _checked_gauge(F, flat_vector("s", F, s), centre=False).astype(checks.float_type(s))


def lambda_max(F: SetFunction, z: ArrayLike) -> Array:
    """The least lam at which `prox(F, z, lam)` is constant: `dual_norm(F, z − mean(z))`.

    Args:
        F: A set function that is non-negative, and zero on the whole set.
        z: The data, of F's shape.

    Returns:
        A scalar, with derivatives. It is infinite if no lam gives a constant, as on a graph in
        several parts.

    Example:
        >>> import jaxshape as js
        >>> float(js.lambda_max(js.chain(4), [4, 0, 3, 1]))
        2.0
    """
    require_set_function(F)
    z = checks.real("z", z)
    return _checked_gauge(F, flat_vector("z", F, z), centre=True).astype(checks.float_type(z))


def _checked_gauge(F: SetFunction, s: Numbers, *, centre: bool) -> Array:
    length = np.asarray(s.size, np.int32)
    shared = padded_function(F, s)
    if shared is not None:
        F = shared
        s = pad(s, shared.size)
    require_finite_at_empty(F)
    require_balanced(F)
    return _gauge(F, s, length, centre, not checks.is_concrete(F))


@functools.partial(jax.jit, static_argnums=(3, 4))
@with_auto_axes
def _gauge(F: SetFunction, s: Array, length: Array, centre: bool, is_unchecked: bool) -> Array:
    """The elements from `length` on are padding."""
    is_good = F.is_valid() & jnp.isfinite(s).all() & (not is_unchecked or is_balanced(F))
    is_real = jnp.arange(s.size, dtype=jnp.int32) < length
    centred = jnp.where(is_real, s - s[0], 0)
    one_block = varying_like(jnp.zeros(s.size, jnp.int32), centred)
    # What a plain sum left over would have to cross a free edge, at an infinite ratio.
    for _ in range(2):
        centred -= jnp.where(
            is_real,
            block_totals(centred, one_block, precise=True) / length.astype(s.dtype),
            0,
        )
    result = _largest_ratio(F.astype(s.dtype), centred)
    rounding = 64 * jnp.finfo(s.dtype).eps * jnp.sum(jnp.abs(s))
    sums_to_zero = centre | (jnp.abs(jnp.sum(s)) <= rounding)
    return jnp.where(is_good, jnp.where(sums_to_zero, result, jnp.inf), jnp.nan)


@jax.custom_jvp
def _largest_ratio(F: SetFunction, s: Array) -> Array:
    closed = F.gauge(s) if isinstance(F, HasGauge) else None
    return _dinkelbach(F, s)[0] if closed is None else closed


@_largest_ratio.defjvp
def _largest_ratio_jvp(
    primals: tuple[SetFunction, Array], tangents: tuple[SetFunction, Array]
) -> tuple[Array, Array]:
    """Only the set that attains the ratio matters."""
    _, mask = _dinkelbach(*primals)
    _, change = jax.jvp(functools.partial(_ratio_of, mask), primals, tangents)
    return _largest_ratio(*primals), change


def _ratio_of(mask: Array, F: SetFunction, s: Array) -> Array:
    cost = F.value(mask) - F.value(jnp.zeros_like(mask))
    return jnp.sum(jnp.where(mask, s, 0)) / jnp.where(mask.any(), jnp.maximum(cost, 0), 1)


@one_at_a_time
def _dinkelbach(F: SetFunction, s: Array) -> tuple[Array, Array]:
    """Raise the ratio to that of the set which most exceeds it. Return the last ratio and set."""
    eps = jnp.finfo(s.dtype).eps
    # At a ratio of 0, nothing would keep the first set from cutting a hard edge.
    least = jnp.where(has_hard_edge(F), eps**2 * jnp.abs(s).max(), 0)

    def improve(state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        _, ratio, best = state
        mask, status = find_minimizer(F, s, jnp.where(ratio > 0, ratio, least))
        is_real = jnp.sum(jnp.where(mask, s - 8 * eps * jnp.abs(s), 0)) > 0
        better = jnp.where(is_real, _ratio_of(mask, F, s), 0)
        goes_on = (better > ratio * (1 + 4 * eps)) & (better < jnp.inf) & (status == 0)
        ratio, best = pick(better > ratio, (better, mask), (ratio, best))
        return goes_on, jnp.where(status == 0, ratio, jnp.nan), best

    start = jnp.bool(True), jnp.zeros((), s.dtype), jnp.zeros(s.size, bool)
    return lax.while_loop(lambda state: state[0], improve, start)[1:]
