"""Turning arguments into arrays, with errors that name the argument, the place and the remedy.

Shapes and types are always checked. Values are checked where they are concrete, with NumPy, so
that a check compiles nothing. Solvers catch bad traced values themselves.
"""

import itertools
import operator
import warnings
from collections.abc import Callable
from typing import Any, NoReturn, SupportsIndex, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike, DTypeLike

from jaxshape.support.arrays import (
    Data,
    Numbers,
    is_concrete,
    labelled_axes,
    offers,
    private_copy,
    real,
)
from jaxshape.support.forks import require_unforked

T = TypeVar("T")

# Data whose range holds fewer floats than this has lost its detail.
LEAST_LEVELS = 32


def require_concrete(caller: str, tree: object) -> None:
    if not is_concrete(tree):
        raise TypeError(
            f"{caller} runs eagerly, because its work depends on the data. "
            "Call it outside jit, vmap and grad."
        )


def is_known(condition: ArrayLike) -> bool:
    """Whether `condition` is concrete and holds. Under a trace, a status reports it instead."""
    return is_concrete(condition) and bool(condition)


def float_type(array: Numbers) -> np.dtype:
    """The type of results for `array`: its own float type, or JAX's default one."""
    is_float = array.dtype.kind == "f" or jnp.issubdtype(array.dtype, jnp.floating)
    return jax.dtypes.canonicalize_dtype(array.dtype if is_float else float)


def working_type(array: Numbers) -> np.dtype:
    """The type to compute in. Half precision is too coarse for sums."""
    dtype = float_type(array)
    return dtype if dtype.itemsize >= 4 else np.dtype(np.float32)


def floats(name: str, value: Data, dtype: DTypeLike | None = None) -> Numbers:
    """`value` as a strongly typed float array. NumPy input stays in NumPy, as a private copy."""
    array = real(name, value)
    dtype = working_type(array) if dtype is None else dtype
    if isinstance(array, Array):
        is_ready = array.dtype == dtype and not getattr(array, "weak_type", False)
        if is_ready:
            return array
        if not is_concrete(array):
            return jax.lax.convert_element_type(array, dtype)
    if array.dtype == dtype:
        return private_copy(np.asarray(array))
    with np.errstate(over="ignore"):
        return private_copy(np.asarray(array), dtype)


def data(name: str, value: Data) -> Numbers:
    """`floats`, with a warning if JAX's float32 is too coarse for data on a large offset."""
    given = real(name, value)
    array = floats(name, given)
    if isinstance(given, np.ndarray) and given.size and given.itemsize > array.dtype.itemsize:
        low = float(np.fmin.reduce(given, axis=None))
        high = float(np.fmax.reduce(given, axis=None))
        spacing = float(np.finfo(array.dtype).eps) * abs(high)
        if 0 < high - low < LEAST_LEVELS * spacing:
            warnings.warn(
                f"{name} varies by {high - low:.3g} around {high:.3g}, which float32 mostly rounds "
                'away. Subtract the offset, or call jax.config.update("jax_enable_x64", True).',
                RuntimeWarning,
                stacklevel=4,
            )
    return array


def random_key(key: object) -> Array:
    """A typed key, from a key of either style."""
    if not isinstance(key, Array | np.ndarray):
        raise TypeError(f"key must be a key such as jax.random.key(0), not {type(key).__name__}.")
    is_typed = jnp.issubdtype(key.dtype, jax.dtypes.prng_key)
    key = jnp.asarray(private_copy(key) if isinstance(key, np.ndarray) else key)
    return key if is_typed else jax.random.wrap_key_data(key)


def shaped(name: str, value: Data, *shapes: tuple[int, ...]) -> Numbers:
    """A real array with one of `shapes`. A table of one column counts as that column."""
    array = real(name, value)
    if array.shape not in shapes and array.ndim > 1 and array.shape[-1] == 1:
        array = array[..., 0] if array.shape[:-1] in shapes else array
    require_shape(name, array, *shapes)
    return array


def require_shape(name: str, array: Numbers, *shapes: tuple[int, ...]) -> None:
    if array.shape in shapes:
        return
    wanted = " or ".join("a scalar" if s == () else f"of shape {s}" for s in shapes)
    is_batch = any(array.shape[1:] == shape for shape in shapes)
    hint = " For a batch, use jax.vmap." if is_batch else ""
    if not is_batch and array.ndim > 1 and array.shape[:-1] in shapes:
        hint = " For channels that share their blocks, use denoise with channel_axis=-1, or"
        hint += " group_prox. For each on its own, use jax.vmap with in_axes=-1 and out_axes=-1."
    raise ValueError(f"{name} must be {wanted}, but has shape {array.shape}.{hint}")


def require_same_rows(**arguments: Data) -> None:
    """Rows are matched by position, which is likely a slip if their labels differ."""
    _require_same_labels(arguments, 1)


def require_aligned(**arguments: Data) -> None:
    """`require_same_rows` along every axis, for arguments that are matched entry by entry."""
    _require_same_labels(arguments, None)


