"""The least lam at which the coefficients are flat: its capacities just carry the flow."""

import numpy as np
from scipy import sparse

from jaxshape.regression.direct.graph import EdgeList, PenaltyGraph
from jaxshape.regression.solving.problem import Unsolved

# At the exact value a block is about to split, and rounding could split it.
MARGIN = 1e-9


def least_flat_lam(graph: PenaltyGraph, gradient: np.ndarray, diagonal: np.ndarray) -> float:
    """From the gradient at the flat fit, and the Hessian's diagonal."""
    # The fit's error lies in the columns of the largest scale, where it can dwarf the other slopes.
    groups = graph.free_groups(1.0)
    totals = np.bincount(groups, gradient) / np.bincount(groups, diagonal)
    gradient = gradient - diagonal * totals[groups]
    if graph.is_chain:
        weights = graph.chain_capacities(1.0)
        lams = [(np.abs(np.cumsum(gradient)[:-1]) / weights).max(where=weights > 0, initial=0)]
    elif _are_apart(graph):
        lams = [_by_linear_program(graph.edges, gradient)]
        for clique in graph.cliques:
            largest_sums = np.cumsum(np.sort(-gradient[clique.nodes])[::-1])
            lams.append((largest_sums[:-1] / np.cumsum(clique.increments)[:-1]).max())
    else:
        lams = [_by_linear_program(graph.all_edges(), gradient)]
    return (1 + MARGIN) * float(max(lams))


def _are_apart(graph: PenaltyGraph) -> bool:
    """Whether no clique shares a node with another, or with a listed edge."""
    uses = np.zeros(graph.size)
    uses[graph.edges.tail] = uses[graph.edges.head] = 1
    for clique in graph.cliques:
        uses[clique.nodes] += 1
    return bool(uses.max() <= 1)


def _by_linear_program(edges: EdgeList, gradient: np.ndarray) -> float:
    """One over the largest multiple of the gradient that a flow within the weights can balance."""
    from scipy.optimize import linprog

    nodes = np.union1d(edges.tail, edges.head)
    sides = np.stack([-edges.backward, edges.forward], axis=1)
    force = np.abs(gradient[nodes]).max(initial=0)
    weight = np.abs(sides).max(where=np.isfinite(sides), initial=0)
    if force == 0 or weight == 0:
        return 0.0
    identity = sparse.eye_array(gradient.size, format="csr")
    divergence = (identity[edges.tail] - identity[edges.head]).T.tocsr()[nodes]
    # One node of each component follows from the others, and its rounding could contradict them.
    is_kept = np.ones(nodes.size, bool)
    is_kept[np.unique(edges.components(gradient.size)[nodes], return_index=True)[1]] = False
    balance = sparse.hstack([divergence, gradient[nodes, None] / force], format="csr")[is_kept]
    costs = np.append(np.zeros(len(sides)), -1)
    bounds = np.vstack([sides / weight, [0, np.inf]])
    found = linprog(costs, A_eq=balance, b_eq=np.zeros(is_kept.sum()), bounds=bounds)
    if found.status == 3:  # Unbounded: hard edges carry it all.
        return 0.0
    if found.status != 0 or not found.x[-1] > 0:
        raise Unsolved
    return force / weight / found.x[-1]
