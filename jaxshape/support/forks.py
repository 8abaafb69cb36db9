"""Refusing to compute in a process that was forked after JAX had started.

A fork copies none of JAX's threads, so the child would wait for them for ever.
"""

import contextlib
import contextvars
import os
from collections.abc import Iterator

from jaxshape.kernels.xla.eager import has_started_backend

_THREADS = "/proc/self/task"  # Linux lists a process's threads here.


def _is_only_thread() -> bool:
    return os.path.isdir(_THREADS) and len(os.listdir(_THREADS)) == 1


# A fork before this import went unseen, but it leaves a backend without any thread.
_has_lost_threads = _is_only_thread() and has_started_backend()
_had_started = False
_needs_jax = contextvars.ContextVar("needs_jax", default=True)


def require_unforked() -> None:
    if _has_lost_threads and _needs_jax.get():
        raise RuntimeError(
            "This process was forked after JAX had started, so JAX would hang in it. Start the "
            'workers with "spawn", as in multiprocessing.get_context("spawn").Pool().'
        )


@contextlib.contextmanager
def in_numpy_alone() -> Iterator[None]:
    """For code that a forked worker may run, such as an estimator's predictions."""
    token = _needs_jax.set(False)
    try:
        yield
    finally:
        _needs_jax.reset(token)


def _before_fork() -> None:
    # The parent asks, since the answer needs a lock that the child might find taken.
    global _had_started
    _had_started = has_started_backend()


def _in_child() -> None:
    global _has_lost_threads
    _has_lost_threads = _had_started


if hasattr(os, "register_at_fork"):  # Windows cannot fork.
    os.register_at_fork(before=_before_fork, after_in_child=_in_child)