def _require_same_labels(arguments: dict[str, Data], leading_axes: int | None) -> None:
    axes = {name: found for name, value in arguments.items() if (found := labelled_axes(value))}
    for first, second in itertools.combinations(axes, 2):
        pairs = zip(axes[first][:leading_axes], axes[second], strict=False)
        by_position = f"{second}.to_numpy() to match them by position"
        for axis, (one, other) in enumerate(pairs):
            if None not in (one.name, other.name) and one.name != other.name:
                raise ValueError(
                    f"{first} and {second} have different dimensions: axis {axis} is {one.name!r} "
                    f"in {first} and {other.name!r} in {second}. Transpose or rename one of them, "
                    f"or pass {by_position}."
                )
            if not _labels_differ(one.labels, other.labels, axis):
                continue
            if axis == 0 and all(offers(arguments[name], "iloc") for name in (first, second)):
                kind = "indexes"
                remedy = f"Pass {second}.loc[{first}.index], or"
            else:
                kind = ("indexes", "columns", f"coordinates along axis {axis}")[min(axis, 2)]
                remedy = f"Give {second} the labels of {first}, in their order, or pass"
            raise ValueError(f"{first} and {second} have different {kind}. {remedy} {by_position}.")


def _labels_differ(one: Any, other: Any, axis: int) -> bool:
    # A table of one column counts as that column, whatever its name.
    if one is None or other is None or (axis > 0 and len(one) == len(other) == 1):
        return False
    if isinstance(one, list) or isinstance(other, list):
        return list(one) != list(other)
    return not one.equals(other)


def require(
    name: str, array: Numbers, holds: Callable[..., ArrayLike], rule: str, *others: Numbers
) -> None:
    """Raise ValueError at the first entry of `array` that breaks `rule`, unless it is traced.

    `holds` gets `array` and any `others` that the rule reads, in NumPy.
    """
    if not is_concrete((array, others) if others else array):
        return
    values = np.asarray(array)
    is_good = np.asarray(holds(values, *map(np.asarray, others)) if others else holds(values))
    if np.count_nonzero(is_good) < is_good.size:
        place = np.unravel_index(np.argmin(is_good), is_good.shape)
        index = f"[{', '.join(map(str, place))}]" if place else ""
        raise ValueError(f"{name}{index} is {values[place]}, but {rule}.")


def require_finite(name: str, array: Numbers, dtype: np.dtype) -> None:
    """`array` must stay finite when it is rounded to `dtype`."""
    rule = f"it must be finite in {dtype}: drop or fill in missing values"
    with np.errstate(over="ignore"):
        require(name, array, lambda a: np.isfinite(a.astype(dtype, copy=False)), rule)


def require_that(tree: T, holds: Callable[[T], object], message: str) -> None:
    """`require` for a rule about the whole of `tree`, which no one entry breaks."""
    if is_concrete(tree) and not holds(tree):
        raise ValueError(message)


def finite(
    name: str, value: Data, shape: tuple[int, ...], dtype: DTypeLike | None = None
) -> Numbers:
    array = floats(name, shaped(name, value, shape), dtype)
    require(name, array, np.isfinite, f"it must be a finite {array.dtype}")
    return array


def flat_mask(name: str, value: Data, shape: tuple[int, ...]) -> Numbers:
    array = shaped(name, value, shape)
    require(name, array, lambda a: (a == 0) | (a == 1), "a mask holds only 0 and 1")
    return array.astype(bool).reshape(-1)


def nonnegative(
    name: str,
    value: Data,
    *shapes: tuple[int, ...],
    dtype: DTypeLike | None = None,
    infinite: bool = False,
) -> Numbers:
    """A float array with one of `shapes` (by default a scalar) and no negative entry."""
    if type(value) in (float, int) and dtype is not None and not shapes and 0 <= value < 1e30:
        return np.asarray(value, dtype)  # The usual lam, at a tenth of the cost.
    array = floats(name, shaped(name, value, *(shapes or [()])), dtype)
    rule = "it must be zero or positive" + ("" if infinite else ", and finite")
    require(name, array, lambda a: (a >= 0) & (infinite | np.isfinite(a)), rule)
    return array


def are_nonnegative(*arrays: Numbers, infinite: bool = False) -> Array:
    """The test of `nonnegative`, for traced arrays."""
    tests = [jnp.all(a >= 0 if infinite else (a >= 0) & (a < jnp.inf)) for a in arrays]
    return jnp.stack(tests).all()


def count(name: str, value: SupportsIndex, least: int = 1) -> int:
    """A Python integer. It fixes a shape, so it cannot be traced."""
    require_unforked()
    try:
        number = operator.index(value)
    except TypeError:
        is_text = isinstance(value, str)
        is_data = not is_text and offers(value, "__len__") and getattr(value, "ndim", 1) > 0
        given = "an array: pass its size, not its values" if is_data else repr(value)
        raise TypeError(f"{name} must be a concrete integer, not {given}.") from None
    if number < least:
        raise ValueError(f"{name} is {number}, but it must be at least {least}.")
    return number


def step_limit(max_steps: SupportsIndex) -> int:
    """A count of steps that a loop's counter can hold."""
    return min(count("max_steps", max_steps), 2**31 - 1)


def without_derivative(caller: str, tree: T) -> T:
    """`tree` unchanged. Differentiating through it raises, where a silent zero would mislead."""

    def refuse(*_: object) -> NoReturn:
        raise TypeError(
            f"{caller} has no derivative. Apply jax.lax.stop_gradient to its arguments, or "
            "differentiate through your own loop of prox steps."
        )

    identity: jax.custom_jvp[T] = jax.custom_jvp(lambda tree: tree)
    identity.defjvp(refuse)
    return identity(tree)


def require_choice(name: str, value: object, choices: tuple[str, ...]) -> None:
    if value not in choices:
        raise ValueError(f"{name} is {value!r}, but it must be one of {', '.join(choices)}.")


def require_size(what: str, size: int, limit: int, remedy: str) -> None:
    if size > limit:
        raise ValueError(f"{what} is limited to {limit:,}, but this needs {size:,}. {remedy}")
