"""The values of lam that are tried: where they start, and when they are enough."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxshape.kernels.sequences.sums import block_totals
from jaxshape.kernels.xla.precision import dot
from jaxshape.kernels.xla.sharding import with_auto_axes
from jaxshape.proximal.derivative import exact_solve, free_blocks
from jaxshape.proximal.penalty import Penalty
from jaxshape.regression.solving.problem import RegressionProblem, Solution
from jaxshape.set_functions.hard_edges import edge_weights, has_hard_edge
from jaxshape.set_functions.protocols import lift
from jaxshape.support import arrays, checks
from jaxshape.support.arrays import Data, Numbers, on_host, where

PER_DECADE = 8
# The grid has GRID_SIZE values from TOP down. It can end sooner, or grow to fill all SLOTS.
GRID_SIZE = 33
TOP = 4 * PER_DECADE
SLOTS = 28 * PER_DECADE + 1
RATIOS = 10 ** ((TOP - np.arange(SLOTS)) / PER_DECADE)
# A trend in the scores is measured over this many values.
WINDOW = PER_DECADE // 2
# The search for the top spans this many powers of two on each side of the gradient's size.
OCTAVES = 48
BISECTIONS = 46


def checked_lams(lams: Data, dtype: np.dtype) -> Numbers:
    """The user's own grid, falling."""
    lams = checks.real("lams", lams)
    if lams.size == 0 or lams.shape not in ((lams.size,), (lams.size, 1)):
        raise ValueError(f"lams must list at least one value of lam, but has shape {lams.shape}.")
    lams = on_host(checks.nonnegative("lams", lams, (lams.size,), dtype=dtype, infinite=True))
    return -arrays.namespace(lams).sort(-lams)


