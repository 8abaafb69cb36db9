"""Running a search for lam.

An eager search keeps its few numbers in NumPy and calls one compiled fit, since compiling the
bookkeeping would take longer than all the fits. A traced one runs the same steps in a JAX loop.
"""

import functools
from typing import Any, Protocol, Self, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxshape.arrays import is_concrete, namespace, on_host
from jaxshape.kernels.sequences.selection import median
from jaxshape.kernels.xla.platforms import in_turn_on_cpu
from jaxshape.kernels.xla.sharding import with_auto_axes
from jaxshape.learning.signals.fits import Readings, SignalFit, fit_signal
from jaxshape.set_functions.hard_edges import softened

T = TypeVar("T")


class Search(Protocol):
    """The state of a search, as a pytree of NumPy or JAX arrays."""

    @property
    def lam(self) -> Array:
        """The lam to try next or, once the search is done, its choice."""

    @property
    def is_done(self) -> Array: ...

    def updated(self, readings: Readings, fit: SignalFit) -> tuple[Self, Array]:
        """The state after the fit at `lam`, and whether that fit is now the best one."""


def run_search(
    readings: Readings, sigma: Any, search: Search, centre: Any, robust: bool
) -> tuple[Any, SignalFit]:
    """The chosen lam, which has no derivative, and the fit there.

    Trials are made on z less `centre`. A shift changes no block, but an offset would round small
    jumps away and miscount them.
    """
    shifted = readings._replace(z=readings.z - centre)
    if not is_concrete((readings, sigma, search)):
        lam = _traced_search(shifted, sigma, search, robust=robust)
        return lam, fit_signal(readings, lam, sigma, robust)
    search, best = on_host(search), None
    while not search.is_done:
        lam, fit = search.lam, fit_signal(shifted, search.lam, sigma, robust)
        with np.errstate(invalid="ignore", over="ignore"):
            search, is_best = search.updated(shifted, on_host(fit))
        best = (lam, fit) if is_best else best
    if best is not None and best[0] == search.lam and centre == 0:
        return best
    return search.lam, fit_signal(readings, search.lam, sigma, robust)


@functools.partial(jax.jit, static_argnames="robust")
@in_turn_on_cpu
def _traced_search(readings: Readings, sigma: Any, search: Search, *, robust: bool) -> Array:
    def step(search: Search) -> Search:
        return search.updated(readings, fit_signal(readings, search.lam, sigma, robust))[0]

    return lax.while_loop(lambda search: ~search.is_done, step, search).lam


def select(condition: Any, if_true: T, if_false: T) -> T:
    """`where` over a pytree, in NumPy if the condition is."""
    where = namespace(condition).where
    return jax.tree.map(lambda a, b: where(condition, a, b), if_true, if_false)


def centre_of(readings: Readings) -> Any:
    z, is_seen = on_host((readings.z, readings.is_seen))
    return median(z if is_concrete(is_seen) else jnp.asarray(z), is_seen)


def magnitude(readings: Readings, centre: Array | int = 0) -> Array:
    """The greatest distance of a reading from `centre`."""
    z, is_seen, centre = on_host((readings.z, readings.is_seen, centre))
    xp = namespace(z, is_seen, centre)
    return xp.max(xp.where(is_seen, xp.abs(z - xp.asarray(centre, z.dtype)), 0))


@jax.jit
@with_auto_axes
def typical_slope(readings: Readings) -> Array:
    """How far a unit of lam moves a typical element of noise at first, on the scale of sigma."""
    dtype = readings.z.dtype
    F = softened(lax.stop_gradient(readings.F).astype(dtype), 0)
    # Each index draws the same bits at any size, so padding leaves the result alone.
    noise = jax.random.bits(jax.random.split(jax.random.key(0))[1], (F.size,), jnp.uint32)
    squares = jnp.sum(F.subgradient(-noise.astype(dtype)) ** 2)
    elements = readings.length.astype(dtype) / (readings.z.size // F.size)
    slope = jnp.where(squares > 0, jnp.sqrt(squares / elements), 1)
    return slope / lax.stop_gradient(readings.typical_weight) ** 0.5
