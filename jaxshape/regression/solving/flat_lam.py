"""The least lam at which the coefficients are flat, for any penalty."""

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxshape.kernels.sequences.sums import block_totals
from jaxshape.kernels.xla.sharding import with_auto_axes
from jaxshape.proximal.derivative import exact_solve, free_blocks
from jaxshape.proximal.penalty import Penalty
from jaxshape.regression.solving.problem import Solution
from jaxshape.set_functions.protocols import lift
from jaxshape.support.arrays import on_device

# The search spans this many powers of two on each side of the gradient's size.
OCTAVES = 48
# This many halvings of that span leave lam with about twelve digits.
BISECTIONS = 46


@jax.jit
@with_auto_axes
def least_flat_lam(penalty: Penalty, metric: Array | None, flat: Solution) -> Array:
    """The least lam whose fit is `flat`, the fit at an infinite lam. It is 0 if every lam's is.

    A fit is a fixed point of a proximal gradient step, so this bisects on one prox. That allows
    for l1, for bounds, and for the directions that F leaves free.
    """
    penalty, metric, flat = lax.stop_gradient((penalty, metric, flat))
    flat_w = on_device(flat.w)
    gradient = on_device(flat.gradient)
    if metric is not None:
        gradient = _balanced_gradient(penalty, metric, flat_w, gradient)
    size = jnp.abs(gradient).max()
    height = jnp.abs(flat_w).max()
    room = 1 if penalty.bounds is None else jnp.minimum(1, penalty.bounds[1] - penalty.bounds[0])
    size = jnp.where(size > 0, size, 1)
    height = jnp.where(height > 0, height, room)
    rounding = jnp.finfo(size.dtype).eps ** 0.75 * height

    def bisect(step: Array, state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        low, high, limit = state
        middle = (low + high) / 2
        # The first step finds the limit, so that the prox compiles once.
        trial = penalty._replace(lam=jnp.where(step == 0, jnp.inf, size * 2**middle))
        z = flat_w - height / size * gradient
        w = exact_solve(trial.prox_problem(z, height / size))[: z.size]
        is_flat = ~(jnp.abs(w - limit).max() > rounding)
        low = jnp.where((step > 0) & ~is_flat, middle, low)
        high = jnp.where((step > 0) & is_flat, middle, high)
        return low, high, jnp.where(step == 0, w, limit)

    span = jnp.array(OCTAVES, size.dtype)
    low, high, _ = lax.fori_loop(0, BISECTIONS + 1, bisect, (-span, span, flat_w))
    return jnp.where(low > -span, size * 2**high, 0)


def _balanced_gradient(penalty: Penalty, metric: Array, w: Array, gradient: Array) -> Array:
    """The gradient with no net force on a free block, as at the exact minimum.

    The fit's error lies in the columns of the largest scale, where it can dwarf the other slopes.
    """
    problem = penalty.prox_problem(w, jnp.ones_like(penalty.lam))
    labels, is_free = free_blocks(problem, lift(penalty.F, w))
    labels = labels[: w.size]
    is_free = is_free[: w.size]
    force = gradient if penalty.l1 is None else gradient + penalty.l1 * jnp.sign(w)
    error = metric / block_totals(metric, labels) * block_totals(force, labels)
    return gradient - jnp.where(is_free, error, 0)
