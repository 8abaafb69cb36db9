"""The proximal operator of a Lovász extension."""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike

from jaxshape.kernels.xla.rounding import inner_bounds
from jaxshape.kernels.xla.sharding import with_auto_axes
from jaxshape.proximal.derivative import differentiable_solve, exact_solve
from jaxshape.proximal.methods.base import Method
from jaxshape.proximal.methods.table import choose
from jaxshape.proximal.problem import Bounds, Problem, checked_problem, padded
from jaxshape.proximal.reduction import dual_at_zeros
from jaxshape.set_functions.base import SetFunction, require_set_function
from jaxshape.set_functions.padding import crop
from jaxshape.set_functions.protocols import lifted
from jaxshape.support import checks, printing
from jaxshape.support.meshes import split_like
from jaxshape.support.status import Limits, Status


class ProxSolution(NamedTuple):
    """The result of `solve_prox`. Only `w` has derivatives.

    Attributes:
        w: The minimiser.
        dual: The subgradient s of f that proves w optimal. Without l1 or bounds, sample_weight·(z −
            w) = lam·s.
        labels: The block of each element, numbered by first appearance. For a noisy cut or a
            partial minimum of exactly tied data, they may join blocks that `lattice` keeps apart.
        gap: The duality gap, which bounds the error in the objective.
        steps: The number of steps of a generic method, and otherwise 1.
        status: Why the solver stopped: see `Status`.
        converged: Whether the status is CONVERGED.

    Example:
        >>> import jaxshape as js
        >>> js.solve_prox(js.chain(2), [0, 4], 1.0).dual.tolist()
        [-1.0, 1.0]
    """

    w: Array
    dual: Array
    labels: Array
    gap: Array
    steps: Array
    status: Array

    @printing.summary(status=0)
    def __repr__(self) -> str:
        return printing.distinct(self.w, "element")

    @property
    def converged(self) -> Array:
        return self.status == Status.CONVERGED


def prox(
    F: SetFunction,
    z: ArrayLike,
    lam: ArrayLike,
    *,
    sample_weight: ArrayLike | None = None,
    l1: ArrayLike = 0.0,
    bounds: Bounds | None = None,
    method: str = "auto",
) -> Array:
    """Minimise ½ Σ mᵢ(wᵢ − zᵢ)² + lam·f(w) + Σ l1ᵢ|wᵢ| exactly.

    The values in one block are bit-identical, so `==` finds them. It works under `jit`, `vmap` and
    `grad`, with derivatives in z, lam, the weights, l1, the bounds and F's float leaves. Where
    blocks are just merging, the derivatives are those of the answer's own blocks.

    Args:
        F: The set function, whose penalty is f.
        z: The data, of F's shape. It may be NaN where its weight is 0.
        lam: The strength of the penalty, from 0 to infinity.
        sample_weight: The weights m: a scalar, or an array of F's shape. Zero marks a missing
            reading. A slice of a `tile` with no reading is 0, or the bound nearest to 0. So is a
            whole problem under `jit`, `vmap` or `grad`, which a plain call refuses.
        l1: The strength of a lasso penalty: a scalar, or an array of F's shape.
        bounds: A pair (low, high) of scalars that w must lie between. Either may be None.
        method: "auto" takes the best solver for F and the platform. "parallel" is the one made of
            whole-array steps. "min_norm_point" and "decomposition" serve any F.

    Returns:
        The minimiser, with the shape and float type of z. It is NaN if a traced argument was bad or
        the solver stopped short, and `solve_prox` says why.

    Raises:
        ValueError: If a shape is wrong, or a concrete value is out of range.

    Example:
        >>> import jaxshape as js
        >>> js.prox(js.chain(4), [4, 0, 3, 1], 0.75).tolist()
        [3.25, 1.5, 1.625, 1.625]
    """
    require_set_function(F)
    checks.require_aligned(z=z, sample_weight=sample_weight, l1=l1)
    given = z
    z = checks.real("z", z)
    problem = checked_problem(F, z, lam, sample_weight, l1, bounds)
    problem = _for_result(problem, bounds, checks.float_type(z))
    solver = _checked_method(problem, method)
    problem = padded(problem) if method == "auto" else problem
    w = crop(_prox(problem, method=solver, dtype=checks.float_type(z)), F.shape)
    return w if given is z else split_like(w, given)


def solve_prox(
    F: SetFunction,
    z: ArrayLike,
    lam: ArrayLike,
    *,
    sample_weight: ArrayLike | None = None,
    l1: ArrayLike = 0.0,
    bounds: Bounds | None = None,
    method: str = "auto",
    tol: ArrayLike | None = None,
    max_steps: int | Array | None = None,
    warm_start: ProxSolution | None = None,
) -> ProxSolution:
    """`prox`, with its blocks, dual solution, duality gap and status.

    Args:
        F: The set function.
        z: The data, of F's shape.
        lam: The strength of the penalty.
        sample_weight: The weight of each reading.
        l1: The strength of a lasso penalty.
        bounds: A pair (low, high) of scalars or None.
        method: The solver, as in `prox`.
        tol: The minimum-norm point stops once its gap is at most this times half the squared spread
            of z. By default it runs to rounding level.
        max_steps: The limit on steps of the generic methods, which then return their last iterate.
        warm_start: An earlier solution for the same F, from which the minimum-norm point starts.

    Returns:
        A `ProxSolution`.

    Example:
        >>> import jaxshape as js
        >>> found = js.solve_prox(js.chain(4), [4, 0, 3, 1], 0.75)
        >>> found.labels.tolist(), bool(found.converged)
        ([0, 1, 2, 2], True)
    """
    require_set_function(F)
    checks.require_aligned(z=z, sample_weight=sample_weight, l1=l1)
    given = z
    z = checks.real("z", z)
    problem = checked_problem(F, z, lam, sample_weight, l1, bounds)
    problem = _for_result(problem, bounds, checks.float_type(z))
    solver = _checked_method(problem, method)
    limits = checked_limits(tol, max_steps, Limits.default(F.size, problem.z.dtype))
    start = None
    if warm_start is not None:
        if not isinstance(warm_start, ProxSolution):
            raise TypeError("warm_start must be a result of solve_prox for the same F.")
        start = tuple(
            checks.finite("warm_start", a, F.shape, problem.z.dtype)
            for a in (warm_start.w, warm_start.dual)
        )
    shared = padded(problem, limits) if method == "auto" else problem
    if shared is not problem:
        problem = shared
        start = None  # No family that is padded takes a warm start.
    found = _solve_prox(problem, limits, start, method=solver, dtype=checks.float_type(z))
    w, dual, labels = (crop(array, F.shape) for array in (found.w, found.dual, found.labels))
    if given is not z:
        w, dual, labels = (split_like(array, given) for array in (w, dual, labels))
    return ProxSolution(w, dual, labels, found.gap, found.steps, found.status)


