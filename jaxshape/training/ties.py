"""Restoring the ties that adding an update rounds away."""

import math
import warnings

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax import Array

from jaxshape.kernels.sequences.runs import first_members
from jaxshape.support import checks
from jaxshape.support.arrays import PyTree
from jaxshape.support.forks import require_unforked
from jaxshape.support.meshes import replicated, split_like
from jaxshape.training import parameter_trees as trees
from jaxshape.training.backlog import backlog_names
from jaxshape.training.states import State


def exact_params(params: PyTree, state: optax.OptState) -> PyTree:
    """The parameters, with the ties of the last prox made exact again.

    Adding an update to the parameters rounds, so tied values can differ in their last bit.
    Outside `jit`, it warns if they differ by much more, as when the state is that of another step.

    Between the proxes of an optimiser with `every`, there are no ties. It then returns the
    parameters as they are, and outside `jit` it warns.

    Args:
        params: The parameters, an NNX state or an Equinox model.
        state: The state of any optimiser that holds a proximal step, after the same update. It
            may be a batch from `vmap`, with the same leading axes on all its arrays and `params`.

    Returns:
        A tree like `params`.

    Raises:
        ValueError: If the state holds no proximal step, or was made for other parameters.

    Example:
        >>> import jax.numpy as jnp, jaxshape as js
        >>> optimizer, w = js.proximal_sgd(1.0, js.chain(2), 9.0), jnp.array([0.1, 7.7])
        >>> updates, state = optimizer.update(jnp.zeros(2), optimizer.init(w), w)
        >>> len(set(js.exact_params(w + updates, state).tolist()))
        1
    """
    require_unforked()
    nodes = jax.tree.leaves(state, is_leaf=lambda node: isinstance(node, State))
    found = [node for node in nodes if isinstance(node, State)]
    if not found:
        raise ValueError(
            "state holds no proximal step. Call exact_params(params, optimizer_state)."
        )

    for step in found:
        backlogs = trees.arrays_by_path(getattr(step, "backlogs", None))
        (count,) = jax.tree.leaves(step.count)
        params = _tied(params, trees.arrays_by_path(step.labels), backlogs, jnp.shape(count))
    return params


def _tied(
    params: PyTree,
    labels: dict[trees.Path, Array],
    backlogs: dict[trees.Path, Array],
    batch_shape: tuple[int, ...],
) -> PyTree:
    leaves = trees.arrays_by_path(params)
    names = backlog_names(labels)
    for path, blocks in labels.items():
        if path not in leaves or jnp.size(leaves[path]) != blocks.size:
            raise ValueError(
                f"state holds labels of shape {blocks.shape} for {trees.describe(path)}, but there "
                "is no such array. Pass the parameters that this state was made for."
            )
        if blocks.shape[: len(batch_shape)] != batch_shape:
            raise ValueError(
                f"state is a batch of shape {batch_shape}, but the labels of "
                f"{trees.describe(path)} have shape {blocks.shape}. Put the batch's axes first, "
                "or call exact_params under the same jax.vmap as the update."
            )

    def tie(path: trees.Path, leaf: Array) -> Array:
        if path not in labels:
            return leaf
        # Each run of a batch numbers its own blocks.
        rows = math.prod(batch_shape), math.prod(labels[path].shape[len(batch_shape) :])
        values = jnp.reshape(replicated(leaf), rows)
        tied = jax.vmap(_first_values)(values, replicated(labels[path]).reshape(rows))
        waiting = backlogs.get((names[path], "waiting_steps"))
        if waiting is not None:
            tied = jnp.where(jnp.reshape(replicated(waiting), (-1, 1)) == 0, tied, values)
            if checks.is_concrete(waiting) and np.any(waiting):
                warnings.warn(
                    f"{trees.describe(path)} has no ties, since its last step took no prox. End "
                    "the training after a number of steps that is a multiple of `every`.",
                    RuntimeWarning,
                    stacklevel=2,
                )
        if checks.is_concrete(tied) and _differ_beyond_rounding(values, tied):
            warnings.warn(
                f"exact_params ties values of {trees.describe(path)} that are far apart. Pass the "
                "parameters and the state of one step, and put the proximal step last in a chain. "
                "In half precision, the rounding of one long step can also part them.",
                RuntimeWarning,
                stacklevel=2,
            )
        return split_like(tied.reshape(labels[path].shape), leaf)

    return trees.map_by_path(tie, params)


def _first_values(values: Array, labels: Array) -> Array:
    return values[first_members(labels)]


@jax.jit
def _differ_beyond_rounding(values: Array, tied: Array) -> Array:
    """Generously, since the update rounded on the scale of the earlier values, which are gone."""
    allowed = float(jnp.finfo(values.dtype).eps) ** 0.5 * jnp.abs(values).max(initial=1)
    return jnp.any(jnp.abs(values - tied) > allowed)
