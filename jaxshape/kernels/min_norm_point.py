"""The Fujishige–Wolfe algorithm: minimise Σ (½ mᵢwᵢ² − bᵢwᵢ) + lam·f(w), given f's greedy.

The dual projects b / lam on the base polyhedron. Each step also takes the best primal point that
has the iterate's order, by isotonic regression. That point has exact ties, and gives the gap.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxshape import checks
from jaxshape.kernels.corral import Corral
from jaxshape.kernels.isotonic import isotonic
from jaxshape.kernels.sort import descending_order, unsort
from jaxshape.status import Status, first_status

# The corral holds three matrices of about p² numbers.
MAX_SIZE = 4096
# Steps without any measurable progress, after which rounding has the last word.
PATIENCE = 50


class Limits(NamedTuple):
    """`tol` bounds the gap relative to the squared spread of the data; 0 asks for rounding level."""

    tol: Array
    max_steps: Array


class Projection(NamedTuple):
    w: Array
    force: Array
    rounding: Array  # how far an entry of w may be off
    steps: Array
    status: Array
    corral: Corral


class _View(NamedTuple):
    """What one greedy call tells about an iterate."""

    vertex: Array
    levels: Array
    distances: Array  # to the target, and to the primal point
    gap: Array
    noise: Array  # the rounding in a distance
    slack: Array  # the rounding in a level


class _State(NamedTuple):
    corral: Corral
    view: _View
    steps: Array
    least: Array  # the smallest distances so far
    idle: Array
    is_done: Array


def default_limits(size: int, dtype: jnp.dtype) -> Limits:
    return Limits(jnp.zeros((), dtype), jnp.int32(1000 + 50 * size))


def empty_corral(size: int, dtype: jnp.dtype) -> Corral:
    mend = "Use a family with a dedicated solver."
    checks.require_size("The size p of the minimum-norm-point solver", size, MAX_SIZE, mend)
    return Corral.empty(size, dtype)


def min_norm_point(
    marginals: Callable[[Array], Array],
    linear: Array,
    mass: Array | None,
    lam: Array,
    limits: Limits,
    corral: Corral,
    parts: Array | None = None,
) -> Projection:
    """Solve from `corral`, which may be empty. Masses are positive, or None for ones.

    `marginals(order)` is the greedy vertex of an order. With `parts`, orders keep the parts in
    sequence, which solves for each part with the earlier ones contracted.
    """
    eps = jnp.finfo(linear.dtype).eps
    masses = jnp.ones_like(linear) if mass is None else mass
    root = jnp.sqrt(masses)
    mean = linear.sum() / masses.sum()
    centred = linear - mean * masses
    # A lam far below rounding would overflow the target, and raising it moves nothing.
    unit = jnp.maximum(lam, eps**2 * jnp.max(jnp.abs(centred)) / extent(marginals, linear.size))
    unit = jnp.where(unit > 0, unit, 1)
    # In these units the target is projected on the polyhedron itself, whatever lam is.
    target = centred / root / unit

    def inspect(corral: Corral) -> _View:
        x = target - corral.position
        order = descending_order(x / root, parts)
        vertex = marginals(order) / root
        slack = 8 * eps * jnp.sum((jnp.abs(target) + jnp.abs(vertex)) * root) / masses.sum()
        sorted_mass, sorted_parts = (None if a is None else a[order] for a in (mass, parts))
        pooled = isotonic(((target - vertex) * root)[order], sorted_mass, None, slack, sorted_parts)
        levels = unsort(pooled, order)
        w, middle = levels * root, jnp.sum(levels * masses) / masses.sum() * root
        return _View(
            vertex=vertex,
            levels=levels,
            distances=jnp.stack([jnp.linalg.norm(x), jnp.linalg.norm(x - w)]),
            gap=jnp.sum((x - w) * (x + w - 2 * middle)) / 2,
            noise=eps * (jnp.linalg.norm(target) + jnp.linalg.norm(vertex)),
            slack=slack,
        )

    allowed = limits.tol * jnp.sum(target**2) / 2

    def step(state: _State) -> _State:
        corral, is_new = state.corral.added(state.view.vertex)
        corral = corral.approached(target)
        view = inspect(corral)
        has_gained = (view.distances < state.least).any()
        idle = jnp.where(has_gained, 0, state.idle + jnp.where(is_new, 1, PATIENCE // 2))
        is_exact = ~(view.distances[1] > 2 * view.noise)
        is_done = is_exact | ((allowed > 0) & (view.gap <= allowed)) | (idle >= PATIENCE)
        least = jnp.minimum(view.distances, state.least)
        return _State(corral, view, state.steps + 1, least, idle, is_done)

    first = marginals(descending_order((target - corral.position) / root, parts)) / root
    unknown, zero = jnp.full(2, jnp.inf, linear.dtype), jnp.int32(0)
    view = _View(first, first, unknown, unknown[0], unknown[0], unknown[0])
    corral, view, steps, _, _, is_done = lax.while_loop(
        lambda state: ~state.is_done & ((state.steps < limits.max_steps) | (state.steps == 0)),
        step,
        _State(corral, view, zero, unknown, zero, jnp.zeros((), bool)),
    )
    floor = 64 * view.noise * (view.distances[0] + 64 * view.noise)
    status = first_status(
        (~jnp.isfinite(view.gap), Status.DIVERGED),
        (view.gap < -64 * floor, Status.NOT_SUBMODULAR),
        (~is_done, Status.MAX_STEPS),
        (view.gap > jnp.maximum(allowed, floor), Status.STALLED),
    )
    w, force = unit * view.levels + mean, lam * root * corral.position
    return Projection(w, force, unit * view.slack, steps, status, corral)


def extent(marginals: Callable[[Array], Array], size: int) -> Array:
    """The size of a typical entry of the polyhedron's vertices, never zero."""
    largest = jnp.max(jnp.abs(marginals(jnp.arange(size, dtype=jnp.int32))))
    return jnp.where(largest > 0, largest, 1)
