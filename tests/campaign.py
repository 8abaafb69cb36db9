"""Seeded hard cases for every family, judged by exact fractions and by the certificate.

The tests run a few of each. For a long run: `python -m tests.campaign 300 [parallel]`.
"""

import itertools
import sys

import jax
import numpy as np

import jaxshape as js
from tests import families, reference

# Errors are in units of rounding of the largest datum, answer or force.
ALLOWED_UNITS = {True: 16, False: 512}  # by whether the solver is a dedicated one

WEIGHTS = {
    "even": lambda rng, n: rng.integers(16, 96, n) / 64,
    "integer": lambda rng, n: rng.integers(0, 3, n).astype(float),
    "wide": lambda rng, n: 2.0 ** rng.integers(-8, 9, n),
}
DATA = {
    "normal": lambda rng, n: rng.normal(size=n),
    "tied": lambda rng, n: rng.integers(0, 3, n).astype(float),
    "offset": lambda rng, n: 1e3 + rng.normal(size=n),
    "heavy": lambda rng, n: rng.standard_cauchy(n) ** 3,
    "sorted": lambda rng, n: np.arange(n, dtype=float),
    "constant": lambda rng, n: np.full(n, rng.normal()),
}
MASSES = {
    "even": lambda rng, n: rng.uniform(0.5, 2, n),
    "missing": lambda rng, n: rng.permutation(np.append(rng.integers(0, 2, n - 1), 1.0)),
    "wide": lambda rng, n: 2.0 ** rng.integers(-5, 6, n),
}


def pick(rng, kinds):
    return kinds[rng.choice(list(kinds))]


def draw_problem(rng, size, dtype, weighted):
    scale = 2.0 ** rng.integers(-40, 41)  # from 1e-12 to 1e12
    z = (scale * pick(rng, DATA)(rng, size)).astype(dtype)
    # Simple fractions on integer data land on knots of the path.
    lam = rng.integers(1, 9) / 4 if rng.random() < 0.5 else 10 ** rng.uniform(-3, 3)
    mass = pick(rng, MASSES)(rng, size).astype(dtype) if weighted else None
    return z, dtype(scale * lam), mass


def check_small(name, dtype, weighted, seed, method="auto"):
    """The faults of one problem with six elements."""
    rng = np.random.default_rng(seed)
    weights = pick(rng, WEIGHTS)
    F, table = families.make(name, lambda n: weights(rng, n))
    z, lam, mass = draw_problem(rng, F.size, dtype, weighted)
    if name not in families.BALANCED and weighted:
        mass = np.where(mass > 0, mass, dtype(1))  # Without mass it has no minimum.
    masses = np.ones(F.size) if mass is None else mass.astype(float)
    shaped = None if mass is None else mass.reshape(F.shape)
    found = js.solve_prox(F, z.reshape(F.shape), lam, sample_weight=shaped, method=method)
    if not found.converged:
        return [js.Status(int(found.status)).name]
    w, truth = np.ravel(found.w).astype(float), reference.prox(table, z, lam, mass)
    lightest, is_seen = masses[masses > 0].min(), masses > 0
    peak = float(max(map(abs, table)))
    is_dedicated = F.has_solver(weighted) or (name in families.PARALLEL and not weighted)
    force = np.abs(masses * (z - truth)).max() if is_dedicated else float(lam) * peak
    scale = max(np.abs(z).max(), np.abs(truth).max(), force / lightest)
    allowed = ALLOWED_UNITS[is_dedicated] * float(np.finfo(dtype).eps) * scale
    faults = []
    if np.abs(w - truth)[is_seen].max() > allowed:
        faults.append(f"error {np.abs(w - truth)[is_seen].max() / allowed:.3g} times the allowance")
    if reference.lovasz(table, w) > reference.lovasz(table, truth) + 2 * F.size * peak * allowed:
        faults.append("a missing reading is filled in at a cost")
    if is_seen.all() and np.unique(w).size > np.unique(truth).size:
        labels = np.array(reference.blocks(table, truth))
        if any(np.ptp(w[labels == label]) > 0 for label in labels):
            faults.append("rounding split a block")
    slack = F.size * allowed * masses.max()
    if float(lam) * reference.infeasibility(table, found.dual) > slack + 1e-5 * lam * peak:
        faults.append("the dual is infeasible")
    if found.gap > slack * max(scale, float(lam) * peak / masses.max()):
        faults.append(f"gap {found.gap:.3g}")
    return faults


def _large_families(rng, weights):
    """Each dedicated solver with 600 elements, and the same function by another route."""
    p, path = 600, np.stack([np.arange(599), np.arange(1, 600)], axis=1)
    d, mismatch = weights(rng, p - 1), weights(rng, 1)[0]
    edges = rng.integers(0, p, (1500, 2))
    yield js.chain(p, d), js.cut(p, path, d), "auto"
    yield js.noisy_cut(js.chain(p, d), mismatch), js.noisy_cut(js.cut(p, path, d), mismatch), "auto"
    for F in (
        js.grid((20, 30), (weights(rng, (19, 30)), weights(rng, (20, 29)))),
        js.cut(p, edges, weights(rng, 1500), directed=True),
        js.hypergraph_cut(p, edges.reshape(-1, 5), weights(rng, 600)),
        (weights(rng, 1)[0] / 512) * js.pairwise(p),
    ):
        yield F, F, "decomposition"


def check_large(dtype, weighted, seed, method="auto"):
    """The faults of each dedicated solver, against an independent one in float64."""
    rng = np.random.default_rng(seed)
    faults = []
    for F, twin, route in _large_families(rng, pick(rng, WEIGHTS)):
        z, lam, mass = draw_problem(rng, F.size, dtype, weighted)
        z, mass = (None if a is None else a.reshape(F.shape) for a in (z, mass))
        found = js.solve_prox(F, z, lam, sample_weight=mass, method=method)
        truth = js.solve_prox(twin, z.astype(float), float(lam), sample_weight=mass, method=route)
        masses = np.ones(F.shape) if mass is None else mass.astype(float)
        force = np.abs(masses * (z - np.asarray(truth.w))).max()
        scale = max(np.abs(z).max(), force / masses[masses > 0].min())
        allowed = 4 * ALLOWED_UNITS[True] * float(np.finfo(dtype).eps) * scale
        pull = float(lam) * float(np.abs(js.greedy(F, rng.normal(size=F.shape))).max())
        error = np.abs(np.asarray(found.w - truth.w))[masses > 0].max()
        if not (found.converged and truth.converged and error <= allowed):
            faults.append(f"{type(F).__name__}: error {error / allowed:.3g} times the allowance")
        if not found.gap <= F.size * allowed * max(masses.max() * scale, pull):
            faults.append(f"{type(F).__name__}: gap {found.gap:.3g}")
    return faults


def main(draws, method="auto"):
    jax.config.update("jax_enable_x64", True)
    failures = 0
    names = [*(families.PARALLEL if method == "parallel" else families.ALL), "large"]
    settings = itertools.product(names, (np.float64, np.float32), (False, True))
    for name, dtype, weighted in settings:
        for seed in range(draws):
            case = dtype, weighted, seed, method
            faults = check_large(*case) if name == "large" else check_small(name, *case)
            if faults:
                failures += 1
                print(
                    name, dtype.__name__, f"weighted={weighted} seed={seed}:", *faults, flush=True
                )
    print(f"{failures} of {4 * draws * len(names):,} draws failed")
    return failures


if __name__ == "__main__":
    sys.exit(bool(main(int(sys.argv[1]), *sys.argv[2:])))
