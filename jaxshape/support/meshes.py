"""Gathering an array that is sharded over a mesh, and sharding a result like an argument."""

from typing import TypeGuard, TypeVar, cast

import jax
from jax import Array, lax
from jax.sharding import NamedSharding, PartitionSpec

from jaxshape.kernels.xla.eager import is_tracer

T = TypeVar("T")


def replicated(array: T) -> T:
    """`array` on every device, if explicit axes split it. The batch of a `vmap` stays split."""
    if not _is_split(array):
        return array
    return jax.sharding.reshard(array, _sharding(array).update(spec=PartitionSpec()))


def split_like(array: Array, like: object) -> Array:
    """`array`, sharded as `like` is, if that is a JAX array of the same shape."""
    if not isinstance(like, Array) or array.shape != like.shape:
        return array
    if _is_split(like):
        return jax.sharding.reshard(array, _sharding(like))
    mesh = jax.typeof(like).sharding.mesh
    if mesh.empty or set(mesh.axis_types) != {jax.sharding.AxisType.Auto}:
        return array
    # The compiler shards the operands of one operation alike, if it cannot fold that away.
    return lax.select(lax.optimization_barrier(True), array, like.astype(array.dtype))


def _sharding(array: Array) -> NamedSharding:
    return cast(NamedSharding, (jax.typeof(array) if is_tracer(array) else array).sharding)


def _is_split(array: object) -> TypeGuard[Array]:
    return isinstance(array, Array) and any(jax.typeof(array).sharding.spec)
