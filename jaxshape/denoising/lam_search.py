"""Running a search for lam.

An eager search keeps its few numbers in NumPy and calls one compiled fit, since compiling the
bookkeeping would take longer than all the fits. A traced one runs the same steps in a JAX loop.
"""

from types import ModuleType
from typing import Protocol, Self, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxshape.denoising.fitters import Fitter, SignalFit, fit_signal
from jaxshape.denoising.readings import Readings
from jaxshape.kernels.flows.group_flow import WarmStart
from jaxshape.kernels.xla.platforms import in_turn_on_cpu
from jaxshape.kernels.xla.sharding import with_auto_axes
from jaxshape.set_functions.hard_edges import softened
from jaxshape.support import arrays, checks
from jaxshape.support.arrays import Numbers, on_host
from jaxshape.support.driver import repeat

T = TypeVar("T")
SearchState = tuple["LamSearch", SignalFit | None, WarmStart | None]


class LamSearch(Protocol):
    """The state of a search, as a pytree of NumPy or JAX arrays."""

    @property
    def lam(self) -> Numbers:
        """The lam to try next or, once the search is done, its choice."""

    @property
    def is_done(self) -> Numbers: ...

    def updated(self, xp: ModuleType, readings: Readings, fit: SignalFit) -> tuple[Self, Array]:
        """The state after the fit at `lam`, and whether that fit is now the best one."""


def run_search(
    fitter: Fitter,
    readings: Readings,
    search: LamSearch,
    centre: Numbers | float,
    *,
    trials: Fitter,
) -> SignalFit:
    """The fit at the chosen lam, which has no derivative.

    The fitter of the `trials` works on z less `centre`. A shift changes no block, but an offset
    would round small jumps away and miscount them.
    """
    shifted = readings._replace(z=readings.z - centre)
    run = search_by_fits if arrays.is_concrete((shifted, search)) else _compiled_search
    lam, best, start = run(trials, shifted, on_host(search))
    if best is not None and trials is fitter and centre == 0 and np.asarray(best.lam) == lam:
        return best
    return fit_signal(fitter.starting_from(start), readings, lam)


def search_by_fits(
    fitter: Fitter, readings: Readings, search: LamSearch
) -> tuple[Numbers, SignalFit | None, WarmStart | None]:
    """The chosen lam, the best trial, which only an eager search keeps, and where that ended.

    An iterative solver starts each trial from the best one so far, which is seldom far away.
    """
    xp = arrays.namespace(search.lam)

    def step(state: SearchState) -> SearchState:
        search, best, start = state
        fit = fit_signal(fitter.starting_from(start), readings, search.lam)
        with np.errstate(invalid="ignore", over="ignore"):
            search, is_best = search.updated(xp, readings, on_host(fit))
        if checks.is_known(is_best):
            best = fit
        return search, best, select(is_best, fit.end, start)

    first: SearchState = search, None, fitter.start
    search, best, start = repeat(lambda state: ~state[0].is_done, step, first, (fitter, readings))
    return search.lam, best, start


_compiled_search = jax.jit(in_turn_on_cpu(search_by_fits))


def select(condition: Numbers, if_true: T, if_false: T) -> T:
    """`where` over a pytree."""
    return jax.tree.map(lambda a, b: arrays.where(condition, a, b), if_true, if_false)


@jax.jit
@with_auto_axes
def typical_slope(readings: Readings) -> Array:
    """How far a unit of lam moves a typical element of noise at first, on the scale of sigma."""
    dtype = readings.z.dtype
    F = softened(lax.stop_gradient(readings.F).astype(dtype), 0)
    # Each index draws the same bits at any size, so padding leaves the result alone.
    _, key = jax.random.split(jax.random.key(0))
    noise = jax.random.bits(key, (F.size,), jnp.uint32)
    squares = jnp.sum(F.subgradient(-noise.astype(dtype)) ** 2)
    elements = readings.sample_size.astype(dtype) / readings.channels
    slope = jnp.where(squares > 0, jnp.sqrt(squares / elements), 1)
    return slope / lax.stop_gradient(readings.typical_weight) ** 0.5
