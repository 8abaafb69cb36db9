"""Submodular minimisation, by the family's own method or else by the minimum-norm point."""

import jax.numpy as jnp
from jax import Array

from jaxshape.kernels.polytopes.min_norm_point import min_norm_point
from jaxshape.set_functions.base import SetFunction
from jaxshape.set_functions.families.concatenation import Concatenation
from jaxshape.set_functions.hard_edges import finite_stand_in
from jaxshape.set_functions.mixed_sums import is_cut_plus_cardinality, minimize_in_turn
from jaxshape.set_functions.protocols import Minimizable
from jaxshape.support.status import Limits, Status


def smallest_minimizer(
    F: SetFunction, gain: Array, lam: Array, parts: Array | None = None
) -> tuple[Array, Array]:
    """The set of `Minimizable.minimize` for any F, and a status."""
    if isinstance(F, Concatenation):
        masks, statuses = zip(
            *(smallest_minimizer(G, gain[at], lam, _among(parts, at)) for G, at in F.places()),
            strict=True,
        )
        return F.join(masks), jnp.stack(statuses).max()
    if isinstance(F, Minimizable):
        return F.minimize(gain, lam, parts), jnp.int32(Status.CONVERGED)
    if is_cut_plus_cardinality(F):
        return minimize_in_turn(F, gain, lam, parts), jnp.int32(Status.CONVERGED)
    F = finite_stand_in(F, jnp.abs(gain).sum(), lam)
    limits = Limits.default(F.size, gain.dtype)
    found = min_norm_point(F.marginals, gain, None, lam, limits, None, parts)
    return found.w > found.rounding, found.status


def _among(parts: Array | None, places: Array) -> Array | None:
    """The parts of some elements, in the same order, with numbers below their count."""
    if parts is None:
        return None
    return jnp.searchsorted(jnp.sort(parts[places]), parts[places]).astype(jnp.int32)
