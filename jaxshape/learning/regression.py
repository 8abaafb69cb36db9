"""Linear and logistic regression with coefficients that take few distinct values."""

import dataclasses
import warnings
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.tree_util import Partial
from jax.typing import ArrayLike

from jaxshape import checks
from jaxshape.learning.cross_validation import CrossValidation, cross_validate
from jaxshape.learning.linear_models import DataTerm
from jaxshape.learning.objective import MAX_STEPS, Objective, checked_tol
from jaxshape.learning.proximal_gradient import Plan, Settings, descend
from jaxshape.proximal.minimize import require_balanced
from jaxshape.proximal.problem import checked_l1
from jaxshape.set_functions.base import SetFunction, require_set_function
from jaxshape.status import Status

# Columns whose mean squares lie within this ratio gain less from a metric than its prox costs.
EVEN_SCALES = 10.0


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, eq=False)
class Regression:
    w: Array
    intercept: Array
    lam: Array
    steps: Array
    status: Array
    classes: Array | None  # the two labels of a logistic model, the positive one last
    cv: CrossValidation | None  # None if lam was given
    columns: tuple | None = dataclasses.field(default=None, metadata={"static": True})

    @property
    def converged(self) -> Array:
        return self.status == Status.CONVERGED

    def decision_function(self, X: ArrayLike) -> Array:
        """Xw + b."""
        if None not in (self.columns, _columns(X)) and _columns(X) != self.columns:
            raise ValueError("X has other columns than in the fit. Pass X[list(model.columns)].")
        return _design(X, self.w.shape).astype(self.w.dtype) @ self.w.reshape(-1) + self.intercept

    def predict(self, X: ArrayLike) -> Array:
        """Xw + b for the squared loss, and the likelier label for the logistic one."""
        scores = self.decision_function(X)
        return (
            scores
            if self.classes is None
            else jnp.where(scores > 0, self.classes[1], self.classes[0])
        )

    def predict_proba(self, X: ArrayLike) -> Array:
        """The probability of the label 1: one number for each row."""
        if self.classes is None:
            raise ValueError('predict_proba needs a model fitted with loss="logistic".')
        return jax.nn.sigmoid(self.decision_function(X))


def regress(
    F: SetFunction,
    X: ArrayLike,
    y: ArrayLike,
    lam: ArrayLike | None = None,
    *,
    l1: ArrayLike = 0.0,
    loss: str = "squared",
    intercept: bool = True,
    folds: int = 5,
    key: Array | None = None,
    tol: ArrayLike | None = None,
    max_steps: int = MAX_STEPS,
) -> Regression:
    """Minimise ‖y − Xw − b‖² / 2n, or the mean logistic loss, plus lam·f(w) + Σ l1ᵢ|wᵢ|.

    X has n rows, each flat or of shape `F.shape`. Logistic labels are 0 and 1, or −1 and 1.
    Without `lam`, it cross-validates over `folds` folds, drawn from `key` or a fixed one.
    A fit that stops short says so in `status`, and outside jit with a warning too.
    """
    require_set_function(F)
    checks.require_choice("loss", loss, ("squared", "logistic"))
    _require_aligned(X, y)
    X, columns = _design(X, F.shape), _columns(X)
    dtype, rows = X.dtype, checks.count("The number of rows of X", len(X))
    y = checks.finite("y", y, (rows,), dtype)
    classes = None
    if loss == "logistic":
        classes, y = _classes(y), (y > 0).astype(dtype) + 0 * _nan_unless_labels(y)
    # Centring keeps a large offset from drowning the gradient in rounding.
    centre = X.mean(axis=0) if intercept else np.zeros(F.size, dtype)
    offset = y.mean() if intercept and classes is None else 0
    X = jnp.asarray(X - centre)
    shares = jnp.full(rows, 1 / rows, dtype)
    data = DataTerm(X, jnp.asarray(y - offset), shares, classes is not None, intercept)

    strength = checks.nonnegative("lam", 0 if lam is None else lam, dtype=dtype, infinite=True)
    term, thresholds = Partial(DataTerm.__call__, data), checked_l1(l1, F.shape, dtype)
    objective = Objective(term, F.astype(dtype), strength, thresholds)
    steps = jnp.int32(checks.step_limit(max_steps))
    settings = Settings(checked_tol(tol, dtype), steps, metric=_metric(X))
    start, cv = jnp.zeros(F.size, dtype), None
    if lam is None:
        require_balanced(F)
        folds = _checked_folds(folds, y, classes is not None)
        key = jax.random.key(0) if key is None else checks.random_key(key)
        cv = cross_validate(data, objective, settings, key, folds)
        best = jnp.nanargmin(cv.scores)
        objective, start = objective._replace(lam=cv.lams[best]), cv.coefficients[best].reshape(-1)
    fit = descend(objective, start, settings, Plan())
    bias = _intercept(data, fit.w, centre) + offset
    if checks.is_concrete(fit.status) and not fit.converged:
        warnings.warn(
            f"regress stopped with {Status(int(fit.status)).name} after {fit.steps} steps. "
            "Raise max_steps or lam, or use float64.",
            RuntimeWarning,
            stacklevel=2,
        )
    lam = jnp.asarray(objective.lam)
    return Regression(
        fit.w.reshape(F.shape), bias, lam, fit.steps, fit.status, classes, cv, columns
    )


