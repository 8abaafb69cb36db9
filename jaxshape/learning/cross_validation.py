"""Choosing lam for a linear model, down a warm-started grid."""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.tree_util import Partial

from jaxshape.learning.linear_models import DataTerm
from jaxshape.learning.objective import Objective
from jaxshape.learning.proximal_gradient import Plan, Settings, descend
from jaxshape.proximal.minimize import lambda_max
from jaxshape.proximal.prox import prox
from jaxshape.status import Status

GRID_SIZE, GRID_DECADES = 33, 4
# Scores need far less accuracy than the final coefficients.
GRID_TOL = 1e-5


class CrossValidation(NamedTuple):
    lams: Array  # falling from the least lam at which the coefficients are constant
    scores: Array  # the mean held-out loss at each lam
    coefficients: Array  # fitted on all rows, at each lam
    converged: Array  # whether all fits at each lam did


@functools.partial(jax.jit, static_argnames="folds")
def cross_validate(
    data: DataTerm, objective: Objective, settings: Settings, key: Array, folds: int
) -> CrossValidation:
    F, rows = objective.F, data.y.size
    null = descend(
        objective._replace(lam=jnp.inf + objective.lam), 0 * data.X[0], settings, Plan()
    ).w
    force = -jax.grad(objective.loss)(null).reshape(F.shape)
    # What no lam can resist, such as the mean of each component, does not count.
    top = lambda_max(F, force - prox(F, force, jnp.inf))
    top = jnp.where(jnp.isinf(top) | (top == 0), 1, top)
    lams = top * jnp.logspace(0, -GRID_DECADES, GRID_SIZE, dtype=top.dtype)

    # Dealing each class out in turn gives every fold its share of both.
    order = jax.random.permutation(key, rows)
    if data.is_logistic:
        order = order[jnp.argsort(data.y[order], stable=True)]
    fold_of_row = (
        jnp.zeros(rows, jnp.int32).at[order].set(jnp.arange(rows, dtype=jnp.int32) % folds)
    )
    loose = settings._replace(tol=jnp.maximum(settings.tol, GRID_TOL))

    def follow_grid(fold: Array) -> tuple[Array, Array, Array]:
        training = data.on_rows(fold_of_row != fold)

        def fit_at(w: Array, lam: Array) -> tuple[Array, tuple[Array, Array, Array]]:
            posed = objective._replace(loss=Partial(DataTerm.__call__, training), lam=lam)
            fit = descend(posed, w, loose, Plan())
            held_out = jnp.sum(jnp.where(fold_of_row == fold, training.losses(fit.w), 0))
            return fit.w, (held_out, fit.w, fit.status == Status.CONVERGED)

        return lax.scan(fit_at, null, lams)[1]

    # The fold after the last holds no row out, which gives the path on all the data.
    losses, paths, converged = lax.map(follow_grid, jnp.arange(folds + 1, dtype=jnp.int32))
    coefficients = paths[-1].reshape(GRID_SIZE, *F.shape)
    return CrossValidation(lams, losses.sum(axis=0) / rows, coefficients, converged.all(axis=0))
