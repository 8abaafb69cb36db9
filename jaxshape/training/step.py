"""One step of an optimiser: the prox of each penalised leaf, folded into its update."""

from typing import NamedTuple

import jax.numpy as jnp
import optax
from jax import Array
from optax import Params, Updates

from jaxshape.kernels.xla.rounding import bounded_update, inner_bounds
from jaxshape.proximal.problem import Problem, checked_bounds
from jaxshape.support import checks
from jaxshape.support.meshes import replicated, split_like
from jaxshape.training import parameter_trees as trees
from jaxshape.training.adam_retry import Start
from jaxshape.training.backlog import Backlog, backlog_names, with_step
from jaxshape.training.leaf_groups import LeafProx, solve_leaves
from jaxshape.training.schedules import value_at
from jaxshape.training.settings import SCHEDULED, Settings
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
    names = backlog_names([*labels, *penalties])
    is_due = _is_due(current.every, count) if is_periodic else None
    given: dict[trees.Path, _Leaf] = {}
    proxes: dict[trees.Path, LeafProx] = {}
    for path, F in penalties.items():
        trees.require_fit(F, path, leaves[path])
        trees.require_real(f"The gradient of {trees.describe(path)}", moves[path])
        value, update = trees.with_private_copies((leaves[path], moves[path]))
        leaf = _Leaf(jnp.asarray(value), jnp.asarray(update), labels.get(path), metrics.get(path))
        given[path] = leaf
        proxes[path] = _prox_of_step(current._replace(F=F), leaf)
        if is_due is not None:
            name = names[path]
            if name not in backlogs:
                backlogs[name] = backlog_for(settings, leaf.value, metric is not None)
            proxes[path], backlogs[name] = _with_backlog(
                current, leaf, proxes[path], backlogs[name], is_due
            )
    for path, (after, blocks) in solve_leaves(proxes, is_due).items():
        moves[path] = _update_to(after, given[path], proxes[path].problem)
        labels[path] = given[path].shaped(blocks)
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

    @property
    def working_values(self) -> Array:
        return _flat(self.value).astype(checks.working_type(self.value))

    def shaped(self, flat: Array) -> Array:
        return split_like(flat.reshape(self.value.shape), self.value)


def _flat(array: Array) -> Array:
    return replicated(array).reshape(-1)


def _is_due(every: int | Array, count: Array) -> Array:
    return count % jnp.asarray(every).astype(jnp.int32) == 0


def _prox_of_step(settings: Settings, leaf: _Leaf) -> LeafProx:
    """The prox that follows this one step."""
    dtype = checks.working_type(leaf.value)
    rate = jnp.asarray(settings.learning_rate, dtype)
    lam = jnp.asarray(settings.lam, dtype)
    l1 = jnp.asarray(settings.l1, dtype)
    bounds = checked_bounds(settings.bounds, dtype)
    if bounds is not None:
        bounds = inner_bounds(settings.bounds, bounds, checks.float_type(leaf.value))
    problem = Problem(
        settings.F.astype(dtype),
        leaf.working_values + _flat(leaf.update).astype(dtype),
        rate * lam,
        None if leaf.metric is None else _flat(leaf.metric).astype(dtype),
        rate * l1 if settings.has_l1 else None,
        bounds,
    )
    labels = _flat(singleton_labels(leaf.value) if leaf.labels is None else leaf.labels)
    start = None if leaf.metric is None else Start(_flat(leaf.value), rate)
    return LeafProx(problem, labels, start)


def _with_backlog(
    settings: Settings, leaf: _Leaf, prox: LeafProx, backlog: Backlog, is_due: Array
) -> tuple[LeafProx, Backlog]:
    """The prox for this step and those that wait, and the backlog after it."""
    period = jnp.asarray(settings.every).astype(jnp.int32)
    is_whole = (period >= 1) & (period.astype(jnp.result_type(settings.every)) == settings.every)
    step = prox.problem._replace(z=jnp.where(is_whole, prox.problem.z, jnp.nan))
    rate = jnp.asarray(settings.learning_rate, step.z.dtype)
    backlog = backlog.map_entries(_flat)
    backlog, problem = with_step(backlog, step, rate, leaf.working_values, is_due)
    start = None
    if backlog.origin is not None:
        start = Start(backlog.origin.astype(checks.float_type(leaf.value)), backlog.total_rate)
    return LeafProx(problem, prox.labels, start), backlog.map_entries(leaf.shaped)


def _update_to(after: Array, leaf: _Leaf, problem: Problem) -> Array:
    """The update that takes the leaf to the flat values `after`."""
    before = leaf.working_values
    change = after - before
    if problem.bounds is not None:
        types = checks.float_type(leaf.value), checks.float_type(leaf.update)
        change = bounded_update(before, change, problem.bounds, *types)
    return leaf.shaped(change.astype(leaf.update.dtype))
