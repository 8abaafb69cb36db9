"""The prox as an optax transformation, and optimisers built on it."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import optax
from jax import Array

from jaxshape import checks
from jaxshape.kernels.runs import first_members
from jaxshape.proximal.derivative import exact_solve
from jaxshape.proximal.problem import Bounds, Problem, checked_bounds
from jaxshape.set_functions.base import SetFunction, require_set_function

ScalarOrSchedule = Any


class ProximalState(NamedTuple):
    count: Array  # type: ignore[assignment]  # optax's name for it, which hides tuple.count
    labels: Any  # the blocks of each penalised leaf after the last step, and None for the others


class _Penalty(NamedTuple):
    F: Any
    lam: ScalarOrSchedule
    l1: ScalarOrSchedule
    bounds: Bounds | None


def proximal_step(
    learning_rate: ScalarOrSchedule,
    F: Any,
    lam: ScalarOrSchedule,
    *,
    l1: ScalarOrSchedule = 0.0,
    bounds: Bounds | None = None,
) -> optax.GradientTransformation:
    """Turn an update u into prox(params + u) − params, at the threshold learning_rate·lam.

    It goes last in a chain, after plain gradient steps of the same `learning_rate`. `F` is one set
    function for every leaf, or a tree like the parameters, with None for the leaves left alone.
    A leaf has F's shape, or as many elements as a flat F. `lam` and `l1` may be schedules.
    """
    penalty = _checked(learning_rate, _Penalty(F, lam, l1, bounds))

    def update(updates: Any, state: ProximalState, params: Any = None) -> tuple[Any, ProximalState]:
        return _apply(penalty, learning_rate, updates, state, params, None)

    return optax.GradientTransformation(functools.partial(_initial_state, F), update)


def proximal_sgd(
    learning_rate: ScalarOrSchedule,
    F: Any,
    lam: ScalarOrSchedule,
    *,
    l1: ScalarOrSchedule = 0.0,
    bounds: Bounds | None = None,
    momentum: float | None = None,
    nesterov: bool = False,
) -> optax.GradientTransformation:
    """Gradient descent on loss + lam·f + l1·‖w‖₁. The arguments are those of `proximal_step`."""
    _checked(learning_rate, _Penalty(F, lam, l1, bounds))
    if momentum is not None:
        decay = checks.nonnegative("momentum", momentum)
        checks.require("momentum", decay, lambda a: a < 1, "it must be below 1")

    def effective_rate(count: Array) -> Array:
        # Momentum lengthens the gradient's steps, so the prox must keep up.
        return _at(learning_rate, count) / (1 if momentum is None else 1 - momentum)

    return optax.chain(
        optax.sgd(learning_rate, momentum, nesterov),
        proximal_step(effective_rate, F, lam, l1=l1, bounds=bounds),
    )


def proximal_adam(
    learning_rate: ScalarOrSchedule,
    F: Any,
    lam: ScalarOrSchedule,
    *,
    l1: ScalarOrSchedule = 0.0,
    bounds: Bounds | None = None,
    b1: float = 0.9,
    b2: float = 0.999,
    eps: float = 1e-8,
) -> optax.GradientTransformation:
    """Adam on loss + lam·f + l1·‖w‖₁. The arguments are those of `proximal_step`.

    The prox is taken in Adam's own diagonal metric. A Euclidean one would solve another problem.
    """
    penalty = _checked(learning_rate, _Penalty(F, lam, l1, bounds))
    adam = optax.adam(learning_rate, b1, b2, eps)

    def init(params: Any) -> tuple[Any, ProximalState]:
        return adam.init(params), _initial_state(F, params)

    def update(gradients: Any, state: Any, params: Any = None) -> tuple[Any, Any]:
        updates, adam_state = adam.update(gradients, state[0], params)
        squares = optax.tree.bias_correction(adam_state[0].nu, b2, adam_state[0].count)
        metric = jax.tree.map(lambda square: jnp.sqrt(square) + eps, squares)
        updates, own_state = _apply(penalty, learning_rate, updates, state[1], params, metric)
        return updates, (adam_state, own_state)

    return optax.GradientTransformation(init, update)


def exact_params(params: Any, state: Any) -> Any:
    """`params` with the ties of the last prox made exact again.

    Adding an update back to the parameters rounds, which parts equal values in their last bit.
    `state` is the state of any optimiser that holds a proximal step.
    """
    nodes = jax.tree.leaves(state, is_leaf=lambda node: isinstance(node, ProximalState))
    found = [node for node in nodes if isinstance(node, ProximalState)]
    if not found:
        raise ValueError(
            "state holds no proximal step. Call exact_params(params, optimizer_state)."
        )

    def tie(labels: Any, leaf: Any) -> Any:
        if _is_absent(labels):
            return leaf
        return jnp.ravel(leaf)[first_members(labels.reshape(-1))].reshape(labels.shape)

    for step in found:
        params = jax.tree.map(tie, step.labels, params, is_leaf=_is_absent)
    return params


def _is_absent(node: Any) -> bool:
    return node is None or isinstance(node, optax.MaskedNode)


def _is_entry(node: Any) -> bool:
    return node is None or isinstance(node, SetFunction)


def _at(value: ScalarOrSchedule, count: Array) -> Any:
    return value(count) if callable(value) else value


def _checked(learning_rate: ScalarOrSchedule, penalty: _Penalty) -> _Penalty:
    for entry in jax.tree.leaves(penalty.F, is_leaf=_is_entry):
        if entry is not None:
            require_set_function(entry, "Each entry of F that is not None")
    for name, value in {
        "learning_rate": learning_rate,
        "lam": penalty.lam,
        "l1": penalty.l1,
    }.items():
        if not callable(value):
            checks.nonnegative(name, value)
    checked_bounds(penalty.bounds, None)
    return penalty


def _map_penalised(visit: Callable[..., Any], F: Any, params: Any, *others: Any) -> list[Any]:
    """`visit(F, leaf, *others)` for each leaf of the parameters, or None for one left alone."""

    def spread(entry: Any, subtree: Any) -> Any:
        return jax.tree.map(lambda _: entry, subtree)

    def descend(node: Any, subtree: Any) -> Any:
        if _is_entry(node) or _is_absent(subtree):
            return spread(node, subtree)
        is_child = lambda child: child is not node  # noqa: E731
        return jax.tree.map(descend, node, subtree, is_leaf=is_child)

    structure: Any
    named, structure = jax.tree.flatten_with_path(params)
    try:
        entries = structure.flatten_up_to(descend(F, params))
    except ValueError as error:
        raise ValueError(
            "F must be one set function, or a tree with the structure of params that has None "
            f"for the leaves left alone. params has {structure}."
        ) from error
    results = []
    for entry, (path, leaf), *rest in zip(
        entries, named, *map(jax.tree.leaves, others), strict=True
    ):
        if entry is not None and entry.shape not in (jnp.shape(leaf), (jnp.size(leaf),)):
            raise ValueError(
                f"params{jax.tree_util.keystr(path)} has shape {jnp.shape(leaf)}, but its F has "
                f"shape {entry.shape}. Give F as a tree, with None for the leaves left alone."
            )
        results.append(None if entry is None else visit(entry, leaf, *rest))
    return results


def _initial_state(F: Any, params: Any) -> ProximalState:
    def singletons(F: SetFunction, leaf: Array) -> Array:
        return jnp.arange(F.size, dtype=jnp.int32).reshape(jnp.shape(leaf))

    labels = jax.tree.unflatten(jax.tree.structure(params), _map_penalised(singletons, F, params))
    return ProximalState(jnp.zeros((), jnp.int32), labels)


def _apply(
    penalty: _Penalty,
    rate: ScalarOrSchedule,
    updates: Any,
    state: ProximalState,
    params: Any,
    metric: Any,
) -> tuple[Any, ProximalState]:
    if params is None:
        raise ValueError("The prox needs the parameters: call update(gradients, state, params).")
    rate, lam, l1 = (_at(value, state.count) for value in (rate, penalty.lam, penalty.l1))
    has_l1 = not (isinstance(l1, int | float) and l1 == 0)

    def step(F: SetFunction, leaf: Array, update: Array, mass: Array | None = None) -> Any:
        dtype = checks.working_type(jnp.asarray(leaf))
        before, move = (jnp.asarray(array, dtype).reshape(-1) for array in (leaf, update))
        after, labels = _prox_with_labels(
            Problem(
                F.astype(dtype),
                before + move,
                jnp.asarray(rate * lam, dtype),
                None if mass is None else mass.astype(dtype).reshape(-1),
                jnp.asarray(rate * l1, dtype) if has_l1 else None,
                checked_bounds(penalty.bounds, dtype),
            )
        )
        shape = jnp.shape(leaf)
        return (after - before).astype(jnp.result_type(update)).reshape(shape), labels.reshape(
            shape
        )

    results = _map_penalised(
        step, penalty.F, params, updates, *([] if metric is None else [metric])
    )
    moves, structure = jax.tree.flatten(updates)
    pairs = [result or (move, None) for result, move in zip(results, moves, strict=True)]
    updates, labels = (jax.tree.unflatten(structure, [pair[i] for pair in pairs]) for i in range(2))
    return updates, ProximalState(optax.safe_increment(state.count), labels)


@jax.jit
def _prox_with_labels(problem: Problem) -> tuple[Array, Array]:
    lifted, size = exact_solve(problem), problem.z.size
    return lifted[:size], problem.F.lifted().blocks(lifted)[:size]
