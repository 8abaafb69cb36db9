"""Reading XLA's compiled text, to find slow loops without a clock."""

import math
import re

import jax


def _computations(function, *args):
    text = jax.jit(function).lower(*args).compile().as_text()
    found = re.findall(r"^(?:ENTRY )?(%[\w.\-]+) [^\n]*\{\n(.*?)^\}", text, re.M | re.S)
    return {name: body.splitlines() for name, body in found}


def _reachable(computations, lines):
    seen, stack = {}, list(lines)
    while stack:
        for name in re.findall(r"(?:calls|to_apply|body|condition)=(%[\w.\-]+)", stack.pop()):
            if name not in seen:
                seen[name] = computations[name]
                stack += seen[name]
    return [line for body in seen.values() for line in body]


def native_loops(function, *args):
    """Every instruction within a loop of a natively compiled kernel."""
    computations = _computations(function, *args)
    everything = [line for body in computations.values() for line in body]
    kernels = [line for line in everything if _is_kernel(line)]
    loops = [line for line in _reachable(computations, kernels) if " while(" in line]
    bodies = (_reachable(computations, [loop]) for loop in loops)
    # A loop around a whole kernel runs it once or twice, and may copy while setting it up.
    return [line for body in bodies if not any(map(_is_whole_kernel, body)) for line in body]


def _is_kernel(line):
    return " call(" in line and "xla_cpu_small_call" in line


def _is_whole_kernel(line):
    return _is_kernel(line) and 'inlineable="false"' in line


def copies(instructions, least):
    """Those of `instructions` that copy at least `least` elements."""
    shapes = ((re.search(r"= \w+\[([\d,]+)\]\S* copy\(", line), line) for line in instructions)
    return [
        line
        for shape, line in shapes
        if shape and math.prod(map(int, shape[1].split(","))) >= least
    ]
