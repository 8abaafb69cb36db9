"""The probability of recovery, by simulation."""

import functools
import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.sharding import Mesh, PartitionSpec
from jax.typing import ArrayLike

from jaxshape.proximal.problem import Problem, checked_l1
from jaxshape.proximal.prox import prox
from jaxshape.set_functions.base import SetFunction, flat_vector
from jaxshape.support import checks, printing
from jaxshape.theory.lattice import same_face
from jaxshape.theory.optimality import recovery_test

# Noise is drawn this many numbers at a time, which stays in the processor's cache.
NUMBERS_AT_ONCE = 2**14
MAX_DRAWS = 2**30
NORMAL_QUANTILE = 1.959963984540054  # of 97.5%


class RecoveryProbability(NamedTuple):
    """The result of `recovery_probability`. Its shares are NaN if a solve failed.

    Attributes:
        estimate: The share of the draws that were recovered.
        low: The lower end of Wilson's 95% interval.
        high: Its upper end.
        successes: The number of draws that were recovered.

    Example:
        >>> import jax, jaxshape as js
        >>> problem = jax.random.key(0), js.chain(4), [0, 0, 1, 1], 0.2, 0.01, 100
        >>> float(js.recovery_probability(*problem, l1=0.5).estimate)
        1.0
    """

    estimate: Array
    low: Array
    high: Array
    successes: Array

    def __repr__(self) -> str:
        return printing.outline(self)


def recovery_probability(
    key: Array,
    F: SetFunction,
    w_star: ArrayLike,
    lam: ArrayLike,
    sigma: ArrayLike,
    draws: int,
    *,
    l1: ArrayLike = 0.0,
    mesh: Mesh | None = None,
) -> RecoveryProbability:
    """How often `prox(F, w_star + sigma·noise, lam, l1=l1)` has the lattice of `w_star`.

    Wherever `l1` is positive, the prox must also have the sign of `w_star`: −, 0 or +. Both are
    judged after thresholding, so pieces that all land on zero count as the block that they form.

    Without `l1`, a chain or a cardinality function needs no prox: Lemma 1 judges each draw, and
    `vmap` over `lam` and `sigma` shares nearly all the work.

    Args:
        key: Draw i takes its standard normal noise from `jax.random.fold_in(key, i)`, so the
            result depends on the key alone.
        F: The set function.
        w_star: The true signal, of F's shape.
        lam: The strength of the penalty.
        sigma: The standard deviation of the noise.
        draws: How many draws to make. Memory does not grow with it.
        l1: The weight of the ℓ1 term, as a scalar or one for each element. Like `lam` and
            `sigma`, it may be traced.
        mesh: Devices that share the draws. Every process then passes the same arguments.

    Returns:
        A `RecoveryProbability`, with the share of successes and its 95% interval.

    Raises:
        ValueError: If `lam`, `sigma` or `l1` is negative, or `draws` is above 2³⁰.

    Example:
        >>> import jax, jaxshape as js
        >>> problem = jax.random.key(0), js.chain(4), [0, 0, 1, 1], 0.2, 0.01, 100
        >>> [int(js.recovery_probability(*problem, l1=l1).successes) for l1 in (0.01, 0.5)]
        [0, 100]
    """
    checks.require_aligned(w_star=w_star, l1=l1)
    w_star = flat_vector("w_star", F, w_star)
    lam = checks.nonnegative("lam", lam, dtype=w_star.dtype, infinite=True)
    sigma = checks.nonnegative("sigma", sigma, dtype=w_star.dtype)
    thresholds = checked_l1(l1, F.shape, w_star.dtype)
    draws = checks.count("draws", draws)
    checks.require_size("draws", draws, MAX_DRAWS, "Add up the successes of several keys.")
    key = checks.random_key(key)
    return _simulate(key, F, w_star, lam, sigma, thresholds, draws=draws, mesh=mesh)


