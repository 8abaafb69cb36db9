"""How a result prints: a headline, why its solver stopped, and its fields, each in brief."""

import dataclasses
import functools
import textwrap
from collections.abc import Callable
from typing import TypeVar

import jax
import numpy as np
from jax.typing import ArrayLike

from jaxshape.kernels.xla.eager import is_tracer
from jaxshape.support.status import Status

T = TypeVar("T")

ARRAYS = jax.Array, np.ndarray, jax.ShapeDtypeStruct
# A larger array prints as its type and shape.
SHOWN_VALUES = 6
WIDTH = 88
STATUS_WORDS = {
    Status.CONVERGED: "Converged.",
    Status.MAX_STEPS: "Stopped at the limit on steps. Raise max_steps.",
    Status.STALLED: "Stalled by rounding, short of the answer. Use float64.",
    Status.DIVERGED: (
        "Diverged: the answer is not finite, or no minimum exists. "
        "Check the scale of the data, and the loss and step size if there are any."
    ),
    Status.NOT_SUBMODULAR: "F is not submodular. submodularity_violation(F) shows where.",
    Status.INVALID_INPUT: (
        "An argument was invalid. Call it outside jit and vmap, for an error that names it."
    ),
    Status.BAD_GRADIENT: (
        "The loss is finite, but its gradient is NaN or infinite, as that of xlogy(0, w) is at 0. "
        "Keep w off such points with bounds, or guard the loss's argument with jnp.where."
    ),
}


def summary(**ranks: int) -> Callable[[Callable[[T], str]], Callable[[T], str]]:
    """Make a `__repr__` from a method that returns only the headline.

    `ranks` gives the number of axes that some fields have in a single result. A result that is
    batched or traced, or whose leaves are no arrays, prints without its headline.
    """

    def decorate(headline: Callable[[T], str]) -> Callable[[T], str]:
        @functools.wraps(headline)
        def describe(result: T) -> str:
            fields = _fields(result)
            is_single = _is_single(fields, ranks)
            try:
                title = f": {headline(result)}" if is_single else ""
            except (AttributeError, IndexError, TypeError, ValueError):
                title = ""  # A pytree may hold anything, and printing it must not raise.
            return _layout(type(result).__name__ + title, fields)

        return describe

    return decorate


def outline(result: object) -> str:
    """The `__repr__` of a result that needs no headline."""
    return _layout(type(result).__name__, _fields(result))


def counted(count: ArrayLike, noun: str) -> str:
    number = int(np.asarray(count))
    return f"{number:,} {noun}{'s' * (number != 1)}"


def blocks(labels: ArrayLike, noun: str = "element") -> str:
    return f"{counted(np.unique(labels).size, 'block')} in {counted(np.size(labels), noun)}"


def distinct(w: ArrayLike, noun: str = "coefficient") -> str:
    values = np.asarray(w)
    if np.isnan(values).any():
        return f"NaN in {np.isnan(values).sum():,} of {counted(values.size, noun)}"
    return f"{counted(np.unique(values).size, 'distinct value')} in {counted(values.size, noun)}"


def lam_range(lams: ArrayLike, noun: str = "value") -> str:
    values = np.asarray(lams)
    span = f", from {values[0]:.3g} to {values[-1]:.3g}" if values.size > 1 else ""
    return f"{counted(values.size, noun)} of lam{span}"


def _fields(result: object) -> dict[str, object]:
    if dataclasses.is_dataclass(result):
        names = [field.name for field in dataclasses.fields(result) if field.repr]
    else:
        names = getattr(result, "_fields", [])
    return {name: getattr(result, name, None) for name in names if not name.startswith("_")}


def _is_single(fields: dict[str, object], ranks: dict[str, int]) -> bool:
    """Whether these are the fields of one concrete result."""
    for name, rank in ranks.items():
        value = fields[name]
        if not _is_readable(value) or getattr(value, "ndim", 0) != rank:
            return False
    return all(_is_readable(value) for value in fields.values() if isinstance(value, ARRAYS))


def _is_readable(value: object) -> bool:
    if isinstance(value, jax.Array):
        return not is_tracer(value) and not value.is_deleted() and value.is_fully_addressable
    return isinstance(value, np.ndarray | np.generic | int | float)


def _layout(title: str, fields: dict[str, object]) -> str:
    statuses = _statuses(fields.get("status"))
    entries = [
        f"{name}={_brief(value)}"
        for name, value in fields.items()
        if value is not None and not (statuses and name == "status")
    ]
    # No-break spaces keep each entry on one line.
    listing = ", ".join(entry.replace(" ", "\xa0") for entry in entries)
    lines = [
        line
        for text in (*statuses, *_stopped_short(fields.get("converged")), listing)
        for line in textwrap.wrap(text, WIDTH, break_long_words=False, break_on_hyphens=False)
    ]
    return "\n  ".join([title, *lines]).replace("\xa0", " ")


def _statuses(status: object) -> list[str]:
    codes = np.asarray(status if _is_readable(status) else None)
    if codes.dtype.kind != "i" or not np.isin(codes, list(Status)).all():
        return []
    return [
        f"{count:,} of {codes.size:,}: " * (codes.ndim > 0) + STATUS_WORDS[Status(code)]
        for code, count in zip(*np.unique(codes, return_counts=True), strict=True)
    ]


def _stopped_short(converged: object) -> list[str]:
    flags = np.asarray(converged if _is_readable(converged) else None)
    if flags.dtype != bool or flags.all():
        return []
    return [f"{np.sum(~flags):,} of {flags.size:,} did not converge: see `converged`."]


def _brief(value: object) -> str:
    values = np.asarray(value if _is_readable(value) else None)
    if values.size <= SHOWN_VALUES and values.dtype.kind in "fiubU":
        return _nested(values.tolist())
    if isinstance(value, ARRAYS):
        return f"{value.dtype}[{','.join(map(str, value.shape))}]"
    text = repr(value)
    if "\n" in text or len(text) > WIDTH // 2:
        return f"{type(value).__name__}(…)"
    return text


def _nested(values: object) -> str:
    if isinstance(values, list):
        return f"[{', '.join(map(_nested, values))}]"
    return f"{values:.4g}" if isinstance(values, float) else repr(values)
