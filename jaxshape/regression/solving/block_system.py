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

from jaxshape.kernels.sequences.conjugate_gradients import solve_to_residual
from jaxshape.kernels.xla.precision import dot
from jaxshape.regression.solving.data_term import DataTerm

# The order of the factored system. Its work grows with the cube of this, at every Newton step.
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
        last_rank = (ranks[-1] - 1).clip(1).astype(metric.dtype)
        groups_per_block = jnp.minimum(1, (most - 0.5) / last_rank)
        groups = (groups_per_block * (ranks[labels] - 1).astype(metric.dtype)).astype(jnp.int32)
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

        return solve_to_residual(matrix, by_woodbury, v, tol, most_steps)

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
            by_group = jnp.append(coarse(totals), 0)[self.groups]
            return by_group + jnp.where(is_coarse, fine * slope, 0)

        return solve_to_residual(
            lambda w: self.averaged(self.hessian_times(w)),
            precondition,
            self.averaged(slope),
            tol,
            most_steps,
        )

    def _factored(self, ridge: Array) -> Callable[[Array], Array]:
        diagonal = jnp.diagonal(self.gram)
        # Enough to keep the factor real, however the Gram matrix was rounded.
        ridge += 8 * jnp.finfo(ridge.dtype).eps * ridge.size**0.5 * diagonal
        matrix = self.gram + jnp.diag(jnp.where(ridge > 0, ridge, 1))
        factor = lax.linalg.cholesky(matrix, symmetrize_input=False)
        return lambda totals: cho_solve((factor, True), totals)
