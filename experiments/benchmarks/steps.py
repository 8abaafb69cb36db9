"""Running an accelerator's program on any device, and counting the steps of its loops."""

from collections.abc import Callable, Sequence
from typing import Any

import jax
from jax.extend.core import Literal

Tick = Callable[[], None]


def run_as_accelerator(function: Callable[..., Any], *args: Any) -> tuple[Any, int]:
    """The result of `function(*args)`, and the number of loop steps that it took in a row."""
    program, shapes = jax.make_jaxpr(function, return_shape=True)(*args)
    ticks: list[None] = []

    def run(*leaves: Any) -> list:
        return _evaluate(program, leaves, lambda: ticks.append(None))

    results = jax.block_until_ready(jax.jit(run)(*jax.tree.leaves(args)))
    jax.effects_barrier()
    return jax.tree.unflatten(jax.tree.structure(shapes), results), len(ticks)


def _evaluate(program: Any, inputs: Sequence, tick: Tick) -> list:
    jaxpr = program.jaxpr
    known = dict(zip(jaxpr.constvars + jaxpr.invars, [*program.consts, *inputs], strict=True))

    def look_up(atoms: Sequence) -> list:
        return [atom.val if isinstance(atom, Literal) else known[atom] for atom in atoms]

    for equation in jaxpr.eqns:
        results = _bind(equation.primitive, dict(equation.params), look_up(equation.invars), tick)
        known.update(zip(equation.outvars, results, strict=True))
    return look_up(jaxpr.outvars)


def _bind(primitive: Any, params: dict, operands: list, tick: Tick) -> list:
    def retraced(program: Any, *, is_step: bool) -> Any:
        def run(*inputs: Any) -> list:
            if is_step:
                jax.debug.callback(tick)
            return _evaluate(program, inputs, tick)

        return jax.make_jaxpr(run)(*(variable.aval for variable in program.jaxpr.invars))

    if primitive.name in ("while", "scan"):
        body = "body_jaxpr" if primitive.name == "while" else "jaxpr"
        params[body] = retraced(params[body], is_step=True)
    elif platforms := params.get("branches_platforms"):
        return _evaluate(params["branches"][platforms.index(None)], operands[1:], tick)
    elif primitive.name == "cond":
        params["branches"] = tuple(retraced(b, is_step=False) for b in params["branches"])
    elif primitive.name == "custom_linear_solve":
        solve = retraced(params["jaxprs"].solve, is_step=False)
        params["jaxprs"] = params["jaxprs"]._replace(solve=solve)
    elif primitive.name.endswith(("jit", "_call")):
        callee = next(value for value in params.values() if hasattr(value, "consts"))
        return _evaluate(callee, operands, tick)
    results = primitive.bind(*operands, **params)
    return results if primitive.multiple_results else [results]
