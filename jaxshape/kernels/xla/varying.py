"""Loops under `shard_map`, whose state must vary over the same axes from its first step on.

A state that starts from constants does not. So a solver is traced as if nothing varied, which
changes only types, and its results are typed to vary again. Only a call with a mesh loads this
module.
"""

from collections.abc import Callable
from typing import TypeVar

import jax
from jax import Array, lax
from jax.custom_batching import custom_vmap
from jax.extend.core import Primitive
from jax.interpreters import mlir
from jax.sharding import ManualAxisType

T = TypeVar("T")


def varying_axes(tree: object) -> frozenset:
    """The axes of a `shard_map` over which some leaf differs from device to device."""
    types = map(jax.typeof, jax.tree.leaves(tree))
    return frozenset().union(*(leaf.manual_axis_type.varying for leaf in types))


def also_over(axes: frozenset, tree: T) -> T:
    """`tree`, typed to vary over `axes` too."""
    if not axes:
        return tree
    return jax.tree.map(lambda a: lax.pcast(a, tuple(axes - varying_axes(a)), to="varying"), tree)


def as_if_invariant(solve: Callable[..., T], *arrays: Array) -> T:
    """`solve(*arrays)`, which must hold no collective and must not be differentiated."""
    axes = varying_axes(arrays)

    def run(*arrays: Array) -> T:
        results = solve(*(_typed(array, frozenset()) for array in arrays))
        return jax.tree.map(lambda result: _typed(result, axes), results)

    # An eager `shard_map` would act on the false types, were they to leave this one program.
    with jax.disable_jit(False):
        return jax.jit(run)(*arrays)


def _typed(array: Array, axes: frozenset) -> Array:
    retype = custom_vmap(lambda array: _retype.bind(array, axes=axes))
    retype.def_vmap(lambda size, is_mapped, array: (retype(array), is_mapped[0]))
    return retype(array)


_retype = Primitive("jaxshape_retype")
_retype.def_abstract_eval(
    lambda array, *, axes: array.update(manual_axis_type=ManualAxisType(varying=axes))
)
mlir.register_lowering(_retype, lambda context, array, *, axes: [array])