@functools.partial(jax.jit, static_argnames=("draws", "mesh"))
def _simulate(
    key: Array,
    F: SetFunction,
    w_star: Array,
    lam: Array,
    sigma: Array,
    l1: Array | None,
    *,
    draws: int,
    mesh: Mesh | None,
) -> RecoveryProbability:
    count = functools.partial(_count, draws=draws, mesh=mesh)
    if mesh is not None:
        everywhere = PartitionSpec()
        count = jax.shard_map(
            count, mesh=mesh, in_specs=everywhere, out_specs=everywhere, check_vma=False
        )  # type: ignore[assignment]
    successes, failures = count(key, F.astype(w_star.dtype), w_star, lam, sigma, l1)
    share = jnp.where((failures == 0) & (sigma >= 0), successes.astype(lam.dtype) / draws, jnp.nan)
    # Wilson's score interval.
    weight = NORMAL_QUANTILE**2 / draws
    half = jnp.sqrt(weight * share * (1 - share) + weight**2 / 4)
    low, high = ((share + weight / 2 + side * half) / (1 + weight) for side in (-1, 1))
    return RecoveryProbability(share, jnp.clip(low, 0, share), jnp.clip(high, share, 1), successes)


def _count(
    key: Array,
    F: SetFunction,
    w_star: Array,
    lam: Array,
    sigma: Array,
    l1: Array | None,
    *,
    draws: int,
    mesh: Mesh | None,
) -> Array:
    """How many draws were recovered, and how many could not be solved."""
    devices = 1 if mesh is None else mesh.size
    device = 0 if mesh is None else lax.axis_index(mesh.axis_names)
    draws_per_device = math.ceil(draws / devices)
    chunk = max(1, min(NUMBERS_AT_ONCE // F.size, draws_per_device))
    test = recovery_test(F, w_star, lam, sigma) if l1 is None else None

    def trial(index: Array) -> Array:
        noise = jax.random.normal(jax.random.fold_in(key, index), w_star.shape, w_star.dtype)
        if test is None:
            outcome = _outcome_of_prox(F, w_star, w_star + sigma * noise, lam, l1)
        else:
            has_prox = _has_prox(F, w_star, lam, sigma)
            outcome = jnp.stack([test(noise) & has_prox, ~has_prox])
        return outcome & (index < draws)

    def add_chunk(step: Array, counts: Array) -> Array:
        indices = (step * devices + device) * chunk + jnp.arange(chunk, dtype=jnp.int32)
        return counts + jnp.sum(jax.vmap(trial)(indices), axis=0, dtype=jnp.int32)

    steps = jnp.int32(math.ceil(draws / (chunk * devices)))
    counts = lax.fori_loop(jnp.int32(0), steps, add_chunk, jnp.zeros(2, jnp.int32))
    return counts if mesh is None else lax.psum(counts, mesh.axis_names)


def _outcome_of_prox(
    F: SetFunction, w_star: Array, z: Array, lam: Array, l1: Array | None
) -> Array:
    """Whether the prox of z recovers `w_star`, and whether it failed."""
    thresholds = 0.0 if l1 is None else l1.reshape(F.shape if l1.ndim else ())
    w = prox(F, z.reshape(F.shape), lam, l1=thresholds).reshape(-1)
    is_recovered = same_face(F, w, w_star)
    if l1 is not None:
        # A face of a sum of penalties is a face of each, and those of |wᵢ| are its signs.
        is_recovered &= jnp.all((jnp.sign(w) == jnp.sign(w_star)) | (l1 == 0))
    return jnp.stack([is_recovered, jnp.isnan(w[0])])


def _has_prox(F: SetFunction, w_star: Array, lam: Array, sigma: Array) -> Array:
    """Whether traced arguments are valid. An infinite lam needs constants to cost nothing."""
    has_minimum = jnp.isfinite(lam) | (F.value(jnp.ones(F.size, bool)) == 0)
    return Problem(F, w_star, lam).is_valid() & jnp.isfinite(sigma) & has_minimum
