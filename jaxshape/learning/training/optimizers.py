"""The prox as an optax transformation, and optimisers built on it."""

import functools
import warnings
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import optax
from jax import Array

from jaxshape import checks
from jaxshape.kernels.xla.rounding import inner_bounds
from jaxshape.learning.training import parameter_trees as trees
from jaxshape.learning.training.proximal_updates import (
    adaptive_prox,
    bounded_update,
    prox_with_labels,
)
from jaxshape.meshes import replicated, split_like, varying_like
from jaxshape.proximal.problem import Bounds, Problem, checked_bounds
from jaxshape.set_functions.base import require_set_function

ScalarOrSchedule = Any


class ProximalState(NamedTuple):
    """The state of a proximal step within an optax optimiser.

    Attributes:
        count: The number of steps taken.
        labels: A tree with the blocks of each penalised leaf after the last step, and None for the
            other leaves.

    Example:
        >>> import jax.numpy as jnp, jaxshape as js
        >>> js.proximal_step(0.5, js.chain(2), 2.0).init(jnp.zeros(2)).labels.tolist()
        [0, 1]
    """

    count: Array  # type: ignore[assignment]  # optax's name for it, which hides tuple.count
    labels: Any


class _Terms(NamedTuple):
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
) -> optax.GradientTransformationExtraArgs:
    """An optax transformation that turns an update u into prox(params + u) − params.

    It goes last in a chain, after plain gradient steps of the same `learning_rate`. The prox has
    the strength learning_rate·lam. After Adam it would minimise another objective: use
    `proximal_adam`.

    Args:
        learning_rate: That of the steps before it: a number or a schedule.
        F: One set function for every leaf, or a tree like the parameters with None for the leaves
            left alone. A leaf has F's shape, or as many elements as a flat F.
        lam: The strength of the penalty: a number or a schedule.
        l1: The strength of a lasso penalty on the same leaves: a number or a schedule.
        bounds: A pair (low, high) of scalars that those leaves must lie between. Either may be
            None.

    Returns:
        An optax transformation, whose state is a `ProximalState`. Its `update` needs the
        parameters.

    Example:
        >>> import jax.numpy as jnp, optax, jaxshape as js
        >>> optimizer = optax.chain(optax.sgd(0.5), js.proximal_step(0.5, js.chain(2), 2.0))
        >>> w = jnp.array([0.0, 4.0])
        >>> optimizer.update(jnp.zeros(2), optimizer.init(w), w)[0].tolist()
        [1.0, -1.0]
    """
    penalty = _checked(learning_rate, _Terms(F, lam, l1, bounds))

    def update(
        updates: Any, state: ProximalState, params: Any = None, **extra_args: Any
    ) -> tuple[Any, ProximalState]:
        return _apply(penalty, learning_rate, updates, state, params, None)

    return optax.GradientTransformationExtraArgs(functools.partial(_initial_state, F), update)


