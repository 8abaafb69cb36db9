"""What every family promises. A family joins by its entry in `tests.families`."""

import chex
import cvxpy as cp
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import jaxshape as js
from tests import campaign, reference
from tests.families import ALL, BALANCED, COMPONENTS, GENERIC, P, grouped, instance, make

pytestmark = pytest.mark.parametrize("name", grouped(ALL))


def draws(name, rng, count=8):
    """Instances with data that is tied every other time."""
    for index in range(count):
        F, table = instance(name, rng)
        z = (
            rng.integers(-2, 3, F.shape).astype(float)
            if index % 2
            else 2 * rng.normal(size=F.shape)
        )
        yield F, table, z, rng.integers(1, 9) / 8


def test_values_match_the_definition(name, rng):
    F, table = instance(name, rng)
    values = jax.vmap(F)(reference.all_masks(P).reshape(-1, *F.shape))
    assert_allclose(values, np.array(table, float), rtol=0, atol=1e-13)


def test_greedy_maximises_and_is_the_gradient_of_lovasz(name, rng):
    both = jax.jit(lambda F, w: (jax.value_and_grad(js.lovasz, 1)(F, w), js.greedy(F, w)))
    for F, table, w, _ in draws(name, rng):
        (value, gradient), s = both(F, w)
        assert_allclose([value, np.vdot(s, w)], reference.lovasz(table, w), rtol=0, atol=1e-12)
        assert reference.infeasibility(table, s) < 1e-12
        assert_allclose(gradient, s, rtol=0, atol=1e-12)


@pytest.mark.parametrize(("dtype", "weighted"), [(np.float64, False), (np.float32, True)])
def test_prox_is_exact_on_hard_cases(name, dtype, weighted):
    faults = {seed: campaign.check_small(name, dtype, weighted, seed) for seed in range(25)}
    assert {seed: found for seed, found in faults.items() if found} == {}


def test_certificate_and_blocks(name, rng):
    for F, table, z, lam in draws(name, rng):
        w, dual, labels, gap, _, status = js.solve_prox(F, z, lam)
        chex.assert_shape([w, dual, labels], F.shape)
        assert status == js.Status.CONVERGED
        assert 0 <= gap < 1e-12
        assert_allclose(z - w, lam * dual, rtol=0, atol=1e-7 if name in GENERIC else 1e-13)
        assert reference.infeasibility(table, dual) < 1e-12
        assert all(np.unique(w[labels == label]).size == 1 for label in np.unique(labels))
        if np.unique(z).size == P or not name.startswith(("noisy", "partial")):
            assert np.ravel(labels).tolist() == reference.blocks(table, np.asarray(w))


def test_extreme_lam(name, rng):
    F, _, z, _ = next(draws(name, rng))
    assert_array_equal(js.solve_prox(F, z, 0.0).w, z)
    for lam in [1e30, np.inf] if name in BALANCED else []:
        found = js.solve_prox(F, z, lam)
        assert found.converged
        parts = COMPONENTS.get(name, np.arange(P)[None])
        for w, own in zip(np.ravel(found.w)[parts], z.ravel()[parts], strict=True):
            assert np.unique(w).size == 1
            assert_allclose(w, own.mean(), rtol=0, atol=1e-13)


@pytest.mark.parametrize("method", ["min_norm_point", "decomposition"])
def test_generic_methods_match_brute_force(name, method, rng):
    for F, table, z, lam in draws(name, rng):
        w, truth = js.prox(F, z, lam, method=method), reference.prox(table, z, lam)
        assert_allclose(np.ravel(w), truth, rtol=0, atol=1e-12)
        assert np.unique(w).size <= np.unique(truth).size


def test_vmap_traces_once_and_confines_bad_values(name, rng):
    @jax.jit
    @chex.assert_max_traces(n=1)
    def solve_all(F, z, lam):
        return jax.vmap(js.prox)(F, z, lam)

    chex.clear_trace_counter()
    for _ in range(2):
        Fs, tables, zs, lams = map(list, zip(*draws(name, rng, 6), strict=True))
        zs[1].flat[2], zs[2].flat[0], lams[3] = np.nan, np.inf, -1.0
        Fs[4] = jax.tree.map(lambda x: -x if x.dtype == float else x, Fs[4])
        stacked = jax.tree.map(lambda *leaves: np.stack(leaves), *Fs)
        ws = solve_all(stacked, np.stack(zs), np.array(lams))
        assert np.isnan(ws[1:5]).all()
        for i in 0, 5:
            assert_allclose(
                np.ravel(ws[i]), reference.prox(tables[i], zs[i], lams[i]), rtol=0, atol=1e-12
            )


