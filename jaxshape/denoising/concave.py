"""A concave penalty on jumps, by reweighting each edge with g / (g + |jump|) round after round.

That descends on Σ g·log(1 + |jump| / g) (Candès, Wakin and Boyd, 2008), which costs a high jump
little more than a low one. SURE chooses g and lam. The weights follow the noise too, which adds
degrees of freedom to those of the blocks. A second fit, of slightly disturbed data, estimates how
many (Ramani, Blu and Unser, 2008).
"""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxshape.denoising.constants import (
    CONCAVE_CANDIDATES,
    FREEDOM_PRICE,
    PERTURBATION,
    REWEIGHTING_ROUNDS,
)
from jaxshape.denoising.fitters import Fitter, SignalFit, fit_signal
from jaxshape.denoising.readings import Readings
from jaxshape.kernels.sequences.sums import block_totals, or_ones
from jaxshape.kernels.xla.platforms import in_turn_on_cpu
from jaxshape.kernels.xla.sharding import with_auto_axes
from jaxshape.set_functions.base import SetFunction
from jaxshape.set_functions.protocols import Reweightable
from jaxshape.support.arrays import Numbers


def require_reweightable(F: SetFunction) -> None:
    if not (isinstance(F, Reweightable) and F.can_reweight()):
        raise TypeError(
            "concave=True reweights edges, so it needs a cut (chain, grid, cut, hypergraph_cut or "
            f"a sum of them), not {type(F).__name__}."
        )


def adapt(
    fitter: Fitter, readings: Readings, plain_lam: Array, lam: Numbers | None
) -> tuple[Readings, Numbers]:
    """The readings with F as it stands in the last round, and the given or the chosen lam."""
    lam, scale = _least_risk(fitter.for_trials(), readings, plain_lam, lam)
    adapted = readings
    strength: Numbers = plain_lam
    for _ in range(REWEIGHTING_ROUNDS):
        signal = fit_signal(fitter, adapted, strength).signal
        adapted = readings._replace(F=_reweighted(fitter, readings.F, signal, scale))
        strength = lam
    return adapted, lam


@jax.jit
@with_auto_axes
def _reweighted(fitter: Fitter, F: SetFunction, signal: Array, scale: Array) -> SetFunction:
    # Without noise the scale is 0, and every jump is real.
    scale = jnp.maximum(scale, jnp.finfo(scale.dtype).tiny ** 0.5)
    F = F.astype(signal.dtype)
    assert isinstance(F, Reweightable)
    return F.reweighted(signal, lambda jump: 1 / (1 + fitter.jump_size(jump) / scale))


@jax.jit
@in_turn_on_cpu
def _least_risk(
    fitter: Fitter, readings: Readings, plain_lam: Array, lam: Array | None
) -> tuple[Array, Array]:
    dtype = readings.z.dtype
    is_seen = readings.is_seen
    sigma = readings.sigma
    assert sigma is not None
    pairs = np.array(CONCAVE_CANDIDATES, dtype)
    if lam is not None:  # Only g is left to choose.
        pairs = np.array([(g, 1) for g in np.unique(pairs[:, 0])], dtype)
    scales = pairs[:, 0] * sigma / readings.typical_weight**0.5
    # A jump is measured over all channels, but those without noise should not dilute it.
    scales *= (readings.noisy_channels / readings.channels) ** 0.5
    lams = pairs[:, 1] * (plain_lam if lam is None else lam)
    # Each index draws the same sign at any size, so padding leaves the result alone.
    signs = jnp.where(is_seen, jax.random.rademacher(jax.random.key(0), is_seen.shape, dtype), 0)
    weights = jnp.where(is_seen, or_ones(readings.traced_weight, signs), 1)
    step_size = PERTURBATION * sigma / jnp.sqrt(weights)
    directions, gain = _correlated_directions(signs, readings)
    both_z = jnp.stack([readings.z, readings.z + step_size * directions / gain])

    def risk(fits: SignalFit) -> Array:
        freedom = gain * jnp.sum(signs * (fits.signal[1] - fits.signal[0]) / step_size)
        # The same signs err alike on a plain average over blocks, whose freedom is known.
        channels = [a.reshape(len(a), -1).T for a in (signs, directions)]
        error = lax.map(lambda own: _excess_of_averages(fits.labels[0], *own), channels).sum()
        return fits.misfit[0] + FREEDOM_PRICE * fitter.loss.clipped_variance * (freedom - error)

    def step(turn: Array, state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        """Turn 0 is the plain fit, from which the rounds of each pair start."""
        plain, last, risks = state
        pair = jnp.maximum(turn - 1, 0) // REWEIGHTING_ROUNDS
        is_plain = turn == 0
        strength = jnp.where(is_plain, plain_lam, lams[pair])

        def one_round(z: Array, signal: Array) -> SignalFit:
            F = _reweighted(fitter, readings.F, signal, scales[pair])
            return fit_signal(fitter, readings._replace(F=F, z=z), strength)

        before = jnp.where((turn - 1) % REWEIGHTING_ROUNDS == 0, plain, last)
        fits = lax.map(lambda arguments: one_round(*arguments), (both_z, before))
        plain = jnp.where(is_plain, fits.signal, plain)
        return plain, fits.signal, risks.at[pair].set(risk(fits))

    flat = jnp.zeros_like(both_z)
    turns = jnp.int32(1 + REWEIGHTING_ROUNDS * len(pairs))
    _, _, risks = lax.fori_loop(jnp.int32(0), turns, step, (flat, flat, jnp.zeros_like(lams)))
    best = jnp.argmin(jnp.where(jnp.isnan(risks), jnp.inf, risks))
    return lams[best], scales[best]


def _correlated_directions(signs: Array, readings: Readings) -> tuple[Array, Array | int]:
    """The signs times the channels' covariance, and the factor by which that lengthens them."""
    if readings.covariance is None:
        return signs, 1
    gain = jnp.sqrt(jnp.sum(readings.covariance**2) / readings.noisy_channels)
    directions = jnp.matmul(signs, readings.covariance, precision="highest")
    return jnp.where(readings.is_seen, directions, 0), gain


def _excess_of_averages(labels: Array, signs: Array, directions: Array) -> Array:
    """The freedom that `signs` measure in an average over blocks, less the number of blocks."""
    totals = block_totals(directions, labels)
    sizes = block_totals(signs**2, labels)
    return jnp.sum((signs * totals - signs * directions) / jnp.maximum(sizes, 1))
