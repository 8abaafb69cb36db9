"""One step of an optimiser: the prox of each penalised leaf, folded into its update."""

from typing import NamedTuple

import jax.numpy as jnp
import optax
from jax import Array
from optax import Params, Updates

from jaxshape.kernels.xla.rounding import inner_bounds
from jaxshape.proximal.problem import Problem, checked_bounds
from jaxshape.support import checks
from jaxshape.support.meshes import replicated, split_like
from jaxshape.training import parameter_trees as trees
from jaxshape.training.adam_retry import adaptive_prox
from jaxshape.training.backlog import Backlog, backlog_name, prox_if_due
from jaxshape.training.proximal_updates import bounded_update, prox_with_labels
from jaxshape.training.settings import SCHEDULED, Settings, value_at
from jaxshape.training.states import (
    PeriodicProximalState,
    ProximalState,
    State,
    backlog_for,
    singleton_labels,
)


def step_with_prox(
    settings: Settings, updates: Updates, state: State, params: Params, metric: Updates | None
) -> tuple[Updates, State]:
    """The updates with the prox included, and the new state. `metric` is Adam's, or else None."""
    if params is None:
        raise ValueError("The prox needs the parameters: call update(gradients, state, params).")
    now = {name: value_at(getattr(settings, name), state.count) for name in SCHEDULED}
    current = settings._replace(**trees.with_private_copies(now))
    leaves = trees.arrays_by_path(params)
    moves = trees.arrays_by_path(updates)
    labels = trees.arrays_by_path(state.labels)
    metrics = trees.arrays_by_path(metric)
    for path in moves:
        if path not in leaves:
            raise ValueError(
                f"There is a gradient for {trees.describe(path)}, but no such array. The "
                "gradients must have the structure of params."
            )
    # A leaf without a gradient is frozen, whatever F says.
    trained = trees.only_paths(params, moves)
    penalties = trees.penalties_by_path(current.F, trained)
    # The labels of a leaf that moves without a penalty would be out of date.
    labels = {path: old for path, old in labels.items() if path in penalties or path not in moves}
    count = optax.safe_increment(state.count)
    # A state that was made for another `every` carries on under this one.
    has_backlogs = isinstance(state, PeriodicProximalState)
    backlogs = dict(state.backlogs) if isinstance(state, PeriodicProximalState) else {}
    is_periodic = has_backlogs or current.is_periodic
    for path, F in penalties.items():
        trees.require_fit(F, path, leaves[path])
        name = backlog_name(path)
        if is_periodic and name not in backlogs:
            backlogs[name] = backlog_for(settings, leaves[path], metric is not None)
        leaf = _Leaf(leaves[path], moves[path], labels.get(path), metrics.get(path))
        moves[path], labels[path], backlog = _step_of_leaf(
            current._replace(F=F), leaf, backlogs.get(name), count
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


def _step_of_leaf(
    settings: Settings, given: _Leaf, backlog: Backlog | None, count: Array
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

    before = jnp.asarray(leaf, dtype).reshape(-1)
    move = jnp.asarray(update, dtype).reshape(-1)
    rate = jnp.asarray(settings.learning_rate, dtype)
    lam = jnp.asarray(settings.lam, dtype)
    l1 = jnp.asarray(settings.l1, dtype)
    bounds = checked_bounds(settings.bounds, dtype)
    if bounds is not None:
        bounds = inner_bounds(settings.bounds, bounds, checks.float_type(leaf))
    problem = Problem(
        settings.F.astype(dtype),
        before + move,
        rate * lam,
        None if given.metric is None else flat(given.metric).astype(dtype),
        rate * l1 if settings.has_l1 else None,
        bounds,
    )
    labels = flat(singleton_labels(leaf) if given.labels is None else given.labels)
    if backlog is not None:
        period = jnp.asarray(settings.every).astype(jnp.int32)
        is_whole = (period >= 1) & (
            period.astype(jnp.result_type(settings.every)) == settings.every
        )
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
        update_type = checks.float_type(jnp.asarray(update))
        change = bounded_update(before, change, bounds, checks.float_type(leaf), update_type)
    return shaped(change.astype(jnp.result_type(update))), shaped(labels), backlog
