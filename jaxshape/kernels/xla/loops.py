"""Scalar loops over buffers that XLA compiles to one native function with no copies.

Two things make a plain `lax.while_loop` thousands of times slower than C on a CPU. XLA interprets
all but the smallest loops one operation at a time, which `native` prevents. And it copies a whole
buffer in each step unless data dependence puts every read before the next write, which `Buffer`
arranges. Mutation here happens only while tracing: what JAX sees is pure `lax.while_loop`s.
"""

import functools
from collections.abc import Callable, Sequence
from typing import ParamSpec, TypeVar, cast

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.experimental.xla_metadata import set_xla_metadata
from jax.typing import ArrayLike, DTypeLike

from jaxshape.kernels.xla.batching import keyword_only, one_at_a_time

P = ParamSpec("P")
T = TypeVar("T")

SMALL_ARRAY = 64
MAX_BUFFER = 2**31 - 1
# Past this length an array repays the time to compile a second, faster form of a loop.
LONG_ARRAY = 4096
# Neighbours that one turn of a loop reads or fills.
WINDOW = 8


def native(kernel: Callable[P, T]) -> Callable[P, T]:
    """Compile `kernel` as one native function. Keyword-only arguments are static.

    A kernel holds scalar operations, loops and fills: no sort, scatter or library call. It
    must use every argument.
    """
    static = keyword_only(kernel)

    @functools.partial(jax.jit, static_argnames=static)
    @functools.wraps(kernel)
    def traced_once(*args: P.args, **options: P.kwargs) -> tuple[T, Array]:
        # XLA 0.10 aborts on a kernel with an unused argument, as when it folds a loop over a tiny
        # array away. A large array is not touched, since one more read would force a copy of it.
        small = [leaf for leaf in jax.tree.leaves(args) if 0 < leaf.size <= SMALL_ARRAY]
        touched = functools.reduce(
            jnp.logical_or, (_never(a.ravel()[0]) for a in small), jnp.bool(False)
        )
        return kernel(*args, **options), touched

    @functools.wraps(kernel)
    def call(*args: object, **options: object) -> T:
        # XLA 0.10 would move a constant into the kernel, and abort on the argument left unused.
        args = jax.tree.map(
            lambda a: lax.optimization_barrier(a) if jnp.size(a) > SMALL_ARRAY else a, args
        )
        # Tagging the results marks the call alone. As a context it would mark every operation.
        results = traced_once(*args, **options)
        return set_xla_metadata(results, xla_cpu_small_call="true", inlineable="false")[0]

    return cast(Callable[P, T], jax.jit(one_at_a_time(call), static_argnames=static))


def read(array: Array, index: ArrayLike) -> Array:
    """`array[index]` for an array that the kernel never writes. The index is clamped."""
    return _element(array, _scalar(index))


def window(array: Array, start: Array) -> Array:
    """`WINDOW` neighbours from `start` on, or the last ones, in a loop that never writes them."""
    width = min(WINDOW, array.size)
    return lax.dynamic_slice_in_dim(array, start, width, allow_negative_indices=False)


def unrolling(size: int) -> int:
    """The steps in each turn of a hot loop over an array of this size."""
    return 4 if size > LONG_ARRAY else 1


def pick(condition: Array, if_true: T, if_false: T) -> T:
    """`jnp.where` over a pytree of scalars."""
    return jax.tree.map(lambda a, b: jnp.where(condition, a, b), if_true, if_false)


def apply_if(condition: Array, step: Callable[[T], T], state: T) -> T:
    """`step(state)` if `condition` holds. Otherwise it costs no copy, unlike `cond` or `where`."""
    return Workspace().when(condition, step, state)


def once_known(earlier: Array, value: Array) -> Array:
    """`value`, computed after `earlier`, so that it may overwrite the state that both read."""
    return lax.select(_never(earlier), lax.neg(value), value)


def _scalar(value: T) -> T | np.int32:
    return np.int32(cast(int, value)) if type(value) is int else value


