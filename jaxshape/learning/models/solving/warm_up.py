"""Accelerated proximal gradient steps before Newton's method, where they are the faster of the two.

Under a function of cardinality, Newton's method takes hundreds of steps to put many blocks in
order. If the columns are nearly independent, cheap gradient steps find that order first.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxshape import checks
from jaxshape.kernels.xla.batching import one_at_a_time
from jaxshape.kernels.xla.precision import dot
from jaxshape.kernels.xla.sharding import with_auto_axes
from jaxshape.learning.models.solving.block_system import MOST_GROUPS
from jaxshape.learning.models.solving.data_term import DataTerm
from jaxshape.learning.models.solving.newton import Iterate, newton
from jaxshape.learning.models.solving.problem import RegressionProblem, Separation, Solution, Start
from jaxshape.proximal.derivative import exact_solve
from jaxshape.set_functions.families.cardinality import Cardinality

# Power iteration comes from below, so its estimate of the largest curvature gets a margin.
POWER_ITERATIONS, MARGIN = 12, 1.15
# Columns are nearly independent if no direction holds more than this share of all curvature.
INDEPENDENT = 0.05
# Steps come in batches. They end when one fails to cut the residual to this share, or when the
# residual is this share of the gradient, by when the order has settled.
BATCH, MOST_BATCHES, PROGRESS, SETTLED = 100, 100, 0.9, 1e-5


class _Run(NamedTuple):
    w: Array
    ahead: Array
    momentum: Array
    residual: Array  # as a share of the gradient


def warmed_newton(problem: RegressionProblem, separation: Separation, start: Start) -> Solution:
    """`newton`, after gradient steps if those help."""
    F, is_even = problem.penalty.F, problem.data.loss.is_quadratic and problem.metric is None
    if is_even and isinstance(F, Cardinality) and F.size > 2 * MOST_GROUPS:
        step_size = _gradient_step(problem.data)
        if not checks.is_known(step_size == 0):
            start = _warmed(problem, step_size, start)
    return newton(problem, separation, start)


@jax.jit
@with_auto_axes
def _gradient_step(data: DataTerm) -> Array:
    """One over the largest curvature, or 0 unless the columns are nearly independent."""
    scales = jnp.broadcast_to(jnp.sqrt(data.weights), data.y.shape)
    curvatures = data.column_curvatures(scales)

    def stretch(_: Array, v: Array) -> Array:
        return data.transposed_times(scales, data.times(scales, v / jnp.linalg.norm(v)))

    first = np.random.default_rng(0).normal(size=curvatures.size).astype(curvatures.dtype)
    largest = jnp.linalg.norm(lax.fori_loop(0, POWER_ITERATIONS, stretch, jnp.asarray(first)))
    return jnp.where(largest < INDEPENDENT * curvatures.sum(), 1 / (MARGIN * largest), 0)


@jax.jit
@with_auto_axes
@one_at_a_time
def _warmed(problem: RegressionProblem, step_size: Array, start: Start) -> Start:
    def step(_: Array, last: _Run) -> _Run:
        move = step_size * problem.data.expand(last.ahead).gradient
        w = exact_solve(problem.penalty.prox_problem(last.ahead - move, step_size))
        # Restart when the momentum points uphill (O'Donoghue and Candès).
        before = jnp.where(dot(last.ahead - w, w - last.w) > 0, 1, last.momentum)
        momentum = (1 + jnp.sqrt(1 + 4 * before**2)) / 2
        residual = jnp.linalg.norm(w - last.ahead) / jnp.linalg.norm(move)
        return _Run(w, w + (before - 1) / momentum * (w - last.w), momentum, residual)

    def batch(state: tuple[Array, Array, _Run]) -> tuple[Array, Array, _Run]:
        count, _, last = state
        run = lax.fori_loop(0, BATCH, step, last)
        goes_on = (run.residual > SETTLED) & (run.residual < PROGRESS * last.residual)
        return count + 1, goes_on & (count < MOST_BATCHES), run

    w, one = problem.penalty.clipped(start.w), jnp.ones_like(step_size)
    first = (
        jnp.int32(0),
        (step_size > 0) & (problem.penalty.lam < jnp.inf),
        _Run(w, w, one, jnp.inf * one),
    )
    found = lax.while_loop(lambda state: state[1], batch, first)[2].w
    is_better = Iterate.at(problem, found).objective < Iterate.at(problem, w).objective
    return start._replace(w=jnp.where(is_better, found, w), lam=jnp.where(is_better, 0, start.lam))
