"""The proxes of all the leaves, in one loop for each group of like ones.

XLA compiles a solver anew wherever it is called, which takes seconds. In a loop it is called once.
"""

from collections.abc import Hashable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxshape.kernels.xla.eager import is_tracer
from jaxshape.kernels.xla.sharding import gathered, varying_like, with_auto_axes
from jaxshape.proximal.derivative import exact_solve
from jaxshape.proximal.problem import Problem
from jaxshape.set_functions.protocols import lifted
from jaxshape.training.adam_retry import Start, adaptive_prox
from jaxshape.training.parameter_trees import Path

# The flat values of a leaf, and their labels.
Labelled = tuple[Array, Array]


class LeafProx(NamedTuple):
    """The prox that one leaf needs. Only Adam's has a `start`."""

    problem: Problem
    labels: Array  # of the last prox
    start: Start | None


def solve_leaves(proxes: dict[Path, LeafProx], is_due: Array | None) -> dict[Path, Labelled]:
    """Each leaf after its prox. Unless that `is_due`, only the bounds apply. None means always."""
    groups: dict[Hashable, list[Path]] = {}
    for path, prox in proxes.items():
        groups.setdefault(_kind(prox), []).append(path)
    found: dict[Path, Labelled] = {}
    for paths in groups.values():
        results = _solve_group([proxes[path] for path in paths], is_due)
        found.update(zip(paths, results, strict=True))
    return found


def _kind(prox: LeafProx) -> Hashable:
    """Equal for proxes that differ only in their numbers, and lie on the same devices."""
    arrays, structure = jax.tree.flatten(prox)
    z = jnp.asarray(prox.problem.z)
    devices = None if is_tracer(z) else frozenset(z.devices())
    return structure, tuple(map(jax.typeof, arrays)), devices


@jax.jit
@with_auto_axes
def _solve_group(group: list[LeafProx], is_due: Array | None) -> list[Labelled]:
    if is_due is None:
        return _in_turn(group)
    # The leaves are stacked within the branch, so that a step which waits copies nothing more.
    return lax.cond(is_due, _in_turn, lambda group: list(map(_waiting, group)), group)


def _in_turn(group: list[LeafProx]) -> list[Labelled]:
    if len(group) == 1:
        return [_solve(group[0])]
    stacked = jax.tree.map(lambda *rows: jnp.stack(rows), *group)
    values, labels = lax.map(_solve, stacked)
    return list(zip(jnp.unstack(values), jnp.unstack(labels), strict=True))


def _solve(prox: LeafProx) -> Labelled:
    # Every device solves the whole leaf. Left split, it would be gathered for each kernel anew.
    prox = gathered(prox)
    if prox.start is None:
        x = exact_solve(prox.problem)
    else:
        x = adaptive_prox(prox.problem, prox.start, prox.labels)
    size = prox.problem.z.size
    return gathered((x[:size], lifted(prox.problem.F).blocks(x)[:size]))


def _waiting(prox: LeafProx) -> Labelled:
    z = jnp.asarray(prox.problem.z)
    if prox.problem.bounds is not None:
        z = jnp.clip(z, *prox.problem.bounds)
    return varying_like((z, prox.labels), prox)
