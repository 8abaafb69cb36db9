"""The derivative of the group prox, from its blocks.

On each block the loss's slope balances the full edges around it, each pointing along its jump.
Unlike a scalar jump's sign, that direction turns as the blocks move, which couples them.
"""

import functools

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.custom_derivatives import zero_from_primal

from jaxshape.kernels.flows.group_flow import (
    GroupProblem,
    GroupSolved,
    Layout,
    WarmStart,
    group_flow,
)
from jaxshape.kernels.flows.group_steps import lengths
from jaxshape.kernels.sequences.conjugate_gradients import solve_to_form, solve_to_residual
from jaxshape.kernels.xla.platforms import in_turn_on_cpu
from jaxshape.kernels.xla.sharding import with_auto_axes
from jaxshape.support.status import Limits

MAX_CG_STEPS = 20_000
# For the trace of the Jacobian, whose error need only stay below its sampling noise. The steps end
# once one adds less than PROBE_TOL of it.
PROBED_ENTRIES = 2**14
MOST_PROBES = 32
PROBE_TOL = 3e-4
PROBE_STEPS = 30

_Arguments = tuple[GroupProblem, Limits, WarmStart | None]


class _BlockSystem:
    """The objective's Hessian in the values of the blocks, which take the first rows."""

    def __init__(self, problem: GroupProblem, w: Array, labels: Array) -> None:
        edges, z, weight, threshold = problem
        self.labels = labels
        self.edges = edges._replace(tail=labels[edges.tail], head=labels[edges.head])
        jump = edges.drops(w)
        # The square of a small jump may underflow. The unit cancels, so it needs no derivative.
        unit = lax.stop_gradient(jnp.abs(jump).max(axis=1, initial=0, keepdims=True))
        is_jump = unit > 0
        unit = jnp.where(is_jump, unit, 1)
        # A length has no derivative at zero, so level edges take a stand-in.
        scaled = jnp.where(is_jump, jump / unit, 1)
        length = lengths(scaled)[:, None]
        self.direction = jnp.where(is_jump, scaled / length, 0)
        self.edge_curvature = jnp.where(is_jump, edges.forward[:, None], 0) / unit / length
        is_inlier = True if threshold is None else jnp.abs(weight * (z - w)) <= threshold
        self.weight = self.totals(jnp.where(is_inlier, weight, jnp.zeros_like(z)))
        edge_total = self.edges.at_both_ends(self.edge_curvature[:, 0], len(z))[:, None]
        # A block without weight may be free to move. A slight ridge picks the shortest move.
        ridge = jnp.where(edge_total > 0, jnp.finfo(z.dtype).eps ** (2 / 3) * edge_total, 1)
        self.node_curvature = jnp.where(self.weight > 0, self.weight, ridge)
        self.diagonal = self.node_curvature + edge_total

    def totals(self, rows: Array) -> Array:
        return jnp.zeros_like(rows).at[self.labels].add(rows)

    def times(self, moves: Array) -> Array:
        change = self.edges.drops(moves)
        turn = change - self.direction * jnp.sum(self.direction * change, axis=1, keepdims=True)
        return self.node_curvature * moves + self.edges.divergence(
            self.edge_curvature * turn, len(moves)
        )

    def precondition(self, residual: Array) -> Array:
        return residual / self.diagonal

    def inverse_form(self, probe: Array, target: Array) -> Array:
        """`probe` times the Hessian's inverse times `target`."""
        moves = solve_to_form(self.times, self.precondition, target, probe, PROBE_TOL, PROBE_STEPS)
        return jnp.sum(probe * moves)


@in_turn_on_cpu
def _block_moves(problem: GroupProblem, w: Array, labels: Array, target: Array) -> Array:
    """The Hessian's inverse times `target`, or NaN if conjugate gradients stop short."""
    system = _BlockSystem(problem, w, labels)
    eps = float(jnp.finfo(w.dtype).eps)
    max_steps = min(100 + 10 * w.size, MAX_CG_STEPS)
    moves = solve_to_residual(system.times, system.precondition, target, eps**0.75, max_steps)
    error = jnp.abs(system.times(moves) - target) / system.diagonal
    return jnp.where(error.max() <= eps ** (1 / 3) * jnp.abs(moves).max(), moves, jnp.nan)


@functools.partial(jax.custom_jvp, nondiff_argnums=(3,))
def differentiable_group_flow(
    problem: GroupProblem, limits: Limits, start: WarmStart | None, layout: Layout
) -> GroupSolved:
    """`group_flow`, with derivatives of w. They are NaN where the solver failed."""
    return group_flow(problem, limits, start, layout=layout)


@differentiable_group_flow.defjvp
def _group_flow_jvp(
    layout: Layout, primals: _Arguments, tangents: _Arguments
) -> tuple[GroupSolved, GroupSolved]:
    problem, limits, start = primals
    d_problem, *_ = tangents
    solved = differentiable_group_flow(problem, limits, start, layout)
    tangent = with_auto_axes(_tangent, recompute=True)
    change = tangent(problem, d_problem, solved.w, solved.labels)
    change *= jnp.where(solved.status == 0, 1, jnp.nan).astype(change.dtype)
    return solved, zero_from_primal(solved)._replace(w=change)


def _tangent(problem: GroupProblem, d: GroupProblem, w: Array, labels: Array) -> Array:
    """How w moves with `d`. Its own derivatives in `problem` and w give the higher orders."""
    system = _BlockSystem(problem, w, labels)

    def imbalance(problem: GroupProblem) -> Array:
        flow = problem.edges.forward[:, None] * system.direction
        return system.totals(problem.influence(w) - problem.edges.divergence(flow, len(w)))

    def solve(_: object, target: Array) -> Array:
        # JAX differentiates the equation that this solves, and never the solver.
        return _block_moves(*lax.stop_gradient((problem, w)), labels, target)

    target = jax.jvp(imbalance, (problem,), (d,))[1]
    return lax.custom_linear_solve(system.times, target, solve, symmetric=True)[labels]


@in_turn_on_cpu
def degrees_of_freedom(
    problem: GroupProblem, w: Array, labels: Array, covariance: Array | None = None
) -> Array:
    """The trace of ∂w/∂z times the channels' covariance, by Hutchinson's estimate (1989)."""
    system = _BlockSystem(problem, w, labels)
    count = max(1, min(PROBED_ENTRIES // w.size, MOST_PROBES))
    signs = jax.random.rademacher(jax.random.key(0), (count, *w.shape), w.dtype)
    mixed = signs if covariance is None else jnp.matmul(signs, covariance, precision="highest")
    root = jnp.sqrt(system.weight)[None]
    return jax.vmap(system.inverse_form)(signs * root, mixed * root).mean()
