"""Declaring a family of set functions as a pytree."""

import dataclasses
from typing import Any, TypeVar, dataclass_transform

import jax
import jax.numpy as jnp

from jaxshape.support.serialization import exportable

T = TypeVar("T")


def static(**options: Any) -> Any:
    """A field that is part of the tree's structure, so a new value compiles anew."""
    return dataclasses.field(metadata={"static": True}, **options)


@dataclass_transform(frozen_default=True, eq_default=False, field_specifiers=(static,))
def family(cls: type[T]) -> type[T]:
    """A frozen dataclass whose other fields are leaves. Validation belongs in its factory."""
    frozen = dataclasses.dataclass(frozen=True, eq=False)(cls)
    return exportable(jax.tree_util.register_dataclass(frozen))


def is_float(leaf: object) -> bool:
    return jnp.issubdtype(getattr(leaf, "dtype", type(leaf)), jnp.floating)