def _design(X: Any, shape: tuple[int, ...]) -> Any:
    X, size = checks.floats("X", X), int(np.prod(shape))
    if X.shape[1:] not in (shape, (size,)):
        wanted = ", ".join(map(str, shape))
        raise ValueError(
            f"X must have shape (n, {wanted}), a row for each sample, but has {X.shape}."
        )
    checks.require("X", X, np.isfinite, "it must be finite: drop or fill in missing values")
    return X.reshape(len(X), size)


def _columns(table: Any) -> tuple | None:
    return tuple(table.columns) if hasattr(table, "columns") else None


def _require_aligned(X: Any, y: Any) -> None:
    """Rows are matched by position, which is likely a slip if their labels differ."""
    if hasattr(X, "loc") and hasattr(y, "loc") and not X.index.equals(y.index):
        raise ValueError(
            "X and y have different indexes. Pass y.loc[X.index], or y.to_numpy() to match "
            "their rows by position."
        )


def _are_labels(y: Any) -> Any:
    return (y == 1) | (y == (y.min() if y.size else 0)) & ((y == 0) | (y == -1))


def _nan_unless_labels(y: Any) -> Array:
    return jnp.where(_are_labels(y), 0, jnp.nan).astype(y.dtype)


def _classes(y: Any) -> Array:
    checks.require("y", y, _are_labels, "logistic labels must be 0 and 1, or −1 and 1")
    if checks.is_concrete(y) and np.ptp(np.asarray(y)) == 0:
        raise ValueError("y holds one class only, but logistic regression needs both.")
    return jnp.stack([y.min(), y.max()]).astype(jnp.int32)


def _checked_folds(folds: int, y: Any, is_logistic: bool) -> int:
    is_scarce = is_logistic and checks.is_concrete(y) and min(y.sum(), (1 - y).sum()) < 2
    if y.size < 2 or is_scarce:
        raise ValueError("Cross-validation needs two rows, and two of each class. Pass lam.")
    return min(checks.count("folds", folds, least=2), y.size)


def _metric(X: Array) -> Array | None:
    """The mean square of each column, which makes steps indifferent to the columns' units."""
    squares = jnp.mean(X**2, axis=0)
    # The floor bounds the weights that the prox must handle, and serves constant columns.
    least = jnp.min(
        jnp.where(squares > jnp.finfo(X.dtype).eps ** 2 * squares.max(), squares, jnp.inf)
    )
    squares = jnp.where(squares.max() > 0, jnp.maximum(squares, least) / squares.max(), 1)
    is_even = checks.is_concrete(squares) and squares.min() * EVEN_SCALES >= 1
    return None if is_even else squares


@jax.jit
def _intercept(data: DataTerm, w: Array, centre: Array) -> Array:
    return data.best_intercept(data.X @ w) - centre @ w
