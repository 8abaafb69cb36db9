"""The prox of a cut with a vector at each element."""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike, DTypeLike

from jaxshape.kernels.flows.components import components
from jaxshape.kernels.flows.edges import Edges
from jaxshape.kernels.flows.group_flow import GroupProblem, GroupSolved, Layout, WarmStart
from jaxshape.kernels.xla.sharding import with_auto_axes
from jaxshape.proximal.group_derivative import differentiable_group_flow
from jaxshape.proximal.problem import checked_weights, require_finite_readings
from jaxshape.proximal.prox import checked_limits, solve_prox
from jaxshape.set_functions.base import SetFunction, Sum, require_set_function
from jaxshape.set_functions.families.chain import Chain
from jaxshape.set_functions.families.concatenation import Concatenation
from jaxshape.set_functions.families.grid import Grid
from jaxshape.set_functions.families.tile import Tile
from jaxshape.set_functions.network import Graph, NetworkFunction, as_network
from jaxshape.support import checks, printing
from jaxshape.support.arrays import Data, Numbers, broadcast_to
from jaxshape.support.status import Limits, Status

MAX_STEPS = 200_000


class GroupProxSolution(NamedTuple):
    """The result of `solve_group_prox`. Only `w` has derivatives.

    Attributes:
        w: The minimiser, of the shape of z. The rows of one block are bit-identical.
        labels: The block of each element, of F's shape, numbered by first appearance.
        gap: The duality gap, which bounds the error in the objective. With zero sample weights it
            is an estimate.
        steps: The number of steps taken.
        status: Why the solver stopped: see `Status`.
        converged: Whether the status is CONVERGED.

    Example:
        >>> import jaxshape as js
        >>> js.solve_group_prox(js.chain(3), [[0, 0], [0, 1], [6, 8]], 2.5).w.shape
        (3, 2)
    """

    w: Array
    labels: Array
    gap: Array
    steps: Array
    status: Array

    @printing.summary(status=0)
    def __repr__(self) -> str:
        return printing.blocks(self.labels)

    @property
    def converged(self) -> Array:
        return self.status == Status.CONVERGED


def group_prox(
    F: SetFunction,
    z: ArrayLike,
    lam: ArrayLike,
    *,
    sample_weight: ArrayLike | None = None,
    tol: ArrayLike | None = None,
) -> Array:
    """Minimise ½ Σ mᵢ‖wᵢ − zᵢ‖² + lam·Σ dᵢⱼ‖wᵢ − wⱼ‖₂, so that all channels jump together.

    The solver is iterative. It ends on a duality gap, with the rows of each block bit-identical.
    One channel takes the exact `prox`. It works under `jit`, `vmap` and `grad`, with derivatives
    of every order in z, lam, the weights and F's weights.

    Args:
        F: An undirected cut with edge weights d: a `chain`, `grid` or `cut`, or a sum of them.
        z: The data, of shape `(*F.shape, channels)`. It may be NaN where its weight is 0.
        lam: The strength of the penalty, from 0 to infinity.
        sample_weight: The weights m, of F's shape, or of z's to weight each channel apart. Under
            `jit`, `vmap` or `grad`, a channel whose weights are all zero gives 0.
        tol: The duality gap at which to stop, as a share of the objective. The default is 1e-12
            in float64 and 1e-10 in float32. The solver also stops if rounding ends its progress.

    Returns:
        The minimiser, of the shape of z. It is NaN if a traced argument was bad or the solver
        stopped short, and `solve_group_prox` says why.

    Raises:
        TypeError: If F has no vector form.
        ValueError: If F is directed, or a shape or concrete value is wrong.

    Example:
        >>> import jaxshape as js, numpy as np
        >>> w = js.group_prox(js.chain(2), [[0, 0], [6, 8]], 2.5)
        >>> np.asarray(w, float).round(4).tolist()
        [[1.5, 2.0], [4.5, 6.0]]
    """
    return _unless_failed(solve_group_prox(F, z, lam, sample_weight=sample_weight, tol=tol))


