"""The prox as an optax transformation, and optimisers built on it."""

import warnings
from typing import NamedTuple, cast

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax import Array
from jax.typing import ArrayLike
from optax import OptState, Params, ScalarOrSchedule, Updates

from jaxshape.kernels.xla.rounding import inner_bounds
from jaxshape.kernels.xla.sharding import varying_like
from jaxshape.proximal.problem import Bounds, Problem, checked_bounds
from jaxshape.set_functions.base import require_set_function
from jaxshape.support import checks
from jaxshape.support.arrays import PyTree
from jaxshape.support.meshes import replicated, split_like
from jaxshape.training import parameter_trees as trees
from jaxshape.training.backlog import Backlog, backlog_name, empty_backlog
from jaxshape.training.optax_internals import is_placeholder, on_arrays, second_moments
from jaxshape.training.proximal_updates import (
    adaptive_prox,
    bounded_update,
    prox_if_due,
    prox_with_labels,
)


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


class PeriodicProximalState(NamedTuple):
    """A `ProximalState` for a prox at every few steps. The labels are the last prox's."""

    count: Array  # type: ignore[assignment]
    labels: PyTree
    backlogs: dict[str, Backlog]


State = ProximalState | PeriodicProximalState

# `optax.inject_hyperparams` would store a Python integer in its state, but leaves this one out.
EACH_STEP = cast(int, np.int32(1))


class _Terms(NamedTuple):
    learning_rate: ScalarOrSchedule
    F: PyTree
    lam: ScalarOrSchedule
    l1: ScalarOrSchedule
    bounds: Bounds | None
    every: int | Array


_SCHEDULED = "learning_rate", "lam", "l1"


