"""The linear systems of Newton's method on the blocks of w.

P averages within each free block, and is zero elsewhere: it is the Jacobian of the prox. The blocks
are gathered into a few groups, whose system is factored. That solves the whole one where there are
no more blocks than groups, and otherwise preconditions conjugate gradients.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax
from jax.scipy.linalg import cho_solve

from jaxshape.kernels.xla.precision import dot, inner
from jaxshape.regression.solving.data_term import DataTerm

MOST_GROUPS = 96


class BlockSystem(NamedTuple):
    data: DataTerm
    root_curvatures: Array
    labels: Array
    inverses: Array  # for each element, 1 / the metric's sum over its block, or 0 if it is held
    groups: Array
    group_weights: Array  # the metric's sum over each group
    sums: Array  # the columns of A, summed over each group
    gram: Array

    @staticmethod
    def of(
        data: DataTerm,
        root_curvatures: Array,
        metric: Array,
        labels: Array,
        is_free: Array,
        has_data: Array,
    ) -> "BlockSystem":
        """Hidden nodes may follow in `labels` and `is_free`."""
        labels = labels[: metric.size]
        is_free = is_free[: metric.size]
        # A block whose columns are all zero has no part in the system, and would take up a group.
        is_free &= jnp.zeros_like(has_data).at[labels].max(has_data)[labels]
        most = min(MOST_GROUPS, labels.size)
        totals = jnp.zeros_like(metric).at[labels].add(jnp.where(is_free, metric, 0))
        ranks = jnp.cumsum(totals > 0, dtype=jnp.int32)
        # Blocks are numbered by first appearance, so on a chain each group is a stretch.
        share = jnp.minimum(1, (most - 0.5) / (ranks[-1] - 1).clip(1).astype(metric.dtype))
        groups = (share * (ranks[labels] - 1).astype(metric.dtype)).astype(jnp.int32)
        groups = jnp.where(is_free, groups, most)
        weights = jnp.zeros(most + 1, metric.dtype).at[groups].add(metric)[:most]
        sums = data.group_sums(root_curvatures, groups, most)
        inverses = jnp.where(is_free, 1 / totals[labels], 0)
        gram = dot(sums, sums.T)
        return BlockSystem(data, root_curvatures, labels, inverses, groups, weights, sums, gram)

    def averaged(self, gradient: Array) -> Array:
        """P·gradient / metric."""
        totals = jnp.zeros_like(gradient).at[self.labels].add(gradient)
        return totals[self.labels] * self.inverses

    def hessian_times(self, w: Array) -> Array:
        scales = self.root_curvatures
        return self.data.transposed_times(scales, self.data.times(scales, w))

    def solve_dual(self, step_size: Array, v: Array, tol: float, most_steps: int) -> Array:
        """(I + step_size·A P Aᵀ / metric)⁻¹ v."""
        data = self.data
        scales = self.root_curvatures
        coarse = self._factored(self.group_weights / step_size)

        def matrix(v: Array) -> Array:
            move = self.averaged(data.transposed_times(scales, v))
            return v + step_size * data.times(scales, move)

        def by_woodbury(v: Array) -> Array:
            return v - dot(coarse(dot(self.sums, v.reshape(-1))), self.sums).reshape(v.shape)

        return _conjugate_gradients(matrix, by_woodbury, v, tol, most_steps)

    def solve_primal(self, slope: Array, tol: float, most_steps: int) -> Array:
        """The w in the range of P with P AᵀA w = P·slope, for a metric of ones."""
        coarse = self._factored(0 * self.group_weights)
        most = self.group_weights.size
        squares = self.averaged(self.data.column_curvatures(self.root_curvatures))
        # Within groups that hold several blocks, the diagonal stands in for the Hessian.
        fine = jnp.where(squares > 0, 1 / squares, 0)

        def precondition(slope: Array) -> Array:
            totals = jnp.zeros(most + 1, slope.dtype).at[self.groups].add(slope)[:most]
            is_coarse = jnp.sum(self.inverses) > most + 0.5
            return jnp.append(coarse(totals), 0)[self.groups] + jnp.where(
                is_coarse, fine * slope, 0
            )

        return _conjugate_gradients(
            lambda w: self.averaged(self.hessian_times(w)),
            precondition,
            self.averaged(slope),
            tol,
            most_steps,
        )

    def _factored(self, ridge: Array) -> Callable[[Array], Array]:
        diagonal = jnp.diagonal(self.gram)
        ridge += 8 * jnp.finfo(ridge.dtype).eps * ridge.size**0.5 * diagonal
        matrix = self.gram + jnp.diag(jnp.where(ridge > 0, ridge, 1))
        factor = lax.linalg.cholesky(matrix, symmetrize_input=False)
        return lambda totals: cho_solve((factor, True), totals)


class _Descent(NamedTuple):
    steps: Array
    x: Array
    residual: Array
    direction: Array
    size: Array  # of the last residual, in the preconditioner's norm


def _conjugate_gradients(
    matrix: Callable[[Array], Array],
    precondition: Callable[[Array], Array],
    target: Array,
    tol: float,
    most_steps: int,
) -> Array:
    """Unlike JAX's own, this applies each operator in one place, which halves what is compiled."""

    def step(last: _Descent) -> _Descent:
        preconditioned = precondition(last.residual)
        size = inner(last.residual, preconditioned)
        direction = preconditioned + size / last.size * last.direction
        image = matrix(direction)
        curvature = inner(direction, image)
        length = jnp.where(curvature > 0, size / curvature, 0)
        steps = jnp.where(length > 0, last.steps + 1, most_steps)
        x = last.x + length * direction
        residual = last.residual - length * image
        return _Descent(steps, x, residual, direction, size)

    def goes_on(last: _Descent) -> Array:
        is_far = inner(last.residual, last.residual) > tol**2 * inner(target, target)
        return (last.steps < most_steps) & is_far

    start = _Descent(jnp.int32(0), 0 * target, target, 0 * target, jnp.ones((), target.dtype))
    return lax.while_loop(goes_on, step, start).x
