"""What the type of an array says about a mesh: how it is sharded, and which axes it varies over."""

from typing import Any, TypeVar

import jax
from jax import Array, lax
from jax.sharding import NamedSharding, PartitionSpec

T = TypeVar("T")


def replicated(array: Any) -> Any:
    """`array` on every device, if explicit axes split it. The batch of a `vmap` stays split."""
    if not _is_split(array):
        return array
    return jax.sharding.reshard(array, _sharding(array).update(spec=PartitionSpec()))


def split_like(array: Array, like: Any) -> Array:
    """`array`, sharded as `like` is, if that is a JAX array of the same shape."""
    if not isinstance(like, Array) or array.shape != like.shape:
        return array
    if _is_split(like):
        return jax.sharding.reshard(array, _sharding(like))
    if not jax.typeof(like).sharding.mesh.are_all_axes_auto:
        return array
    # The compiler shards the operands of one operation alike, if it cannot fold that away.
    return lax.select(lax.optimization_barrier(True), array, like.astype(array.dtype))


def varying_axes(tree: Any) -> frozenset:
    """The axes of a `shard_map` over which some leaf differs from device to device."""
    types = map(jax.typeof, jax.tree.leaves(tree))
    return frozenset().union(*(leaf.manual_axis_type.varying for leaf in types))


def varying_like(tree: T, others: Any) -> T:
    """`tree`, typed to vary over every axis that a leaf of `others` varies over."""
    if not (axes := varying_axes(others)):
        return tree
    return jax.tree.map(lambda a: lax.pcast(a, tuple(axes - varying_axes(a)), to="varying"), tree)


def _sharding(array: Array) -> NamedSharding:
    return jax.typeof(array).sharding if isinstance(array, jax.core.Tracer) else array.sharding  # type: ignore[return-value]


def _is_split(array: Any) -> bool:
    return isinstance(array, Array) and any(jax.typeof(array).sharding.spec)