def proximal_step(
    learning_rate: ScalarOrSchedule,
    F: PyTree,
    lam: ScalarOrSchedule,
    *,
    l1: ScalarOrSchedule = 0.0,
    bounds: Bounds | None = None,
    every: int = EACH_STEP,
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
        every: Take the prox only at steps `every`, 2·`every` and so on, for all the steps since
            the last. Only those steps leave ties and zeros. The bounds hold after every step.

    Returns:
        An optax transformation, whose state is a `ProximalState`, with one more field if `every`
        exceeds 1. Its `update` needs the parameters.

    Example:
        >>> import jax.numpy as jnp, optax, jaxshape as js
        >>> optimizer = optax.chain(optax.sgd(0.5), js.proximal_step(0.5, js.chain(2), 2.0))
        >>> w = jnp.array([0.0, 4.0])
        >>> optimizer.update(jnp.zeros(2), optimizer.init(w), w)[0].tolist()
        [1.0, -1.0]
    """
    terms = _checked(_Terms(learning_rate, F, lam, l1, bounds, every))

    def init(params: Params) -> State:
        return _initial_state(terms, params, has_metric=False)

    def update(
        updates: Updates, state: State, params: Params = None, **extra_args: object
    ) -> tuple[Updates, State]:
        return _apply(terms, updates, state, params, None)

    return optax.GradientTransformationExtraArgs(init, update)


def proximal_sgd(
    learning_rate: ScalarOrSchedule,
    F: PyTree,
    lam: ScalarOrSchedule,
    *,
    l1: ScalarOrSchedule = 0.0,
    bounds: Bounds | None = None,
    momentum: float | None = None,
    nesterov: bool = False,
    every: int = EACH_STEP,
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
        every: Take the prox only at steps `every`, 2·`every` and so on, for all the steps since
            the last. Only those steps leave ties and zeros. The bounds hold after every step.

    Returns:
        An optax transformation. Its `update` needs the parameters.

    Example:
        >>> import jax.numpy as jnp, jaxshape as js
        >>> optimizer, w = js.proximal_sgd(0.5, js.chain(2), 2.0), jnp.array([0.0, 4.0])
        >>> optimizer.update(jnp.ones(2), optimizer.init(w), w)[0].tolist()
        [0.5, -1.5]
    """
    _checked(_Terms(learning_rate, F, lam, l1, bounds, every))
    if momentum is not None:
        decay = checks.nonnegative("momentum", momentum)
        checks.require("momentum", decay, lambda a: a < 1, "it must be below 1")

    def effective_rate(count: Array) -> ArrayLike:
        # Momentum lengthens the gradient's steps, so the prox must keep up.
        return _at(learning_rate, count) / (1 if momentum is None else 1 - momentum)

    return optax.chain(
        on_arrays(optax.sgd(learning_rate, momentum, nesterov)),
        proximal_step(effective_rate, F, lam, l1=l1, bounds=bounds, every=every),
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
    every: int = EACH_STEP,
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
        every: Take the prox only at steps `every`, 2·`every` and so on, for all the steps since
            the last. Only those steps leave ties and zeros. The bounds hold after every step.

    Returns:
        An optax transformation. Its `update` needs the parameters.

    Example:
        >>> import jax.numpy as jnp, jaxshape as js
        >>> optimizer, w = js.proximal_adam(0.1, js.chain(2), 0.5), jnp.array([0.0, 4.0])
        >>> updates, state = optimizer.update(jnp.ones(2), optimizer.init(w), w)
        >>> [round(u, 3) for u in updates.tolist()]
        [-0.05, -0.15]
    """
    terms = _checked(_Terms(learning_rate, F, lam, l1, bounds, every))
    adam = on_arrays(optax.adam(learning_rate, b1, b2, eps))

    def init(params: Params) -> tuple[OptState, State]:
        return adam.init(params), _initial_state(terms, params, has_metric=True)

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
    return terms._replace(every=_checked_period(terms.every))


def _checked_period(every: int | Array) -> int | Array:
    """A Python integer, unless it is a JAX array, as under `optax.inject_hyperparams`."""
    refusal = ValueError(f"every is {every!r}, but it must be a whole number from 1 to 2³¹ − 1.")
    given = every if isinstance(every, Array) else np.asarray(every)
    if given.ndim or given.dtype.kind not in "iuf":
        raise refusal
    if checks.is_concrete(given) and not (1 <= given.item() < 2**31 and given.item() % 1 == 0):
        raise refusal
    return every if isinstance(every, Array) else int(given)


def _is_periodic(terms: _Terms) -> bool:
    return isinstance(terms.every, Array) or terms.every > 1


def _has_l1(terms: _Terms) -> bool:
    return not (isinstance(terms.l1, int | float) and terms.l1 == 0)


def _empty_backlog(terms: _Terms, leaf: Array, has_metric: bool) -> Backlog:
    zeros = jnp.zeros(jnp.shape(leaf), checks.working_type(jnp.asarray(leaf)))
    zeros = varying_like(split_like(zeros, leaf), leaf)
    has_bounds = terms.bounds is not None
    return empty_backlog(zeros, has_metric=has_metric, has_l1=_has_l1(terms), has_bounds=has_bounds)


def _initial_state(terms: _Terms, params: Params, *, has_metric: bool) -> State:
    count = jnp.zeros((), jnp.int32)
    labels = _initial_labels(terms.F, params)
    if not _is_periodic(terms):
        return ProximalState(count, labels)
    if is_placeholder(params):
        return PeriodicProximalState(count, labels, backlogs=cast(dict, 0))
    leaves = trees.arrays_by_path(params)
    backlogs = {
        backlog_name(path): _empty_backlog(terms, leaves[path], has_metric)
        for path in trees.arrays_by_path(labels)
    }
    return PeriodicProximalState(count, labels, backlogs)


def _initial_labels(F: PyTree, params: Params) -> PyTree:
    if is_placeholder(params) and not trees.is_entry(F):
        # Labels with gaps do not match the parameters leaf for leaf.
        return 0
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

    return trees.map_by_path(singletons, params)


def _singletons(leaf: Array) -> Array:
    labels = jnp.arange(jnp.size(leaf), dtype=jnp.int32).reshape(jnp.shape(leaf))
    # The state must have the type that a step returns, to be carried through a loop.
    return varying_like(split_like(labels, leaf), leaf)


def _apply(
    terms: _Terms, updates: Updates, state: State, params: Params, metric: Updates | None
) -> tuple[Updates, State]:
    if params is None:
        raise ValueError("The prox needs the parameters: call update(gradients, state, params).")
    now = {name: _at(getattr(terms, name), state.count) for name in _SCHEDULED}
    given = terms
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
    count = optax.safe_increment(state.count)
    # A state that was made for another `every` carries on under this one.
    has_backlogs = isinstance(state, PeriodicProximalState)
    backlogs = dict(state.backlogs) if isinstance(state, PeriodicProximalState) else {}
    is_periodic = has_backlogs or _is_periodic(terms)
    for path, F in penalties.items():
        trees.require_fit(F, path, leaves[path])
        name = backlog_name(path)
        if is_periodic and name not in backlogs:
            backlogs[name] = _empty_backlog(given, leaves[path], metric is not None)
        leaf = _Leaf(leaves[path], moves[path], labels.get(path), metrics.get(path))
        moves[path], labels[path], backlog = _leaf_step(
            terms._replace(F=F), leaf, backlogs.get(name), count
        )
        if backlog is not None:
            backlogs[name] = backlog
    updates = trees.map_by_path(moves.get, updates)
    new_labels = trees.map_by_path(lambda path, _: labels.get(path), params)
    if is_periodic:
        return updates, PeriodicProximalState(count, new_labels, backlogs)
    return updates, ProximalState(count, new_labels)


class _Leaf(NamedTuple):
    value: Array
    update: Array
    labels: Array | None
    metric: Array | None


def _leaf_step(
    terms: _Terms, given: _Leaf, backlog: Backlog | None, count: Array
) -> tuple[Array, Array, Backlog | None]:
    """The update of one leaf with the prox included, its new labels and its new backlog."""
    leaf, update = trees.with_private_copies((given.value, given.update))
    like = jnp.asarray(leaf)
    leaf = replicated(like)
    update = replicated(update)
    dtype = checks.working_type(leaf)

    def flat(array: Array) -> Array:
        return replicated(array).reshape(-1)

    def shaped(array: Array) -> Array:
        return split_like(array.reshape(leaf.shape), like)

    before, move = (jnp.asarray(array, dtype).reshape(-1) for array in (leaf, update))
    rate, lam, l1 = (jnp.asarray(getattr(terms, name), dtype) for name in _SCHEDULED)
    bounds = checked_bounds(terms.bounds, dtype)
    if bounds is not None:
        bounds = inner_bounds(terms.bounds, bounds, checks.float_type(leaf))
    problem = Problem(
        terms.F.astype(dtype),
        before + move,
        rate * lam,
        None if given.metric is None else flat(given.metric).astype(dtype),
        rate * l1 if _has_l1(terms) else None,
        bounds,
    )
    labels = flat(_singletons(leaf) if given.labels is None else given.labels)
    if backlog is not None:
        period = jnp.asarray(terms.every).astype(jnp.int32)
        is_whole = (period >= 1) & (period.astype(jnp.result_type(terms.every)) == terms.every)
        problem = problem._replace(z=jnp.where(is_whole, problem.z, jnp.nan))
        backlog = backlog.map_entries(flat)
        is_due = count % period == 0
        after, labels, backlog = prox_if_due(is_due, backlog, problem, rate, flat(leaf), labels)
        backlog = backlog.map_entries(shaped)
    elif given.metric is None:
        after, labels = prox_with_labels(problem)
    else:
        after, labels = adaptive_prox(problem, rate, flat(leaf), labels)
    change = after - before
    if bounds is not None:
        types = checks.float_type(leaf), checks.float_type(jnp.asarray(update))
        change = bounded_update(before, change, bounds, *types)
    return shaped(change.astype(jnp.result_type(update))), shaped(labels), backlog
