"""Many more rows than columns: Newton's method on p × p matrices.

Each outer step factors the loss's Hessian as RᵀR, or keeps the last factor, and minimises the
penalty plus that quadratic model, which is a least-squares problem with p rows. The certificate
takes the gradient from the true rows. So the factor's squared condition number can cost steps, but
no accuracy.

Lee, Sun and Saunders, "Proximal Newton-type methods for minimizing composite functions", 2014.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.scipy.linalg import solve_triangular

from jaxshape.kernels.sequences.sums import or_ones
from jaxshape.kernels.xla.loops import pick
from jaxshape.kernels.xla.precision import dot
from jaxshape.kernels.xla.sharding import with_auto_axes
from jaxshape.regression.losses.squared import Squared
from jaxshape.regression.solving.certificate import Step, certify, flat_rounding
from jaxshape.regression.solving.data_term import DataTerm, Expansion
from jaxshape.regression.solving.matrices import DenseMatrix
from jaxshape.regression.solving.newton import LEAST_CURVATURE, Iterate
from jaxshape.regression.solving.problem import (
    CompiledSolver,
    RegressionProblem,
    Separation,
    Solution,
    Start,
)
from jaxshape.regression.solving.warm_up import warmed_newton
from jaxshape.support import driver
from jaxshape.support.arrays import on_device
from jaxshape.support.status import Status, first_status

# In eps·√p times the diagonal, the ridge that outweighs the rounding of a singular Gram matrix.
RIDGE = 8
# The ridge grows by this factor for as long as the factorisation fails all the same.
RIDGE_GROWTH = 100
# The factor is renewed once the model misses the change of the gradient by this share.
STALE = 0.03
# After a step that raised the objective, the model's curvature grows by this factor.
STIFFENING = 4
# Newton's method takes a handful of steps, unless it runs off because no minimum exists.
MAX_OUTER_STEPS = 100
# Without a penalty, a model's fit ends once its gradient has shrunk to tol times this share. What
# is left may be the Gram matrix's rounding, which along dependent columns it would chase for ever.
TRUSTED = 0.01


class _State(NamedTuple):
    best: Iterate
    start: Start  # of the next model's fit. Its factor is 0 if it must be renewed.
    stiffness: Array
    outer_steps: Array
    steps: Array
    status: Array
    goes_on: Array
    first_trace: Array
    first_curvature: Array
    has_data: Array

    def trace(self, local: Expansion) -> Array:
        """Roughly that of the Hessian there."""
        flattening = jnp.sum(local.root_curvatures**2) / self.first_curvature
        return self.first_trace * jnp.fmax(flattening, LEAST_CURVATURE)


def tall_fit(problem: RegressionProblem, separation: Separation, start: Start) -> Solution:
    """As `newton`, whose program for p rows then serves every n and every loss."""

    def step(state: _State) -> _State:
        model, factor = _next_model(problem, state)
        found = warmed_newton(model, separation, state.start._replace(factor=None))
        return _after(problem, state, found, factor, model.least_slope)

    state = _first_state(problem, separation, start)
    state = driver.repeat(lambda state: state.goes_on, step, state, problem)
    return _solution(separation, state)


@jax.jit
@with_auto_axes
def reduced(data: DataTerm) -> DataTerm:
    """p rows whose quadratic loss has the same gradient, but for the Gram matrix's rounding."""
    w = jnp.zeros(data.X.shape[1] * data.tasks, data.y.dtype)
    local = data.expand(w)
    return _model(_factor(data, local), w, local)


def _factor(data: DataTerm, local: Expansion) -> Array:
    """Rᵀ. All tasks share it, since only a quadratic loss has several."""
    curvatures = local.root_curvatures[0] ** 2
    gram = data.X.gram(curvatures)
    diagonal = jnp.diagonal(gram)
    if data.has_intercept:
        sums = data.X.transposed_times(curvatures[None])[:, 0]
        gram -= jnp.outer(sums, sums / jnp.maximum(curvatures.sum(), jnp.finfo(sums.dtype).tiny))

    def attempt(state: tuple[Array, Array]) -> tuple[Array, Array]:
        ridge, _ = state
        matrix = gram + jnp.diag(jnp.where(diagonal > 0, ridge * diagonal, 1))
        return RIDGE_GROWTH * ridge, lax.linalg.cholesky(matrix, symmetrize_input=False)

    def has_failed(state: tuple[Array, Array]) -> Array:
        ridge, factor = state
        return ~jnp.isfinite(factor[-1, -1]) & (ridge < RIDGE_GROWTH)

    not_yet = jnp.full_like(gram, jnp.inf)
    _, factor = lax.while_loop(has_failed, attempt, (_ridge(data), not_yet))
    return jnp.where(diagonal[:, None] > 0, factor, 0)


def _length(problem: RegressionProblem, gradient: Array) -> Array:
    return jnp.sqrt(dot(gradient, gradient / or_ones(problem.metric, gradient)))


