"""Submodular minimisation, with hard seeds."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike

from jaxshape.kernels.xla.batching import one_at_a_time
from jaxshape.kernels.xla.sharding import with_auto_axes
from jaxshape.set_functions.base import SetFunction, require_set_function, shaped_like
from jaxshape.set_functions.families.custom import require_finite_at_empty
from jaxshape.set_functions.hard_edges import has_hard_edge, scale
from jaxshape.set_functions.minimizers import smallest_minimizer
from jaxshape.support import checks
from jaxshape.support.status import Status


def minimize(F: SetFunction, z: ArrayLike, lam: ArrayLike = 1.0) -> tuple[Array, Array]:
    """The smallest set A that minimises lam·F(A) − Σ zᵢ over A.

    Args:
        F: The set function.
        z: What each element gains by being in A, of F's shape. +∞ holds an element in A, and −∞
            keeps it out.
        lam: The weight of F.

    Returns:
        The set as a boolean mask, and the minimum, which leaves infinite gains out. A bad traced
        value, or a solver that stopped short, gives an empty mask and NaN.

    Example:
        >>> import jaxshape as js
        >>> mask, least = js.minimize(js.chain(2), [3, -3])
        >>> mask.tolist(), float(least)
        ([True, False], -2.0)
    """
    require_set_function(F)
    require_finite_at_empty(F)
    z = shaped_like("z", F, z)
    gain = checks.floats("z", z)
    checks.require("z", gain, lambda a: ~np.isnan(a), "it must be a number, or ±inf for a seed")
    may_have_seeds = not checks.is_concrete(gain) or bool(np.isinf(np.asarray(gain)).any())
    lam = checks.nonnegative("lam", lam, dtype=gain.dtype)
    mask, value = _minimize(F, gain.reshape(-1), lam, may_have_seeds=may_have_seeds)
    if may_have_seeds:
        message = "Edges of infinite weight join a seed of z at +inf to one at −inf."
        checks.require_that(value, lambda a: not (np.isnan(a) and has_hard_edge(F)), message)
    return mask, value.astype(checks.float_type(z))


@functools.partial(jax.jit, static_argnames="may_have_seeds")
@with_auto_axes
def _minimize(F: SetFunction, z: Array, lam: Array, *, may_have_seeds: bool) -> tuple[Array, Array]:
    F = F.astype(z.dtype)
    gain = jnp.where(jnp.isinf(z), 0, z)
    mask, status = (_find_seeded_minimizer if may_have_seeds else find_minimizer)(F, z, lam)
    value = scale(lam, F.value(mask)) - jnp.sum(jnp.where(mask, gain, 0))
    is_good = F.is_valid() & checks.are_nonnegative(lam) & jnp.isfinite(gain).all()
    is_good &= (status == Status.CONVERGED) & (value < jnp.inf)
    return (mask & is_good).reshape(F.shape), jnp.where(is_good, value, jnp.nan)


@one_at_a_time
def _find_seeded_minimizer(F: SetFunction, z: Array, lam: Array) -> tuple[Array, Array]:
    is_seed = jnp.isinf(z)

    def between_seeds() -> tuple[Array, Array]:
        parts = jnp.where(is_seed, 1 - jnp.sign(z), 1).astype(jnp.int32)
        mask, status = smallest_minimizer(F, jnp.where(is_seed, 0, z), lam, parts)
        return jnp.where(is_seed, z > 0, mask), status

    return lax.cond(is_seed.any() & (lam > 0), between_seeds, lambda: find_minimizer(F, z, lam))


@one_at_a_time
def find_minimizer(F: SetFunction, gain: Array, lam: Array) -> tuple[Array, Array]:
    mask, status = smallest_minimizer(F, gain, lam)
    return jnp.where(lam > 0, mask, gain > 0), status
