"""Making the library's pytrees known to `jax.export`, so that exported programs can be saved.

The saved name of a type is `jaxshape.` and its class name, wherever the class lives. A function
in a static field is saved as a fingerprint of its code and of the values that it reads.
"""

import contextlib
import json
from typing import TypeVar

T = TypeVar("T", bound=type)


def exportable(cls: T) -> T:
    """Register a named tuple, or a dataclass that is already a pytree."""
    # This runs on import, since JAX gives no notice of an export. If it fails, then only saving a
    # program must fail, and JAX will name the type that it does not know.
    with contextlib.suppress(Exception):
        _register(cls)
    return cls


def _register(cls: type) -> None:
    from jax import export

    name = f"jaxshape.{cls.__name__}"
    if issubclass(cls, tuple):
        export.register_namedtuple_serialization(cls, serialized_name=name)
    else:
        export.register_pytree_node_serialization(
            cls,
            serialized_name=name,
            serialize_auxdata=lambda static: json.dumps(static, default=_describe).encode(),
            deserialize_auxdata=lambda text: _frozen(json.loads(text)),
        )


class _Described:
    """Stands for a static field that JSON cannot hold, and equals whatever is described alike."""

    def __init__(self, description: dict[str, str]) -> None:
        self.description = description

    def __eq__(self, other: object) -> bool:
        mine = self.description
        theirs = _describe(other)
        # Programs of format 2 hold only the name.
        key = "fingerprint" if "fingerprint" in mine and "fingerprint" in theirs else "name"
        return mine[key] == theirs[key]

    def __hash__(self) -> int:
        return hash(_Described)

    def __repr__(self) -> str:
        return f"<{self.description['name']}, with the code and values that it was exported with>"


def _describe(value: object) -> dict[str, str]:
    if isinstance(value, _Described):
        return value.description
    from jaxshape.support.fingerprints import fingerprint

    name = getattr(value, "__qualname__", None) or repr(value)
    return {"name": name, "fingerprint": fingerprint(value, {})}


def _frozen(value: object) -> object:
    if isinstance(value, list):
        return tuple(map(_frozen, value))
    return _Described(value) if isinstance(value, dict) else value
