"""The prox as an optax transformation, and optimisers built on it."""

import functools
import warnings
from typing import NamedTuple

import jax
import jax.numpy as jnp
import optax
from jax import Array
from jax.typing import ArrayLike
from optax import OptState, Params, ScalarOrSchedule, Updates

from jaxshape import checks
from jaxshape.arrays import PyTree
from jaxshape.kernels.xla.rounding import inner_bounds
from jaxshape.kernels.xla.sharding import varying_like
from jaxshape.learning.training import parameter_trees as trees
from jaxshape.learning.training.optax_internals import is_placeholder, on_arrays, second_moments
from jaxshape.learning.training.proximal_updates import (
    adaptive_prox,
    bounded_update,
    prox_with_labels,
)
from jaxshape.meshes import replicated, split_like
from jaxshape.proximal.problem import Bounds, Problem, checked_bounds
from jaxshape.set_functions.base import require_set_function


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
    labels: PyTree


class _Terms(NamedTuple):
    learning_rate: ScalarOrSchedule
    F: PyTree
    lam: ScalarOrSchedule
    l1: ScalarOrSchedule
    bounds: Bounds | None


_SCHEDULED = "learning_rate", "lam", "l1"


def proximal_step(
    learning_rate: ScalarOrSchedule,
    F: PyTree,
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
    terms = _checked(_Terms(learning_rate, F, lam, l1, bounds))

    def update(
        updates: Updates, state: ProximalState, params: Params = None, **extra_args: object
    ) -> tuple[Updates, ProximalState]:
        return _apply(terms, updates, state, params, None)

    return optax.GradientTransformationExtraArgs(functools.partial(_initial_state, F), update)


def proximal_sgd(
    learning_rate: ScalarOrSchedule,
    F: PyTree,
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
    _checked(_Terms(learning_rate, F, lam, l1, bounds))
    if momentum is not None:
        decay = checks.nonnegative("momentum", momentum)
        checks.require("momentum", decay, lambda a: a < 1, "it must be below 1")

    def effective_rate(count: Array) -> ArrayLike:
        # Momentum lengthens the gradient's steps, so the prox must keep up.
        return _at(learning_rate, count) / (1 if momentum is None else 1 - momentum)

    return optax.chain(
        on_arrays(optax.sgd(learning_rate, momentum, nesterov)),
        proximal_step(effective_rate, F, lam, l1=l1, bounds=bounds),
    )


def proximal_adam(
    learning_rate: ScalarOrSchedule,
    F: PyTree,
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
    terms = _checked(_Terms(learning_rate, F, lam, l1, bounds))
    adam = on_arrays(optax.adam(learning_rate, b1, b2, eps))

    def init(params: Params) -> tuple[OptState, ProximalState]:
        return adam.init(params), _initial_state(F, params)

    def update(
        gradients: Updates, state: OptState, params: Params = None, **extra_args: object
    ) -> tuple[Updates, OptState]:
        adam_state, own_state = state
        # optax raises a float to an integer count, which strict promotion refuses.
        with jax.numpy_dtype_promotion("standard"):
            updates, adam_state = adam.update(gradients, adam_state, params)
            squares = second_moments(adam_state, b2)
        metric = jax.tree.map(lambda square: _root(square) + eps, squares)
        updates, own_state = _apply(terms, updates, own_state, params, metric)
        return updates, (adam_state, own_state)

    return optax.GradientTransformationExtraArgs(init, update)


def _root(square: Array) -> Array:
    """A finite root in the working type. In float16, the square of 256 overflows."""
    finite = jnp.minimum(square, float(jnp.finfo(square.dtype).max))
    return jnp.sqrt(finite.astype(checks.working_type(square)))


def _at(value: ScalarOrSchedule, count: Array) -> ArrayLike:
    return value(count) if callable(value) else value


def _checked(terms: _Terms) -> _Terms:
    for entry in jax.tree.leaves(terms.F, is_leaf=trees.is_entry):
        if entry is not None:
            require_set_function(entry, "Each entry of F that is not None")
    for name in _SCHEDULED:
        if not callable(value := getattr(terms, name)):
            checks.nonnegative(name, value)
    checked_bounds(terms.bounds, None)
    return terms


def _initial_state(F: PyTree, params: Params) -> ProximalState:
    count = jnp.zeros((), jnp.int32)
    if is_placeholder(params) and not trees.is_entry(F):
        # Labels with gaps do not match the parameters leaf for leaf.
        return ProximalState(count, labels=0)
    for path in trees.stored_set_functions(params):
        warnings.warn(
            f"{trees.describe(path)} is a set function, so its weights will be trained and may "
            "turn negative. To freeze them, leave it out of the parameters, for example with "
            "equinox.partition or optax.partition. To learn them, store their logarithms instead.",
            stacklevel=2,
        )
    penalties = trees.penalties_by_path(F, params)

    def singletons(path: trees.Path, leaf: Array) -> Array | None:
        if path not in penalties:
            return None
        trees.require_fit(penalties[path], path, leaf)
        return _singletons(leaf)

    return ProximalState(count, trees.map_by_path(singletons, params))


def _singletons(leaf: Array) -> Array:
    labels = jnp.arange(jnp.size(leaf), dtype=jnp.int32).reshape(jnp.shape(leaf))
    # The state must have the type that a step returns, to be carried through a loop.
    return varying_like(split_like(labels, leaf), leaf)


def _apply(
    terms: _Terms, updates: Updates, state: ProximalState, params: Params, metric: Updates | None
) -> tuple[Updates, ProximalState]:
    if params is None:
        raise ValueError("The prox needs the parameters: call update(gradients, state, params).")
    now = {name: _at(getattr(terms, name), state.count) for name in _SCHEDULED}
    terms = terms._replace(**trees.with_private_copies(now))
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
    penalties = trees.penalties_by_path(terms.F, trained)
    # The labels of a leaf that moves without a penalty would be out of date.
    labels = {path: old for path, old in labels.items() if path in penalties or path not in moves}
    for path, F in penalties.items():
        trees.require_fit(F, path, leaves[path])
        moves[path], labels[path] = _leaf_step(
            terms._replace(F=F), leaves[path], moves[path], labels.get(path), metrics.get(path)
        )
    return trees.map_by_path(moves.get, updates), ProximalState(
        optax.safe_increment(state.count),
        trees.map_by_path(lambda path, _: labels.get(path), params),
    )


def _leaf_step(
    terms: _Terms, leaf: Array, update: Array, labels: Array | None, metric: Array | None
) -> tuple[Array, Array]:
    """The update of one leaf with the prox included, and its new labels."""
    leaf, update = trees.with_private_copies((leaf, update))
    given = jnp.asarray(leaf)
    leaf, update = replicated(given), replicated(update)
    labels, metric = replicated(labels), replicated(metric)
    dtype = checks.working_type(leaf)
    before, move = (jnp.asarray(array, dtype).reshape(-1) for array in (leaf, update))
    rate, lam, l1 = (jnp.asarray(getattr(terms, name), dtype) for name in _SCHEDULED)
    has_l1 = not (isinstance(terms.l1, int | float) and terms.l1 == 0)
    bounds = checked_bounds(terms.bounds, dtype)
    if bounds is not None:
        bounds = inner_bounds(terms.bounds, bounds, checks.float_type(leaf))
    problem = Problem(
        terms.F.astype(dtype),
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
