"""Running a solver on a mesh as if each device were alone.

Left to itself, XLA gathers a batch that a loop walks through, and puts collectives inside the
loops over a sharded vector. JAX also refuses loops whose state starts from constants, once types
tell how arrays are sharded or vary. A solver under `on_each_device` sees only local arrays.
"""

import functools
from collections.abc import Callable, Sequence
from typing import Any, ParamSpec, TypeVar, cast

import jax
import numpy as np
from jax import Array, lax
from jax.custom_batching import custom_vmap
from jax.experimental.custom_partitioning import custom_partitioning
from jax.extend import source_info_util
from jax.sharding import AbstractMesh, AxisType, Mesh, NamedSharding, PartitionSpec

from jaxshape.kernels.xla.exporting import unless_exported
from jaxshape.kernels.xla.varying import as_if_invariant
from jaxshape.meshes import varying_axes

P = ParamSpec("P")
T = TypeVar("T")

Solver = Callable[..., Any]
# For each `vmap` around a solver, outermost first, whether it maps each argument.
Maps = tuple[tuple[bool, ...], ...]

# True within a solver that has its place, so that the kernels which it calls need none.
_is_placed = jax.make_user_context(False)
# Only a key to JAX's caches, which keeps traces without source lines apart from the others.
_without_source = jax.make_user_context(False)


def on_each_device(solver: Callable[P, T]) -> Callable[P, T]:
    """Solve each problem of a sharded batch where it lies, and a single one on every device.

    `solver` must not be differentiated, and must close over no traced value. Positional arguments
    are pytrees of arrays, and keyword arguments are static. Without a mesh nothing changes.
    """

    @functools.wraps(solver)
    def call(*args: Any, **static: Any) -> Any:
        leaves, structure = jax.tree.flatten(args)
        mesh = _mesh_of(leaves)
        if _is_placed.value or (_is_manual(mesh) and not varying_axes(leaves)):
            return solver(*args, **static)

        def solve(*leaves: Array) -> Any:
            with _is_placed(True):
                return cast(Solver, solver)(*jax.tree.unflatten(structure, leaves), **static)

        leaves = lax.stop_gradient(leaves)
        if mesh.manual_axes:  # The caller's `shard_map` has split the batch already.
            return as_if_invariant(functools.partial(_replicated, solve, mesh), *leaves)
        return _mappable(solve, mesh, ())(*leaves)

    return cast(Callable[P, T], call)


def with_auto_axes(function: Callable[P, T], *, recompute: bool = False) -> Callable[P, T]:
    """Leave sharding within `function` to the compiler, where explicit axes would ask for it.

    It goes under `jit`, and keeps derivatives. Each result is whole on every device, apart from
    the batch of a `vmap`. With `recompute`, a backward pass keeps only the arguments: outside
    `jit`, JAX cannot partition one that is handed arrays with both kinds of axes.
    """

    @functools.wraps(function)
    def call(*args: Any, **options: Any) -> Any:
        leaves, structure = jax.tree.flatten((args, options))
        arrays = {i: leaf for i, leaf in enumerate(leaves) if isinstance(leaf, Array)}
        mesh = _mesh_of(list(arrays.values()))
        if not mesh.explicit_axes:
            return function(*args, **options)

        def run(arrays: dict[int, Array]) -> Any:
            filled = (arrays.get(i, leaf) for i, leaf in enumerate(leaves))
            args, options = jax.tree.unflatten(structure, filled)
            return function(*args, **options)

        untyped = _untyped(run, mesh, PartitionSpec())
        return (jax.checkpoint(untyped) if recompute else untyped)(arrays)

    return cast(Callable[P, T], call)


def _mesh_of(leaves: Sequence[Any]) -> AbstractMesh:
    meshes = [jax.sharding.get_abstract_mesh(), *(jax.typeof(a).sharding.mesh for a in leaves)]
    return next((mesh for mesh in meshes if not mesh.empty), meshes[0])


def _is_manual(mesh: AbstractMesh) -> bool:
    """Whether code sees only local arrays, as it does without a mesh too."""
    return len(mesh.manual_axes) == len(mesh.axis_names)


def _mappable(solve: Solver, mesh: AbstractMesh, maps: Maps) -> Solver:
    """`solve` under `maps`, to which each further `vmap` adds one."""
    run = custom_vmap(
        functools.partial(_partitioned, solve, mesh, maps)
        if maps
        else functools.partial(_replicated, solve, mesh)
    )

    @run.def_vmap
    def run_batch(size: int, is_mapped: Sequence[bool], *leaves: Array) -> tuple[Any, Any]:
        results = _mappable(solve, mesh, (tuple(is_mapped), *maps))(*leaves)
        return results, jax.tree.map(lambda _: True, results)

    return run


