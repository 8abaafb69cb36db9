"""Reading a signal, with its weights and its missing values. Padding is added here alone."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxshape.proximal.group_prox import entry_weights
from jaxshape.proximal.problem import checked_weights
from jaxshape.set_functions.base import SetFunction
from jaxshape.set_functions.padding import padded_function
from jaxshape.support import arrays, checks
from jaxshape.support.arrays import Data, Numbers
from jaxshape.support.padding import pad


class Readings(NamedTuple):
    """A value for each element of F, or a row of channels. Weights and masks have z's shape.

    Padding needs no care: its elements are unseen, and F leaves them free.
    """

    F: SetFunction
    z: Numbers  # 0 at a missing reading
    sample_weight: Numbers | None  # 0 at a missing reading. None stands for ones.
    is_seen: Numbers
    sample_size: Numbers  # how many readings were given, seen or missing
    sigma: Numbers | None = None
    covariance: Numbers | None = None  # of the channels' noise over sigma², or None if independent

    @property
    def traced_weight(self) -> Array | None:
        """`sample_weight` as a JAX array, for use within a compiled function."""
        return None if self.sample_weight is None else jnp.asarray(self.sample_weight)

    @property
    def typical_weight(self) -> Numbers | float:
        weights = self.sample_weight
        return 1.0 if weights is None else weights.sum() / self.is_seen.sum().astype(weights.dtype)

    @property
    def channels(self) -> int:
        return self.z.size // len(self.z)

    @property
    def noisy_channels(self) -> Numbers | int:
        return self.channels if self.covariance is None else self.covariance.diagonal().sum()

    def magnitude(self, centre: Numbers | float = 0) -> Numbers:
        """The greatest distance of a reading from `centre`."""
        z, is_seen = arrays.on_host((self.z, self.is_seen))
        xp = arrays.namespace(z, is_seen, centre)
        return xp.where(is_seen, xp.abs(z - centre), 0).max()


def read_values(F: SetFunction, z: Data, sample_weight: Data, others: object) -> Readings:
    """A value for each element, padded to a shared size if the `others` of the call allow it."""
    z = checks.data("z", checks.shaped("z", z, F.shape))
    weights = None if sample_weight is None else checked_weights(sample_weight, z)
    z, weights, is_seen = jax.tree.map(arrays.flat, _masked(z, weights))
    if checks.is_known(~is_seen.any()):
        raise ValueError("Every reading of z is missing, so there is nothing to fit.")
    sample_size = np.array(z.size, np.int32)
    shared = padded_function(F, z, weights, others)
    if shared is not None:
        # Where a robust fit is not unique, it is the one nearest the mean, which must not move.
        F = shared
        z = pad(z, shared.size, np.mean(np.asarray(z), dtype=np.float64))
        weights = None if weights is None else pad(weights, F.size)
        is_seen = pad(is_seen, F.size)
    return Readings(F, z, weights, is_seen, sample_size)


def read_channels(F: SetFunction, z: Data, sample_weight: Data) -> Readings:
    """A row for each element, from z with its channels last."""
    z = arrays.on_host(checks.data("z", z))
    weights = entry_weights(1 if sample_weight is None else sample_weight, z, F.shape)
    z, weights, is_seen = jax.tree.map(lambda a: a.reshape(F.size, -1), _masked(z, weights))
    rule = "some reading must count"
    checks.require("The number of readings in channel ", is_seen.sum(axis=0), np.sign, rule)
    return Readings(F, z, weights, is_seen, np.array(z.size, np.int32))


def channels_last(F: SetFunction, z: Numbers, weights: Data, axis: int) -> tuple[Numbers, Data]:
    """z and any weights, both of shape `(*F.shape, channels)`."""
    axis = checks.count("channel_axis", axis, -z.ndim)
    if axis >= z.ndim or np.delete(z.shape, axis).tolist() != list(F.shape) or z.size == 0:
        raise ValueError(
            f"z without its channel_axis {axis} must have F's shape {F.shape}, but z has shape "
            f"{z.shape}. Build F for one channel."
        )
    order = [*np.delete(range(z.ndim), axis).tolist(), axis % z.ndim]
    if weights is not None:
        weights = checks.shaped("sample_weight", weights, (), F.shape, z.shape)
        weights = weights.transpose(order) if weights.shape == z.shape else weights
    return z.transpose(order), weights


def _masked(z: Numbers, weights: Numbers | None) -> tuple[Numbers, Numbers | None, Numbers]:
    """z and its weights with 0 at missing readings, and which readings are seen.

    Data that is known to be complete gets no weights, since the kernels are faster without.
    """
    values = arrays.on_host(z)
    weights = arrays.on_host(weights)
    xp = arrays.namespace(values, weights)
    is_missing = xp.isnan(values) | (weights == 0)
    if weights is not None or xp is not np or is_missing.any():
        z = xp.where(is_missing, 0, values)
        # A missing reading has no derivative, not even in its weight.
        weights = xp.where(is_missing, 0, xp.ones_like(z) if weights is None else weights)
    checks.require("z", z, lambda a: ~np.isinf(a), "it must be finite, or NaN if it is missing")
    is_seen = ~is_missing if weights is None else weights > 0
    return z, weights, is_seen
