"""Total variation on a chain: minimise Σ (½ mᵢwᵢ² − bᵢwᵢ) + Σ widthᵢ·|wᵢ₊₁ − wᵢ|.

A scan that keeps only scalars solves usual data fastest, but may reread its input without bound.
So it has a budget, and the taut string, which is linear on every input, finishes what it leaves.
"""

import jax.numpy as jnp
from jax import Array

from jaxshape.kernels.batching import one_at_a_time
from jaxshape.kernels.chain_scan import scan
from jaxshape.kernels.loops import Workspace, native, pick, read, seldom
from jaxshape.kernels.runs import fill_runs, number_runs, run_starts
from jaxshape.kernels.sums import block_totals, running_sums
from jaxshape.kernels.taut_string import Anchor, pull_string, width_after

# The scan sums from a block's first datum, and that of a far lighter element can lie far away.
MAX_SCANNED_MASS_RATIO = 64


@one_at_a_time
def chain_prox(linear: Array, mass: Array | None, width: Array) -> Array:
    """The minimiser. `width` is a scalar or has one entry per edge; `mass` is None for ones.

    A run of massless elements jumps at its first narrowest edge, if at all.
    """
    width = jnp.minimum(width, jnp.finfo(linear.dtype).max / 8)
    if mass is None:
        scanned = scan(linear, None, width, None)
        return _finish(*scanned, linear, None, width, jnp.int32(linear.size))
    is_even = mass.max() / MAX_SCANNED_MASS_RATIO <= jnp.where(mass > 0, mass, jnp.inf).min()
    linear, mass, width, owner, count = _drop_massless(linear, mass, width)
    scanned = scan(linear, mass, width, jnp.where(is_even, count, 0))
    return _finish(*scanned, linear, mass, width, count)[owner]


def _finish(
    values: Array, reached: Anchor, linear: Array, mass: Array | None, width: Array, stop: Array
) -> Array:
    def pull(values: Array) -> Array:
        marks = jnp.where(jnp.arange(values.size, dtype=jnp.int32) < reached.at, values, jnp.nan)
        marks = pull_string(marks, linear, mass, width, reached, stop)
        # Weights round twice more, as data half as far again would.
        return fill_runs(marks, linear if mass is None else 1.5 * marks)

    return seldom(reached.at < stop, pull, values)


def divergence(flow: Array) -> Array:
    """What leaves each element, when `flow[i]` runs from element i to the next."""
    return jnp.pad(flow, (0, 1)) - jnp.pad(flow, (1, 0))


def chain_force(residual: Array, w: Array, width: Array) -> Array:
    """The divergence of a flow within `width` that is full at each jump and absorbs `residual`."""
    size = w.size
    jumps = jnp.pad(jnp.where(w[:-1] == w[1:], 0, jnp.sign(w[:-1] - w[1:]) * width), 1)
    labels = number_runs(run_starts(w))
    # Rounding w leaves each block a remainder. Spread evenly, it cannot pile up along the chain.
    inner = residual - (jumps[1:] - jumps[:-1])
    inner -= block_totals(inner, labels) / block_totals(jnp.ones(size, w.dtype), labels)
    flow = jnp.where(w[:-1] == w[1:], running_sums(inner)[:-1], jumps[1:-1])
    return divergence(jnp.clip(flow, -width, width))


@native
def _drop_massless(
    linear: Array, mass: Array, width: Array
) -> tuple[Array, Array, Array, Array, Array]:
    """The chain of the elements with mass, which of them each element follows, and their count."""
    size = linear.size
    work = Workspace()
    kept_linear, kept_mass, kept_width = (work.full(size, 0, linear.dtype) for _ in range(3))
    owner = work.full(size, 0)

    def visit(i: Array, state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        count, narrowest, jump = state
        has_mass = read(mass, i) > 0
        kept_linear[count], kept_mass[count] = read(linear, i), read(mass, i)
        kept_width[jnp.maximum(count - 1, 0)] = narrowest
        owner[i] = jnp.maximum(count - 1, 0)

        def follow(j: Array) -> None:
            owner[j] = count

        work.each(jnp.where(has_mass, jump, i + 1), i + 1, follow)
        edge = width_after(width, i)
        narrowest, jump = pick(has_mass | (edge < narrowest), (edge, i + 1), (narrowest, jump))
        return count + has_mass.astype(jnp.int32), narrowest, jump

    start = jnp.int32(0), jnp.zeros((), linear.dtype), jnp.int32(0)
    count, _, _ = work.fold(0, size, visit, start)
    return kept_linear.array, kept_mass.array, kept_width.array, owner.array, count


@native
def chain_min_cut(gain: Array, width: Array) -> Array:
    """The smallest set A that minimises the widths it cuts, less `gain(A)`: Viterbi's algorithm."""
    size = gain.size
    work = Workspace()
    advantage = work.buffer(gain)
    chosen = work.full(size, 0, jnp.int8)

    def forward(i: Array, carried: Array) -> Array:
        advantage[i] = total = advantage[i] + carried
        half = width_after(width, i)
        return jnp.clip(total, -half, half)

    def backward(step: Array, pull: Array) -> Array:
        i = size - 1 - step
        chosen[i] = is_in = advantage[i] + pull > 0
        half = width_after(width, jnp.maximum(i - 1, 0))
        return jnp.where(is_in, half, -half)

    zero = jnp.zeros((), gain.dtype)
    work.fold(0, size, forward, zero)
    work.fold(0, size, backward, zero)
    return chosen.array > 0
