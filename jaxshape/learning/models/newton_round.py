"""One round of the regression solver: a proximal step on the loss's quadratic model.

With the model's Hessian AᵀA and gradient g at w₀, each dual point v implies the prox
w(v) = prox(w₀ − σ(g + Aᵀv)). The round solves v = A(w(v) − w₀) by a semismooth Newton method.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxshape.kernels.sequences.sums import or_ones
from jaxshape.kernels.xla.loops import pick
from jaxshape.kernels.xla.precision import dot
from jaxshape.learning.models.block_system import BlockSystem
from jaxshape.learning.models.datafit import DataTerm, Expansion
from jaxshape.learning.penalty import Penalty
from jaxshape.proximal import reduction
from jaxshape.proximal.derivative import free_blocks
from jaxshape.proximal.methods.base import Method
from jaxshape.proximal.methods.table import choose
from jaxshape.status import Limits

# A round ends once its error is this share of its move.
ROUND_TOL = 0.3
LINEAR_TOL, MAX_LINEAR_STEPS = 0.03, 200
# A step may end where the dual's slope lies between these multiples of its first, negative one.
OVERSHOOT, SHORTFALL, MAX_TRIALS = -0.1, 0.7, 12


class Trial(NamedTuple):
    """A point of the dual, and the w that it implies."""

    v: Array
    error: Array  # v − A(w − w₀), the gradient of the dual
    lifted: Array  # w, followed by F's hidden nodes
    subgradient: Array  # of the penalty at w
    status: Array
    prox_state: Any


def prox_method(penalty: Penalty, metric: Array | None) -> Method:
    return choose(penalty.F, metric is not None, repeated=True)


class Round(NamedTuple):
    data: DataTerm
    penalty: Penalty
    metric: Array | None
    width: Array  # the columns from here on are padding
    origin: Array
    local: Expansion
    step_size: Array

    def solve(self, start: Trial, most_steps: Array) -> tuple[Trial, Array]:
        """The last trial, and the number of steps."""
        size, metric = self.origin.size, or_ones(self.metric, self.origin)
        largest = jnp.abs(self.origin - self.step_size * self.local.gradient / metric).max()
        rounding = 16 * jnp.finfo(largest.dtype).eps * largest

        def step(carry: tuple[Trial, Array, Array]) -> tuple[Trial, Array, Array]:
            trial, steps, _ = carry
            # The first step goes nowhere and only evaluates, so that the prox compiles once.
            direction = lax.cond(steps > 0, self._direction, lambda trial: 0 * trial.v, trial)
            found = _line_search(self._attempt, trial, direction)
            move, image = found.lifted[:size] - self.origin, found.v - found.error
            allowed = ROUND_TOL**2 * (dot(move, metric * move) / self.step_size + dot(image, image))
            squares = dot(found.error, found.error)
            is_stuck = (steps > 0) & (squares > dot(trial.error, trial.error) / 4)
            is_stuck &= jnp.abs(found.lifted - trial.lifted)[:size].max() <= rounding
            return found, steps + 1, (squares > allowed) & ~is_stuck & (found.status == 0)

        first = start, jnp.int32(0), jnp.bool(True)
        return lax.while_loop(lambda carry: carry[2] & (carry[1] < most_steps), step, first)[:2]

    def _attempt(self, v: Array, prox_state: Any) -> Trial:
        data, penalty, metric, _, origin, local, step_size = self
        rates = step_size / or_ones(metric, origin)
        z = origin - rates * (local.gradient + data.transposed_times(local.roots, v))
        problem, limits = (
            penalty.prox_problem(z, step_size, metric),
            Limits.default(z.size, z.dtype),
        )
        solved = reduction.solve(problem, limits, prox_state, prox_method(penalty, metric))
        w = solved.lifted[: z.size]
        error = v - data.times(local.roots, w - origin)
        return Trial(v, error, solved.lifted, (z - w) / rates, solved.status, solved.state)

    def _direction(self, trial: Trial) -> Array:
        data, penalty, metric, width, origin, local, step_size = self
        labels, is_free = free_blocks(penalty.prox_problem(origin, step_size), trial.lifted)
        system = BlockSystem.of(data, local.roots, or_ones(metric, origin), labels, is_free, width)
        return system.solve_dual(step_size, -trial.error, LINEAR_TOL, MAX_LINEAR_STEPS)


class _Bracket(NamedTuple):
    """Lengths of a step, each with the dual's slope there."""

    low: tuple[Array, Array]
    high: tuple[Array, Array]
    length: Array  # to try next
    trial: Trial
    trials: Array
    is_open: Array


def _line_search(attempt: Callable[[Array, Any], Trial], start: Trial, direction: Array) -> Trial:
    """By slopes, which keep their digits near the minimum, where values differ only by rounding."""
    first = dot(start.error, direction)

    def refine(last: _Bracket) -> _Bracket:
        trial = attempt(start.v + last.length * direction, last.trial.prox_state)
        here = last.length, dot(trial.error, direction)
        is_open = (here[1] > OVERSHOOT * first) | (
            (last.trials > 0) & (here[1] < SHORTFALL * first)
        )
        low, high = pick(here[1] < 0, (here, last.high), (last.low, here))
        length = low[0] + jnp.clip(low[1] / (low[1] - high[1]), 0.2, 0.8) * (high[0] - low[0])
        return _Bracket(low, high, length, trial, last.trials + 1, is_open & (first < 0))

    one = jnp.ones_like(first)
    whole = _Bracket((0 * one, first), (one, -first), one, start, jnp.int32(0), jnp.bool(True))
    return lax.while_loop(lambda b: b.is_open & (b.trials < MAX_TRIALS), refine, whole).trial
