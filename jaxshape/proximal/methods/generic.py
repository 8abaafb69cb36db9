"""What the methods for any F share: care with a huge lam and with hard edges."""

import abc
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxshape.kernels.polytopes.min_norm_point import extent
from jaxshape.kernels.sequences.runs import number_runs, run_starts
from jaxshape.kernels.sequences.sort import descending_order, unsort
from jaxshape.kernels.sequences.sums import block_totals, or_ones
from jaxshape.kernels.xla.platforms import in_turn_on_cpu
from jaxshape.proximal.methods.base import Method, Solved, Subproblem
from jaxshape.set_functions.base import SetFunction
from jaxshape.set_functions.hard_edges import edge_weights, finite_stand_in, has_hard_edge, softened
from jaxshape.set_functions.protocols import lift
from jaxshape.support.arrays import PyTree
from jaxshape.support.status import Limits, Status, first_status


class GenericMethod(Method):
    @abc.abstractmethod
    def iterate(self, problem: Subproblem, limits: Limits, state: PyTree) -> Solved:
        """`solve` for a finite F and lam, without the hidden nodes."""

    def keeps_ties(self, F: SetFunction) -> bool:
        """Whether `iterate` never orders tied elements, and so can take F's hard edges."""
        return False

    def solve(self, problem: Subproblem, limits: Limits, state: PyTree) -> Solved:
        return _solve(problem, limits, state, method=self)


class _Attempt(NamedTuple):
    goes_on: Array
    lam: Array  # the next one to try
    solved: Solved


@in_turn_on_cpu
def _solve(problem: Subproblem, limits: Limits, state: PyTree, *, method: GenericMethod) -> Solved:
    """Beside a huge lam the data are lost to rounding, so first try one that is merely large."""
    F, weighted_z, sample_weight, lam = problem
    eps = jnp.finfo(weighted_z.dtype).eps
    dense_weight = or_ones(sample_weight, weighted_z)
    mean = weighted_z.sum() / dense_weight.sum()
    imbalance = jnp.sum(jnp.abs(weighted_z - dense_weight * mean))
    imbalance = jnp.where(imbalance > 0, imbalance, 1)
    large = eps ** (-1 / 3) * imbalance / extent(softened(F, 0).marginals, F.size)
    keeps_ties = method.keeps_ties(F)

    def attempt(last: _Attempt) -> _Attempt:
        tried = last.lam
        if keeps_ties:
            stand_in = softened(F, jnp.where(tried > 0, jnp.inf, 0))
        else:
            stand_in = finite_stand_in(F, imbalance, tried)
        solved = method.iterate(problem._replace(F=stand_in, lam=tried), limits, state)
        # Where no level set costs anything, a larger lam changes nothing.
        order = descending_order(solved.lifted)
        ranked = solved.lifted[order]
        s = stand_in.subgradient(solved.lifted) if keeps_ties else stand_in.marginals(order)
        levels = unsort(number_runs(run_starts(ranked)), order)
        is_flat = jnp.all(jnp.abs(block_totals(s, levels)) <= stand_in.rounding_error(s))
        if keeps_ties:  # With millions of elements, that rounding can pass for a real cost.
            is_flat &= (tried < lam) | (ranked[0] == ranked[-1])
        total = block_totals(weighted_z, levels, precise=True)
        weight = block_totals(dense_weight, levels, precise=True)
        solved = solved._replace(lifted=jnp.where(is_flat, total / weight, solved.lifted))
        return _Attempt((tried < lam) & ~is_flat, lam, solved)

    first = jnp.minimum(lam, large)
    vector = jnp.zeros_like(weighted_z)
    zero = jnp.int32(0)
    nothing = Solved(vector, vector, zero, zero, state)
    start = _Attempt(jnp.bool(True), first, nothing)
    solved = lax.while_loop(lambda last: last.goes_on, attempt, start).solved
    if edge_weights(F):
        is_cut = jnp.logical_and(has_hard_edge(F), F.extension(solved.lifted) == jnp.inf)
        status = first_status((solved.status != 0, solved.status), (is_cut, Status.STALLED))
        solved = solved._replace(status=status)
    return solved._replace(lifted=lift(F, solved.lifted))
