"""Another form of a function for `jax.export`, which cannot save a Python partitioning rule.

JAX refuses to lower a program for an `AbstractMesh` if it finds such a rule anywhere in it, even in
a form that is not taken. So the form with the rule is kept where JAX does not look.
"""

import dataclasses
from collections.abc import Callable, Sequence
from typing import Any, TypeVar

import jax
from jax import Array
from jax.extend.core import ClosedJaxpr, Primitive, jaxpr_as_fun
from jax.extend.mlir import ir
from jax.interpreters import mlir
from jax.sharding import AbstractMesh

T = TypeVar("T")


def unless_exported(
    usual: Callable[..., T], portable: Callable[..., T], mesh: AbstractMesh, *leaves: Array
) -> T:
    """`usual(*leaves)`, or `portable(*leaves)` in an export. It cannot be mapped or differentiated.

    Tracing does not show which it is for, so the choice waits until the program is lowered.
    """
    traced, results = jax.make_jaxpr(usual, return_shape=True)(*leaves)
    found = _choice.bind(
        *leaves, usual=_Hidden(traced, mesh), portable=jax.make_jaxpr(portable)(*leaves)
    )
    return jax.tree.unflatten(jax.tree.structure(results), found)


@dataclasses.dataclass(frozen=True, repr=False)
class _Hidden:
    """A parameter of a primitive that JAX does not take for a part of the program."""

    code: ClosedJaxpr
    mesh: AbstractMesh


def _lower(
    context: mlir.LoweringRuleContext, *values: object, usual: _Hidden, portable: ClosedJaxpr
) -> Sequence[ir.Value]:
    module: Any = context.module_context  # JAX exports no type for its axis context.
    chosen = portable
    devices = _stand_in_devices(module)
    if len(devices) == usual.mesh.size and not module.lowering_parameters.for_export:
        axes = dataclasses.replace(
            module.axis_context, device_assignment=devices, abstract_mesh=usual.mesh
        )
        context = context.replace(module_context=module.replace(axis_context=axes))
        chosen = usual.code
    return mlir.lower_fun(jaxpr_as_fun(chosen), multiple_results=True)(context, *values)


def _stand_in_devices(module: mlir.ModuleContext) -> tuple[object, ...]:
    """As many devices as the program runs on, or none if there are too few.

    JAX names the real ones only if it has seen the rule. Any others serve as well, since the
    compiler is told only their positions in the mesh.
    """
    count = getattr(module.axis_context, "num_devices", 0)
    devices = () if module.backend is None else module.backend.devices()
    return tuple(devices[:count]) if len(devices) >= count else ()


_choice = Primitive("jaxshape_unless_exported")
_choice.multiple_results = True
_choice.def_impl(lambda *leaves, usual, portable: jaxpr_as_fun(usual.code)(*leaves))
_choice.def_abstract_eval(lambda *_, usual, portable: usual.code.out_avals)
mlir.register_lowering(_choice, _lower)