def solve_group_prox(
    F: SetFunction,
    z: ArrayLike,
    lam: ArrayLike,
    *,
    sample_weight: ArrayLike | None = None,
    tol: ArrayLike | None = None,
    max_steps: int | Array | None = None,
) -> GroupProxSolution:
    """`group_prox`, with its blocks, duality gap and status.

    Args:
        F: An undirected cut.
        z: The data, of shape `(*F.shape, channels)`.
        lam: The strength of the penalty.
        sample_weight: The weight of each element, or of each entry of z.
        tol: The duality gap at which to stop, as a share of the objective.
        max_steps: The limit on steps, 200,000 by default. It is checked every 40 steps.

    Returns:
        A `GroupProxSolution`. If the steps ran out, it holds the last iterate.

    Example:
        >>> import jaxshape as js
        >>> found = js.solve_group_prox(js.chain(3), [[0, 0], [0, 1], [6, 8]], 2.5)
        >>> found.labels.tolist(), bool(found.converged)
        ([0, 0, 1], True)
    """
    require_vector_form(F)
    checks.require_aligned(z=z, sample_weight=sample_weight)
    given = checks.real("z", z)
    if given.shape[:-1] != F.shape or given.size == 0:
        raise ValueError(
            f"z must have shape {(*F.shape, 'channels')}, but has shape {given.shape}. For one "
            "value at each element use prox, and for a batch jax.vmap.".replace("'", "")
        )
    z = checks.data("z", given)
    lam = checks.nonnegative("lam", lam, dtype=z.dtype, infinite=True)
    weight = None
    if sample_weight is not None:
        is_traced = not checks.is_concrete((F, z, lam))
        weight = entry_weights(sample_weight, z, F.shape, may_be_all_zero=is_traced)
    rule = "it must be finite. Give a missing reading a sample_weight of 0"
    require_finite_readings(z, weight, rule)
    limits = checked_limits(tol, max_steps, default_limits(z.dtype))
    return _solve_group_prox(F, z, lam, weight, limits, dtype=checks.float_type(given))


def default_limits(dtype: DTypeLike) -> Limits:
    tol = np.asarray(1e-12 if dtype == np.float64 else 1e-10, dtype)
    return Limits(tol, np.asarray(MAX_STEPS, np.int32))


def require_vector_form(F: SetFunction) -> None:
    require_set_function(F)
    if not isinstance(F, NetworkFunction) or F.hidden:
        raise TypeError(
            f"{type(F).__name__} has no form for vectors, which need a chain, grid or cut. For "
            "outliers use denoise(..., robust=True), to cluster points use convex_clustering, and "
            "for each channel on its own use jax.vmap over prox."
        )
    checks.require_that(
        F,
        _is_undirected,
        "F is directed, but a jump between vectors has no direction. Use symmetrize(F), or "
        "cut_from_adjacency(matrix, directed=False).",
    )


def _is_undirected(F: SetFunction) -> bool:
    if isinstance(F, Sum):
        return _is_undirected(F.left) and _is_undirected(F.right)
    if isinstance(F, Concatenation):
        return all(map(_is_undirected, F.parts))
    if isinstance(F, Tile):
        return _is_undirected(F.inner)
    return not isinstance(F, Graph) or np.array_equal(F.links.forward, F.links.backward)


def entry_weights(
    sample_weight: Data, z: Numbers, shape: tuple[int, ...], *, may_be_all_zero: bool = False
) -> Numbers:
    """Weights of z's shape, from a scalar, one for each element, or one for each entry."""
    weight = checks.shaped("sample_weight", sample_weight, (), shape, z.shape)
    if weight.shape == shape:
        weight = broadcast_to(weight[..., None], z.shape)
    weight = checked_weights(weight, z, may_be_all_zero=may_be_all_zero)
    if may_be_all_zero:
        return weight
    totals = weight.reshape(-1, z.shape[-1]).sum(axis=0)
    checks.require(
        "The total weight of channel ", totals, lambda a: a > 0, "some reading must count"
    )
    return weight


