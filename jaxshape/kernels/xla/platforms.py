"""Two forms of one kernel: scalar loops for a CPU, and whole-array steps for an accelerator."""

from __future__ import annotations

import functools
from collections.abc import Callable, Sequence
from typing import ParamSpec, TypeVar, cast

import jax
from jax import Array, lax
from jax.custom_batching import custom_vmap
from jax.extend import core
from jax.interpreters import mlir

from jaxshape.kernels.xla.batching import keyword_only, one_at_a_time
from jaxshape.kernels.xla.precision import has_float64
from jaxshape.kernels.xla.sharding import on_each_device
from jaxshape.kernels.xla.trace_flags import in_parallel

P = ParamSpec("P")
T = TypeVar("T")


def on_accelerators(parallel: Callable[..., object]) -> Callable[[Callable[P, T]], Callable[P, T]]:
    """Decorate a CPU kernel, to run `parallel` in its place on any other platform.

    Both give results of the same shapes and types, without derivatives. Positional arguments are
    pytrees of arrays, and keyword-only ones are static.
    """

    def decorate(sequential: Callable[P, T]) -> Callable[P, T]:
        static = keyword_only(sequential)

        @functools.wraps(sequential)
        def call(*args: P.args, **options: P.kwargs) -> object:
            if in_parallel.value:
                return parallel(*lax.stop_gradient(args), **options)
            forms = (functools.partial(form, **options) for form in (sequential, parallel))
            return _by_platform(*forms)(*lax.stop_gradient(args))

        return cast(Callable[P, T], jax.jit(on_each_device(call), static_argnames=static))

    return decorate


def in_turn_on_cpu(solver: Callable[P, T]) -> Callable[P, T]:
    """Under `vmap`, a CPU solves one problem after another, and an accelerator all together."""
    return on_accelerators(solver)(one_at_a_time(solver))


def _by_platform(sequential: Callable[..., T], parallel: Callable[..., T]) -> Callable[..., T]:
    sequential = jax.jit(sequential, inline=True)  # Traced once, for its types and for its branch.

    @custom_vmap
    def choose(*args: object) -> T:
        results = jax.eval_shape(sequential, *args)
        deferred = functools.partial(_call_deferred, parallel, results)
        return lax.platform_dependent(*args, cpu=sequential, default=deferred)

    @choose.def_vmap
    def choose_for_batch(
        size: int, is_batched: Sequence[object], *batch: object
    ) -> tuple[T, object]:
        axes = tuple(jax.tree.map(lambda batched: 0 if batched else None, is_batched))
        forms = (jax.vmap(form, axes, axis_size=size) for form in (sequential, parallel))
        results = _by_platform(*forms)(*batch)
        return results, jax.tree.map(lambda _: True, results)

    return choose


class _DeferredJaxpr:
    """A closed jaxpr that is traced when first read.

    `lax.platform_dependent` traces every branch, which would slow the first call on a CPU.
    """

    def __init__(self, trace: Callable[[], core.ClosedJaxpr]) -> None:
        self.traced = functools.cache(trace)

    def __getattr__(self, name: str) -> object:
        if name not in ("jaxpr", "consts", "eqns"):
            raise AttributeError(name)
        return getattr(self.traced(), name)

    def __repr__(self) -> str:
        return "deferred"


def _call_deferred(function: Callable[..., T], results: T, *args: object) -> T:
    """`function(*args)`, whose results have the shapes and types of `results`."""
    inputs = jax.tree.map(lambda a: jax.ShapeDtypeStruct(a.shape, a.dtype), args)
    has_x64 = has_float64()

    def trace() -> core.ClosedJaxpr:
        with in_parallel(True), jax.enable_x64(has_x64):
            return jax.make_jaxpr(function)(*inputs)

    outputs, structure = jax.tree.flatten(results)
    types = tuple(jax.core.ShapedArray(output.shape, output.dtype) for output in outputs)
    found = _deferred_call.bind(*jax.tree.leaves(args), call=_DeferredJaxpr(trace), types=types)
    return jax.tree.unflatten(structure, found)


def _run_deferred(*leaves: Array, call: _DeferredJaxpr, types: object) -> list[Array]:
    return core.jaxpr_as_fun(call.traced())(*leaves)


_deferred_call = core.Primitive("jaxshape_deferred_call")
_deferred_call.multiple_results = True
_deferred_call.def_impl(_run_deferred)
_deferred_call.def_abstract_eval(lambda *_, call, types: types)
mlir.register_lowering(_deferred_call, mlir.lower_fun(_run_deferred, multiple_results=True))
