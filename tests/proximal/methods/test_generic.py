"""The minimum-norm point and decomposition: size, limits, warm starts and failure."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.special import entr

import jaxshape as js
from tests import families, reference

METHODS = ["min_norm_point", "decomposition"]


@pytest.mark.slow
@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize(("F", "lam"), [(js.chain(200), 3.0), (js.pairwise(1000), 1.5e-3)])
def test_generic_methods_match_the_dedicated_ones(F, lam, method, rng):
    z = rng.normal(size=F.size)
    found, expected = js.solve_prox(F, z, lam, method=method), js.prox(F, z, lam)
    assert found.converged
    assert_allclose(found.w, expected, rtol=0, atol=1e-12)
    assert np.unique(found.w).size == np.unique(expected).size

    short = js.solve_prox(F, z, lam, method=method, max_steps=2)
    assert short.status == js.Status.MAX_STEPS
    excess = [np.sum((w - z) ** 2) / 2 + lam * js.lovasz(F, w) for w in (short.w, expected)]
    assert short.gap > 1e-6
    assert short.gap >= excess[0] - excess[1]


def entropy(k):
    return k[-1] * (entr(k / k[-1]) + entr(1 - k / k[-1]))


def noise(seed):
    return np.random.default_rng(seed).normal(size=1000)


def assert_proved_soon(F, z, lam, expected, **options):
    found = js.solve_prox(F, z, lam, method="min_norm_point", max_steps=400, **options)
    assert found.converged
    assert_allclose(found.w, expected, rtol=0, atol=1e-12)
    assert np.unique(found.w).size == np.unique(expected).size


@pytest.mark.parametrize("lam", [0.0011, 0.0012, 0.0013, 0.0015])
@pytest.mark.parametrize("seed", range(12))
@pytest.mark.slow
def test_a_block_about_to_split_is_proved_soon(seed, lam):
    F, z = js.pairwise(1000), noise(seed)
    assert_proved_soon(F, z, lam, js.prox(F, z, lam))


@pytest.mark.parametrize(("h", "lam"), [(np.sqrt, 20.0), (entropy, 0.5)])
def test_a_few_huge_marginals_do_not_delay_the_proof(h, lam):
    F, z = js.cardinality(h(np.arange(1001.0))), noise(0)
    assert_proved_soon(F, z, lam, js.prox(F, z, lam))


@pytest.mark.slow
def test_sample_weights_do_not_delay_the_proof():
    F, z, mass = js.pairwise(1000), noise(0), np.random.default_rng(1).uniform(0.5, 2, 1000)
    expected = js.prox(F, z, 0.0014, sample_weight=mass, method="decomposition")
    assert_proved_soon(F, z, 0.0014, expected, sample_weight=mass)


def weighted_pairs(sizes, mask):
    return (sizes @ mask) * (sizes @ ~mask)


@pytest.mark.slow
def test_a_custom_function_is_proved_soon():
    """With sample weights equal to its sizes, an element is that many tied ones of `pairwise`."""
    sizes, z = np.random.default_rng(1).integers(1, 4, 1000), noise(0)
    lam = 1.2 / sizes.sum()
    expected = js.prox(js.pairwise(sizes.sum()), np.repeat(z, sizes), lam)[np.cumsum(sizes) - 1]
    F = js.set_function(1000, weighted_pairs, sizes.astype(float))
    assert_proved_soon(F, z, lam, expected, sample_weight=sizes)


def test_decomposition_keeps_the_last_digits_at_a_huge_lam():
    z = np.full(200, 28002.775048733703)
    assert_allclose(js.prox(js.chain(200), z, 1e30, method="decomposition"), z, rtol=5e-16)


@pytest.mark.slow
def test_tolerance_and_warm_start(rng):
    F, z = js.chain(200), rng.normal(size=200)

    def solve(z, **options):
        return js.solve_prox(F, z, 3.0, method="min_norm_point", **options)

    cold, loose = solve(z), solve(z, tol=1e-2)
    assert loose.converged
    assert loose.steps < cold.steps
    assert loose.gap <= 1e-2 * z.size * z.var() / 2
    assert solve(z, warm_start=cold).steps < cold.steps / 4
    other = rng.normal(size=200)
    assert_allclose(solve(other, warm_start=loose).w, js.prox(F, other, 3.0), rtol=0, atol=1e-12)


@pytest.mark.slow
def test_weighted_min_norm_point_in_float32(rng):
    F, z, mass = js.chain(40), rng.normal(size=40).astype("f"), rng.uniform(0.2, 5, 40).astype("f")
    w = js.prox(F, z, 1.0, sample_weight=mass, method="min_norm_point")
    assert_allclose(w, js.prox(F, z.astype(float), 1.0, sample_weight=mass), rtol=0, atol=2e-6)
    with pytest.raises(ValueError, match="decomposition"):
        js.prox(F, z, 1.0, sample_weight=mass * (z > 0), method="min_norm_point")


@pytest.mark.slow
@pytest.mark.parametrize("dtype", [np.float64, np.float32])
def test_min_norm_point_settles_on_a_knot(dtype, rng):
    """A determinant rounds so much that a split of rounding size can come and go."""
    solve = jax.jit(jax.vmap(js.solve_prox, (None, None, 0)))
    for _ in range(30):
        F, table = families.instance("mutual_information", rng)
        z = rng.normal(size=F.size).astype(dtype)
        knot = reference.gauge(table, z - z.astype(float).mean())
        found = solve(F, z, (knot * (1 + np.arange(-60, 40) * np.finfo(dtype).eps)).astype(dtype))
        assert found.converged.all()
        assert_allclose(found.w, z.mean(), rtol=0, atol=512 * np.finfo(dtype).eps)


@pytest.mark.slow
@pytest.mark.parametrize("name", ["weighted_chain", "graph", "coverage"])
def test_lambda_max_has_derivatives(name, rng):
    F, table = families.instance(name, rng)
    z, direction = rng.normal(size=(2, F.size))
    by_scale, by_z = jax.grad(lambda c, z: js.lambda_max(c * F, z), (0, 1))(1.0, z)
    ahead, behind = (
        reference.gauge(table, x - x.mean()) for x in (z + 1e-6 * direction, z - 1e-6 * direction)
    )
    assert_allclose(by_z @ direction, (ahead - behind) / 2e-6, rtol=1e-7)
    assert_allclose(by_scale, -(ahead + behind) / 2, rtol=1e-9)


def lookup(table, mask):
    return table[jnp.sum(mask * 2 ** jnp.arange(mask.size))]


@pytest.mark.slow
def test_any_function_ends_and_a_failure_gives_nan(rng):
    tables = np.append(np.zeros((60, 1)), rng.normal(size=(60, 255)), axis=1)
    tables[0, 1:] = np.nan

    @jax.jit
    @jax.vmap
    def solve(table):
        F = js.set_function(8, lookup, table)
        return js.solve_prox(F, np.zeros(8), 1.0).status, js.prox(F, np.zeros(8), 1.0)

    status, w = solve(tables)
    assert status[0] == js.Status.DIVERGED
    assert js.Status.NOT_SUBMODULAR in status.tolist()
    assert np.isnan(w).all(axis=1).tolist() == (status != 0).tolist()


@pytest.mark.slow
def test_an_unbounded_problem_is_reported():
    found = js.solve_prox(js.log_det(2 * np.eye(2)), [1.0, 1.0], 1.0, sample_weight=[1, 0])
    assert found.status == js.Status.DIVERGED


def test_size_limits_refuse_before_any_work():
    F = js.set_function(10**6, lambda _, mask: jnp.sqrt(mask.sum()))
    for call in js.minimize, js.lovasz, lambda F, z: js.prox(F, z, 1.0):
        with pytest.raises(ValueError, match="is limited to"):
            call(F, np.zeros(10**6))
    with pytest.raises(ValueError, match="limited to 4,096"):
        js.prox(js.chain(4097), np.zeros(4097), 1.0, method="min_norm_point")


def test_certificate_with_uneven_l1(rng):
    table = reference.tabulate(8, lambda A: int(np.sum(A[1:] != A[:-1])))
    for _ in range(20):
        z, l1, mass = rng.normal(size=8), rng.integers(0, 3, 8) / 2, rng.uniform(0.5, 2, 8)
        found = js.solve_prox(js.chain(8), z, 0.4, sample_weight=mass, l1=l1, bounds=(-0.5, 0.7))
        assert found.gap < 1e-12
        assert reference.infeasibility(table, found.dual) < 1e-12
