"""Lemma 1 for chains and cardinality functions: whether a draw is recovered, without its prox.

The only candidate with the lattice of w* gives each block the mean of its data, less lam times a
speed that w* fixes. It is the prox if no block splits and the blocks keep their order. The first
holds for an interval of sigma / lam, which is found from the noise alone. So `vmap` over lam and
sigma repeats only a few comparisons.
"""

from collections.abc import Callable

import jax.numpy as jnp
from jax import Array, lax

from jaxshape.kernels.sequences.runs import first_members, number_runs, run_starts
from jaxshape.kernels.sequences.sort import descending_order, sort_descending
from jaxshape.kernels.sequences.sums import block_totals, running_sums
from jaxshape.set_functions.base import SetFunction
from jaxshape.set_functions.families.cardinality import Cardinality
from jaxshape.set_functions.families.chain import Chain

# From standard normal noise to whether the prox of w* + sigma·noise has the lattice of w*.
RecoveryTest = Callable[[Array], Array]

# Jumps are checked in at most this many groups, so that a signal with few pays for few.
JUMP_GROUPS = 16


def recovery_test(F: SetFunction, w_star: Array, lam: Array, sigma: Array) -> RecoveryTest | None:
    """The test for one draw, or None if F has no closed form."""
    if isinstance(F, Chain) and F.size > 1:
        return _chain_test(F, w_star, lam, sigma)
    if isinstance(F, Cardinality) and F.size > 1:
        return _cardinality_test(F, w_star, lam, sigma)
    return None


def _chain_test(F: Chain, w_star: Array, lam: Array, sigma: Array) -> RecoveryTest:
    """A block holds if the flow that evens out its data fits through each of its edges."""
    labels = F.blocks(w_star)
    weights = jnp.broadcast_to(F.weights, F.size - 1)
    is_inner = labels[:-1] == labels[1:]
    direction = jnp.sign(w_star[:-1] - w_star[1:])
    first = first_members(labels)
    sizes = block_totals(jnp.ones_like(w_star), labels)
    full_flow = jnp.pad(jnp.where(is_inner, 0, direction * weights), 1)
    inflow = full_flow[first]
    outflow = full_flow[first + sizes.astype(jnp.int32)]
    speed = (outflow - inflow) / sizes
    # Without noise, the flow passes evenly from that into a block to that out of it.
    taken = (jnp.arange(F.size, dtype=jnp.int32) - first + 1).astype(speed.dtype)
    flow = (inflow + taken * speed)[:-1]
    slack = jnp.stack([weights - flow, weights + flow])
    rounding = 4 * jnp.finfo(flow.dtype).eps * jnp.maximum(jnp.abs(inflow), jnp.abs(outflow))[:-1]
    slack = jnp.where(jnp.abs(slack) <= rounding, 0, slack)
    is_jump = ~is_inner & (weights > 0)
    jumps = _positions(is_jump)

    def is_recovered(noise: Array) -> Array:
        means = block_totals(noise, labels) / sizes
        load = _sums_within(noise - means, first)[:-1]

        def is_kept(edges: Array) -> Array:
            def drop(values: Array) -> Array:
                return direction[edges] * (values[edges] - values[edges + 1])

            gap = drop(w_star) + sigma * drop(means)
            return _stays_open(gap, drop(speed), w_star[edges], lam)

        holds = _blocks_hold(load, slack[0], slack[1], is_inner, lam, sigma)
        return holds & _at_every_jump(is_kept, jumps, is_jump.sum(dtype=jnp.int32))

    return is_recovered


def _cardinality_test(F: Cardinality, w_star: Array, lam: Array, sigma: Array) -> RecoveryTest:
    """A block holds if, for each k, the penalty can pull back its k largest data.

    Everything is indexed by rank in w*. Singletons on one linear piece of h form a layer, within
    which any order will do. Every other block is a layer of its own.
    """
    ranked, order = sort_descending(w_star)
    labels = number_runs(run_starts(F.blocks(w_star)[order]))
    is_inner = labels[:-1] == labels[1:]
    first = first_members(labels)
    sizes = block_totals(jnp.ones_like(w_star), labels)
    increments = jnp.asarray(F.increments)
    speed = block_totals(increments, labels) / sizes
    slack = jnp.maximum(_sums_within(increments - speed, first)[:-1], 0)
    last = first + sizes.astype(jnp.int32) - 1
    is_jump = ~is_inner & (increments[first[:-1]] - increments[last[1:]] > F.rounding)
    jumps = _positions(is_jump)
    layers = number_runs(jnp.pad(is_jump, (1, 0)))

    def is_recovered(noise: Array) -> Array:
        noise = noise[order]
        means = block_totals(noise, labels) / sizes
        load = _sums_within(noise[descending_order(noise, labels)] - means, first)[:-1]
        values = ranked + sigma * means
        lowest = jnp.full_like(values, jnp.inf).at[layers].min(values)
        highest = jnp.full_like(values, -jnp.inf).at[layers].max(values)

        def is_kept(ranks: Array) -> Array:
            gap = lowest[layers[ranks]] - highest[layers[ranks + 1]]
            return _stays_open(gap, speed[ranks] - speed[ranks + 1], ranked[ranks], lam)

        holds = _blocks_hold(load, slack, jnp.full_like(slack, jnp.inf), is_inner, lam, sigma)
        return holds & _at_every_jump(is_kept, jumps, is_jump.sum(dtype=jnp.int32))

    return is_recovered


def _sums_within(terms: Array, first: Array) -> Array:
    """Cumulative sums that start again at the `first` element of each block."""
    sums = jnp.pad(running_sums(terms), (1, 0))
    return sums[1:] - sums[first]


def _blocks_hold(
    load: Array, above: Array, below: Array, is_inner: Array, lam: Array, sigma: Array
) -> Array:
    """Whether −lam·below ≤ sigma·load ≤ lam·above at each place that `is_inner` to a block."""
    ahead = jnp.where(load > 0, above, below)
    behind = jnp.where(load > 0, below, above)
    binds = is_inner & ((load != 0) | (ahead < 0))
    most = jnp.min(ahead / jnp.abs(load), where=binds, initial=jnp.inf)
    # A negative slack splits a block, unless the noise is strong and pushes the other way.
    least = jnp.max(-behind / jnp.abs(load), where=is_inner & (behind < 0), initial=0)
    ratio = sigma / lam
    return jnp.where(lam > 0, (least <= ratio) & (ratio <= most), (sigma == 0) | ~is_inner.any())


def _stays_open(gap: Array, closing_speed: Array, level: Array, lam: Array) -> Array:
    """Whether a jump survives shrinkage. As in the prox, one of rounding alone counts as closed."""
    closed = lam * closing_speed
    rounding = jnp.finfo(gap.dtype).eps * (jnp.abs(level) + 4 * jnp.abs(closed))
    return gap > jnp.where(lam > 0, closed + rounding, 0)


def _positions(is_jump: Array) -> Array:
    """Where the jumps are. The first of them fills the spare entries."""
    return jnp.flatnonzero(is_jump, size=is_jump.size, fill_value=jnp.argmax(is_jump))


def _at_every_jump(is_kept: Callable[[Array], Array], jumps: Array, count: Array) -> Array:
    width = (jumps.size + JUMP_GROUPS - 1) // JUMP_GROUPS
    groups = (count + width - 1) // width

    def check_group(group: Array, so_far: Array) -> Array:
        return so_far & is_kept(lax.dynamic_slice_in_dim(jumps, group * width, width)).all()

    return lax.fori_loop(jnp.int32(0), groups, check_group, jnp.bool(True))
