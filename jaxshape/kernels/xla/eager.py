"""Computing on concrete values at once, even while a caller's `jit` is being traced."""

import contextlib
from collections.abc import Iterator

import jax


@contextlib.contextmanager
def eagerly(*, float64: bool = False) -> Iterator[None]:
    """Within this block, and in this thread alone, concrete arguments give concrete results."""
    with jax.core.eval_context(), jax.enable_x64(True) if float64 else contextlib.nullcontext():
        yield