@pytest.mark.slow
def test_a_row_without_readings_is_zero_and_leaves_the_gradient_finite(name, rng):
    F, table = instance(name, rng)

    def total(F, z, lam, mass):
        w = jax.vmap(lambda z, m: js.prox(F, z, lam, sample_weight=m))(z, mass)
        return jnp.sum(jnp.sin(w)), w

    z = rng.normal(size=(2, *F.shape))
    z[1].flat[0] = np.nan
    mass = np.stack([np.ones(F.shape), np.zeros(F.shape)])
    gradient = jax.jit(jax.grad(total, (0, 1, 2, 3), has_aux=True, allow_int=True))
    slopes, w = gradient(F, z, 0.25, mass)
    assert_allclose(np.ravel(w[0]), reference.prox(table, z[0], 0.25), rtol=0, atol=1e-12)
    assert_array_equal([w[1], slopes[1][1], slopes[3][1]], 0)
    assert all(np.isfinite(a).all() for a in jax.tree.leaves(slopes) if a.dtype == float)


def test_all_terms_and_their_derivatives(name, rng):
    """Against a conic solver, central differences, and the transpose, to the second order."""

    def solve(F, z, lam, mass, l1, bounds):
        return js.prox(F, z, lam, sample_weight=mass, l1=l1, bounds=bounds)

    def scaled(c, F, *rest):
        return solve(c * F, *rest)

    @jax.jit
    def probe(F, inputs, direction, cotangent):
        def first_order(*inputs):
            w, forward = jax.linearize(lambda c, *rest: scaled(c, F, *rest), *inputs)
            return w, forward(*direction), jax.linear_transpose(forward, *inputs)(cotangent)

        return jax.jvp(first_order, inputs, direction)

    for _ in range(3):
        F, table = instance(name, rng)
        z, lam, cotangent = (
            2 * rng.normal(size=F.shape),
            rng.uniform(0.1, 0.5),
            rng.normal(size=F.shape),
        )
        mass, l1 = rng.uniform(0.5, 2, F.shape), rng.uniform(0.01, 0.8, F.shape)
        inputs = jax.tree.map(np.asarray, (1.0, z, lam, mass, l1, (-1.5, 2.0)))
        direction = jax.tree.map(lambda x: rng.normal(size=x.shape), inputs)
        (w, change, gradient), slopes = probe(F, inputs, direction, cotangent)

        v = cp.Variable(P)
        f, constraints = reference.conic_lovasz(table, v)
        fit = mass.ravel() @ (v - z.ravel()) ** 2 / 2 + l1.ravel() @ cp.abs(v)
        reference.conic_minimum(fit + lam * f, [*constraints, v >= -1.5, v <= 2])
        assert_allclose(np.ravel(w), v.value, rtol=0, atol=1e-6)

        moved = [
            jax.tree.map(lambda x, d, h=h: np.asarray(x + h * d), inputs, direction)
            for h in (1e-6, -1e-6)
        ]
        ahead, behind = (probe(F, x, direction, cotangent)[0] for x in moved)
        assert_allclose(change, (ahead[0] - behind[0]) / 2e-6, rtol=0, atol=1e-7)
        differences = jax.tree.map(lambda a, b: (a - b) / 2e-6, ahead, behind)
        chex.assert_trees_all_close(slopes, differences, rtol=0, atol=1e-6)
        along = sum(jax.tree.leaves(jax.tree.map(np.vdot, gradient, direction)))
        assert_allclose(along, np.vdot(change, cotangent), rtol=0, atol=1e-11)


def test_derivatives_in_each_weight_of_the_family(name, rng):
    """Edge weights, `params` and the like each move on their own, in the exact twin too."""
    gradient_of = jax.jit(jax.grad(lambda F, z, u: jnp.vdot(js.prox(F, z, 0.2), u), allow_int=True))

    def moved(seed, h):
        source = np.random.default_rng(seed)
        return make(name, lambda n: source.uniform(0.25, 1.5, n) + h * source.normal(size=n))

    slopes = []
    for seed in range(4):
        F, ahead, behind = moved(seed, 0).F, moved(seed, 1e-6), moved(seed, -1e-6)
        z, u = 2 * rng.normal(size=(2, *F.shape))
        leaves = zip(*map(jax.tree.leaves, (gradient_of(F, z, u), ahead.F, behind.F)), strict=True)
        slopes.append(sum(np.vdot(g, a - b) for g, a, b in leaves if a.dtype == float) / 2e-6)
        change = reference.prox(ahead.table, z, 0.2) - reference.prox(behind.table, z, 0.2)
        assert_allclose(slopes[-1], np.vdot(change, u) / 2e-6, rtol=0, atol=1e-7)
    assert np.abs(slopes).max() > 1e-3


