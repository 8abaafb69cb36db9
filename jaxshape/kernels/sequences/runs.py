"""Runs of equal values in a sequence."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxshape.kernels.sequences.scans import accumulate_runs, max_each, reduce_runs
from jaxshape.kernels.xla.loops import Workspace, native, read
from jaxshape.kernels.xla.platforms import on_accelerators


def rounding(value: Array, datum: Array | None) -> Array:
    """The rounding in `value` itself, plus what computing it from `datum` may have lost."""
    lost = jnp.abs(value) if datum is None else 2 * jnp.abs(datum - value)
    return jnp.finfo(value.dtype).eps * (jnp.abs(value) + lost)


class Run(NamedTuple):
    """The value of a run, and its `rounding`."""

    value: Array
    rounding: Array

    @staticmethod
    def of(value: Array, datum: Array | None) -> "Run":
        lost = rounding(value, datum)
        return Run(value, jnp.where(lost < jnp.inf, lost, 0))

    def absorbs(self, later: "Run") -> Array:
        """Whether `later` is NaN or differs by rounding alone, so that rounding splits no block."""
        gap = jnp.abs(later.value - self.value)
        return ~((gap > later.rounding) & (gap > self.rounding))


def merge_close_runs(values: Array, rounding: Array) -> Array:
    """Give one value to neighbours that differ by no more than their `rounding`, all at once.

    A stretch of such steps that spans more than rounding is a gentle slope, and is left alone.
    """
    gap = jnp.abs(values - jnp.roll(values, 1))
    is_start = ~(gap <= jnp.maximum(rounding, jnp.roll(rounding, 1))) | jnp.isinf(gap)
    most, negated_least, allowed = reduce_runs(max_each, (values, -values, rounding), is_start)
    return jnp.where(most + negated_least <= 2 * allowed, most, values)


def _parallel_fill_runs(marks: Array, data: Array | None) -> Array:
    runs = accumulate_runs(lambda run, _: run, Run.of(marks, data), ~jnp.isnan(marks))
    return merge_close_runs(*runs)


@on_accelerators(_parallel_fill_runs)
@native
def fill_runs(marks: Array, data: Array | None) -> Array:
    """Spread each value of `marks` over the NaNs that follow it, and the runs that it `absorbs`."""
    work = Workspace()
    values = work.buffer(marks)

    def marked(i: Array) -> Run:
        return Run.of(values[i], None if data is None else read(data, i))

    def fill_run(start: Array) -> Array:
        run = marked(start)

        def extend(i: Array) -> Array:
            values[i] = run.value
            return i + 1

        return work.while_loop(
            lambda i: (i < marks.size) & run.absorbs(marked(i)), extend, start + 1
        )

    work.while_loop(lambda start: start < marks.size, fill_run, jnp.int32(0))
    return values.array


def run_starts(values: Array) -> Array:
    return jnp.pad(values[1:] != values[:-1], (1, 0), constant_values=True)


@on_accelerators(lambda is_start: jnp.cumsum(is_start.at[0].set(False), dtype=jnp.int32))
@native
def number_runs(is_start: Array) -> Array:
    """Labels 0, 1, ... that rise wherever `is_start` holds after the first position."""
    work = Workspace()
    labels = work.full(is_start.size, 0)

    def count(i: Array, label: Array) -> Array:
        label = label + read(is_start, i).astype(jnp.int32)
        labels[i] = label
        return label

    work.fold(1, is_start.size, count, jnp.int32(0))
    return labels.array


def number_blocks(leaders: Array) -> Array:
    """Labels 0, 1, ... by first appearance, given the first element of each element's block."""
    return number_runs(leaders == jnp.arange(leaders.size, dtype=jnp.int32))[leaders]


def first_members(labels: Array) -> Array:
    """For each element, the first one with its label."""
    elements = jnp.arange(labels.size, dtype=labels.dtype)
    return jnp.full_like(labels, labels.size).at[labels].min(elements)[labels]
