"""The plan of a regression: how X is stored, what solves a fit, and how each lam is scored.

| Solver | Serves | Search |
|---|---|---|
| "active set" | a chain on mostly non-zero columns | the same method, ended early |
| "interior point" | other cuts and `pairwise`, as for factors | ADMM, if no edge is one-way |
| "tall" | the rest, with many more rows than columns | fits at a loose tolerance |
| "newton" | the rest | likewise |

The first two are direct methods in SciPy, which compile nothing. They need an eager call on a CPU,
one task, and neither l1 nor bounds. The last two are JAX loops, and also take over any fit that a
direct method cannot prove.
"""

from typing import TYPE_CHECKING, Literal, NamedTuple, TypeAlias

import jax
import numpy as np

from jaxshape.regression.solving.block_system import MOST_GROUPS
from jaxshape.regression.solving.matrices import SPARSE_ENTRY_COST, SparseMatrix
from jaxshape.regression.solving.problem import CompiledSolver
from jaxshape.set_functions.base import SetFunction
from jaxshape.set_functions.families.cardinality import Cardinality
from jaxshape.set_functions.families.concatenation import Concatenation
from jaxshape.support.arrays import Numbers

if TYPE_CHECKING:
    from jaxshape.regression.direct.graph import PenaltyGraph

# A smaller dense X fits in the cache, where its products are fast, zeros and all.
LEAST_THINNED = 2**18
# X is tall if a product with it costs this many times one with a p × p matrix.
TALL_RATIO = 3
# A cheaper product takes less time than the further programs of the tall solver take to compile.
LEAST_TALL_COST = 2**16
# No larger matrix is factored. One of this side takes 134 MB, and about a second.
MAX_SIDE = 4096
# Up to this side, factoring takes less time than compiling, whatever the number of rows.
SMALL_SIDE = 256
# The same for a dense X with enough rows. Beyond it, Newton's method on the blocks is faster.
MAX_DENSE_SIDE = 1024
# An active set factors its blocks at every step, which beyond this many is slower than Newton.
MAX_ACTIVE_BLOCKS = 1024
# Before a compiled fit, SciPy tests for separation along at most this many free directions.
MAX_FREE_DIRECTIONS = 1024
# The interior-point method lists every edge of `pairwise`, at some 200 bytes each.
MAX_EDGES = 2**22
# Sums over columns keep too few digits of the smallest if their ranges differ by more than this.
MAX_RANGE_RATIO = 1e6

LamSearch: TypeAlias = Literal["active set", "admm", "loose fits"]


class Plan(NamedTuple):
    storage: Literal["dense", "sparse"]
    solver: Literal["active set", "interior point", "tall", "newton"]
    search: LamSearch
    compiled: CompiledSolver  # the solver in JAX, which stands behind a direct one
    graph: "PenaltyGraph | None"  # that of F, if the call is eager and F has one


def plan_regression(
    F: SetFunction,
    X: Numbers | SparseMatrix,
    weights: Numbers,
    *,
    tasks: int,
    is_plain: bool,
    is_eager: bool,
) -> Plan:
    """`is_plain` says that there is neither l1 nor a bound."""
    rows, columns = X.shape
    is_sparse = isinstance(X, SparseMatrix)
    entries = X.entries.size if isinstance(X, SparseMatrix) else rows * columns
    if is_eager:
        entries = np.count_nonzero(X.entries if isinstance(X, SparseMatrix) else X)
    is_thin = 2 * SPARSE_ENTRY_COST * entries <= rows * columns
    is_sparse |= is_eager and is_thin and rows * columns >= LEAST_THINNED
    storage: Literal["dense", "sparse"] = "sparse" if is_sparse else "dense"

    cost = SPARSE_ENTRY_COST * entries if is_sparse else rows * columns
    is_tall = cost >= max(TALL_RATIO * columns**2, LEAST_TALL_COST) and columns <= MAX_SIDE
    compiled = CompiledSolver(is_tall, warms_up=_orders_many_blocks(F))

    graph = None
    if is_eager and tasks == 1 and jax.default_backend() == "cpu":
        from jaxshape.regression.direct.graph import penalty_graph  # SciPy is slow to import.

        graph = penalty_graph(F)
    if graph is not None and is_plain and _has_even_ranges(X, np.asarray(weights) > 0):
        # An active set has at most as many blocks as X has rows or columns.
        has_few_blocks = min(rows, columns) <= MAX_ACTIVE_BLOCKS
        is_gram_small = columns <= MAX_SIDE or not (is_sparse or 2 * rows >= columns)
        if graph.is_chain and not is_thin and has_few_blocks and is_gram_small:
            return Plan(storage, "active set", "active set", compiled, graph)
        most_columns = MAX_SIDE if is_thin else MAX_DENSE_SIDE
        # Newton's method gains from few rows only if the columns are dense.
        has_enough_rows = 2 * rows > columns or (is_thin and 2 * columns <= MAX_SIDE)
        is_factorable = columns <= SMALL_SIDE or (has_enough_rows and columns <= most_columns)
        if is_factorable and graph.edge_count <= MAX_EDGES:
            search: LamSearch = "admm" if graph.is_two_way else "loose fits"
            return Plan(storage, "interior point", search, compiled, graph)
    return Plan(storage, "tall" if is_tall else "newton", "loose fits", compiled, graph)


def _has_even_ranges(X: Numbers | SparseMatrix, has_weight: np.ndarray) -> bool:
    if isinstance(X, SparseMatrix):
        ranges = np.zeros(X.shape[1])
        np.maximum.at(ranges, X.columns, np.abs(X.entries, dtype=float) * has_weight[X.rows])
    else:
        X = X if has_weight.all() else X[has_weight]
        ranges = np.asarray(X.max(axis=0), float) - np.asarray(X.min(axis=0), float)
    return bool(ranges.max() <= MAX_RANGE_RATIO * ranges.min(where=ranges > 0, initial=np.inf))


def _orders_many_blocks(F: SetFunction) -> bool:
    """Whether Newton's method would take hundreds of steps to put the blocks in order."""
    if not isinstance(F, Concatenation):
        return isinstance(F, Cardinality) and F.size > 2 * MOST_GROUPS
    has_solver = all(G.has_solver(weighted=True) for G in F.parts)
    has_cardinality = any(isinstance(G, Cardinality) for G in F.parts)
    return has_solver and has_cardinality and F.size > MOST_GROUPS