def proximal_sgd(
    learning_rate: ScalarOrSchedule,
    F: Any,
    lam: ScalarOrSchedule,
    *,
    l1: ScalarOrSchedule = 0.0,
    bounds: Bounds | None = None,
    momentum: float | None = None,
    nesterov: bool = False,
) -> optax.GradientTransformationExtraArgs:
    """An optax optimiser for loss + lam·f(w) + l1·‖w‖₁: a gradient step, and then the prox.

    Leave the penalty out of the loss that you differentiate.

    Args:
        learning_rate: A number or a schedule.
        F: One set function for every leaf, or a tree like the parameters with None for the leaves
            left alone.
        lam: The strength of the penalty: a number or a schedule.
        l1: The strength of a lasso penalty on the same leaves: a number or a schedule.
        bounds: A pair (low, high) of scalars or None.
        momentum: The decay of the momentum, from 0 to below 1, or None for none.
        nesterov: Use Nesterov's momentum.

    Returns:
        An optax transformation. Its `update` needs the parameters.

    Example:
        >>> import jax.numpy as jnp, jaxshape as js
        >>> optimizer, w = js.proximal_sgd(0.5, js.chain(2), 2.0), jnp.array([0.0, 4.0])
        >>> optimizer.update(jnp.ones(2), optimizer.init(w), w)[0].tolist()
        [0.5, -1.5]
    """
    _checked(learning_rate, _Terms(F, lam, l1, bounds))
    if momentum is not None:
        decay = checks.nonnegative("momentum", momentum)
        checks.require("momentum", decay, lambda a: a < 1, "it must be below 1")

    def effective_rate(count: Array) -> Array:
        # Momentum lengthens the gradient's steps, so the prox must keep up.
        return _at(learning_rate, count) / (1 if momentum is None else 1 - momentum)

    return optax.chain(
        _on_arrays(optax.sgd(learning_rate, momentum, nesterov)),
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
) -> optax.GradientTransformationExtraArgs:
    """An optax optimiser for loss + lam·f(w) + l1·‖w‖₁: a step of Adam, and then the prox.

    The prox is taken in Adam's own diagonal metric, since a Euclidean one would solve another
    problem. Where gradients vanish, the metric is raised, so that a step stays near the learning
    rate.

    Args:
        learning_rate: A number or a schedule.
        F: One set function for every leaf, or a tree like the parameters with None for the leaves
            left alone.
        lam: The strength of the penalty: a number or a schedule.
        l1: The strength of a lasso penalty on the same leaves: a number or a schedule.
        bounds: A pair (low, high) of scalars or None.
        b1: The decay of the mean of the gradients.
        b2: The decay of the mean of their squares.
        eps: What is added to the root of that mean.

    Returns:
        An optax transformation. Its `update` needs the parameters.

    Example:
        >>> import jax.numpy as jnp, jaxshape as js
        >>> optimizer, w = js.proximal_adam(0.1, js.chain(2), 0.5), jnp.array([0.0, 4.0])
        >>> updates, state = optimizer.update(jnp.ones(2), optimizer.init(w), w)
        >>> [round(u, 3) for u in updates.tolist()]
        [-0.05, -0.15]
    """
    penalty = _checked(learning_rate, _Terms(F, lam, l1, bounds))
    adam = _on_arrays(optax.adam(learning_rate, b1, b2, eps))

    def init(params: Any) -> tuple[Any, ProximalState]:
        return adam.init(params), _initial_state(F, params)

    def update(
        gradients: Any, state: Any, params: Any = None, **extra_args: Any
    ) -> tuple[Any, Any]:
        # optax raises a float to an integer count, which strict promotion refuses.
        with jax.numpy_dtype_promotion("standard"):
            updates, adam_state = adam.update(gradients, state[0], params)
            squares = optax.tree.bias_correction(adam_state[0].nu, b2, adam_state[0].count)
        metric = jax.tree.map(lambda square: _root(square) + eps, squares)
        updates, own_state = _apply(penalty, learning_rate, updates, state[1], params, metric)
        return updates, (adam_state, own_state)

    return optax.GradientTransformationExtraArgs(init, update)


def _root(square: Array) -> Array:
    """A finite root in the working type. In float16, the square of 256 overflows."""
    finite = jnp.minimum(square, float(jnp.finfo(square.dtype).max))
    return jnp.sqrt(finite.astype(checks.working_type(square)))


def _at(value: ScalarOrSchedule, count: Array) -> Any:
    return value(count) if callable(value) else value


def _checked(learning_rate: ScalarOrSchedule, penalty: _Terms) -> _Terms:
    for entry in jax.tree.leaves(penalty.F, is_leaf=trees.is_entry):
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


def _on_arrays(inner: optax.GradientTransformation) -> optax.GradientTransformation:
    """`inner`, for a model in which some leaves are not arrays or have no gradient."""

    def update(gradients: Any, state: Any, params: Any = None) -> tuple[Any, Any]:
        # optax wants no moments for a leaf whose gradient is None. They are set aside for the
        # step and then put back, so that the state keeps its structure.
        present = trees.arrays_by_path(gradients)
        first, *rest = state
        if isinstance(first, optax.ScaleByAdamState):
            mu, nu = (trees.only_paths(moment, present) for moment in (first.mu, first.nu))
            first = first._replace(mu=mu, nu=nu)
        updates, new_state = inner.update(gradients, (first, *rest), params)
        return updates, jax.tree.map(
            lambda new, old: old if new is None else new,
            new_state,
            tuple(state),
            is_leaf=lambda node: node is None,
        )

    return optax.GradientTransformation(
        lambda params: inner.init(trees.only_arrays(params)), update
    )