def group_problem(
    F: SetFunction, z: Array, lam: Array, weight: Array | None, threshold: Array | None = None
) -> tuple[GroupProblem, Array]:
    """The problem on rows, and whether its traced values are valid."""
    tail, head, forward, backward = as_network(F).astype(z.dtype).edges()
    weight = jnp.ones((len(z), 1), z.dtype) if weight is None else weight
    z = jnp.where((weight == 0) & ~jnp.isfinite(z), 0, z)
    is_valid = F.is_valid() & jnp.all(forward == backward) & (lam >= 0) & jnp.isfinite(z).all()
    is_valid &= checks.are_nonnegative(weight) & (weight > 0).any(axis=0).all()
    # The product is finite in both branches, and so are its derivatives.
    is_hard = (jnp.isinf(forward) & (lam > 0)) | (jnp.isinf(lam) & (forward > 0))
    product = jnp.nan_to_num(lam, posinf=0) * jnp.nan_to_num(forward / 2 + backward / 2, posinf=0)
    capacity = jnp.where(is_hard, jnp.finfo(z.dtype).max / 8, product)
    return GroupProblem(Edges(tail, head, capacity, capacity), z, weight, threshold), is_valid


def group_layout(F: SetFunction) -> Layout:
    return Layout(isinstance(F, Chain), F.strides() if isinstance(F, Grid) else ())


def solve_rows(
    F: SetFunction,
    problem: GroupProblem,
    is_valid: Array,
    limits: Limits,
    start: WarmStart | None = None,
) -> GroupSolved:
    limits = limits._replace(max_steps=jnp.where(is_valid, limits.max_steps, 0))
    solved = differentiable_group_flow(problem, limits, start, group_layout(F))
    # Without a penalty the answer is z to the last bit. The derivative stays the solver's.
    is_datum = (problem.weight > 0) & ~problem.edges.is_live.any()
    datum = lax.stop_gradient(problem.z) + (solved.w - lax.stop_gradient(solved.w))
    w = jnp.where(is_datum, datum, solved.w)
    status = jnp.where(is_valid, solved.status, jnp.int32(Status.INVALID_INPUT))
    # Equal neighbours form a block even at a lam of 0, where the solver sees no edges.
    edges = as_network(F).edges()
    is_joined = edges.is_live & (w[edges.tail] == w[edges.head]).all(axis=1)
    solved = solved._replace(labels=components(edges.tail, edges.head, is_joined, size=len(w)))
    return solved._replace(w=w * jnp.where(is_valid, 1, jnp.nan).astype(w.dtype), status=status)


@functools.partial(jax.jit, static_argnames="dtype")
@with_auto_axes
def _solve_group_prox(
    F: SetFunction, z: Array, lam: Array, weight: Array | None, limits: Limits, *, dtype: np.dtype
) -> GroupProxSolution:
    if weight is not None:
        # A channel without readings is held at 0, which costs nothing.
        has_reading = weight.any(axis=tuple(range(len(F.shape))), keepdims=True)
        z = jnp.where(has_reading, z, 0)
        weight = jnp.where(has_reading, weight, 1)
    rows = z.reshape(F.size, -1)
    weights = None if weight is None else weight.reshape(F.size, -1)
    problem, is_valid = group_problem(F, rows, lam, weights)
    if z.shape[-1] == 1:
        lam = jnp.where(is_valid, lam, jnp.nan)
        w, _, labels, gap, steps, status = solve_prox(F, z, lam, sample_weight=weight)
    else:
        w, labels, gap, steps, status, _ = solve_rows(F, problem, is_valid, limits)
    return GroupProxSolution(
        w.reshape(z.shape).astype(dtype), labels.reshape(F.shape), gap.astype(dtype), steps, status
    )


@jax.jit
def _unless_failed(found: GroupProxSolution) -> Array:
    return found.w * jnp.where(found.converged, 1, jnp.nan).astype(found.w.dtype)
