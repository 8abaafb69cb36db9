"""The steps of one leaf that wait for their prox, when it is taken only now and then.

Langford, Li and Zhang, "Sparse online learning via truncated gradient", 2009.
"""

from collections import Counter
from collections.abc import Callable, Iterable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from jaxshape.kernels.xla.sharding import with_auto_axes
from jaxshape.proximal.problem import Problem
from jaxshape.training.parameter_trees import Path, describe


class Backlog(NamedTuple):
    """Sums over the steps since the last prox. What an optimiser has no use for is None.

    The arrays are shaped like the leaf in a state, and flat within a step.
    """

    waiting_steps: Array
    total_rate: Array
    total_lam: Array  # of rate·lam
    lam_over_metric: Array | None  # of rate·lam / metric, for each entry
    l1_over_metric: Array | None  # likewise, or a scalar if there is no metric
    origin: Array | None  # the leaf before the first of these steps
    overshoot: Array | None  # what the bounds have cut off the steps

    def map_entries(self, visit: Callable[[Array], Array]) -> "Backlog":
        """`visit` applied to the fields that have a number for each entry of the leaf."""
        names = ["lam_over_metric", "origin", "overshoot"]
        names += [] if self.origin is None else ["l1_over_metric"]
        arrays = {name: getattr(self, name) for name in names}
        return self._replace(**{name: visit(a) for name, a in arrays.items() if a is not None})


def backlog_names(paths: Iterable[Path]) -> dict[Path, str]:
    """The key of each penalised leaf's backlog in a state, which stored states rely on."""
    dotted = {path: ".".join(("params", *path)) for path in paths}
    uses = Counter(dotted.values())
    # Dots within the keys of the parameters can make two such names equal.
    return {path: name if uses[name] == 1 else describe(path) for path, name in dotted.items()}


def empty_backlog(zeros: Array, *, has_metric: bool, has_l1: bool, has_bounds: bool) -> Backlog:
    """No steps, for a leaf like `zeros`. Fields share no array, so that all can be donated."""

    def scalar() -> Array:
        return jnp.zeros((), zeros.dtype)

    l1_over_metric = None
    if has_l1:
        l1_over_metric = zeros.copy() if has_metric else scalar()
    return Backlog(
        waiting_steps=jnp.zeros((), jnp.int32),
        total_rate=scalar(),
        total_lam=scalar(),
        lam_over_metric=zeros.copy() if has_metric else None,
        l1_over_metric=l1_over_metric,
        origin=zeros.copy() if has_metric else None,
        overshoot=zeros.copy() if has_bounds else None,
    )


@jax.jit
@with_auto_axes
def with_step(
    backlog: Backlog, step: Problem, rate: Array, w: Array, is_due: Array
) -> tuple[Backlog, Problem]:
    """The backlog with one more step from w, whose own prox is `step`, and the prox for them all.

    The penalty moves an entry by rate·lam / metric for each unit of its subgradient. The one prox
    takes the metric in which that is the sum over the steps. If it `is_due`, no step is left
    waiting.
    """
    if step.l1 is not None and backlog.l1_over_metric is None:
        raise ValueError("The state was made without l1, and has no room for it. Call init again.")
    is_first = backlog.waiting_steps == 0

    def plus(total: Array | None, term: ArrayLike) -> Array | None:
        return None if total is None else jnp.where(is_first, 0, total) + term

    metric = 1.0 if step.sample_weight is None else step.sample_weight
    lam = jnp.where(is_first, 0, backlog.total_lam) + step.lam
    total_rate = jnp.where(is_first, 0, backlog.total_rate) + rate
    lam_over_metric = plus(backlog.lam_over_metric, step.lam / metric)
    l1_over_metric = plus(backlog.l1_over_metric, 0.0 if step.l1 is None else step.l1 / metric)
    l1 = l1_over_metric
    z = jnp.asarray(step.z)
    if backlog.overshoot is not None:
        z = z + jnp.where(is_first, 0, backlog.overshoot)
    joint_metric = None
    if lam_over_metric is not None:
        is_usable = (lam_over_metric > 0) & (lam_over_metric < jnp.inf)
        divisor = jnp.where(is_usable, lam_over_metric, 1)
        joint_metric = jnp.where(is_usable, lam / divisor, metric)
        l1 = None if l1 is None else l1 * joint_metric
    origin = None if backlog.origin is None else jnp.where(is_first, w, backlog.origin)
    overshoot = None
    if backlog.overshoot is not None:
        overshoot = z - (z if step.bounds is None else jnp.clip(z, *step.bounds))
    backlog = Backlog(
        jnp.where(is_due, 0, backlog.waiting_steps + 1),
        total_rate,
        lam,
        lam_over_metric,
        l1_over_metric,
        origin,
        overshoot,
    )
    return backlog, step._replace(z=z, lam=lam, sample_weight=joint_metric, l1=l1)
