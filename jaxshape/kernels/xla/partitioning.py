"""Placing a solver on a mesh: a batch is partitioned, and a single problem is replicated.

Only a call with a mesh loads this module.
"""

import functools
from collections.abc import Callable, Sequence
from typing import Any, Protocol, TypeVar, cast

import jax
import numpy as np
from jax import Array, lax
from jax.custom_batching import custom_vmap
from jax.experimental.custom_partitioning import custom_partitioning
from jax.extend import source_info_util
from jax.sharding import AbstractMesh, AxisType, Mesh, NamedSharding, PartitionSpec

from jaxshape.kernels.xla.exporting import unless_exported
from jaxshape.kernels.xla.precision import has_float64
from jaxshape.kernels.xla.trace_flags import without_source

T = TypeVar("T")

# For each `vmap` around a solver, outermost first, whether it maps each argument.
Maps = tuple[tuple[bool, ...], ...]
# The axes of a mesh that one dimension is split over.
Axes = str | tuple[str, ...] | None


class _Ranked(Protocol):
    """The type of an array, as a sharding rule is given it."""

    rank: int


def mappable(solve: Callable[..., T], mesh: AbstractMesh, maps: Maps) -> Callable[..., T]:
    """`solve` under `maps`, to which each further `vmap` adds one."""
    run = custom_vmap(
        functools.partial(_partitioned, solve, mesh, maps)
        if maps
        else functools.partial(on_every_device, solve, mesh)
    )

    @run.def_vmap
    def run_batch(size: int, is_mapped: Sequence[bool], *leaves: Array) -> tuple[T, object]:
        results = mappable(solve, mesh, (tuple(is_mapped), *maps))(*leaves)
        return results, jax.tree.map(lambda _: True, results)

    return run


def on_every_device(solve: Callable[..., T], mesh: AbstractMesh, *leaves: Array) -> T:
    """Every device solves the whole problem."""
    if mesh.are_all_axes_manual:
        return solve(*leaves)
    everywhere = NamedSharding(_retyped(mesh, mesh.explicit_axes, AxisType.Auto), PartitionSpec())

    def run(*leaves: Array) -> T:
        results = solve(*lax.with_sharding_constraint(leaves, everywhere))
        return lax.with_sharding_constraint(results, everywhere)

    return with_untyped_axes(run, mesh, PartitionSpec())(*leaves)


def _partitioned(solve: Callable[..., T], mesh: AbstractMesh, maps: Maps, *leaves: Array) -> T:
    """Every device solves its part of the batch, which only the compiler may know."""
    for is_mapped in reversed(maps):
        solve = jax.vmap(solve, tuple(0 if mapped else None for mapped in is_mapped))
    # The maps that the leading dimensions of each argument belong to. Results have them all.
    levels = [[k for k, mapped in enumerate(own) if mapped] for own in zip(*maps, strict=True)]

    def batch_axes(specs: Sequence[PartitionSpec]) -> list[Axes]:
        """The mesh axes that each map is split over. No axis can serve two."""
        axes: list[Axes] = [None] * len(maps)
        for own, spec in zip(levels, specs, strict=True):
            for level, names in zip(own, spec, strict=False):
                is_free = set(jax.tree.leaves(names)).isdisjoint(jax.tree.leaves(axes))
                axes[level] = names if axes[level] is None and is_free else axes[level]
        return axes

    solve_shard = _for_the_compiler(solve, mesh)

    def partition(
        devices: Mesh, args: Sequence[jax.ShapeDtypeStruct], results: object
    ) -> tuple[Mesh, Callable[..., T], object, tuple[NamedSharding, ...]]:
        devices = _finest(devices)
        axes = batch_axes([_spec_on(devices, arg) for arg in args])
        inputs = (NamedSharding(devices, PartitionSpec(*(axes[k] for k in own))) for own in levels)
        outputs = jax.tree.map(lambda _: NamedSharding(devices, PartitionSpec(*axes)), results)
        return devices, solve_shard, outputs, tuple(inputs)

    def rule(devices: Mesh, args: Sequence[_Ranked], results: Sequence[_Ranked]) -> str:
        inputs = (_factors(f"in{i}", levels[i], a.rank) for i, a in enumerate(args))
        outputs = (_factors(f"out{i}", range(len(maps)), a.rank) for i, a in enumerate(results))
        return f"{', '.join(inputs)} -> {', '.join(outputs)}"

    auto = _retyped(mesh, mesh.axis_names, AxisType.Auto)
    gathered = jax.jit(lambda *leaves: on_every_device(solve, auto, *leaves))  # Traced once.
    run: Any = custom_partitioning(lambda *leaves: gathered(*leaves))
    run.def_partition(partition, decode_shardings=False, sharding_rule=rule)
    spec = PartitionSpec(*batch_axes([jax.typeof(a).sharding.spec for a in leaves]))
    return with_untyped_axes(functools.partial(unless_exported, run, gathered, mesh), mesh, spec)(
        *leaves
    )