def _never(value: Array) -> Array:
    """False, which XLA believes to depend on `value` and LLVM later removes."""
    as_float = lax.convert_element_type(value, jnp.float32)
    return lax.lt(as_float, as_float)


def _after(value: ArrayLike, reads: Sequence[Array]) -> ArrayLike:
    """`value`, ordered after the reads that the `_never` flags in `reads` stand for."""
    return _depending(_scalar(value), *reads) if reads else _scalar(value)


# The steps below recur in every kernel. Under `jit` each is traced and lowered only once.


@jax.jit
def _depending(value: Array, *reads: Array) -> Array:
    # The other branch must differ even from a constant, or XLA drops the choice.
    return lax.select(functools.reduce(lax.bitwise_or, reads), lax.bitwise_not(value), value)


@jax.jit
def _element(array: Array, index: Array) -> Array:
    return lax.dynamic_index_in_dim(array, index, keepdims=False, allow_negative_indices=False)


@jax.jit
def _load(array: Array, index: Array) -> tuple[Array, Array]:
    """`array[index]`, and the `_never` flag that stands for this read."""
    value = _element(array, index)
    zero, one, two = np.arange(3, dtype=array.dtype)
    # XLA would repeat a cheap read inside each of its users, some of them after the next
    # write. It never repeats a division, and LLVM removes this one, which is by one.
    value = lax.div(value, lax.select(_never(value), two, one))
    was_read = _never(value)
    # Left bare, this division would be folded into a later one, which reads the buffer anew.
    is_float = jnp.issubdtype(value.dtype, jnp.floating)
    return lax.select(was_read, zero, value) if is_float else value, was_read


@jax.jit
def _store(array: Array, index: Array, value: Array) -> Array:
    values = lax.convert_element_type(value, array.dtype).reshape(-1)
    return lax.dynamic_update_slice(array, values, [index], allow_negative_indices=False)


class Buffer:
    """A numeric vector that a kernel reads and writes one element at a time, in place."""

    def __init__(self, array: Array) -> None:
        if array.size > MAX_BUFFER:
            raise ValueError(
                f"The problem is too large: its solver needs a table of {array.size:,} entries, "
                f"and 32-bit indices reach only {MAX_BUFFER:,}."
            )
        self.array = array
        self.reads: list[Array] = []

    def __getitem__(self, index: ArrayLike) -> Array:
        value, was_read = _load(self.array, _scalar(index))
        self.reads.append(was_read)
        return value

    def __setitem__(self, index: ArrayLike, value: ArrayLike) -> None:
        self.array = _store(self.array, _after(index, self.reads), value)
        self.reads = []


class Column:
    """One field of a buffer of rows. Fields that are used together then share a cache line."""

    def __init__(self, rows: Buffer, stride: int, field: int) -> None:
        self.rows = rows
        self.stride = stride
        self.field = field

    def __getitem__(self, row: Array) -> Array:
        return self.rows[row * self.stride + self.field]

    def __setitem__(self, row: Array, value: ArrayLike) -> None:
        self.rows[row * self.stride + self.field] = value