def test_minimize_gives_the_smallest_minimiser(name, rng):
    for F, table, z, lam in draws(name, rng, 16):
        mask, value = js.minimize(F, z, lam)
        smallest, least = reference.minimize(table, z, lam)
        assert_allclose(value, least, rtol=0, atol=1e-12)
        if name != "mutual_information" or z.sum() != 0:  # There the table's own rounding decides.
            assert_array_equal(np.ravel(mask), smallest)


def test_lambda_max(name, rng):
    for F, table, z, _ in draws(name, rng):
        if name not in BALANCED:
            with pytest.raises(ValueError, match="symmetrize"):
                js.lambda_max(F, z)
            continue
        if name in COMPONENTS:
            parts = np.round(8 * z.ravel()[COMPONENTS[name]])
            assert js.lambda_max(F, z + np.arange(P).reshape(F.shape) * 10) == np.inf
            z.flat[COMPONENTS[name]] = parts - np.roll(parts, 1, axis=1)
        assert_allclose(js.lambda_max(F, z), reference.gauge(table, z - z.mean()), rtol=1e-10)
        assert js.lambda_max(F, np.full(F.shape, 0.1)) == 0


def test_lattice_holds_the_sets_that_are_always_tight(name, rng):
    for F, table, w, _ in draws(name, rng, 4):
        labels, edges = js.lattice(F, w)
        labels = labels.ravel()
        chosen = reference.all_masks(labels.max() + 1)
        is_closed = (chosen[:, edges[:, 0]] >= chosen[:, edges[:, 1]]).all(axis=1)
        found = set(map(tuple, chosen[is_closed][:, labels]))
        assert found == set(map(tuple, reference.lattice_sets(table, w)))
        assert np.all(np.diff(w.ravel()[np.argsort(labels)]) <= 0)
        arcs = np.zeros((P, P))
        arcs[tuple(edges.T)] = 1
        assert not np.any(arcs * (arcs @ arcs @ np.linalg.inv(np.eye(P) - arcs)) > 0.5)


def test_bad_input_is_named(name, rng):
    F, _, z, _ = next(draws(name, rng))
    spoiled = z.copy()
    spoiled.flat[1] = np.nan
    for message, error, arguments, options in [
        (r"z\[(0, )?1\] is nan", ValueError, (spoiled, 1), {}),
        ("z must be of shape", ValueError, (np.zeros(P + 1), 1), {}),
        ("use jax.vmap", ValueError, (np.stack([z, z]), 1), {}),
        ("real numbers", TypeError, (z + 1j, 1), {}),
        ("lam is -1", ValueError, (z, -1), {}),
        ("lam is nan", ValueError, (z, np.nan), {}),
        ("lam must be a scalar", ValueError, (z, [1, 2]), {}),
        ("sample_weight.* is -", ValueError, (z, 1), {"sample_weight": -np.abs(z)}),
        ("zero everywhere", ValueError, (z, 1), {"sample_weight": 0 * z}),
        ("l1 is -", ValueError, (z, 1), {"l1": -0.1}),
        ("exceeds", ValueError, (z, 1), {"bounds": (1, 0)}),
        ("pair", ValueError, (z, 1), {"bounds": 1}),
        ("one of auto", ValueError, (z, 1), {"method": "fast"}),
    ]:
        with pytest.raises(error, match=message):
            js.prox(F, *arguments, **options)
    with pytest.raises(ValueError, match="z must be of shape"):
        jax.jit(js.prox)(F, jnp.zeros(P + 1), 1.0)


def test_results_keep_the_float_type_under_strict_promotion(name, rng):
    F, _ = instance(name, rng)

    def everything(z):
        value, gradient = jax.value_and_grad(lambda z: js.prox(F, z, 0.5).sum())(z)
        return value, gradient, js.lovasz(F, z), js.greedy(F, z), js.minimize(F, z)[1]

    with jax.numpy_dtype_promotion("strict"):
        results = jax.eval_shape(everything, jax.ShapeDtypeStruct(F.shape, np.float32))
    assert {result.dtype for result in results} == {np.dtype(np.float32)}


@pytest.mark.slow
def test_minimize_keeps_hard_seeds(name, rng):
    for F, table, z, lam in draws(name, rng):
        z = z + rng.normal(size=F.shape) / 64
        seeds = rng.choice([-1, 0, 0, 1], F.shape)
        seeds.flat[rng.integers(P)] = 1
        mask, value = js.minimize(F, np.where(seeds == 0, z, np.copysign(np.inf, seeds)), lam)
        smallest, least = reference.minimize(table, np.where(seeds == 0, z, 1024 * seeds), lam)
        assert_array_equal(np.ravel(mask), smallest)
        assert_allclose(value, least + 1024 * np.sum(seeds > 0), rtol=0, atol=1e-11)