def _finest(mesh: Mesh) -> Mesh:
    """`mesh` with axes of prime size. After a reshape, XLA may split over part of an axis."""
    primes = []
    for size in mesh.axis_sizes:
        for prime in range(2, size + 1):
            while size % prime == 0:
                primes.append(prime)
                size //= prime
    return Mesh(mesh.devices.reshape(primes), tuple(f"part{i}" for i in range(len(primes))))


def _spec_on(mesh: Mesh, array: jax.ShapeDtypeStruct) -> PartitionSpec:
    """The axes along which each dimension of `array` is split, those with longer strides first."""
    places = array.sharding.devices_indices_map((mesh.size,) * array.ndim)
    neighbours = {
        name: mesh.devices[tuple(step)]
        for name, step in zip(mesh.axis_names, np.eye(len(mesh.shape), dtype=int), strict=True)
    }

    def axes_of(dimension: int) -> tuple[str, ...] | None:
        strides = {name: places[device][dimension].start for name, device in neighbours.items()}
        return tuple(sorted(filter(strides.get, strides), key=lambda name: -strides[name])) or None

    return PartitionSpec(*map(axes_of, range(array.ndim)))


def _factors(name: str, levels: Sequence[int], rank: int) -> str:
    """An array in a sharding rule, where it shares only its batch dimensions with the others."""
    own = (f"{name}_{dimension}" for dimension in range(len(levels), rank))
    return " ".join([*(f"batch{level}" for level in levels), *own])


def _for_the_compiler(solve: Callable[..., T], mesh: AbstractMesh) -> Callable[..., T]:
    """`solve` on local arrays, to be traced while XLA compiles, outside the caller's contexts."""
    has_x64 = has_float64()

    def solve_shard(*leaves: Array) -> T:
        # XLA looks this code's source lines up in the table of the program around it, and can
        # then loop for ever as it names the calls. So the code gets an empty traceback.
        nowhere = cast(Any, type(source_info_util.current().traceback))()
        with (
            jax.sharding.use_abstract_mesh(_retyped(mesh, mesh.axis_names, AxisType.Manual)),
            jax.enable_x64(has_x64),
            source_info_util.user_context(nowhere),
            without_source(True),
        ):
            return solve(*leaves)

    return solve_shard


def with_untyped_axes(
    run: Callable[..., T], mesh: AbstractMesh, results: PartitionSpec
) -> Callable[..., T]:
    if mesh.explicit_axes:
        sharding = NamedSharding(mesh, results)
        run = jax.sharding.auto_axes(run, axes=mesh.explicit_axes, out_sharding=sharding)
    return jax.jit(run)


def _retyped(mesh: AbstractMesh, axes: Sequence[str], kind: AxisType) -> AbstractMesh:
    return mesh.update_axis_types(dict.fromkeys(axes, kind))
