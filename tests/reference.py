"""Slow, obvious twins of the solvers. A set function here is a table indexed by bit masks."""

import itertools
from fractions import Fraction

import numpy as np


def all_masks(p):
    return (np.arange(2**p)[:, None] >> np.arange(p)) & 1 == 1


def tabulate(p, definition):
    return [Fraction(definition(mask)) for mask in all_masks(p)]


def members(code):
    return [i for i in range(code.bit_length()) if code >> i & 1]


def subsets(code):
    subset = code
    while subset:
        yield subset
        subset = (subset - 1) & code
    yield 0


def exact(values):
    return [Fraction(float(value)) for value in np.ravel(values)]


def vertex(table, order):
    s, prefix = np.zeros(len(order)), 0
    for i in map(int, order):
        s[i] = table[prefix | 1 << i] - table[prefix]
        prefix |= 1 << i
    return s


def lovasz(table, w):
    w = np.ravel(w)
    return vertex(table, np.argsort(-w)) @ w


def infeasibility(table, s):
    """How far s lies outside the base polyhedron."""
    excess = all_masks(np.size(s)) @ np.ravel(s) - np.array(table, float)
    return max(excess.max(), abs(excess[-1]))


def minimize(table, z, lam):
    z, lam = exact(z), Fraction(float(lam))
    costs = [lam * F - sum(z[i] for i in members(code)) for code, F in enumerate(table)]
    return all_masks(len(z))[costs.index(min(costs))], float(min(costs))


def prox(table, z, lam, mass=None):
    """The decomposition algorithm in exact fractions, minimising by enumeration."""
    z, lam = exact(z), Fraction(float(lam))
    mass = [1] * len(z) if mass is None else exact(mass)
    w = np.zeros(len(z))

    def divide(above, part):
        def supply(subset):
            pull = lam * (table[above | subset] - table[above])
            return sum(mass[i] * z[i] for i in members(subset)) - pull

        def weight(subset):
            return sum(mass[i] for i in members(subset))

        level = supply(part) / weight(part)
        best = max(subsets(part), key=lambda subset: supply(subset) - level * weight(subset))
        if supply(best) == level * weight(best) or weight(best) in (0, weight(part)):
            w[members(part)] = level
        else:
            divide(above, best)
            divide(above | best, part ^ best)

    divide(0, 2 ** len(z) - 1)
    return w


def gauge(table, s):
    gains = (all_masks(np.size(s)) @ np.ravel(s))[1:-1]
    costs = np.array(table, float)[1:-1]
    if np.any((costs <= 1e-12) & (gains > 1e-12)):
        return np.inf
    return np.max(gains[costs > 1e-12] / costs[costs > 1e-12], initial=0)


def lattice_sets(table, w):
    """The sets that are tight for every greedy vertex of w."""
    w = np.ravel(w)
    ties = [np.flatnonzero(w == value) for value in np.unique(w)[::-1]]
    is_tight = np.ones(len(table), bool)
    masks, values = all_masks(w.size), np.array(table, float)
    for pieces in itertools.product(*map(itertools.permutations, ties)):
        is_tight &= np.abs(masks @ vertex(table, np.concatenate(pieces)) - values) < 1e-10
    return masks[is_tight]


def blocks(table, w):
    """Elements that no set of the lattice tells apart, numbered by first appearance."""
    numbers = {}
    return [numbers.setdefault(tuple(column), len(numbers)) for column in lattice_sets(table, w).T]


def conic_lovasz(table, w):
    """f(w) for a cvxpy variable, by duality with the linear program over the base polyhedron."""
    import cvxpy as cp

    shares = cp.Variable(len(table))
    constraints = [all_masks(w.size).T.astype(float) @ shares == w, shares[:-1] >= 0]
    return np.array(table, float) @ shares, constraints


def conic_minimum(objective, constraints=()):
    import cvxpy as cp

    problem = cp.Problem(cp.Minimize(objective), list(constraints))
    problem.solve(solver="CLARABEL", tol_gap_abs=1e-12, tol_gap_rel=1e-12, tol_feas=1e-12)
    return problem.value


def group_prox(edges, capacities, z, weights, threshold=None):
    """The minimiser and the minimum, with Huber's loss if it has a threshold."""
    import cvxpy as cp

    w = cp.Variable(z.shape)
    residual = cp.multiply(np.sqrt(weights), w - z)
    loss = cp.sum(residual**2 if threshold is None else cp.huber(residual, threshold)) / 2
    objective = loss + capacities @ cp.norm(w[edges[:, 0]] - w[edges[:, 1]], axis=1)
    least = conic_minimum(objective)
    return w.value, least