def _initial_state(F: Any, params: Any) -> ProximalState:
    count = jnp.zeros((), jnp.int32)
    if type(params).__name__ == "_ParamsPlaceholder" and not trees.is_entry(F):
        # optax.tree_map_params asks which parts of the state match the parameters leaf for leaf.
        # Labels with gaps do not.
        return ProximalState(count, labels=0)
    for path in trees.stored_set_functions(params):
        warnings.warn(
            f"{trees.describe(path)} is a set function, so its weights will be trained and may "
            "turn negative. To freeze them, leave it out of the parameters, for example with "
            "equinox.partition or optax.partition. To learn them, store their logarithms instead.",
            stacklevel=2,
        )
    penalties = trees.penalties_by_path(F, params)

    def singletons(path: trees.Path, leaf: Any) -> Array | None:
        if path not in penalties:
            return None
        trees.require_fit(penalties[path], path, leaf)
        return _singletons(leaf)

    return ProximalState(count, trees.map_by_path(singletons, params))


def _singletons(leaf: Any) -> Array:
    labels = jnp.arange(jnp.size(leaf), dtype=jnp.int32).reshape(jnp.shape(leaf))
    # The state must have the type that a step returns, to be carried through a loop.
    return varying_like(split_like(labels, leaf), leaf)


def _apply(
    penalty: _Terms,
    rate: ScalarOrSchedule,
    updates: Any,
    state: ProximalState,
    params: Any,
    metric: Any,
) -> tuple[Any, ProximalState]:
    if params is None:
        raise ValueError("The prox needs the parameters: call update(gradients, state, params).")
    rate, lam, l1 = (_at(value, state.count) for value in (rate, penalty.lam, penalty.l1))
    penalty = penalty._replace(lam=lam, l1=l1)
    leaves, moves, labels, metrics = map(
        trees.arrays_by_path, (params, updates, state.labels, metric)
    )
    for path in moves:
        if path not in leaves:
            raise ValueError(
                f"There is a gradient for {trees.describe(path)}, but no such array. The "
                "gradients must have the structure of params."
            )
    # A leaf without a gradient is frozen, whatever F says.
    trained = trees.only_paths(params, moves)
    penalties = trees.penalties_by_path(penalty.F, trained)
    # The labels of a leaf that moves without a penalty would be out of date.
    labels = {path: old for path, old in labels.items() if path in penalties or path not in moves}
    for path, F in penalties.items():
        trees.require_fit(F, path, leaves[path])
        moves[path], labels[path] = _leaf_step(
            penalty._replace(F=F),
            rate,
            leaves[path],
            moves[path],
            labels.get(path),
            metrics.get(path),
        )
    return trees.map_by_path(moves.get, updates), ProximalState(
        optax.safe_increment(state.count),
        trees.map_by_path(lambda path, _: labels.get(path), params),
    )


def _leaf_step(
    penalty: _Terms, rate: Any, leaf: Any, update: Any, labels: Array | None, metric: Array | None
) -> tuple[Array, Array]:
    """The update of one leaf with the prox included, and its new labels."""
    given = jnp.asarray(leaf)
    leaf, update, labels, metric = map(replicated, (given, update, labels, metric))
    dtype = checks.working_type(leaf)
    before, move = (jnp.asarray(array, dtype).reshape(-1) for array in (leaf, update))
    rate, lam, l1 = (jnp.asarray(value, dtype) for value in (rate, penalty.lam, penalty.l1))
    has_l1 = not (isinstance(penalty.l1, int | float) and penalty.l1 == 0)
    bounds = checked_bounds(penalty.bounds, dtype)
    if bounds is not None:
        bounds = inner_bounds(penalty.bounds, bounds, checks.float_type(leaf))
    problem = Problem(
        penalty.F.astype(dtype),
        before + move,
        rate * lam,
        None if metric is None else metric.astype(dtype).reshape(-1),
        rate * l1 if has_l1 else None,
        bounds,
    )
    if metric is None:
        after, labels = prox_with_labels(problem)
    else:
        labels = _singletons(leaf) if labels is None else labels
        after, labels = adaptive_prox(problem, rate, leaf.reshape(-1), labels.reshape(-1))
    change = after - before
    if bounds is not None:
        types = checks.float_type(leaf), checks.float_type(jnp.asarray(update))
        change = bounded_update(before, change, bounds, *types)
    change = change.astype(jnp.result_type(update))
    change, labels = (split_like(array.reshape(leaf.shape), given) for array in (change, labels))
    return change, labels
