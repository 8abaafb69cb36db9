"""The prox as a sequence of submodular minimisations (Fujishige, 1980; Groenevelt, 1991).

Each part is cut at its mean level, by minimising over its subsets with the higher parts taken.
All open parts are cut in one call, so there are as many calls as the recursion is deep.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxshape.kernels.sequences.runs import fill_runs
from jaxshape.kernels.sequences.sort import descending_order, inverse, unsort
from jaxshape.kernels.sequences.sums import block_totals, or_ones
from jaxshape.proximal.methods.base import Solved, Subproblem
from jaxshape.proximal.methods.generic import GenericMethod
from jaxshape.set_functions.base import SetFunction
from jaxshape.set_functions.minimizers import smallest_minimizer
from jaxshape.set_functions.mixed_sums import is_cut_plus_cardinality
from jaxshape.support.arrays import Numbers, PyTree
from jaxshape.support.status import Limits, Status, first_status


class Decomposition(GenericMethod):
    def iterate(self, problem: Subproblem, limits: Limits, state: PyTree) -> Solved:
        return _decompose(problem, limits.max_steps, self.keeps_ties(problem.F))

    def keeps_ties(self, F: SetFunction) -> bool:
        # These sums may be large, and a finite stand-in for a hard edge would round the data away.
        return is_cut_plus_cardinality(F)


class _State(NamedTuple):
    parts: Array  # how many elements lie in higher parts
    order: Array
    vertex: Array  # the marginals of `order`, or a subgradient with their totals on each part
    is_open: Array
    steps: Array
    status: Array


def _decompose(problem: Subproblem, max_steps: Numbers, keeps_ties: bool) -> Solved:
    """A step is one minimisation."""
    F, weighted_z, sample_weight, lam = problem
    size = weighted_z.size
    eps = jnp.finfo(weighted_z.dtype).eps
    dense_weight = or_ones(sample_weight, weighted_z)

    def balance(parts: Array, vertex: Array) -> tuple[Array, Array]:
        """The mean level of each part, and what each element gains by rising above it."""
        weight = block_totals(dense_weight, parts)
        # Marginals that cancel do so exactly only before lam rounds them.
        shrinkage = lam * block_totals(vertex, parts, precise=True)
        mean = (block_totals(weighted_z, parts) - shrinkage) / weight
        gain = weighted_z - dense_weight * mean
        shift = (block_totals(gain, parts, precise=True) - shrinkage) / weight
        return mean + shift, gain - dense_weight * shift

    def vertex_of(order: Array, heights: Array) -> Array:
        return F.subgradient(heights) if keeps_ties else F.marginals(order)

    def cut(state: _State) -> _State:
        _, gain = balance(state.parts, state.vertex)
        parts = state.parts
        if not keeps_ties:
            # Finished parts are broken into single elements, which leaves nothing to solve there.
            parts = jnp.where(state.is_open, parts, inverse(state.order))
        gains = jnp.where(state.is_open, gain, lam * state.vertex)
        is_above, status = smallest_minimizer(F, gains, lam, parts)
        is_above &= state.is_open
        order = descending_order(is_above.astype(jnp.int32), parts)
        vertex = vertex_of(order, is_above.astype(jnp.int32) - 2 * parts)
        shrinkage = lam * vertex

        def above(terms: Array) -> Array:
            return block_totals(jnp.where(is_above, terms, 0), state.parts)

        magnitude = jnp.abs(gain) + jnp.abs(shrinkage)
        surplus = above(gain - shrinkage)
        count = above(jnp.ones_like(gain))
        is_below_too = block_totals(jnp.where(is_above, 0, dense_weight), state.parts) > 0
        has_two_sides = (above(dense_weight) > 0) & is_below_too
        is_split = has_two_sides & (surplus > eps * above(magnitude))
        # Elements without sample weight that gain by leaving their part would do so without end.
        is_unbounded = ~has_two_sides & (surplus > eps**0.5 * magnitude.sum())
        status = first_status((status != 0, status), (is_unbounded.any(), Status.DIVERGED))
        parts = state.parts + jnp.where(is_split & ~is_above, count, 0).astype(jnp.int32)
        is_open = is_split & (_sizes(parts) > 1)
        return _State(parts, order, vertex, is_open, state.steps + 1, status)

    order = jnp.arange(size, dtype=jnp.int32)
    zero = jnp.int32(0)
    start = _State(
        0 * order, order, vertex_of(order, 0 * order), jnp.full(size, size > 1), zero, zero
    )
    state = lax.while_loop(
        lambda state: state.is_open.any() & (state.steps < max_steps) & (state.status == 0),
        cut,
        start,
    )
    levels, _ = balance(state.parts, state.vertex)
    shrinkage = lam * state.vertex
    spread = block_totals(jnp.abs(shrinkage), state.parts) / block_totals(dense_weight, state.parts)
    w = unsort(fill_runs(levels[state.order], (levels + spread)[state.order]), state.order)
    is_cut_short = state.is_open.any()
    status = first_status((state.status != 0, state.status), (is_cut_short, Status.MAX_STEPS))
    is_alone = _sizes(state.parts) == 1
    scaled_dual = jnp.where(is_cut_short | is_alone, shrinkage, weighted_z - dense_weight * w)
    return Solved(w, scaled_dual, state.steps, status)


def _sizes(parts: Array) -> Array:
    return jnp.zeros_like(parts).at[parts].add(1)[parts]
