"""Computing on concrete values at once, even while a caller's `jit` is being traced."""

import contextlib
from collections.abc import Iterator

import jax
from jax._src import xla_bridge


def is_tracer(value: object) -> bool:
    """Whether `value` stands for an array under `jit`, `vmap` or `grad`."""
    return isinstance(value, jax.core.Tracer)


def has_started_backend() -> bool:
    """Whether JAX has set up its devices and their threads. Asking does not start them."""
    return xla_bridge.backends_are_initialized()


@contextlib.contextmanager
def eagerly(*, float64: bool = False) -> Iterator[None]:
    """Within this block, and in this thread alone, concrete arguments give concrete results."""
    with jax.core.eval_context(), jax.enable_x64(True) if float64 else contextlib.nullcontext():
        yield
