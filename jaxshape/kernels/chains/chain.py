"""Total variation on a chain: minimise Σ (½ mᵢwᵢ² − bᵢwᵢ) + Σ λᵢ·|wᵢ₊₁ − wᵢ|.

The sample weights are m, b is `weighted_z`, and λ is `edge_lam`: lam times the weight of each edge.

A scan (Condat, 2013) that keeps only scalars solves usual data fastest, but may reread its input
without bound. So it skips along steady slopes and has a budget, and the taut string, which is
linear on every input, finishes what it leaves.
"""

import jax.numpy as jnp
from jax import Array

from jaxshape.kernels.chains.chain_scan import scan
from jaxshape.kernels.chains.parallel_chain import parallel_chain_min_cut, parallel_chain_prox
from jaxshape.kernels.chains.taut_string import Anchor, lam_after, taut_string
from jaxshape.kernels.sequences.runs import fill_runs, number_runs, run_starts
from jaxshape.kernels.sequences.sums import block_totals, running_sums
from jaxshape.kernels.xla.batching import one_at_a_time
from jaxshape.kernels.xla.loops import Workspace, apply_if, native, pick, read
from jaxshape.kernels.xla.platforms import on_accelerators

# The scan sums from a block's first datum, and that of a far lighter element can lie far away.
MAX_SCANNED_WEIGHT_RATIO = 64


@on_accelerators(parallel_chain_prox)
@one_at_a_time
def chain_prox(weighted_z: Array, sample_weight: Array | None, edge_lam: Array) -> Array:
    """The minimiser. `edge_lam` is a scalar or has one entry per edge.

    A run of elements without weight jumps at its first weakest edge, if at all.
    """
    edge_lam = jnp.minimum(edge_lam, jnp.finfo(weighted_z.dtype).max / 8)
    if sample_weight is None:
        scanned = scan(weighted_z, None, edge_lam, None)
        return _finish(*scanned, weighted_z, None, edge_lam, jnp.int32(weighted_z.size))
    lightest = jnp.where(sample_weight > 0, sample_weight, jnp.inf).min()
    is_even = sample_weight.max() / MAX_SCANNED_WEIGHT_RATIO <= lightest
    weighted_z, sample_weight, edge_lam, owner, count = _drop_weightless(
        weighted_z, sample_weight, edge_lam
    )
    scanned = scan(weighted_z, sample_weight, edge_lam, jnp.where(is_even, count, 0))
    return _finish(*scanned, weighted_z, sample_weight, edge_lam, count)[owner]


def _finish(
    values: Array,
    reached: Anchor,
    weighted_z: Array,
    sample_weight: Array | None,
    edge_lam: Array,
    stop: Array,
) -> Array:
    def continue_by_string(values: Array) -> Array:
        marks = jnp.where(jnp.arange(values.size, dtype=jnp.int32) < reached.at, values, jnp.nan)
        marks = taut_string(marks, weighted_z, sample_weight, edge_lam, reached, stop)
        if sample_weight is None:  # Tied data on a slope keep their value, and so stay one block.
            z = weighted_z
            lost = 2 * jnp.finfo(marks.dtype).eps * jnp.abs(marks)
            is_tied = (z == jnp.roll(z, 1)) | (z == jnp.roll(z, -1))
            marks = jnp.where(is_tied & (jnp.abs(marks - z) <= lost), z, marks)
        # Weights round twice more, as data half as far again would.
        return fill_runs(marks, weighted_z if sample_weight is None else 1.5 * marks)

    return apply_if(reached.at < stop, continue_by_string, values)


def divergence(flow: Array) -> Array:
    """What leaves each element, when `flow[i]` runs from element i to the next."""
    return jnp.pad(flow, (0, 1)) - jnp.pad(flow, (1, 0))


def chain_dual(residual: Array, w: Array, edge_lam: Array) -> Array:
    """The divergence of a flow within `edge_lam` that fills each jump and absorbs `residual`."""
    size = w.size
    jumps = jnp.pad(jnp.where(w[:-1] == w[1:], 0, jnp.sign(w[:-1] - w[1:]) * edge_lam), 1)
    labels = number_runs(run_starts(w))
    # Rounding w leaves each block a remainder. Spread evenly, it cannot pile up along the chain.
    inner = residual - (jumps[1:] - jumps[:-1])
    inner -= block_totals(inner, labels) / block_totals(jnp.ones(size, w.dtype), labels)
    flow = jnp.where(w[:-1] == w[1:], running_sums(inner)[:-1], jumps[1:-1])
    return divergence(jnp.clip(flow, -edge_lam, edge_lam))


@native
def _drop_weightless(
    weighted_z: Array, sample_weight: Array, edge_lam: Array
) -> tuple[Array, Array, Array, Array, Array]:
    """The chain of the elements with weight, which of them each element follows, and how many."""
    size = weighted_z.size
    work = Workspace()
    kept_z, kept_weight, kept_lam = (work.full(size, 0, weighted_z.dtype) for _ in range(3))
    owner = work.full(size, 0)

    def visit(i: Array, state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        count, weakest, jump = state
        has_weight = read(sample_weight, i) > 0
        kept_z[count] = read(weighted_z, i)
        kept_weight[count] = read(sample_weight, i)
        kept_lam[jnp.maximum(count - 1, 0)] = weakest
        owner[i] = jnp.maximum(count - 1, 0)

        def follow(j: Array) -> None:
            owner[j] = count

        work.each(jnp.where(has_weight, jump, i + 1), i + 1, follow)
        edge = lam_after(edge_lam, i)
        weakest, jump = pick(has_weight | (edge < weakest), (edge, i + 1), (weakest, jump))
        return count + has_weight.astype(jnp.int32), weakest, jump

    start = jnp.int32(0), jnp.zeros((), weighted_z.dtype), jnp.int32(0)
    count, _, _ = work.fold(0, size, visit, start)
    return kept_z.array, kept_weight.array, kept_lam.array, owner.array, count


@on_accelerators(parallel_chain_min_cut)
@native
def chain_min_cut(gain: Array, edge_lam: Array) -> Array:
    """The smallest minimiser of the cut of A less `gain(A)`, by Viterbi's algorithm."""
    size = gain.size
    work = Workspace()
    advantage = work.buffer(gain)
    chosen = work.full(size, 0, jnp.int8)

    def forward(i: Array, carried: Array) -> Array:
        total = advantage[i] + carried
        advantage[i] = total
        radius = lam_after(edge_lam, i)
        return jnp.clip(total, -radius, radius)

    def backward(step: Array, carried: Array) -> Array:
        i = size - 1 - step
        is_in = advantage[i] + carried > 0
        chosen[i] = is_in
        radius = lam_after(edge_lam, jnp.maximum(i - 1, 0))
        return jnp.where(is_in, radius, -radius)

    zero = jnp.zeros((), gain.dtype)
    work.fold(0, size, forward, zero)
    work.fold(0, size, backward, zero)
    return chosen.array > 0