@jax.jit
@with_auto_axes
def least_flat_lam(penalty: Penalty, metric: Array | None, flat: Solution) -> Array:
    """The least lam whose fit is `flat`, the fit at an infinite lam. It is 0 if every lam's is.

    A fit is a fixed point of a proximal gradient step, so this bisects on one prox. That allows
    for l1, for bounds, and for the directions that F leaves free.
    """
    penalty, metric, flat = lax.stop_gradient((penalty, metric, flat))
    if metric is not None:
        flat = flat._replace(gradient=_balanced_gradient(penalty, metric, flat))
    size = jnp.abs(flat.gradient).max()
    height = jnp.abs(flat.w).max()
    room = 1 if penalty.bounds is None else jnp.minimum(1, penalty.bounds[1] - penalty.bounds[0])
    size = jnp.where(size > 0, size, 1)
    height = jnp.where(height > 0, height, room)
    rounding = jnp.finfo(size.dtype).eps ** 0.75 * height

    def bisect(step: Array, state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        low, high, limit = state
        middle = (low + high) / 2
        # The first step finds the limit, so that the prox compiles once.
        trial = penalty._replace(lam=jnp.where(step == 0, jnp.inf, size * 2**middle))
        z = flat.w - height / size * flat.gradient
        w = exact_solve(trial.prox_problem(z, height / size))[: z.size]
        is_flat = ~(jnp.abs(w - limit).max() > rounding)
        low = jnp.where((step > 0) & ~is_flat, middle, low)
        high = jnp.where((step > 0) & is_flat, middle, high)
        return low, high, jnp.where(step == 0, w, limit)

    span = jnp.array(OCTAVES, size.dtype)
    low, high, _ = lax.fori_loop(0, BISECTIONS + 1, bisect, (-span, span, flat.w))
    return jnp.where(low > -span, size * 2**high, 0)


def _balanced_gradient(penalty: Penalty, metric: Array, flat: Solution) -> Array:
    """The gradient with no net force on a free block, as at the exact minimum.

    The fit's error lies in the columns of the largest scale, where it can dwarf the other slopes.
    """
    w = flat.w
    problem = penalty.prox_problem(flat.w, jnp.ones_like(penalty.lam))
    labels, is_free = (a[: w.size] for a in free_blocks(problem, lift(penalty.F, w)))
    force = flat.gradient if penalty.l1 is None else flat.gradient + penalty.l1 * jnp.sign(w)
    error = metric / block_totals(metric, labels) * block_totals(force, labels)
    return flat.gradient - jnp.where(is_free, error, 0)


def default_lams(top: Numbers) -> Numbers:
    """The grid of a path, from `least_flat_lam`."""
    return where(top > 0, top, 1) * RATIOS[TOP : TOP + GRID_SIZE].astype(top.dtype)


def lay_out(tops: Array) -> tuple[Array, Array]:
    """The lam of every slot, and the first slot to try, from `least_flat_lam` of each fit.

    The last of `tops` is that of all rows, and goes to the slot TOP. A fold's can be higher.
    """
    xp = arrays.namespace(tops)
    highest = xp.where(tops.max() > 0, tops.max(), 1)
    lams = xp.where(tops[-1] > 0, tops[-1], highest) * RATIOS.astype(tops.dtype)
    return lams, xp.maximum(xp.sum(lams >= highest, dtype=np.int32) - 2, 0)


def unexplained_loss(problem: RegressionProblem, w: Array, scores: Array) -> tuple[Array, Array]:
    """How much a smaller lam could still lower the loss and the l1 term, by one scaled step.

    Scores can stay level for decades, and fall again when columns of a smaller scale come in.
    Also return the most that is no gain on new rows: twice what fitting noise would remove.
    """
    data = problem.data
    penalty = problem.penalty
    slopes, curvatures = data.derivatives(jnp.where(data.weights[None] > 0, scores, 0))
    gradient = data.gradient(slopes)
    scales = jnp.sqrt(curvatures)
    l1 = jnp.zeros_like(w) if penalty.l1 is None else penalty.l1
    slope = gradient + jnp.where(w == 0, -jnp.clip(gradient, -l1, l1), l1 * jnp.sign(w))
    if penalty.bounds is not None:
        is_held = jnp.where(slope > 0, w <= penalty.bounds[0], w >= penalty.bounds[1])
        slope = jnp.where(is_held, 0, slope)
    if weights := edge_weights(penalty.F):
        # Only so much of a slope can be held by lam. Hard edges hold the rest, at any lam.
        soft = sum(jnp.sum(jnp.where(edges < jnp.inf, edges, 0)) for edges in weights)
        most = jnp.where(has_hard_edge(penalty.F), 2 * penalty.lam * soft, jnp.inf)
        slope = jnp.where(abs(slope) > most, jnp.sign(slope) * most, slope)
    squares = data.column_curvatures(scales)
    step = jnp.where(squares > 0, slope / squares, 0)
    curvature = jnp.sum(data.times(scales, step) ** 2)
    by_chance = jnp.sum(squares > 0, dtype=w.dtype) * jnp.sum(slopes**2) / curvatures.sum()
    return jnp.where(curvature > 0, dot(slope, step) ** 2 / (2 * curvature), 0), by_chance


def reported_slots(first: Array, chosen: Array, best: Array, end: Array) -> Array:
    """GRID_SIZE slots that span those tried, so that no shape varies.

    They include the chosen one and the best, which is the same or a later one.
    """
    xp = arrays.namespace(first, chosen, best, end)
    first = xp.where(chosen > TOP, TOP, first)
    places = xp.arange(GRID_SIZE, dtype=np.int32)
    first = xp.minimum(first, xp.maximum(end - GRID_SIZE, 0))
    slots = first + places * (end - 1 - first) // (GRID_SIZE - 1)
    for wanted in best, chosen:
        is_kept = (places == 0) | (places == GRID_SIZE - 1) | (slots == best)
        nearest = xp.argmin(xp.where(is_kept, SLOTS, xp.abs(slots - wanted))).astype(np.int32)
        slots = xp.where((places == nearest) & ~(slots == wanted).any(), wanted, slots)
    return xp.sort(slots)
