"""Reading XLA's compiled text, to find slow loops without a clock."""

import math
import re
from collections.abc import Callable

import jax

# The instructions of each computation in a program, by its name.
Computations = dict[str, list[str]]
# The state of a loop holds small arrays too, and copying those costs nothing.
LEAST_BUFFER = 256


def faults(function: Callable[..., object], *args: object) -> list[str]:
    """What is wrong with the way in which a CPU compiles the kernels of `function`."""
    computations = _computations(function, *args)
    loops = _native_loops(computations)
    # XLA makes the smallest loops native by itself, so those alone prove nothing.
    has_kernel = any(_is_whole_kernel(line) for body in computations.values() for line in body)
    if not (has_kernel and any("dynamic-update-slice(" in line for line in loops)):
        return ["the loops are not native, so XLA interprets them, which is far slower"]
    if copies(loops, LEAST_BUFFER):
        return ["a loop copies a buffer at each step, which takes quadratic time"]
    return []


def _computations(function: Callable[..., object], *args: object) -> Computations:
    text = jax.jit(function).lower(*args).compile().as_text() or ""
    found = re.findall(r"^(?:ENTRY )?(%[\w.\-]+) [^\n]*\{\n(.*?)^\}", text, re.M | re.S)
    return {name: body.splitlines() for name, body in found}


def _reachable(computations: Computations, lines: list[str]) -> list[str]:
    seen: Computations = {}
    stack = list(lines)
    while stack:
        for name in re.findall(r"(?:calls|to_apply|body|condition)=(%[\w.\-]+)", stack.pop()):
            if name not in seen:
                seen[name] = computations[name]
                stack += seen[name]
    return [line for body in seen.values() for line in body]


def native_loops(function: Callable[..., object], *args: object) -> list[str]:
    """Every instruction within a loop of a natively compiled kernel."""
    return _native_loops(_computations(function, *args))


def _native_loops(computations: Computations) -> list[str]:
    everything = [line for body in computations.values() for line in body]
    kernels = [line for line in everything if _is_kernel(line)]
    loops = [line for line in _reachable(computations, kernels) if " while(" in line]
    bodies = (_reachable(computations, [loop]) for loop in loops)
    # A loop around a whole kernel runs it once or twice, and may copy while setting it up.
    return [line for body in bodies if not any(map(_is_whole_kernel, body)) for line in body]


def _is_kernel(line: str) -> bool:
    return " call(" in line and "xla_cpu_small_call" in line


def _is_whole_kernel(line: str) -> bool:
    return _is_kernel(line) and 'inlineable="false"' in line


def copies(instructions: list[str], least: int) -> list[str]:
    """Those of `instructions` that copy at least `least` elements."""
    shapes = ((re.search(r"= \w+\[([\d,]+)\]\S* copy\(", line), line) for line in instructions)
    return [
        line
        for shape, line in shapes
        if shape and math.prod(map(int, shape[1].split(","))) >= least
    ]
