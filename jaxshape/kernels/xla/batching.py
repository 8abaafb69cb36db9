"""A `vmap` rule that solves the problems of a batch one after another."""

import functools
import inspect
from collections.abc import Callable, Sequence
from typing import ParamSpec, TypeVar

import jax
import jax.numpy as jnp
from jax import lax
from jax.custom_batching import custom_vmap

from jaxshape.kernels.xla.sharding import on_each_device

P = ParamSpec("P")
T = TypeVar("T")


def keyword_only(kernel: Callable[..., object]) -> list[str]:
    """The names of the arguments that are static by the kernels' convention."""
    parameters = inspect.signature(kernel).parameters.values()
    return [p.name for p in parameters if p.kind is p.KEYWORD_ONLY]


def one_at_a_time(solver: Callable[P, T]) -> Callable[P, T]:
    """Make `vmap(solver)` a loop over the batch, and cut `solver` off from derivatives.

    JAX's own rule runs data-dependent loops in lock step and selects over their whole state at
    each step, which makes a linear solver quadratic. Positional arguments are pytrees of arrays.
    Keyword arguments are static.
    """

    @functools.wraps(solver)
    def call(*args: P.args, **static: P.kwargs) -> T:
        solve = custom_vmap(functools.partial(solver, **static))

        @solve.def_vmap
        def solve_batch(
            size: int, is_batched: Sequence[object], *batch: object
        ) -> tuple[T, object]:
            leaves, structure = jax.tree.flatten(batch)
            varies = jax.tree.leaves(is_batched)

            if size == 0:  # The loop never runs, but tracing it needs a row to read.
                leaves = [
                    jnp.zeros((1, *leaf.shape[1:]), leaf.dtype) if batched else leaf
                    for leaf, batched in zip(leaves, varies, strict=True)
                ]

            def solve_one(index: jax.Array) -> T:
                row = (
                    lax.dynamic_index_in_dim(leaf, index, keepdims=False) if batched else leaf
                    for leaf, batched in zip(leaves, varies, strict=True)
                )
                return solve(*jax.tree.unflatten(structure, row))

            results = lax.map(solve_one, jnp.arange(size, dtype=jnp.int32))
            return results, jax.tree.map(lambda _: True, results)

        return solve(*lax.stop_gradient(args))

    return on_each_device(call)
