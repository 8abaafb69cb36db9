"""Set functions given as a Python callable."""

import inspect
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxshape import arrays, checks
from jaxshape.set_functions.base import SetFunction
from jaxshape.set_functions.pytrees import family, is_float, static


def set_function(p: int, fn: Callable[[Any, Array], Array], params: Any = None) -> SetFunction:
    """Your own set function: F(A) = fn(params, mask).

    Solvers subtract F(∅). They trust that F is submodular, which `is_submodular` can test. Its prox
    is limited to 4,096 elements.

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
    result = jax.eval_shape(fn, params, jax.ShapeDtypeStruct((p,), bool))
    if getattr(result, "shape", None) != ():
        raise ValueError(f"fn(params, mask) must return a scalar, but returns {result}.")
    floats = [leaf for leaf in jax.tree.leaves(params) if is_float(leaf)]
    factor = jnp.ones(
        (), np.result_type(np.float32, *(a.dtype for a in floats)) if floats else float
    )
    return Custom(params, factor, fn=fn, shape=(p,))


def _as_leaf(value: Any) -> Array:
    array = value if np.isscalar(value) else arrays.plain(value)
    return jnp.asarray(np.array(array) if isinstance(array, np.ndarray) else array)


def _require_two_arguments(fn: Any) -> None:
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


@family
class Custom(SetFunction):
    params: Any
    factor: Array  # also carries the working precision, when `params` holds no floats
    fn: Callable[[Any, Array], Array] = static()
    shape: tuple[int, ...] = static()

    def value(self, mask: Array) -> Array:
        return self.factor * jnp.asarray(self.fn(self.params, mask), self.factor.dtype)

    def is_valid(self) -> Array:
        return checks.are_nonnegative(self.factor)

    def scaled(self, factor: Array) -> SetFunction:
        return Custom(self.params, self.factor * factor, fn=self.fn, shape=self.shape)
