"""Another form of a function for `jax.export`, which cannot save a Python partitioning rule."""

from collections.abc import Callable
from typing import Any

import jax
from jax import Array
from jax.extend.core import ClosedJaxpr, Primitive, jaxpr_as_fun
from jax.interpreters import mlir


def unless_exported(usual: Callable[..., Any], portable: Callable[..., Any], *leaves: Array) -> Any:
    """`usual(*leaves)`, or `portable(*leaves)` in an export. It cannot be mapped or differentiated.

    Tracing does not show which it is for, so the choice waits until the program is lowered.
    """
    traced, results = jax.make_jaxpr(usual, return_shape=True)(*leaves)
    found = _choice.bind(*leaves, usual=traced, portable=jax.make_jaxpr(portable)(*leaves))
    return jax.tree.unflatten(jax.tree.structure(results), found)


def _lower(context: Any, *values: Any, usual: ClosedJaxpr, portable: ClosedJaxpr) -> Any:
    chosen = portable if context.module_context.lowering_parameters.for_export else usual
    return mlir.lower_fun(jaxpr_as_fun(chosen), multiple_results=True)(context, *values)


_choice = Primitive("jaxshape_unless_exported")
_choice.multiple_results = True
_choice.def_impl(lambda *leaves, usual, portable: jaxpr_as_fun(usual)(*leaves))
_choice.def_abstract_eval(lambda *_, usual, portable: usual.out_avals)
mlir.register_lowering(_choice, _lower)