def _replicated(solve: Solver, mesh: AbstractMesh, *leaves: Array) -> Any:
    """Every device solves the whole problem."""
    if _is_manual(mesh):
        return solve(*leaves)
    whole = NamedSharding(_retyped(mesh, mesh.explicit_axes, AxisType.Auto), PartitionSpec())

    def run(*leaves: Array) -> Any:
        results = solve(*lax.with_sharding_constraint(leaves, whole))
        return lax.with_sharding_constraint(results, whole)

    return _untyped(run, mesh, PartitionSpec())(*leaves)


def _partitioned(solve: Solver, mesh: AbstractMesh, maps: Maps, *leaves: Array) -> Any:
    """Every device solves its part of the batch, which only the compiler may know."""
    for is_mapped in reversed(maps):
        solve = jax.vmap(solve, tuple(0 if mapped else None for mapped in is_mapped))
    # The maps that the leading dimensions of each argument belong to. Results have them all.
    levels = [[k for k, mapped in enumerate(own) if mapped] for own in zip(*maps, strict=True)]

    def batch_axes(specs: Sequence[PartitionSpec]) -> list[Any]:
        """The mesh axes that each map is split over. No axis can serve two."""
        axes: list[Any] = [None] * len(maps)
        for own, spec in zip(levels, specs, strict=True):
            for level, names in zip(own, spec, strict=False):
                is_free = set(jax.tree.leaves(names)).isdisjoint(jax.tree.leaves(axes))
                axes[level] = names if axes[level] is None and is_free else axes[level]
        return axes

    solve_shard = _for_the_compiler(solve, mesh)

    def partition(devices: Mesh, args: Any, results: Any) -> tuple[Mesh, Solver, Any, Any]:
        devices = _finest(devices)
        axes = batch_axes([_spec_on(devices, arg) for arg in args])
        inputs = (NamedSharding(devices, PartitionSpec(*(axes[k] for k in own))) for own in levels)
        outputs = jax.tree.map(lambda _: NamedSharding(devices, PartitionSpec(*axes)), results)
        return devices, solve_shard, outputs, tuple(inputs)

    def rule(devices: Mesh, args: Any, results: Any) -> str:
        inputs = (_factors(f"in{i}", levels[i], a.rank) for i, a in enumerate(args))
        outputs = (_factors(f"out{i}", range(len(maps)), a.rank) for i, a in enumerate(results))
        return f"{', '.join(inputs)} -> {', '.join(outputs)}"

    auto = _retyped(mesh, mesh.axis_names, AxisType.Auto)
    gathered = jax.jit(lambda *leaves: _replicated(solve, auto, *leaves))  # Traced once.
    run: Any = custom_partitioning(lambda *leaves: gathered(*leaves))
    run.def_partition(partition, decode_shardings=False, sharding_rule=rule)
    spec = PartitionSpec(*batch_axes([jax.typeof(a).sharding.spec for a in leaves]))
    return _untyped(functools.partial(unless_exported, run, gathered, mesh), mesh, spec)(*leaves)


def _finest(mesh: Mesh) -> Mesh:
    """`mesh` with axes of prime size. After a reshape, XLA may split over part of an axis."""
    primes = []
    for size in mesh.axis_sizes:
        for prime in range(2, size + 1):
            while size % prime == 0:
                primes.append(prime)
                size //= prime
    return Mesh(mesh.devices.reshape(primes), tuple(f"part{i}" for i in range(len(primes))))


def _spec_on(mesh: Mesh, array: Any) -> PartitionSpec:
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


def _for_the_compiler(solve: Solver, mesh: AbstractMesh) -> Solver:
    """`solve` on local arrays, to be traced while XLA compiles, outside the caller's contexts."""
    has_x64 = jax.config.jax_enable_x64  # type: ignore[attr-defined]

    def solve_shard(*leaves: Array) -> Any:
        # XLA looks this code's source lines up in the table of the program around it, and can
        # then loop for ever as it names the calls. So the code gets an empty traceback.
        nowhere = cast(Any, type(source_info_util.current().traceback))()
        with (
            jax.sharding.use_abstract_mesh(_retyped(mesh, mesh.axis_names, AxisType.Manual)),
            jax.enable_x64(has_x64),
            source_info_util.user_context(nowhere),
            _without_source(True),
        ):
            return solve(*leaves)

    return solve_shard


def _untyped(run: Solver, mesh: AbstractMesh, results: PartitionSpec) -> Solver:
    if mesh.explicit_axes:
        sharding = NamedSharding(mesh, results)
        run = jax.sharding.auto_axes(run, axes=mesh.explicit_axes, out_sharding=sharding)
    return jax.jit(run)


def _retyped(mesh: AbstractMesh, axes: Sequence[Any], kind: AxisType) -> AbstractMesh:
    return mesh.update_axis_types(dict.fromkeys(axes, kind))
