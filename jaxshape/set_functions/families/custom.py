"""Set functions given as a Python callable."""

import dataclasses
import inspect
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.tree_util import GetAttrKey

from jaxshape.set_functions.base import SetFunction
from jaxshape.set_functions.pytrees import is_float
from jaxshape.support import arrays, checks
from jaxshape.support.arrays import Data, PyTree
from jaxshape.support.serialization import exportable

_NEEDS_VALUES = (
    jax.errors.ConcretizationTypeError,
    jax.errors.NonConcreteBooleanIndexError,
    jax.errors.TracerArrayConversionError,
    jax.errors.TracerIntegerConversionError,
)


def set_function(
    p: int, fn: Callable[[PyTree, Array], Array], params: PyTree = None
) -> SetFunction:
    """Your own set function: F(A) = fn(params, mask).

    Solvers subtract F(∅), which must be finite. They trust that F is submodular, which
    `is_submodular` can test. Its prox is limited to 4,096 elements.

    Args:
        p: The number of elements.
        fn: A function that JAX can trace, from `params` and a boolean mask of length p to a scalar.
        params: A pytree of arrays. New values do not compile again, and `prox` has derivatives in
            them.

    Returns:
        A set function of shape `(p,)`.

    Example:
        >>> import jaxshape as js
        >>> F = js.set_function(4, lambda params, mask: mask.sum() ** 0.5)
        >>> float(F([1, 1, 1, 1]))
        2.0
    """
    p = checks.count("p", p)
    _require_two_arguments(fn)
    params = jax.tree.map(_as_leaf, params)
    try:
        # JAX takes a weak reference to what it traces, which not every callable allows.
        result = jax.eval_shape(
            lambda *arguments: fn(*arguments), params, jax.ShapeDtypeStruct((p,), bool)
        )
    except _NEEDS_VALUES as error:
        raise TypeError(
            "fn reads the values of its arguments, as NumPy, `if` and x[mask] do, so JAX cannot "
            "trace it. Write it with jax.numpy and jnp.where, or call it through "
            'jax.pure_callback(..., vmap_method="sequential").'
        ) from error
    if getattr(result, "shape", None) != ():
        raise ValueError(f"fn(params, mask) must return a scalar, but returns {result}.")
    floats = [leaf for leaf in jax.tree.leaves(params) if is_float(leaf)]
    factor = jnp.ones(
        (), np.result_type(np.float32, *(a.dtype for a in floats)) if floats else float
    )
    return Custom(params, factor, fn=fn, shape=(p,))


def require_finite_at_empty(F: SetFunction) -> None:
    """Refuse a concrete F with a term of the user's whose F(∅) cannot be subtracted."""
    if F.has_solver(False):
        return
    rule = "it must be finite, since solvers subtract it. Give fn a finite value at the empty set"
    for G in jax.tree.leaves(F, is_leaf=lambda node: isinstance(node, Custom)):
        if isinstance(G, Custom) and checks.is_concrete(G):
            checks.require("F(∅)", _at_empty(G), np.isfinite, rule)


@jax.jit
def _at_empty(F: SetFunction) -> Array:
    return F.value(jnp.zeros(F.size, bool))


def _as_leaf(value: Data) -> Array:
    array = value if np.isscalar(value) else arrays.plain(value)
    return jnp.asarray(np.array(array) if isinstance(array, np.ndarray) else array)


def _require_two_arguments(fn: object) -> None:
    if not callable(fn):
        raise TypeError(f"fn must be a function fn(params, mask), not {type(fn).__name__}.")
    try:
        inspect.signature(fn).bind("params", "mask")
    except TypeError:
        raise TypeError(
            "fn must take two arguments, params and mask. Without params, write "
            "`lambda _, mask: ...`."
        ) from None
    except ValueError:
        pass  # A built-in function may have no signature.


@dataclasses.dataclass(frozen=True, eq=False)
class _StaticCallable:
    """A callable object within a tree's structure, where its own `==` cannot be relied on.

    Named tuples of different classes compare equal, and would share a compiled program. An Equinox
    module never lets the description in an exported program answer the comparison.
    """

    fn: Callable[[PyTree, Array], Array]

    def __eq__(self, other: object) -> bool:
        if not isinstance(other, _StaticCallable):
            return NotImplemented
        try:
            return self.fn is other.fn or (
                type(self.fn) is type(other.fn) and bool(self.fn == other.fn)
            )
        except (TypeError, ValueError):  # It holds arrays, which compare entry by entry.
            return False

    def __hash__(self) -> int:
        return hash(type(self.fn))

    def __repr__(self) -> str:
        return getattr(self.fn, "__qualname__", None) or repr(self.fn)


@exportable
@jax.tree_util.register_pytree_with_keys_class
@dataclasses.dataclass(frozen=True, eq=False)
class Custom(SetFunction):
    params: PyTree
    factor: Array  # also carries the working precision, when `params` holds no floats
    fn: Callable[[PyTree, Array], Array]
    shape: tuple[int, ...]

    def tree_flatten_with_keys(self) -> tuple[list[tuple[GetAttrKey, PyTree]], tuple]:
        leaves = [(GetAttrKey("params"), self.params), (GetAttrKey("factor"), self.factor)]
        # Plain functions compare as they should, as does an exported program's description of one.
        is_object = callable(self.fn) and not inspect.isfunction(self.fn)
        return leaves, (_StaticCallable(self.fn) if is_object else self.fn, self.shape)

    @classmethod
    def tree_unflatten(cls, structure: tuple, leaves: tuple[PyTree, Array]) -> "Custom":
        params, factor = leaves
        fn, shape = structure
        return cls(params, factor, fn.fn if isinstance(fn, _StaticCallable) else fn, shape)

    def value(self, mask: Array) -> Array:
        return self.factor * jnp.asarray(self.fn(self.params, mask), self.factor.dtype)

    def is_valid(self) -> Array:
        return checks.are_nonnegative(self.factor)

    def scaled(self, factor: Array) -> SetFunction:
        return Custom(self.params, self.factor * factor, fn=self.fn, shape=self.shape)
