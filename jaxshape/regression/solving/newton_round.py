"""One round of the regression solver: a proximal step on the loss's quadratic model.

With the model's Hessian AᵀA and gradient g at w₀, each dual point v implies the prox
w(v) = prox(w₀ − σ(g + Aᵀv)). The round solves v = A(w(v) − w₀) by a semismooth Newton method.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxshape.kernels.sequences.sums import or_ones
from jaxshape.kernels.xla.loops import pick
from jaxshape.kernels.xla.precision import inner
from jaxshape.proximal import reduction
from jaxshape.proximal.derivative import free_blocks
from jaxshape.proximal.methods.base import Method
from jaxshape.proximal.methods.table import choose
from jaxshape.proximal.methods.warm_flow import ExactWarmFlow
from jaxshape.regression.solving.block_system import BlockSystem
from jaxshape.regression.solving.data_term import Expansion
from jaxshape.regression.solving.problem import RegressionProblem
from jaxshape.set_functions.network import NetworkFunction
from jaxshape.support.arrays import PyTree
from jaxshape.support.status import Limits

# A round ends once its error is this share of its move.
ROUND_TOL = 0.3
# It also ends if a step fails to halve the error, and moves w by no more eps than a prox rounds.
PROX_ROUNDING = 16
# A Newton step's linear system is solved until this share of its residual is left.
LINEAR_TOL = 0.03
# Conjugate gradients take at most this many steps on it.
MAX_LINEAR_STEPS = 200
# A step is too long if the dual's slope has risen above this multiple of its first, negative one.
OVERSHOOT = -0.1
# It is too short if the slope is still below this multiple.
SHORTFALL = 0.7
# The line search tries at most this many lengths, each for the price of a prox.
MAX_TRIALS = 12
# Each trial takes at least this share off the bracket, where the secant alone could crawl.
LEAST_CUT = 0.2


class Trial(NamedTuple):
    """A point of the dual, and the w that it implies."""

    v: Array
    error: Array  # v − A(w − w₀), the gradient of the dual
    lifted: Array  # w, followed by F's hidden nodes
    subgradient: Array  # of the penalty at w
    status: Array
    prox_state: PyTree


class _Descent(NamedTuple):
    trial: Trial
    steps: Array
    goes_on: Array


def prox_method(problem: RegressionProblem) -> Method:
    F = problem.penalty.F
    is_weighted = problem.metric is not None
    if not is_weighted and isinstance(F, NetworkFunction) and F.gains_from_rough_steps():
        return ExactWarmFlow()
    return choose(F, is_weighted, repeated=True)


class Round(NamedTuple):
    problem: RegressionProblem
    has_data: Array  # whether the loss depends on each coefficient
    origin: Array
    local: Expansion
    step_size: Array

    @property
    def metric(self) -> Array:
        return or_ones(self.problem.metric, self.origin)

    def solve(self, start: Trial, most_steps: Array) -> tuple[Trial, Array]:
        """The last trial, and the number of steps."""
        size = self.origin.size
        metric = self.metric
        largest = jnp.abs(self.origin - self.step_size * self.local.gradient / metric).max()
        rounding = PROX_ROUNDING * jnp.finfo(largest.dtype).eps * largest

        def step(last: _Descent) -> _Descent:
            trial, steps, _ = last
            # The first step goes nowhere and only evaluates, so that the prox compiles once.
            direction = lax.cond(steps > 0, self._direction, lambda trial: 0 * trial.v, trial)
            found = _line_search(self._attempt, trial, direction)
            move = found.lifted[:size] - self.origin
            image = found.v - found.error
            length = inner(move, metric * move) / self.step_size + inner(image, image)
            squares = inner(found.error, found.error)
            is_stuck = (steps > 0) & (squares > inner(trial.error, trial.error) / 4)
            is_stuck &= jnp.abs(found.lifted - trial.lifted)[:size].max() <= rounding
            goes_on = (squares > ROUND_TOL**2 * length) & ~is_stuck & (found.status == 0)
            return _Descent(found, steps + 1, goes_on)

        first = _Descent(start, jnp.int32(0), jnp.bool(True))
        last = lax.while_loop(lambda d: d.goes_on & (d.steps < most_steps), step, first)
        return last.trial, last.steps

    def _attempt(self, v: Array, prox_state: PyTree) -> Trial:
        data = self.problem.data
        scales = self.local.root_curvatures
        rates = self.step_size / self.metric
        z = self.origin - rates * (self.local.gradient + data.transposed_times(scales, v))
        problem = self.problem.penalty.prox_problem(z, self.step_size, self.problem.metric)
        limits = Limits.default(z.size, z.dtype)
        solved = reduction.solve(problem, limits, prox_state, prox_method(self.problem))
        w = solved.lifted[: z.size]
        error = v - data.times(scales, w - self.origin)
        return Trial(v, error, solved.lifted, (z - w) / rates, solved.status, solved.state)

    def _direction(self, trial: Trial) -> Array:
        problem = self.problem.penalty.prox_problem(self.origin, self.step_size)
        labels, is_free = free_blocks(problem, trial.lifted)
        system = BlockSystem.of(
            self.problem.data,
            self.local.root_curvatures,
            self.metric,
            labels,
            is_free,
            self.has_data,
        )
        return system.solve_dual(self.step_size, -trial.error, LINEAR_TOL, MAX_LINEAR_STEPS)


class _Point(NamedTuple):
    length: Array  # of a step
    slope: Array  # of the dual there


class _Bracket(NamedTuple):
    low: _Point
    high: _Point
    length: Array  # to try next
    trial: Trial
    trials: Array
    is_open: Array


def _line_search(
    attempt: Callable[[Array, PyTree], Trial], start: Trial, direction: Array
) -> Trial:
    """By slopes, which keep their digits near the minimum, where values differ only by rounding."""
    first = inner(start.error, direction)

    def refine(last: _Bracket) -> _Bracket:
        trial = attempt(start.v + last.length * direction, last.trial.prox_state)
        here = _Point(last.length, inner(trial.error, direction))
        is_short = (last.trials > 0) & (here.slope < SHORTFALL * first)
        is_long = here.slope > OVERSHOOT * first
        is_open = (is_short | is_long) & (first < 0)
        low, high = pick(here.slope < 0, (here, last.high), (last.low, here))
        secant = jnp.clip(low.slope / (low.slope - high.slope), LEAST_CUT, 1 - LEAST_CUT)
        length = low.length + secant * (high.length - low.length)
        return _Bracket(low, high, length, trial, last.trials + 1, is_open)

    one = jnp.ones_like(first)
    bracket = _Bracket(
        low=_Point(0 * one, first),
        high=_Point(one, -first),
        length=one,
        trial=start,
        trials=jnp.int32(0),
        is_open=jnp.bool(True),
    )
    return lax.while_loop(lambda b: b.is_open & (b.trials < MAX_TRIALS), refine, bracket).trial
