"""The base class of set functions, with the sums and multiples that its operators make."""

import abc
import dataclasses
import math
from typing import Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike, DTypeLike

from jaxshape.kernels.flows.components import components
from jaxshape.kernels.polytopes import dependence
from jaxshape.kernels.sequences.runs import first_members
from jaxshape.kernels.sequences.sort import descending_order, inverse, unsort
from jaxshape.set_functions.pytrees import family, is_float, static
from jaxshape.support import arrays, checks
from jaxshape.support.arrays import Data, Numbers
from jaxshape.support.forks import require_unforked

# Prefixes are evaluated this many at a time, which keeps the memory of a greedy call linear.
PREFIXES_AT_ONCE = 64
# Its time is still quadratic.
MAX_SIZE_FOR_GREEDY = 2**16


class SetFunction(abc.ABC):
    """A submodular function F of the subsets of an array, which defines a penalty f.

    Make one with a factory such as `chain`. `F(mask)` evaluates it, and `F + G` and `c * F` combine
    it. It is a pytree whose leaves are its weights, so new weights do not compile again.

    The methods are for the authors of families. They take flat, checked arrays, and all but `value`
    have a generic form.

    Attributes:
        shape: The shape of masks, data and estimates.
        size: The number of elements, p.

    Example:
        >>> import jaxshape as js
        >>> F = js.chain(4) + 2 * js.spread(4)
        >>> F.shape, float(F([1, 1, 0, 0]))
        ((4,), 3.0)
    """

    shape: tuple[int, ...]
    __array_ufunc__ = None  # NumPy scalars then leave `c * F` to us.

    # What a family supplies

    @abc.abstractmethod
    def value(self, mask: Array) -> Array:
        """F of a boolean vector."""

    def is_valid(self) -> Array:
        """Whether the leaves hold what the factory demands, for when it could not see them."""
        return jnp.ones((), bool)

    def marginals(self, order: Array) -> Array:
        """For each element, what F gains when it joins those before it in `order`."""
        remedy = "Write a family with its own `marginals` method."
        checks.require_size(
            "The size p for a generic greedy", self.size, MAX_SIZE_FOR_GREEDY, remedy
        )
        rank = inverse(order)
        lengths = jnp.arange(self.size + 1, dtype=jnp.int32)
        values = lax.map(lambda k: self.value(rank < k), lengths, batch_size=PREFIXES_AT_ONCE)
        return unsort(jnp.diff(values), order)

    def has_solver(self, weighted: bool) -> bool:
        """Whether `solve` exists, with sample weights or without."""
        return False

    def solve(
        self, weighted_z: Array, sample_weight: Array | None, lam: Array
    ) -> tuple[Array, Array]:
        """The minimiser of Σ (½ mᵢwᵢ² − bᵢwᵢ) + lam·f(w), and lam times an optimal dual.

        b is `weighted_z`, and m is `sample_weight`, or ones for None. `lam` may be infinite.
        """
        raise NotImplementedError

    def blocks(self, w: Array) -> Array:
        """The block of each element in the lattice of w, numbered by first appearance."""
        order = descending_order(w)
        return dependence.tied_blocks(self.value, w, order, self.marginals(order))

    # What follows from those

    def subgradient(self, w: Array) -> Array:
        """A maximiser of s·w over the base polyhedron."""
        return self.marginals(descending_order(w))

    def extension(self, w: Array) -> Array:
        """The Lovász extension, with `subgradient(w)` as its gradient."""
        # Measured from one of its entries, w loses nothing to an offset.
        origin = lax.stop_gradient(w[0])
        total = self.value(jnp.ones(self.size, bool)) - self.value(jnp.zeros(self.size, bool))
        return jnp.sum(self.subgradient(w) * (w - origin)) + origin * total

    def rounding_error(self, s: Array) -> Array:
        """The rounding in a marginal, given a vertex s."""
        return dependence.rounding(s)

    def scaled(self, factor: Array) -> "SetFunction":
        return Scaled(self, factor)

    # What users call

    @property
    def size(self) -> int:
        return math.prod(self.shape)

    @property
    def dtype(self) -> np.dtype:
        types = [jnp.result_type(leaf) for leaf in jax.tree.leaves(self) if is_float(leaf)]
        return np.result_type(np.float32, *types) if types else jnp.result_type(float)

    def astype(self, dtype: DTypeLike) -> Self:
        """The same function with its float leaves cast."""
        return jax.tree.map(lambda x: jnp.asarray(x, dtype) if is_float(x) else x, self)

    def __call__(self, mask: ArrayLike) -> Array:
        if jnp.ndim(checks.real("mask", mask)) == 0:
            raise ValueError(
                f"mask must have shape {self.shape}, but is a scalar. If optax.inject_hyperparams "
                'took F for a schedule, pass it static_args="F".'
            )
        return _evaluate(self, checks.flat_mask("mask", mask, self.shape))

    def __add__(self, other: "SetFunction") -> "SetFunction":
        if not isinstance(other, SetFunction):
            return NotImplemented
        shape = summed_shape(self, other)
        for F, G in (self, other), (other, self):
            if isinstance(F, Summable) and (total := F.plus(G)) is not None:
                return total
        return Sum(self, other, shape=shape)

    def __radd__(self, other: int) -> "SetFunction":
        return self if isinstance(other, int) and other == 0 else NotImplemented  # for `sum`

    def __mul__(self, factor: ArrayLike) -> "SetFunction":
        return self.scaled(arrays.on_device(checks.nonnegative("The factor c of c * F", factor)))

    __rmul__ = __mul__


