"""A user's function as a pytree, so that jit compiles again exactly when its code changes.

Caching on the function would keep stale data when a variable that it reads is rebound. Caching on
its printed jaxpr would too, because that omits the constants of nested functions.
"""

from __future__ import annotations

import dataclasses
import hashlib
from collections.abc import Callable, Hashable

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.extend import core
from jax.tree_util import Partial

from jaxshape.kernels.xla.eager import is_tracer

# These are new objects in every trace, and never run, since a program is not differentiated.
DERIVATIVE_RULES = frozenset({"jvp_jaxpr_fun", "fwd_jaxpr_thunk", "bwd", "out_trees"})


def traced(function: Callable[..., object], inputs: tuple, args: tuple) -> Partial:
    """`function(*inputs, *args)` as a function of `inputs`, which returns a flat list of arrays.

    Its leaves are `args` and the arrays that it closes over. Take derivatives inside `function`,
    so that the data in custom rules is seen too.
    """
    closed = jax.make_jaxpr(function)(*inputs, *args)
    constants = list(closed.consts)
    leaves = jax.tree.leaves(args)

    def explicit(constants: list[Array], leaves: list[Array], *inputs: Array) -> list[Array]:
        return core.jaxpr_as_fun(core.ClosedJaxpr(closed.jaxpr, constants))(*inputs, *leaves)

    # A jaxpr can hold on to its constants, which jit's cache would then keep alive.
    code = jax.make_jaxpr(explicit)(constants, leaves, *inputs)
    return Partial(_Program(_describe(code), code), constants, leaves)


@dataclasses.dataclass(frozen=True)
class _Program:
    description: Hashable
    code: core.ClosedJaxpr = dataclasses.field(compare=False)

    def __call__(self, constants: list[Array], args: list[Array], *inputs: Array) -> list[Array]:
        return core.jaxpr_as_fun(self.code)(*constants, *args, *inputs)


def _describe_code(jaxpr: core.Jaxpr) -> Hashable:
    """Equal for two jaxprs only if they compute the same function of their constants and inputs."""
    numbers: dict[core.Var, int] = {}

    def name(atom: core.Var | core.Literal) -> Hashable:
        if isinstance(atom, core.Literal):
            return atom.aval, _digest(atom.val)
        return atom.aval, numbers.setdefault(atom, len(numbers))

    def describe_step(step: core.JaxprEqn) -> Hashable:
        ignored = DERIVATIVE_RULES if step.primitive.name.startswith("custom_") else ()
        params = {key: value for key, value in step.params.items() if key not in ignored}
        return step.primitive, _describe(params), *map(name, [*step.invars, *step.outvars])

    inputs = tuple(map(name, jaxpr.constvars)), tuple(map(name, jaxpr.invars))
    return inputs, tuple(map(describe_step, jaxpr.eqns)), tuple(map(name, jaxpr.outvars))


def _describe(value: object) -> Hashable:
    """A parameter of a primitive, with the values of all constants inside it."""
    if isinstance(value, core.ClosedJaxpr):
        return _describe_code(value.jaxpr), tuple(map(_digest, value.consts))
    if isinstance(value, core.Jaxpr):
        return _describe_code(value)
    if isinstance(value, dict):
        return tuple((key, _describe(item)) for key, item in value.items())
    if isinstance(value, tuple | list):
        return type(value), *map(_describe, value)
    if isinstance(value, Array | np.ndarray | np.generic | float | complex):
        return _digest(value)
    # What cannot be compared equals nothing, which costs a compilation but is never stale.
    try:
        hash(value)
    except TypeError:
        return object()
    return type(value), value


def _digest(value: object) -> Hashable:
    if is_tracer(value):
        return object()
    if isinstance(value, Array) and jnp.issubdtype(value.dtype, jax.dtypes.prng_key):
        with jax.ensure_compile_time_eval():
            return value.dtype, _digest(jax.random.key_data(value))
    array = np.asarray(value)
    if array.dtype == object:
        return object()
    return array.dtype, array.shape, hashlib.blake2b(array.tobytes()).digest()
