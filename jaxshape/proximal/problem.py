"""The proximal problem, checked and flattened."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike, DTypeLike

from jaxshape.kernels.sequences.sums import all_finite
from jaxshape.proximal.methods.base import Subproblem
from jaxshape.set_functions.base import SetFunction, shaped_like
from jaxshape.set_functions.families.custom import require_finite_at_empty
from jaxshape.set_functions.padding import padded_function
from jaxshape.support import checks
from jaxshape.support.arrays import Data, Numbers, PyTree, broadcast_to, flat, offers, on_host
from jaxshape.support.padding import pad

# Formatting a dtype takes longer than a small prox.
_FINITE_RULES = {
    size: f"it must be a finite float{8 * size}. Give a missing reading a sample_weight of 0"
    for size in (4, 8)
}

Bounds = tuple[ArrayLike | None, ArrayLike | None]


class Problem(NamedTuple):
    """Minimise ½ Σ mᵢ(wᵢ − zᵢ)² + lam·f(w) + Σ l1ᵢ|wᵢ| within `bounds`.

    m is `sample_weight`. None drops a term, or stands for weights of one. An eager call holds
    NumPy's arrays here until it enters `jit`.
    """

    F: SetFunction
    z: Numbers
    lam: Numbers
    sample_weight: Numbers | None = None
    l1: Numbers | None = None
    bounds: tuple[Numbers, Numbers] | None = None

    @property
    def dense_weight(self) -> Array:
        return (
            jnp.ones_like(self.z) if self.sample_weight is None else jnp.asarray(self.sample_weight)
        )

    @property
    def weighted_z(self) -> Array:
        if self.sample_weight is None:
            return jnp.asarray(self.z)
        return jnp.where(self.sample_weight > 0, self.sample_weight * self.z, 0)

    def subproblem(self, weighted_z: Array) -> Subproblem:
        """The problem with this linear term, and without l1 or bounds."""
        weight = None if self.sample_weight is None else self.dense_weight
        return Subproblem(self.F, weighted_z, weight, jnp.asarray(self.lam))

    def is_valid(self) -> Array:
        """The traced twin of the checks in `checked_problem`."""
        is_valid = self.F.is_valid() & (self.lam >= 0) & all_finite(self.weighted_z)
        if self.sample_weight is not None:
            is_valid &= checks.are_nonnegative(self.dense_weight)
        if self.l1 is not None:
            is_valid &= checks.are_nonnegative(jnp.asarray(self.l1))
        if self.bounds is not None:
            low, high = self.bounds
            is_valid &= (low <= high) & (low < jnp.inf) & (high > -jnp.inf)
        return is_valid


def checked_problem(
    F: SetFunction, z: Data, lam: Data, sample_weight: Data, l1: Data, bounds: Bounds | None
) -> Problem:
    require_finite_at_empty(F)
    z = checks.data("z", shaped_like("z", F, z))
    lam = checks.nonnegative("lam", lam, dtype=z.dtype, infinite=True)
    if sample_weight is not None:
        # Under a transformation, this may be one row of a padded batch.
        is_traced = not checks.is_concrete((F, z, lam, l1, bounds))
        sample_weight = checked_weights(sample_weight, z, may_be_all_zero=is_traced)
    require_finite_readings(z, sample_weight, _FINITE_RULES[z.dtype.itemsize])
    sample_weight = None if sample_weight is None else flat(sample_weight)
    l1 = checked_l1(l1, F.shape, z.dtype)
    return Problem(F, flat(z), lam, sample_weight, l1, checked_bounds(bounds, z.dtype))


def padded(problem: Problem, *inputs: PyTree) -> Problem:
    """The problem at a shared size, if it and `inputs` allow that. See `set_functions.padding`."""
    F, z, lam, sample_weight, l1, bounds = problem
    shared = padded_function(F, z, lam, sample_weight, l1, bounds, *inputs)
    if shared is None:
        return problem
    size = shared.shape[0]
    if l1 is not None and (l1.ndim or sample_weight is not None):
        l1 = pad(np.broadcast_to(l1, z.shape), size)
    weights = None if sample_weight is None else pad(sample_weight, size)
    # A value like the data's keeps means, and so rounding, as they were.
    data = pad(z, size, np.asarray(z)[-1])
    return Problem(shared, data, lam, weights, l1, bounds)


def checked_l1(l1: Data, shape: tuple[int, ...], dtype: DTypeLike) -> Numbers | None:
    if isinstance(l1, int | float) and l1 == 0:
        return None
    array = checks.nonnegative("l1", l1, (), shape, dtype=dtype)
    return array if array.ndim == 0 else flat(array)


def checked_bounds(
    bounds: Bounds | None, dtype: DTypeLike | None
) -> tuple[Numbers, Numbers] | None:
    if bounds is None:
        return None
    if not offers(bounds, "__len__") or len(bounds) != 2:
        raise ValueError(f"bounds must be a pair (low, high) of scalars or None, not {bounds!r}.")
    low, high = (
        checks.floats("bounds", unbounded if bound is None else bound, dtype)
        for bound, unbounded in zip(bounds, (-np.inf, np.inf), strict=True)
    )
    checks.require_shape("bounds[0]", low, ())
    checks.require_shape("bounds[1]", high, ())
    checks.require("bounds[0]", low, lambda a: a < np.inf, "it must be a number below infinity")
    checks.require("bounds[1]", high, lambda a: a > -np.inf, "it must be a number above −infinity")
    checks.require("bounds[0]", low, np.less_equal, f"it exceeds bounds[1] = {high}", high)
    return low, high


def checked_weights(sample_weight: Data, z: Numbers, *, may_be_all_zero: bool = False) -> Numbers:
    weights = checks.nonnegative("sample_weight", sample_weight, (), z.shape, dtype=z.dtype)
    message = "sample_weight is zero everywhere, but some reading must count."
    checks.require_that(weights, lambda a: may_be_all_zero or np.asarray(a).any(), message)
    return weights if weights.ndim else broadcast_to(on_host(weights), z.shape)


def require_finite_readings(z: Numbers, sample_weight: Numbers | None, rule: str) -> None:
    """A reading without weight is missing, and may hold anything."""
    if sample_weight is None:
        checks.require("z", z, np.isfinite, rule)
    else:
        checks.require("z", z, lambda a, m: np.isfinite(a) | (m == 0), rule, sample_weight)
