"""The prox as an optax transformation, and optimisers built on it."""

from typing import cast

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax import Array
from jax.typing import ArrayLike
from optax import OptState, Params, ScalarOrSchedule, Updates

from jaxshape.proximal.problem import Bounds
from jaxshape.support import checks
from jaxshape.support.arrays import PyTree
from jaxshape.support.forks import require_unforked
from jaxshape.training.optax_internals import on_arrays, second_moments
from jaxshape.training.schedules import value_at
from jaxshape.training.settings import Settings, checked_settings
from jaxshape.training.states import State, initial_state
from jaxshape.training.step import step_with_prox

# `optax.inject_hyperparams` would store a Python integer in its state, but leaves this one out.
EACH_STEP = cast(int, np.int32(1))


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
    return _proximal_step(checked_settings(Settings(learning_rate, F, lam, l1, bounds, every)))


def _proximal_step(settings: Settings) -> optax.GradientTransformationExtraArgs:
    def init(params: Params) -> State:
        require_unforked()
        return initial_state(settings, params, has_metric=False)

    def update(
        updates: Updates, state: State, params: Params = None, **extra_args: object
    ) -> tuple[Updates, State]:
        require_unforked()
        return step_with_prox(settings, updates, state, params, None)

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
    settings = checked_settings(Settings(learning_rate, F, lam, l1, bounds, every))
    if momentum is not None:
        decay = checks.nonnegative("momentum", momentum)
        checks.require("momentum", decay, lambda a: a < 1, "it must be below 1")

    def effective_rate(count: Array) -> ArrayLike:
        # Momentum lengthens the gradient's steps, so the prox must keep up.
        return value_at(settings.learning_rate, count) / (1 if momentum is None else 1 - momentum)

    return optax.chain(
        on_arrays(optax.sgd(settings.learning_rate, momentum, nesterov)),
        _proximal_step(settings._replace(learning_rate=effective_rate)),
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
    settings = checked_settings(Settings(learning_rate, F, lam, l1, bounds, every))
    adam = on_arrays(optax.adam(settings.learning_rate, b1, b2, eps))

    def init(params: Params) -> tuple[OptState, State]:
        return adam.init(params), initial_state(settings, params, has_metric=True)

    def update(
        gradients: Updates, state: OptState, params: Params = None, **extra_args: object
    ) -> tuple[Updates, OptState]:
        adam_state, own_state = state
        # optax raises a float to an integer count, which strict promotion refuses.
        with jax.numpy_dtype_promotion("standard"):
            updates, adam_state = adam.update(gradients, adam_state, params)
            squares = second_moments(adam_state, b2)
        metric = jax.tree.map(lambda square: _root(square) + eps, squares)
        updates, own_state = step_with_prox(settings, updates, own_state, params, metric)
        return updates, (adam_state, own_state)

    return optax.GradientTransformationExtraArgs(init, update)


def _root(square: Array) -> Array:
    """A finite root in the working type. In float16, the square of 256 overflows."""
    square = jnp.real(square)  # optax stores those of a complex leaf in the leaf's type.
    finite = jnp.minimum(square, float(jnp.finfo(square.dtype).max))
    return jnp.sqrt(finite.astype(checks.working_type(square)))
