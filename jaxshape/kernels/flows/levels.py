"""The value of each block of a graph, from the full edges around it."""

import jax.numpy as jnp
from jax import Array

from jaxshape.kernels.flows.edges import Edges
from jaxshape.kernels.sequences.sums import block_totals, or_ones


def exact_levels(
    edges: Edges,
    weighted_z: Array,
    sample_weight: Array | None,
    levels: Array,
    blocks: Array,
    crossing: Array,
) -> tuple[Array, Array]:
    """`levels` corrected for the flow `crossing` between blocks, and the rounding left in them.

    Many pushes leave rounding in the flow. Between blocks it is known exactly: edges are full.
    """
    size = weighted_z.size
    dense_weight = or_ones(sample_weight, weighted_z)
    excess = (weighted_z - dense_weight * levels) - edges.divergence(crossing, size)
    weight = block_totals(dense_weight, blocks)
    levels += jnp.where(weight > 0, block_totals(excess, blocks) / weight, 0)
    absolute_flow = block_totals(edges.at_both_ends(jnp.abs(crossing), size), blocks)
    # Weighting the data and dividing again rounds twice more.
    lost = jnp.abs(levels) * (1 if sample_weight is None else 2)
    lost += jnp.where(weight > 0, 2 * absolute_flow / weight, 0)
    return levels, jnp.finfo(weighted_z.dtype).eps * lost
