"""A fitted linear model."""

import dataclasses
import math
from collections.abc import Iterable

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike

from jaxshape.kernels.xla.precision import dot
from jaxshape.regression.choosing.cross_validation import CrossValidation
from jaxshape.regression.losses import labels
from jaxshape.regression.losses.links import LINKS
from jaxshape.regression.reading.centring import measured_from
from jaxshape.regression.reading.design import read_design
from jaxshape.regression.reading.targets import read_offset
from jaxshape.regression.solving.matrices import SparseMatrix
from jaxshape.support import checks, printing
from jaxshape.support.arrays import Numbers, column_names, offers, on_device
from jaxshape.support.status import Status


@dataclasses.dataclass(frozen=True, eq=False)
class Regression:
    """The result of `regress`: a fitted linear model.

    Attributes:
        w: The coefficients, of F's shape, or of shape (p, k) for k tasks.
        intercept: The intercept, or one for each task.
        lam: The given or chosen strength of the penalty.
        steps: The number of Newton steps.
        status: Why the solver stopped: see `Status`.
        converged: Whether the status is CONVERGED.
        classes: The two labels of a logistic model, the positive one last, and otherwise None.
        cv: The `CrossValidation`, or None if lam was given.
        cv_errors: The standard error of each of `cv.scores`, from the spread of the folds.
        columns: The names of X's columns, if it had any.

    Example:
        >>> import jaxshape as js
        >>> model = js.regress(js.chain(2), [[0, 1], [1, 0], [2, 2]], [1, 1, 4], 0.1)
        >>> round(float(model.predict([[3, 3]])[0]), 3)
        6.0
    """

    w: Array
    intercept: Array
    lam: Array
    steps: Array
    status: Array
    classes: Array | np.ndarray | None
    cv: CrossValidation | None = dataclasses.field(repr=False)
    columns: tuple | None = None
    # The mean row of X and the score there. Scores measured from it lose nothing to an offset.
    _centre: tuple[Array, Array] | None = dataclasses.field(default=None, repr=False)
    # A key of LINKS. By default, the identity, or the logit if there are classes.
    _link: str | None = dataclasses.field(default=None, repr=False)
    # Whether the last axis of w, and the only one of the intercept, runs over tasks.
    _has_tasks: bool = dataclasses.field(default=False, repr=False)
    cv_errors: Array | None = dataclasses.field(default=None, repr=False)

    @printing.summary(status=0)
    def __repr__(self) -> str:
        chosen = "" if self.cv is None else ", with lam chosen by cross-validation"
        return printing.distinct(self.w) + chosen

    def __setstate__(self, state: dict[str, object]) -> None:
        # Pickles of format 2 have this flag in place of the link.
        if state.pop("_is_poisson", False):
            state["_link"] = "log"
        vars(self).update(state)

    @property
    def converged(self) -> Array:
        return self.status == Status.CONVERGED

    def decision_function(self, X: ArrayLike, offset: ArrayLike | None = None) -> Array:
        """Xw + b + offset, with a column for each task if there are several."""
        names = column_names(X)
        if None not in (self.columns, names) and names != self.columns:
            raise ValueError(
                "X has other columns than in the fit, or another order of them. "
                f"Pass {_in_fitted_order(X)}."
            )
        split = self.w.ndim - 1 if self._has_tasks else self.w.ndim
        rows = read_design(X, self.w.shape[:split])
        tasks = self.w.shape[split:]
        W = jnp.reshape(self.w, (-1, math.prod(tasks)))
        intercept = self.intercept
        if isinstance(rows, SparseMatrix):
            rows = dataclasses.replace(rows, entries=checks.floats("X", rows.entries, W.dtype))
            scores = jax.jit(SparseMatrix.times)(rows, W).T
        elif self._centre is None:
            scores = dot(checks.floats("X", rows, W.dtype), W)
        else:
            centre, stored = (jnp.asarray(part, W.dtype) for part in self._centre)
            intercept = _score_at(centre[0], W, intercept, stored)
            scores = dot(measured_from(centre, rows), W)
        scores += jnp.reshape(intercept, (1, -1))
        checks.require_same_rows(X=X, offset=offset)
        if (known := read_offset(offset, len(scores), tasks, W.dtype)) is not None:
            scores += known.astype(W.dtype)
        return scores.reshape(len(scores), *tasks)

    def predict(self, X: ArrayLike, offset: ArrayLike | None = None) -> Numbers:
        """The expected target, or the likelier label. No offset means 0, or a unit of exposure."""
        scores = self.decision_function(X, offset)
        if self.classes is None:
            return LINKS[self._link or "identity"].mean(scores)
        return labels.decode(self.classes, scores > 0)

    def predict_proba(self, X: ArrayLike, offset: ArrayLike | None = None) -> Array:
        """The probability of the label `classes[1]`: one number for each row."""
        if self.classes is None:
            raise ValueError('predict_proba needs a model fitted with loss="logistic".')
        scores = self.decision_function(X, offset)
        return on_device(LINKS[self._link or "logit"].mean(scores))


def _in_fitted_order(X: object) -> str:
    """How X's own library selects the model's columns."""
    if offers(X, "coords"):
        return "X.loc[:, list(model.columns)]"
    return "X.select(list(model.columns))" if offers(X, "select") else "X[list(model.columns)]"


_STATIC = "columns", "_link", "_has_tasks"
_CHILDREN = tuple(f.name for f in dataclasses.fields(Regression) if f.name not in _STATIC)


def _flatten(model: Regression) -> tuple[list, tuple]:
    """Labels that JAX cannot hold, such as strings, are static like the names of the columns."""
    children = {name: getattr(model, name) for name in _CHILDREN}
    static = None
    if labels.are_static(model.classes):
        classes = children["classes"]
        children["classes"] = None
        static = (tuple(classes.tolist()), classes.dtype.str)
    keyed = [(jax.tree_util.GetAttrKey(name), child) for name, child in children.items()]
    return keyed, (static, *(getattr(model, name) for name in _STATIC))


def _unflatten(static: tuple, children: Iterable) -> Regression:
    fields = dict(zip(_CHILDREN, children, strict=True))
    classes, *others = static
    if classes is not None:
        fields["classes"] = np.array(*classes)
    return Regression(**fields, **dict(zip(_STATIC, others, strict=True)))


jax.tree_util.register_pytree_with_keys(Regression, _flatten, _unflatten)


@jax.jit
def _score_at(centre: Array, w: Array, intercept: Array, stored: Array) -> Array:
    """centre·w + intercept. `stored` has its lost digits, unless the model has been edited."""
    score = dot(centre, w) + intercept
    rounding = 8 * jnp.finfo(w.dtype).eps * (dot(jnp.abs(centre), jnp.abs(w)) + jnp.abs(intercept))
    exact = lax.stop_gradient(stored) + (score - lax.stop_gradient(score))
    return jnp.where(jnp.abs(score - stored) <= rounding, exact, score)