class Summable(abc.ABC):
    """A family that `+` asks first, before it makes a `Sum`."""

    @abc.abstractmethod
    def plus(self, other: SetFunction) -> SetFunction | None:
        """The sum with another set function, if it stays within this family."""


@family
class Sum(SetFunction):
    left: SetFunction
    right: SetFunction
    shape: tuple[int, ...] = static()

    def value(self, mask: Array) -> Array:
        return self.left.value(mask) + self.right.value(mask)

    def is_valid(self) -> Array:
        return self.left.is_valid() & self.right.is_valid()

    def marginals(self, order: Array) -> Array:
        return self.left.marginals(order) + self.right.marginals(order)

    def subgradient(self, w: Array) -> Array:
        return self.left.subgradient(w) + self.right.subgradient(w)

    def extension(self, w: Array) -> Array:
        return self.left.extension(w) + self.right.extension(w)

    def scaled(self, factor: Array) -> SetFunction:
        left = self.left.scaled(factor)
        right = self.right.scaled(factor)
        return dataclasses.replace(self, left=left, right=right)

    def blocks(self, w: Array) -> Array:
        elements = jnp.arange(self.size, dtype=jnp.int32)
        leaders = jnp.concatenate([first_members(F.blocks(w)) for F in (self.left, self.right)])
        return components(jnp.tile(elements, 2), leaders, leaders >= 0, size=self.size)


@family
class Scaled(SetFunction):
    """A multiple of a family that has no `scaled` of its own. It keeps that family's solvers."""

    inner: SetFunction
    factor: Array

    @property
    def shape(self) -> tuple[int, ...]:  # type: ignore[override]
        return self.inner.shape

    def value(self, mask: Array) -> Array:
        return self.factor * self.inner.value(mask)

    def is_valid(self) -> Array:
        return checks.are_nonnegative(self.factor) & self.inner.is_valid()

    def marginals(self, order: Array) -> Array:
        return self.factor * self.inner.marginals(order)

    def scaled(self, factor: Array) -> SetFunction:
        return Scaled(self.inner, self.factor * factor)

    def has_solver(self, weighted: bool) -> bool:
        return self.inner.has_solver(weighted)

    def solve(
        self, weighted_z: Array, sample_weight: Array | None, lam: Array
    ) -> tuple[Array, Array]:
        return self.inner.solve(
            weighted_z, sample_weight, jnp.where(self.factor > 0, lam * self.factor, 0)
        )

    def blocks(self, w: Array) -> Array:
        return jnp.where(self.factor > 0, self.inner.blocks(w), jnp.arange(w.size, dtype=jnp.int32))


def summed_shape(left: SetFunction, right: SetFunction) -> tuple[int, ...]:
    """A function of a vector may join one of an image with as many elements, in row-major order."""
    flat, shaped = sorted([left.shape, right.shape], key=len)
    if flat not in (shaped, (left.size,)) or left.size != right.size:
        raise ValueError(f"F + G needs one ground set, but the shapes are {flat} and {shaped}.")
    return shaped


def require_set_function(F: object, name: str = "F") -> None:
    require_unforked()
    if not isinstance(F, SetFunction):
        raise TypeError(
            f"{name} must be a set function, such as chain(p) or set_function(p, fn), "
            f"not {type(F).__name__}."
        )


def shaped_like(name: str, F: SetFunction, value: Data) -> Numbers:
    """A real array of F's shape."""
    array = checks.real(name, value)
    is_batch = array.ndim > len(F.shape) and array.shape[-len(F.shape) :] == F.shape
    if is_batch and array.shape != (*F.shape, 1):
        raise ValueError(
            f"{name} must be of shape {F.shape}, but has shape {array.shape}. For a batch, use "
            f"jax.vmap, or penalise each slice with tile(F, {array.shape[-len(F.shape) - 1]})."
        )
    return checks.shaped(name, array, F.shape)


def flat_vector(name: str, F: SetFunction, vector: Data) -> Numbers:
    """A finite array of F's shape, flattened."""
    require_set_function(F)
    return arrays.flat(checks.finite(name, shaped_like(name, F, vector), F.shape))


@jax.jit
def blocks_of(F: SetFunction, w: Array) -> Array:
    return F.blocks(w)


@jax.jit
def _evaluate(F: SetFunction, mask: Array) -> Array:
    return jnp.where(F.is_valid(), F.value(mask), jnp.nan)
