import os
import socket
import subprocess
import sys

import cvxpy as cp
import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy.stats import binomtest, norm

import jaxshape as js

KEY = jax.random.key(0)
BUMP = np.array([0.0, 0, 1, 1, 0, 0])


def pattern(shape, ones):
    return np.isin(np.arange(np.prod(shape)), ones).reshape(shape).astype(float)


@pytest.mark.parametrize(
    ("F", "w", "eta"),
    [
        (js.chain(6), BUMP, [2, 1, 1]),
        (js.chain(6), [3, 3, 2, 2, 1, 0], [1, 0, np.inf, np.inf]),
        (js.chain(5), np.zeros(5), [2.5]),
        (js.pairwise(14), np.repeat([3, 2, 1, 0], [2, 3, 4, 5]), [2, 6, 8, 15]),
        (js.grid((3, 5)), pattern((3, 5), [1, 6]), [1, -1.5]),
        (js.grid((4, 4)), pattern((4, 4), [0, 1, 4, 5]), [2, 4]),
        (js.grid((4, 4)), pattern((4, 4), [5, 6, 9, 10]), [4, 3.2]),
        (js.grid((4, 4)), pattern((4, 4), range(8)), [4, 4]),
    ],
)
def test_best_eta(F, w, eta):
    assert_allclose(js.recovery_conditions(F, w).eta, eta, rtol=0, atol=1e-12)


@pytest.mark.slow
def test_closed_forms_match_enumeration(rng):
    path = js.cut(8, [(i, i + 1) for i in range(7)], 0.5)
    clique = js.cut_from_adjacency(np.ones((8, 8)))
    for w in rng.integers(0, 3, (10, 8)):
        for F, twin in (js.chain(8, 0.5), path), (js.pairwise(8), clique):
            closed, enumerated = js.recovery_conditions(F, w), js.recovery_conditions(twin, w)
            assert_allclose(np.hstack(closed), np.hstack(enumerated), rtol=0, atol=1e-12)


@pytest.mark.slow
def test_large_blocks_need_a_closed_form():
    assert js.recovery_conditions(js.chain(3000), np.repeat([0, 1, 0], 1000)).lam_limit == 125
    with pytest.raises(ValueError, match="limited to 20"):
        js.recovery_conditions(js.grid((5, 5)), np.zeros((5, 5)))


def test_known_bounds_and_probability():
    problem = js.chain(6), BUMP, 0.25, 0.06
    bounds = [js.recovery_bound(*problem, sharp=sharp) for sharp in (False, True)]
    assert_allclose(bounds, [0.0860, 0.9871], rtol=0, atol=5e-5)
    found = js.recovery_probability(KEY, *problem, 20_000)
    assert_allclose(found.estimate, 0.997, rtol=0, atol=2e-3)
    interval = binomtest(int(found.successes), 20_000).proportion_ci(method="wilson")
    assert_allclose([found.low, found.high], interval)


def test_the_bound_is_zero_where_a_hypothesis_fails():
    assert js.recovery_bound(js.chain(6), BUMP, 0.25, 0) == 1
    assert js.recovery_bound(js.chain(6), BUMP, 0.26, 1e-9) == 0
    assert js.recovery_bound(js.chain(6), BUMP, 0, 0) == 0
    assert js.recovery_bound(js.chain(6), [2, 2, 1, 1, 0, 0], 0.1, 1e-9) == 0


@pytest.mark.slow
@pytest.mark.parametrize(
    ("F", "w"),
    [
        (js.chain(12), np.repeat([0, 2, 1, 3], 3)),
        (js.pairwise(9), np.tile([0, 1, 2], 3)),
        (js.grid((4, 4)), pattern((4, 4), [0, 1, 4, 5])),
    ],
)
def test_simulation_never_falls_below_a_bound(F, w):
    def compare(lam, sigma):
        bounds = [js.recovery_bound(F, w, lam, sigma, sharp=sharp) for sharp in (False, True)]
        return js.recovery_probability(KEY, F, w, lam, sigma, 400).high, *bounds

    lams = js.recovery_conditions(F, w).lam_limit * np.array([0.2, 0.6, 1])
    sweep = jax.jit(jax.vmap(jax.vmap(compare, (None, 0)), (0, None)))
    high, printed, sharp = sweep(lams, np.geomspace(0.002, 0.5, 12))
    assert np.all((high >= sharp) & (sharp >= printed))
    assert printed.max() > 0.99 > 0.1 > high.min()


def test_a_staircase_step_survives_once_in_its_size():
    for size in 1, 2, 3, 4:
        w = np.repeat([0, 1, 2], [6 - size, size, 2])
        found = js.recovery_probability(KEY, js.chain(8), w, 0.1, 1e-5, 10_000)
        assert_allclose(found.estimate, 1 / size, rtol=0, atol=0.015)


