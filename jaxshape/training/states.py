"""The states of the optimisers, and how they start."""

import warnings
from typing import NamedTuple, cast

import jax.numpy as jnp
from jax import Array
from optax import Params

from jaxshape.kernels.xla.sharding import varying_like
from jaxshape.support import checks
from jaxshape.support.arrays import PyTree
from jaxshape.support.meshes import split_like
from jaxshape.training import parameter_trees as trees
from jaxshape.training.backlog import Backlog, backlog_names, empty_backlog
from jaxshape.training.optax_internals import is_placeholder
from jaxshape.training.settings import Settings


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


def initial_state(settings: Settings, params: Params, *, has_metric: bool) -> State:
    count = jnp.zeros((), jnp.int32)
    labels = _initial_labels(settings.F, params)
    if not settings.is_periodic:
        return ProximalState(count, labels)
    if is_placeholder(params):
        return PeriodicProximalState(count, labels, backlogs=cast(dict, 0))
    leaves = trees.arrays_by_path(params)
    names = backlog_names(trees.arrays_by_path(labels))
    backlogs = {
        name: backlog_for(settings, leaves[path], has_metric) for path, name in names.items()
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
        return singleton_labels(leaf)

    return trees.map_by_path(singletons, params)


def singleton_labels(leaf: Array) -> Array:
    """Labels that put each entry in a block of its own."""
    labels = jnp.arange(jnp.size(leaf), dtype=jnp.int32).reshape(jnp.shape(leaf))
    # The state must have the type that a step returns, to be carried through a loop.
    return varying_like(split_like(labels, leaf), leaf)


def backlog_for(settings: Settings, leaf: Array, has_metric: bool) -> Backlog:
    """An empty backlog with the shape and the sharding of `leaf`."""
    zeros = jnp.zeros(jnp.shape(leaf), checks.working_type(jnp.asarray(leaf)))
    zeros = varying_like(split_like(zeros, leaf), leaf)
    has_bounds = settings.bounds is not None
    return empty_backlog(
        zeros, has_metric=has_metric, has_l1=settings.has_l1, has_bounds=has_bounds
    )
