"""All that the optimisers know of optax beyond what it promises."""

import jax
import optax

from jaxshape.support.forks import require_unforked
from jaxshape.training import parameter_trees as trees


def is_placeholder(params: optax.Params) -> bool:
    """Whether `optax.tree_map_params` is asking which parts of a state match the parameters."""
    return type(params).__name__ == "_ParamsPlaceholder"


def second_moments(adam_state: optax.OptState, b2: float) -> optax.Updates:
    """The mean squares of the gradients, without their bias, from the state of `optax.adam`."""
    moments, *_ = adam_state
    return optax.tree.bias_correction(moments.nu, b2, moments.count)


def on_arrays(inner: optax.GradientTransformation) -> optax.GradientTransformation:
    """`inner`, for a model in which some leaves are not arrays or have no gradient."""

    def init(params: optax.Params) -> optax.OptState:
        require_unforked()
        return inner.init(trees.only_arrays(params))

    def update(
        gradients: optax.Updates, state: optax.OptState, params: optax.Params = None
    ) -> tuple[optax.Updates, optax.OptState]:
        require_unforked()
        # optax wants no moments for a leaf whose gradient is None. They are set aside for the
        # step and then put back, so that the state keeps its structure.
        present = trees.arrays_by_path(gradients)
        first, *rest = state
        if isinstance(first, optax.ScaleByAdamState):
            mu, nu = (trees.only_paths(moment, present) for moment in (first.mu, first.nu))
            first = first._replace(mu=mu, nu=nu)
        gradients = trees.with_private_copies(gradients)
        updates, new_state = inner.update(gradients, (first, *rest), params)
        return updates, jax.tree.map(
            lambda new, old: old if new is None else new,
            new_state,
            tuple(state),
            is_leaf=lambda node: node is None,
        )

    return optax.GradientTransformation(init, update)