@pytest.mark.parametrize(
    ("shape", "ones", "successes"), [((3, 5), [1, 6], 0), ((4, 4), [0, 1, 4, 5], 200)]
)
def test_two_valued_images(shape, ones, successes):
    found = js.recovery_probability(KEY, js.grid(shape), pattern(shape, ones), 0.1, 1e-3, 200)
    assert found.successes == successes


def test_the_printed_clique_corollary_is_false():
    p, sigma = 100, 1 / 400
    claimed = 1 - 4 * p * np.exp(-1 / (128 * p * sigma**2))
    found = js.recovery_probability(KEY, js.pairwise(p), np.arange(p) // 2, sigma, sigma, 2000)
    assert found.low <= (1 - 2 * norm.sf(np.sqrt(2))) ** 50 <= found.high < 0.01 < 0.998 < claimed


@pytest.mark.slow
def test_success_means_the_same_lattice_for_the_documented_noise():
    """At this noise many draws have three blocks, but in other places."""
    noise = jax.vmap(lambda i: jax.random.normal(jax.random.fold_in(KEY, i), (6,)))(np.arange(3001))
    ws = jax.vmap(js.prox, (None, 0, None))(js.chain(6), BUMP + 0.5 * noise, 0.4)
    same = np.all(np.sign(np.diff(ws)) == np.diff(BUMP), axis=1)
    assert js.recovery_probability(KEY, js.chain(6), BUMP, 0.4, 0.5, 3001).successes == same.sum()
    assert same.sum() < np.sum(np.count_nonzero(np.diff(ws), axis=1) == 2)


def over_map(function):
    return jax.vmap(jax.vmap(function, (None, 0)), (0, None))


def random_chain(rng):
    weights = rng.choice([0, 0.3, 1, 1, 1, 1, 2.5, np.inf], 7) if rng.random() < 0.7 else np.ones(7)
    return js.chain(8, weights), np.cumsum(rng.choice([-1.0, 0, 0, 0, 1], 8))


def random_cardinality(rng):
    """Few distinct slopes give h linear pieces. Half of these have h(p) = 0."""
    slopes = -np.sort(rng.integers(0, rng.choice([2, 4, 30]), 8)) / 4
    slopes -= slopes.mean() * rng.integers(2)
    return js.cardinality(np.append(0, np.cumsum(slopes))), rng.integers(0, 4, 8) * 1.0


@pytest.mark.parametrize("make", [random_chain, random_cardinality])
def test_lemma_1_gives_the_counts_of_the_prox(make, rng):
    """Without noise, the round values of lam fall exactly on knots."""
    lams = np.array([0, 1e-3, 0.03, 0.125, 0.25, 0.5, 1, 2, 1e6, np.inf])
    sigmas, draws = np.array([0, 1e-4, 0.02, 0.1, 0.5, 3]), 40
    noise = jax.vmap(lambda i: jax.random.normal(jax.random.fold_in(KEY, i), (8,)))(
        np.arange(draws)
    )

    @jax.jit
    def both(F, w):
        def by_lemma(lam, sigma):
            found = js.recovery_probability(KEY, F, w, lam, sigma, draws)
            return jax.numpy.where(found.estimate >= 0, found.successes, -1)

        def by_prox(lam, sigma):
            fits = jax.vmap(lambda z: js.prox(F, z, lam))(w + sigma * noise)
            successes = jax.vmap(lambda fit: js.same_lattice(F, fit, w))(fits).sum()
            return jax.numpy.where(jax.numpy.isnan(fits).any(), -1, successes)

        return over_map(by_lemma)(lams, sigmas), over_map(by_prox)(lams, sigmas)

    found, expected = np.stack([both(*make(rng)) for _ in range(150)], axis=1)
    assert_array_equal(found, expected)
    assert np.mean((expected > 0) & (expected < draws)) > 0.1


def test_a_bad_traced_value_spoils_its_own_simulation():
    def simulate(weight, level, lam, sigma):
        return js.recovery_probability(KEY, js.chain(6, weight), level * BUMP, lam, sigma, 10)

    good = np.array([1, 1, 0.25, 0.01])
    faults = (0, -1), (1, np.nan), (2, -1), (2, np.nan), (3, -1), (3, np.nan), (3, np.inf)
    problems = [good, *(np.where(np.arange(4) == place, bad, good) for place, bad in faults)]
    assert_array_equal(jax.vmap(simulate)(*np.transpose(problems)).estimate, [1] + 7 * [np.nan])


def test_zeros_are_recovered_as_often_as_closed_forms_say():
    def simulate(w, lam, sigma, l1):
        return js.recovery_probability(KEY, js.chain(6), w, lam, sigma, 20_000, l1=l1).estimate

    def within(deviations):
        return 1 - 2 * norm.sf(deviations)

    stair = np.array([-1.0, 0, 0, 0, 0, 1])
    cases = [
        # Six separate readings all land on zero, where they make one block.
        ((0 * BUMP, 0.0, 1.0, 1.5), within(1.5) ** 6),
        # One block, whose mean lands on zero, or stays above it.
        ((0 * BUMP, 100.0, 1.0, 0.3), within(0.3 * np.sqrt(6))),
        ((0 * BUMP + 0.5, 100.0, 1.0, 0.3), norm.cdf(0.2 * np.sqrt(6))),
        # A stair at zero may split unseen, but only if there is a threshold.
        ((stair, 0.1, 1e-5, 0.01), 1),
        ((stair, 0.1, 1e-5, 0.0), 1 / 4),
        ((BUMP, 0.25, 1e-5, 0.9), 0),
        ((BUMP, 0.25, 0.1, -1.0), np.nan),
    ]
    problems, expected = zip(*cases, strict=True)
    found = jax.vmap(simulate)(*map(np.array, zip(*problems, strict=True)))
    assert_allclose(found, expected, rtol=0, atol=0.012)


@pytest.mark.parametrize("l1", [-1, np.nan, np.ones(5)])
def test_a_bad_l1_is_refused(l1):
    with pytest.raises(ValueError, match="l1"):
        js.recovery_probability(KEY, js.chain(6), BUMP, 0.25, 0.1, 10, l1=l1)


@pytest.mark.slow
def test_a_traced_l1_of_zero_changes_nothing():
    def simulate(l1):
        return js.recovery_probability(KEY, js.chain(6), BUMP, 0.4, 0.5, 3001, l1=l1)

    assert jax.jit(simulate)(0.0).successes == simulate(0.0).successes > 0


@pytest.mark.slow
def test_recovery_of_zeros_matches_a_conic_solver():
    l1 = np.array([0.5, 0.3, 0.1, 0, 0, 0])
    noise = jax.vmap(lambda i: jax.random.normal(jax.random.fold_in(KEY, i), (6,)))(np.arange(150))
    w, z = cp.Variable(6), cp.Parameter(6)
    penalty = 0.3 * cp.norm1(cp.diff(w)) + cp.norm1(cp.multiply(l1, w))
    problem = cp.Problem(cp.Minimize(cp.sum_squares(w - z) / 2 + penalty))
    successes = 0
    for z.value in BUMP + 0.3 * np.asarray(noise):
        problem.solve(cp.CLARABEL, tol_gap_abs=1e-12, tol_gap_rel=1e-12, tol_feas=1e-12)
        signs, steps = (np.sign(x.round(6)) for x in (w.value, np.diff(w.value)))
        successes += np.all(steps == np.diff(BUMP)) and np.all((signs == BUMP) | (l1 == 0))
    found = js.recovery_probability(KEY, js.chain(6), BUMP, 0.3, 0.3, 150, l1=l1)
    assert 15 < found.successes == successes < 135


SHARED_RUN = """
import sys, jax, numpy as np
if len(sys.argv) > 1:
    address, rank = sys.argv[1], int(sys.argv[2])
    jax.distributed.initialize(address, 2, rank, coordinator_bind_address=address)
else:
    jax.config.update("jax_num_cpu_devices", 2)
jax.config.update("jax_enable_x64", True)
import jaxshape as js
mesh = jax.make_mesh((2,), ("draws",))
problem = js.chain(6), [0, 0, 1, 1, 0, 0], 0.4, 0.5
print(js.recovery_probability(jax.random.key(0), *problem, 3001, mesh=mesh).successes)
"""


@pytest.mark.slow
def test_devices_and_processes_give_the_same_count():
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        address = f"127.0.0.1:{probe.getsockname()[1]}"
    # A proxy would take the loopback connection.
    environment = {k: v for k, v in os.environ.items() if not k.lower().endswith("_proxy")}
    runs = [
        subprocess.Popen(
            [sys.executable, "-c", SHARED_RUN, *rest], stdout=subprocess.PIPE, env=environment
        )
        for rest in ([], [address, "0"], [address, "1"])
    ]
    try:
        counts = [int(run.communicate(timeout=180)[0].split()[-1]) for run in runs]
    finally:
        for run in runs:
            run.kill()
    assert counts == [js.recovery_probability(KEY, js.chain(6), BUMP, 0.4, 0.5, 3001).successes] * 3
