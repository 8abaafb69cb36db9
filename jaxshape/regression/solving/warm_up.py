"""Accelerated proximal gradient steps before Newton's method, where they are the faster of the two.

Under a function of cardinality, Newton's method takes hundreds of steps to put many blocks in
order. If the columns are nearly independent, cheap gradient steps find that order first.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxshape.kernels.sequences.sums import or_ones
from jaxshape.kernels.xla.batching import one_at_a_time
from jaxshape.kernels.xla.precision import dot
from jaxshape.kernels.xla.sharding import with_auto_axes
from jaxshape.proximal.derivative import exact_solve
from jaxshape.regression.solving.newton import Iterate, newton
from jaxshape.regression.solving.problem import RegressionProblem, Separation, Solution, Start
from jaxshape.set_functions.families.cardinality import Cardinality
from jaxshape.support import checks
from jaxshape.support.arrays import on_device

# The largest curvature is estimated by this many steps of power iteration.
POWER_ITERATIONS = 12
# That estimate comes from below, so it is raised by this factor.
MARGIN = 1.15
# Columns are nearly independent if no direction holds more than this share of all curvature.
INDEPENDENT = 0.05
# Progress is measured over batches of this many steps.
BATCH = 100
# After this many batches, Newton's method takes over in any case.
MOST_BATCHES = 100
# The steps end when a batch fails to cut the residual to this share.
PROGRESS = 0.9
# They also end once the residual is this share of the gradient, by when the order has settled.
SETTLED = 1e-5


class _Run(NamedTuple):
    w: Array
    ahead: Array
    momentum: Array
    residual: Array  # as a share of the gradient
    steps: Array


def warmed_newton(problem: RegressionProblem, separation: Separation, start: Start) -> Solution:
    """`newton`, after gradient steps if those help."""
    if problem.solver.warms_up:
        step_size, metric = _gradient_step(problem, start.w)
        if not checks.is_known(step_size == 0):
            start = _warmed(problem, step_size, metric, start)
    return newton(problem, separation, start)


@jax.jit
@with_auto_axes
def _gradient_step(problem: RegressionProblem, w: Array) -> tuple[Array, Array | None]:
    """One over the largest curvature at w, or 0 unless the columns are nearly independent.

    Also return the metric of that step. One family on even columns is cheaper without.
    """
    data = problem.data
    scales = data.expand(problem.penalty.clipped(w)).root_curvatures
    curvatures = data.column_curvatures(scales)
    metric = None
    if problem.metric is not None or not isinstance(problem.penalty.F, Cardinality):
        least = jnp.where(curvatures > 0, curvatures, jnp.inf).min()
        metric = curvatures.clip(least)
    units = lax.rsqrt(or_ones(metric, w))

    def stretch(_: Array, v: Array) -> Array:
        image = data.times(scales, units * v / jnp.linalg.norm(v))
        return units * data.transposed_times(scales, image)

    first = np.random.default_rng(0).normal(size=curvatures.size).astype(curvatures.dtype)
    largest = jnp.linalg.norm(lax.fori_loop(0, POWER_ITERATIONS, stretch, jnp.asarray(first)))
    is_independent = largest < INDEPENDENT * dot(curvatures, units**2)
    return jnp.where(is_independent, 1 / (MARGIN * largest), 0), metric


@jax.jit
@with_auto_axes
@one_at_a_time
def _warmed(
    problem: RegressionProblem, step_size: Array, metric: Array | None, start: Start
) -> Start:
    first_w = problem.penalty.clipped(on_device(start.w))
    weights = or_ones(metric, first_w)

    def step(last: _Run) -> _Run:
        move = step_size * problem.data.expand(last.ahead).gradient / weights
        w = exact_solve(problem.penalty.prox_problem(last.ahead - move, step_size, metric))
        # Restart when the momentum points uphill (O'Donoghue and Candès).
        is_uphill = dot(last.ahead - w, weights * (w - last.w)) > 0
        before = jnp.where(is_uphill, 1, last.momentum)
        momentum = (1 + jnp.sqrt(1 + 4 * before**2)) / 2
        residual = jnp.sqrt(dot(weights, (w - last.ahead) ** 2) / dot(weights, move**2))
        ahead = w + (before - 1) / momentum * (w - last.w)
        return _Run(w, ahead, momentum, residual, last.steps + 1)

    def batch(state: tuple[Array, _Run]) -> tuple[Array, _Run]:
        last = state[1]
        end = last.steps + BATCH
        run = lax.while_loop(lambda run: (run.steps < end) & (run.residual > SETTLED), step, last)
        goes_on = (run.residual > SETTLED) & (run.residual < PROGRESS * last.residual)
        return goes_on & (run.steps < BATCH * MOST_BATCHES), run

    one = jnp.ones_like(step_size)
    helps = (step_size > 0) & (problem.penalty.lam < jnp.inf)
    first = _Run(first_w, first_w, one, jnp.inf * one, jnp.int32(0))
    _, last = lax.while_loop(lambda state: state[0], batch, (helps, first))
    is_better = Iterate.at(problem, last.w).objective < Iterate.at(problem, first_w).objective
    w = jnp.where(is_better, last.w, first_w)
    return start._replace(w=w, lam=jnp.where(is_better, 0, start.lam))