class Workspace:
    """The buffers of one kernel, and control flow that carries them along.

    XLA hoists what a loop does not change by one level at a time, and goes over the whole program
    again after each. A deeply nested kernel compiles faster without `hoists`, leaving that to LLVM.
    """

    def __init__(self, *, hoists: bool = True) -> None:
        self._hoists = hoists
        self._buffers: list[Buffer] = []

    def buffer(self, initial: Array) -> Buffer:
        self._buffers.append(Buffer(initial))
        return self._buffers[-1]

    def full(self, size: int, value: ArrayLike, dtype: DTypeLike = jnp.int32) -> Buffer:
        return self.buffer(jnp.full(size, value, dtype))

    def columns(self, rows: Array) -> list[Column]:
        flat = self.buffer(rows.reshape(-1))
        stride = rows.shape[1]
        return [Column(flat, stride, field) for field in range(stride)]

    def while_loop(self, keep_going: Callable[[T], Array], step: Callable[[T], T], state: T) -> T:
        """`lax.while_loop` whose functions may use the buffers.

        The first leaf of `state` orders the loop among reads and writes, so it must be an integer
        or a boolean that `step` changes.
        """
        buffers = list(self._buffers)

        def load(arrays: Sequence[Array]) -> None:
            self._buffers = list(buffers)
            for buffer, array in zip(buffers, arrays, strict=True):
                buffer.array = array
                buffer.reads = []

        outside = [buffer.array for buffer in buffers]

        # Each function puts the outer arrays back, so that no tracer outlives its trace.
        def condition(carry: tuple[T, list[Array]]) -> Array:
            load(carry[1])
            goes_on = keep_going(carry[0])
            load(outside)
            return goes_on

        def body(carry: tuple[T, list[Array]]) -> tuple[T, list[Array]]:
            load(carry[1])
            results = jax.tree.map(_scalar, step(carry[0])), [buffer.array for buffer in buffers]
            load(outside)
            return results

        (first, *rest), structure = jax.tree.flatten(jax.tree.map(_scalar, state))
        first = _after(first, [flag for buffer in buffers for flag in buffer.reads])
        start = jax.tree.unflatten(structure, [first, *rest])
        state, arrays = lax.while_loop(condition, body, (start, outside))
        if not self._hoists:
            first, *rest = jax.tree.leaves(state)
            first = set_xla_metadata(first, _xla_disable_loop_instr_hoisting="true")
            state = jax.tree.unflatten(structure, [first, *rest])
        load(arrays)
        finished = _never(jax.tree.leaves(state)[0])
        for buffer in buffers:
            buffer.reads = [finished]
        return state

    def fold(
        self,
        start: ArrayLike,
        stop: ArrayLike,
        step: Callable[[Array, T], T],
        state: T,
        *,
        unroll: int = 1,
    ) -> T:
        """`state = step(i, state)` for each i in `range(start, stop)`.

        Each turn of a loop stores all its state, so a short step gains from `unroll` steps a turn.
        """

        def run(carry: tuple[Array, T], steps: int) -> tuple[Array, T]:
            def turn(carry: tuple[Array, T]) -> tuple[Array, T]:
                i, state = carry
                for _ in range(steps):
                    following = lax.add(i, np.int32(1))
                    state = step(i, state)
                    i = following
                return i, state

            end = _scalar(stop if steps == 1 else stop - (steps - 1))
            return self.while_loop(lambda carry: carry[0] < end, turn, carry)

        carry = jnp.asarray(start, jnp.int32), state
        return run(carry if unroll == 1 else run(carry, unroll), 1)[1]

    def each(
        self, start: ArrayLike, stop: ArrayLike, step: Callable[[Array], None], *, unroll: int = 1
    ) -> None:
        """`step(i)` for each i in `range(start, stop)`."""
        self.fold(start, stop, lambda i, _: step(i), None, unroll=unroll)

    def fill_onward(self, buffer: Buffer, start: Array, stop: Array, value: ArrayLike) -> None:
        """`buffer[start:stop] = value`. It may spoil the `WINDOW` entries after `stop`."""

        def fill_window(i: Array) -> Array:
            buffer[i] = jnp.full(WINDOW, value)
            return i + WINDOW

        if buffer.array.size > LONG_ARRAY:
            end = jnp.minimum(stop, buffer.array.size - WINDOW)
            start = self.while_loop(lambda i: i < end, fill_window, start)
        self.each(start, stop, lambda i: buffer.__setitem__(i, value))

    def when(self, condition: Array, step: Callable[[T], T], state: T) -> T:
        """`step(state)` if `condition` holds. A `lax.cond` would copy the buffers."""
        return self.while_loop(
            lambda carry: carry[0],
            lambda carry: (jnp.zeros((), bool), step(carry[1])),
            (condition, state),
        )[1]
