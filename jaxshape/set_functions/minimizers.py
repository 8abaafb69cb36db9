"""Submodular minimisation, by the family's own method or else by the minimum-norm point."""

import jax.numpy as jnp
from jax import Array

from jaxshape.kernels.polytopes.min_norm_point import min_norm_point
from jaxshape.set_functions.base import SetFunction
from jaxshape.set_functions.hard_edges import finite_stand_in
from jaxshape.set_functions.mixed_sums import is_cut_plus_cardinality, minimize_in_turn
from jaxshape.set_functions.protocols import Minimizable
from jaxshape.set_functions.separable import Separable
from jaxshape.support.status import Limits, Status


def smallest_minimizer(
    F: SetFunction, gain: Array, lam: Array, parts: Array | None = None
) -> tuple[Array, Array]:
    """The set of `Minimizable.minimize` for any F, and a status."""
    if isinstance(F, Separable):
        groups = F.groups()
        numbers = [None] * len(groups) if parts is None else F.split(parts)
        columns = zip(groups, F.split(gain), numbers, strict=True)
        solved = [group.solve(_minimize_alone, lam, *rows) for group, *rows in columns]
        masks, statuses = zip(*solved, strict=True)
        return F.join(masks), jnp.concatenate(statuses).max()
    if isinstance(F, Minimizable):
        return F.minimize(gain, lam, parts), jnp.int32(Status.CONVERGED)
    if is_cut_plus_cardinality(F):
        return minimize_in_turn(F, gain, lam, parts), jnp.int32(Status.CONVERGED)
    F = finite_stand_in(F, jnp.abs(gain).sum(), lam)
    limits = Limits.default(F.size, gain.dtype)
    found = min_norm_point(F.marginals, gain, None, lam, limits, None, parts)
    return found.w > found.rounding, found.status


def _minimize_alone(
    F: SetFunction, lam: Array, gain: Array, parts: Array | None
) -> tuple[Array, Array]:
    """For one term of a separable function, whose `parts` need numbers below its own size."""
    if parts is not None:
        parts = jnp.searchsorted(jnp.sort(parts), parts).astype(jnp.int32)
    return smallest_minimizer(F, gain, lam, parts)
