"""A digest of a function's code and of the values that it reads. Only an export loads this."""

import contextlib
import dis
import hashlib
import sys
import types
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import jax
import numpy as np

_LITERALS = (type(None), bool, int, float, complex, str, bytes)
_LIBRARIES = sys.stdlib_module_names | {"jax", "jaxlib", "jaxshape", "numpy"}
# The layout of the source and the imports around it decide whether Python emits these.
_FILLERS = frozenset({"NOP", "PUSH_NULL", "EXTENDED_ARG", "COPY_FREE_VARS"})


def fingerprint(value: object, seen: dict[int, tuple[object, str]]) -> str:
    """A digest of all that `value` is made of, which is the same in every process."""
    if type(value) in _LITERALS:
        return hashlib.sha256(value if type(value) is bytes else repr(value).encode()).hexdigest()
    if id(value) not in seen:
        # The first entry ends cycles. Both keep the value alive, so that its id stays its own.
        seen[id(value)] = value, f"cycle {getattr(value, '__name__', '')}"
        digests = [fingerprint(part, seen) for part in _parts(value)]
        digests = sorted(digests) if isinstance(value, set | frozenset) else digests
        seen[id(value)] = value, fingerprint(" ".join([type(value).__name__, *digests]), seen)
    return seen[id(value)][1]


def _parts(value: Any) -> list[object]:
    """What decides how `value` behaves. What a library exports is known by its name."""
    if type(value) in (tuple, list, set, frozenset):
        return list(value)
    if type(value) in (dict, types.MappingProxyType):
        return list(value.items())
    if isinstance(value, jax.Array):
        is_key = jax.dtypes.issubdtype(value.dtype, jax.dtypes.prng_key)
        with jax.ensure_compile_time_eval():
            return [str(value.dtype), np.asarray(jax.random.key_data(value) if is_key else value)]
    if type(value) is np.ndarray and not value.dtype.hasobject:
        return [str(value.dtype), value.shape, value.tobytes()]
    if isinstance(value, types.ModuleType) or _is_from_library(value):
        return [value.__name__, getattr(value, "__module__", None)]
    if isinstance(value, types.FunctionType):
        return _function_parts(value)
    if isinstance(value, types.CodeType):
        return [value.co_argcount, value.co_kwonlyargcount, *_instructions(value)]
    if isinstance(value, types.MethodType):
        return [value.__func__, value.__self__]
    if isinstance(value, property):
        return [value.fget]
    if isinstance(value, type):
        members = vars(value).items()
        return [value.__bases__, *(m for m in members if callable(m[1]) or m[0][:2] != "__")]
    return _object_parts(value)


def _function_parts(function: types.FunctionType) -> list[object]:
    code = function.__code__
    scope = function.__globals__
    steps = list(_all_instructions(code))
    if _is_library(scope.get("__name__")):  # Its globals hold caches, which differ between runs.
        read = {"__name__": scope["__name__"]}
    else:
        names = (step.argval for step in steps if step.opname == "LOAD_GLOBAL")
        read = {name: scope[name] for name in names if name in scope}
    for name, cell in zip(code.co_freevars, function.__closure__ or (), strict=True):
        with contextlib.suppress(ValueError):  # A cell is empty until its variable is assigned.
            read[name] = cell.cell_contents
    # Of the user's own modules, only the attributes that the code names can matter.
    attributes = sorted({step.argval for step in steps if step.opcode in dis.hasname})
    modules = [value for value in read.values() if isinstance(value, types.ModuleType)]
    for module in modules:
        for name in () if _is_library(module.__name__) else attributes:
            value = read[f"{module.__name__}.{name}"] = vars(module).get(name)
            if isinstance(value, types.ModuleType) and value not in modules:
                modules.append(value)
    return [code, function.__defaults__, function.__kwdefaults__, sorted(read.items())]


def _object_parts(value: object) -> list[object]:
    """The class and the state of an object, as `pickle` would take them."""
    if isinstance(value, jax.stages.Wrapped) and hasattr(value, "__wrapped__"):
        return [value.__wrapped__]
    try:
        recipe = value.__reduce_ex__(2)
    except Exception:  # Classes refuse to be pickled with errors of their own choice.
        recipe = ""
    if isinstance(recipe, str):
        return [type(value), getattr(value, "__wrapped__", recipe), getattr(value, "__dict__", {})]
    return [type(value), *(list(part) if isinstance(part, Iterator) else part for part in recipe)]


def _instructions(code: types.CodeType) -> Iterator[tuple[str, object]]:
    """The bytecode, without its place in a file and the names of its local variables."""
    steps = [step for step in dis.get_instructions(code) if step.opname not in _FILLERS]
    for step in steps:
        argument = step.argval
        if step.opcode in dis.hasjrel:
            argument = sum(other.offset < step.argval for other in steps)
        elif step.opcode in dis.hasconst:
            argument = code.co_consts[step.arg or 0]
        elif step.opcode not in dis.hasname and step.opcode not in dis.hasfree:
            argument = step.arg
        yield step.opname.replace("LOAD_METHOD", "LOAD_ATTR"), argument


def _all_instructions(code: types.CodeType) -> Iterator[dis.Instruction]:
    yield from dis.get_instructions(code)
    for constant in code.co_consts:
        if isinstance(constant, types.CodeType):
            yield from _all_instructions(constant)


def _is_from_library(value: object) -> bool:
    """Whether `value` is a function or class that can be imported from a library by its name."""
    home = getattr(value, "__module__", None)
    name = getattr(value, "__name__", None)
    if not (isinstance(home, str) and isinstance(name, str) and _is_library(home)):
        return False
    is_built_in = isinstance(value, type) and home == "builtins"
    return is_built_in or getattr(sys.modules.get(home), name, None) is value


def _is_library(module: str | None) -> bool:
    file = getattr(sys.modules.get(module or ""), "__file__", None) or ""
    is_installed = not {"site-packages", "dist-packages"}.isdisjoint(Path(file).parts)
    return is_installed or (module or "").partition(".")[0] in _LIBRARIES