def _ridge(data: DataTerm) -> Array:
    return jnp.asarray(RIDGE * jnp.finfo(data.y.dtype).eps * data.X.shape[1] ** 0.5, data.y.dtype)


def _model(factor: Array, w: Array, local: Expansion) -> DataTerm:
    """½‖Rv − y‖², with the loss's gradient at v = w."""
    W = w.reshape(len(factor), -1)
    gradient = local.gradient.reshape(W.shape)
    invertible = factor + jnp.diag((jnp.diagonal(factor) == 0).astype(w.dtype))
    y = dot(W.T, factor) - solve_triangular(invertible, gradient, lower=True).T
    return DataTerm(DenseMatrix(factor), y, jnp.ones(len(factor), w.dtype), Squared(), False)


@jax.jit
@with_auto_axes
def _first_state(problem: RegressionProblem, separation: Separation, start: Start) -> _State:
    first = Iterate.at(problem, problem.penalty.clipped(on_device(start.w)))
    curvatures = problem.data.column_curvatures(first.local.root_curvatures)
    trace = jnp.sum(curvatures / or_ones(problem.metric, first.w)) / problem.data.tasks
    status = first.first_status(problem, separation, trace)
    zero = jnp.int32(0)
    return _State(
        best=first,
        start=start._replace(w=first.w),
        stiffness=jnp.ones_like(trace),
        outer_steps=zero,
        steps=zero,
        status=status,
        goes_on=status == Status.MAX_STEPS,
        first_trace=jnp.where(trace > 0, trace, 1),
        first_curvature=jnp.sum(first.local.root_curvatures**2),
        has_data=curvatures > 0,
    )


@jax.jit
@with_auto_axes
def _next_model(problem: RegressionProblem, state: _State) -> tuple[RegressionProblem, Array]:
    w, local, _ = state.best
    kept = state.start.factor
    assert kept is not None
    factor = lax.cond(jnp.trace(kept) > 0, lambda: kept, lambda: _factor(problem.data, local))
    model = _model(jnp.sqrt(state.stiffness) * factor, w, local)
    slope = _length(problem, local.gradient)
    rounding = flat_rounding(problem.data, local, slope, state.trace(local))
    on_model = problem._replace(
        data=model,
        tol=problem.tol / 2,  # The other half is for the model's error.
        max_steps=problem.max_steps - state.steps,
        least_slope=slope * (TRUSTED * problem.tol) + rounding / 2,
        solver=CompiledSolver(is_tall=False, warms_up=problem.solver.warms_up),
    )
    return on_model, factor


@jax.jit
@with_auto_axes
def _after(
    problem: RegressionProblem, state: _State, found: Solution, factor: Array, slack: Array
) -> _State:
    last = state.best
    new = Iterate.at(problem, on_device(found.w))
    model_gradient = on_device(found.gradient)
    trace = state.trace(new.local)
    # Only the ridge holds w back along directions too flat for the factor.
    step = Step(last.w, 1 / (_ridge(problem.data) * trace), new.w, -model_gradient)
    error = certify(problem._replace(tol=problem.tol / 2), step, new.local, trace, state.has_data)
    is_cut_off = _length(problem, model_gradient) <= slack
    is_loose = is_cut_off & (error.slope > error.rounding)
    verdict = jnp.where(is_loose & (error.status == 0), Status.MAX_STEPS, error.status)
    is_exact = verdict == Status.CONVERGED
    is_accepted = (last.objective - new.objective >= -error.objective_rounding) | is_exact
    is_accepted &= jnp.isfinite(new.objective)

    change = _length(problem, new.local.gradient - last.local.gradient)
    is_stale = ~(error.residual <= STALE * change + error.rounding)
    is_stale &= not problem.data.loss.is_quadratic
    outer_steps = state.outer_steps + 1
    steps = state.steps + found.steps
    is_stuck = (found.status == Status.STALLED) & ~is_stale
    status = first_status(
        (is_accepted & is_exact, found.status),
        (is_accepted & (verdict != Status.MAX_STEPS), verdict),
        (found.status == Status.NOT_SUBMODULAR, found.status),
        (is_stuck | (outer_steps >= MAX_OUTER_STEPS), Status.STALLED),
        (True, Status.MAX_STEPS),
    )
    start = pick(is_accepted, found.next_start, state.start._replace(factor=None))
    stiffness = state.stiffness * jnp.where(is_accepted, 1 / STIFFENING, STIFFENING)
    return state._replace(
        best=pick(is_accepted, new, last),
        start=start._replace(factor=jnp.where(is_stale, 0, factor)),
        stiffness=jnp.maximum(stiffness, 1),
        outer_steps=outer_steps,
        steps=steps,
        status=status,
        goes_on=(status == Status.MAX_STEPS) & (steps < problem.max_steps),
    )


@jax.jit
@with_auto_axes
def _solution(separation: Separation, state: _State) -> Solution:
    return state.best.solution(separation, state.steps, state.status, state.start)
