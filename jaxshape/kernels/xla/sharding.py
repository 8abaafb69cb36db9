"""Running a solver on a mesh as if each device were alone.

Left to itself, XLA gathers a batch that a loop walks through, and puts collectives inside the
loops over a sharded vector. JAX also refuses loops whose state starts from constants, once types
tell how arrays are sharded or vary. A solver under `on_each_device` sees only local arrays.

Without a mesh, this module only asks whether there is one. The modules that do the work are loaded
with the first mesh, so that a change in JAX's support for meshes cannot break any other call.
"""

from __future__ import annotations

import functools
from collections.abc import Callable
from typing import ParamSpec, TypeVar

import jax
from jax import Array, lax

from jaxshape.kernels.xla.trace_flags import is_placed

P = ParamSpec("P")
T = TypeVar("T")


def on_each_device(solver: Callable[P, T]) -> Callable[P, T]:
    """Solve each problem of a sharded batch where it lies, and a single one on every device.

    `solver` must not be differentiated, and must close over no traced value. Positional arguments
    are pytrees of arrays, and keyword arguments are static. Without a mesh nothing changes.
    """

    @functools.wraps(solver)
    def call(*args: P.args, **static: P.kwargs) -> T:
        leaves, structure = jax.tree.flatten(args)
        mesh = _mesh_of(leaves)
        if mesh.empty or is_placed.value:
            return solver(*args, **static)
        from jaxshape.kernels.xla import partitioning, varying

        if mesh.are_all_axes_manual and not varying.varying_axes(leaves):
            return solver(*args, **static)

        def solve(*leaves: Array) -> T:
            with is_placed(True):
                return solver(*jax.tree.unflatten(structure, leaves), **static)

        leaves = lax.stop_gradient(leaves)
        if mesh.manual_axes:  # The caller's `shard_map` has split the batch already.
            local = functools.partial(partitioning.on_every_device, solve, mesh)
            return varying.as_if_invariant(local, *leaves)
        return partitioning.mappable(solve, mesh, ())(*leaves)

    return call


def with_auto_axes(function: Callable[P, T], *, recompute: bool = False) -> Callable[P, T]:
    """Leave sharding within `function` to the compiler, where explicit axes would ask for it.

    It goes under `jit`, and keeps derivatives. Each result is replicated, apart from the
    batch of a `vmap`. With `recompute`, a backward pass keeps only the arguments: outside
    `jit`, JAX cannot partition one that is handed arrays with both kinds of axes.
    """

    @functools.wraps(function)
    def call(*args: P.args, **options: P.kwargs) -> T:
        leaves, structure = jax.tree.flatten((args, options))
        arrays = {i: leaf for i, leaf in enumerate(leaves) if isinstance(leaf, Array)}
        mesh = _mesh_of(list(arrays.values()))
        if mesh.empty or not mesh.explicit_axes:
            return function(*args, **options)
        from jaxshape.kernels.xla import partitioning

        def run(arrays: dict[int, Array]) -> T:
            filled = (arrays.get(i, leaf) for i, leaf in enumerate(leaves))
            args, options = jax.tree.unflatten(structure, filled)
            return function(*args, **options)

        untyped = partitioning.with_untyped_axes(run, mesh, jax.sharding.PartitionSpec())
        return (jax.checkpoint(untyped) if recompute else untyped)(arrays)

    return call


def gathered(tree: T) -> T:
    """`tree` on every device, where the compiler chooses. The batch of a `vmap` may stay split."""
    mesh = _mesh_of(jax.tree.leaves(tree))
    if set(mesh.axis_types) != {jax.sharding.AxisType.Auto}:
        return tree
    return lax.with_sharding_constraint(tree, jax.NamedSharding(mesh, jax.sharding.PartitionSpec()))


def varying_like(tree: T, others: object) -> T:
    """`tree`, typed to vary over every axis of a `shard_map` that a leaf of `others` does."""
    if _mesh_of(jax.tree.leaves(others)).empty:
        return tree
    from jaxshape.kernels.xla import varying

    return varying.also_over(varying.varying_axes(others), tree)


def _mesh_of(leaves: list[Array]) -> jax.sharding.AbstractMesh:
    meshes = [jax.sharding.get_abstract_mesh(), *(jax.typeof(a).sharding.mesh for a in leaves)]
    return next((mesh for mesh in meshes if not mesh.empty), meshes[0])