def checked_limits(tol: ArrayLike | None, max_steps: int | Array | None, default: Limits) -> Limits:
    if tol is not None:
        default = default._replace(tol=checks.nonnegative("tol", tol, dtype=default.tol.dtype))
    if max_steps is not None and checks.is_concrete(max_steps):
        max_steps = checks.step_limit(max_steps)
    return default if max_steps is None else default._replace(max_steps=jnp.int32(max_steps))


def _checked_method(problem: Problem, name: str) -> Method:
    method = choose(problem.F, problem.sample_weight is not None, name)
    method.check(problem.sample_weight)
    return method


def _for_result(problem: Problem, bounds: Bounds | None, dtype: np.dtype) -> Problem:
    """The problem with bounds that still hold once its answer is cast to half precision."""
    if problem.bounds is None or dtype == problem.z.dtype:
        return problem
    return problem._replace(bounds=inner_bounds(bounds, problem.bounds, dtype))


def _cast(problem: Problem) -> Problem:
    return problem._replace(F=problem.F.astype(problem.z.dtype))


@functools.partial(jax.jit, static_argnames=("method", "dtype"))
def _prox(problem: Problem, method: Method, dtype: np.dtype) -> Array:
    F = problem.F
    return exact_solve(_cast(problem), method)[: F.size].reshape(F.shape).astype(dtype)


@functools.partial(jax.jit, static_argnames=("method", "dtype"))
@with_auto_axes
def _solve_prox(
    problem: Problem,
    limits: Limits,
    start: tuple[Array, Array] | None,
    *,
    method: Method,
    dtype: np.dtype,
) -> ProxSolution:
    problem = _cast(problem)
    state = None
    if start is not None:
        fixed = lax.stop_gradient(problem)
        weight = None if fixed.sample_weight is None else fixed.dense_weight
        w, dual = lax.stop_gradient(start)
        state = method.resume(fixed.F, w.reshape(-1), dual.reshape(-1), weight)
    solved = differentiable_solve(problem, limits, state, method, True)
    nan_if_invalid = jnp.where(solved.status == Status.INVALID_INPUT, jnp.nan, 1).astype(
        problem.z.dtype
    )
    answer = solved.lifted[: problem.z.size]

    problem, solved = lax.stop_gradient((problem, solved))
    F = problem.F
    z = problem.z
    lam = problem.lam
    sample_weight = problem.sample_weight
    l1 = problem.l1
    scaled_dual = solved.scaled_dual
    if l1 is not None and (sample_weight is not None or l1.ndim):
        unbounded = differentiable_solve(problem._replace(bounds=None), limits, None, method, True)
        scaled_dual = dual_at_zeros(problem, unbounded if problem.bounds else solved, limits)
    s = lifted(F).subgradient(solved.lifted)
    # With lam = 0 every point of the polyhedron is optimal, and that of a cut holds zero.
    any_dual = s if s.size == z.size else 0
    dual = jnp.where(lam > 0, scaled_dual / lam, any_dual)
    return ProxSolution(
        w=answer.reshape(F.shape).astype(dtype),
        dual=(dual * nan_if_invalid).reshape(F.shape).astype(dtype),
        labels=lifted(F).blocks(solved.lifted)[: z.size].reshape(F.shape),
        gap=(_gap(problem, solved.lifted, s, scaled_dual) * nan_if_invalid).astype(dtype),
        steps=solved.steps,
        status=solved.status,
    )


def _gap(problem: Problem, x: Array, s: Array, scaled_dual: Array) -> Array:
    """The objective at x less the dual's at `scaled_dual`, as a sum of small terms."""
    z = problem.z
    lam = problem.lam
    l1 = problem.l1
    bounds = problem.bounds
    w = x[: z.size]
    sample_weight = problem.dense_weight
    target = problem.weighted_z - scaled_dual
    l1 = jnp.zeros_like(lam) if l1 is None else l1
    best = (target - jnp.clip(target, -l1, l1)) / sample_weight
    best = jnp.where(sample_weight > 0, best if bounds is None else jnp.clip(best, *bounds), w)
    fit = (w - best) * (sample_weight * (w + best) / 2 - target)
    fit += l1 * (jnp.abs(w) - jnp.abs(best))
    finite_lam = jnp.where(jnp.isinf(lam), 0, lam)
    dual_error = finite_lam * s - jnp.pad(scaled_dual, (0, x.size - z.size))
    return jnp.maximum(jnp.sum(fit) + jnp.sum(dual_error * (x - jnp.mean(w))), 0)
