import chex
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import jaxshape as js
from jaxshape.clustering.neighbour_graph import neighbour_graph
from jaxshape.kernels.flows.edges import Edges
from jaxshape.kernels.flows.electrical_flow import electrical_flow
from jaxshape.kernels.flows.group_flow import WarmStart
from jaxshape.proximal.group_derivative import degrees_of_freedom
from jaxshape.proximal.group_prox import default_limits, group_problem, solve_rows
from tests import reference

pytestmark = pytest.mark.xdist_group("vectors")
SLOW = pytest.mark.slow
P, CHANNELS = 24, 3
EDGES = np.random.default_rng(1).integers(0, P, (50, 2))
ONES = np.ones((P, CHANNELS))
WEIGHTS = {
    "even": lambda rng: ONES,
    "wide": lambda rng: ONES * 2.0 ** rng.integers(-4, 5, (P, 1)),
    "missing rows": lambda rng: ONES * (rng.random((P, 1)) < 0.7),
    "missing entries": lambda rng: 1.0 * (rng.random(ONES.shape) < 0.7),
}


def data(rng):
    return rng.normal(size=(P, CHANNELS)) + 3 * (np.arange(P) // 8 % 2)[:, None]


@pytest.mark.parametrize("kind", WEIGHTS)
def test_matches_a_conic_solver_with_identical_rows(kind, rng):
    for lam in 0.05, 0.7, 2, 30:
        z, m, d = data(rng), WEIGHTS[kind](rng), rng.uniform(0.5, 1.5, len(EDGES))
        found = js.solve_group_prox(
            js.cut(P, EDGES, d), np.where(m > 0, z, np.nan), lam, sample_weight=m
        )
        truth, least = reference.group_prox(EDGES, lam * d, z, m)
        w, labels = np.asarray(found.w), np.asarray(found.labels)
        assert found.converged
        assert_allclose(w[m > 0], truth[m > 0], rtol=0, atol=1e-5)
        jumps = np.linalg.norm(w[EDGES[:, 0]] - w[EDGES[:, 1]], axis=1)
        assert np.sum(m * (w - z) ** 2) / 2 + lam * d @ jumps <= least * (1 + 1e-9)
        assert len(np.unique(w, axis=0)) <= labels.max() + 1
        if m.all():
            is_tied = np.linalg.norm(truth[EDGES[:, 0]] - truth[EDGES[:, 1]], axis=1) < 1e-7
            assert not jumps[is_tied].any()


def test_the_gap_bounds_the_error_of_a_run_cut_short(rng):
    F, z = js.cut(P, EDGES), data(rng)
    found = js.solve_group_prox(F, z, 1.2, sample_weight=ONES, max_steps=1)
    error = np.sum((found.w - reference.group_prox(EDGES, np.full(50, 1.2), z, ONES)[0]) ** 2) / 2
    assert found.status == js.Status.MAX_STEPS
    assert 1e-12 < error <= found.gap


def test_extremes_of_lam_and_scale(rng):
    F, z = js.cut(P, np.c_[np.arange(50) % P, np.arange(1, 51) % P]), data(rng)

    def solve(z, lam):
        return js.group_prox(F, z, lam, sample_weight=ONES)

    assert_array_equal(solve(z, 0.0), z)
    assert_array_equal(solve(0.1 * ONES, 1.0), solve(0.1 * ONES, 1.0)[:1] * ONES)
    assert_allclose(solve(z, np.inf), z.mean(axis=0) * ONES, rtol=0, atol=1e-13)
    for scale in 1e-170, 1e170:
        assert_allclose(solve(scale * z, scale) / scale, solve(z, 1.0), rtol=0, atol=1e-5)


@SLOW
def test_one_channel_is_the_prox_and_copies_of_it_scale_lam(rng):
    F, z = js.grid((4, 6)), rng.normal(size=(4, 6, 1))
    w = js.prox(F, z[..., 0], 0.3)[..., None]
    assert_array_equal(js.group_prox(F, z, 0.3), w)
    assert_allclose(js.group_prox(F, z.repeat(4, 2), 0.6), w.repeat(4, 2), rtol=0, atol=1e-5)


@SLOW
def test_float32_on_an_offset_with_a_hard_edge(rng):
    d, z = np.where(np.arange(P - 1) == 7, np.inf, 1), (100 + data(rng)).astype(np.float32)
    with jax.numpy_dtype_promotion("strict"), jax.numpy_rank_promotion("raise"):
        w = js.group_prox(js.chain(P, d), z, 1.5)
    path = np.c_[np.arange(P - 1), np.arange(1, P)]
    truth, _ = reference.group_prox(path, 1.5 * d.clip(0, 1e3), z - 100.0, ONES)
    assert w.dtype == np.float32
    assert_array_equal(w[7], w[8])
    assert_allclose(w - 100, truth, rtol=0, atol=1e-4)


@SLOW
def test_vmap_traces_once_and_confines_bad_values(rng):
    @jax.jit
    @chex.assert_max_traces(n=1)
    def solve_all(z, lam):
        return jax.vmap(js.solve_group_prox, (None, 0, 0))(js.cut(P, EDGES), z, lam)

    chex.clear_trace_counter()
    for _ in range(2):
        z = np.stack([data(rng) for _ in range(3)])
        z[1, 2, 0] = np.nan
        found = solve_all(z, np.array([1, 1, -1.0]))
        assert found.status.tolist() == [0, js.Status.INVALID_INPUT, js.Status.INVALID_INPUT]
        assert np.isnan(found.w[1:]).all()
        truth, _ = reference.group_prox(EDGES, np.ones(50), z[0], ONES)
        assert_allclose(found.w[0], truth, rtol=0, atol=1e-5)


@SLOW
def test_derivatives_match_differences_and_their_transpose_to_the_second_order(rng):
    def solve(z, lam, d, m):
        return js.group_prox(js.cut(P, EDGES, d), z, lam, sample_weight=m, tol=0.0)

    @jax.jit
    def probe(inputs, direction, cotangent):
        def first_order(*inputs):
            w, forward = jax.linearize(solve, *inputs)
            return w, forward(*direction), jax.linear_transpose(forward, *inputs)(cotangent)

        return jax.jvp(first_order, inputs, direction)

    for lam in 0.3, 1.0:
        inputs = data(rng), np.array(lam), rng.uniform(0.5, 1.5, 50), rng.uniform(0.5, 2, P)
        direction, cotangent = jax.tree.map(lambda x: rng.normal(size=x.shape), inputs), data(rng)
        (w, change, gradient), slopes = probe(inputs, direction, cotangent)
        ahead, behind = (
            probe(
                jax.tree.map(lambda x, d, h=h: np.asarray(x + h * d), inputs, direction),
                direction,
                cotangent,
            )[0]
            for h in (1e-5, -1e-5)
        )
        assert 1 < len(np.unique(w, axis=0)) < P or lam < 1
        assert_allclose(change, (ahead[0] - behind[0]) / 2e-5, rtol=0, atol=1e-5)
        differences = jax.tree.map(lambda a, b: (a - b) / 2e-5, ahead, behind)
        chex.assert_trees_all_close(slopes, differences, rtol=1e-4, atol=1e-4)
        along = sum(map(np.vdot, gradient, direction))
        assert_allclose(along, np.vdot(change, cotangent), rtol=1e-9)


@pytest.mark.parametrize(
    "fit",
    [
        js.group_prox,
        pytest.param(lambda *args: js.denoise(*args, channel_axis=-1).signal, marks=SLOW),
    ],
    ids=["group_prox", "denoise"],
)
def test_the_hessian_in_lam_sees_the_jumps_turn(fit):
    def entry(lam):
        return fit(js.chain(3), [[0, 0], [3, 1], [1, 5]], lam)[1, 0]

    hessian = jax.jit(jax.hessian(entry))
    assert_allclose(hessian(0.5), 0.697, rtol=0, atol=5e-4)
    assert hessian(50.0) == 0  # One block is left, and no jump has a length.


@SLOW
def test_degrees_of_freedom_estimate_the_jacobians_trace(rng):
    F, z = js.chain(60), rng.normal(size=(60, 3))
    problem, is_valid = group_problem(F, jnp.asarray(z), jnp.asarray(1.3), None)
    solved = solve_rows(F, problem, is_valid, default_limits(z.dtype))
    trace = np.trace(jax.jacfwd(js.group_prox, 1)(F, z, 1.3).reshape(180, 180))
    assert trace < 0.8 * 3 * (solved.labels.max() + 1)
    assert_allclose(degrees_of_freedom(problem, solved.w, solved.labels), trace, rtol=0.05)


@pytest.mark.parametrize(
    ("error", "message", "F", "z", "options"),
    [
        (TypeError, "use convex_clustering", lambda: js.pairwise(P), ONES, {}),
        (TypeError, "no form for vectors", lambda: js.noisy_cut(js.chain(P), 1), ONES, {}),
        (ValueError, "directed", lambda: js.chain(P) + js.cut(P, EDGES, directed=True), ONES, {}),
        (ValueError, r"shape \(24, channels\)", lambda: js.chain(P), ONES[:, 0], {}),
        (ValueError, r"z\[0, 0\] is nan", lambda: js.chain(P), np.nan * ONES, {}),
        (
            ValueError,
            r"channel \[1\]",
            lambda: js.chain(P),
            ONES,
            {"sample_weight": ONES * [1, 0, 1]},
        ),
        (ValueError, "tol is -1", lambda: js.chain(P), ONES, {"tol": -1}),
    ],
)
def test_bad_input_is_named(error, message, F, z, options):
    with pytest.raises(error, match=message):
        js.group_prox(F(), z, 1.0, **options)


@SLOW
@pytest.mark.parametrize("dtype", [np.float64, np.float32])
def test_a_chain_with_long_blocks_takes_few_steps(dtype, rng):
    """The certificate: the residuals add up to a flow that is full along each jump."""
    z = np.repeat(rng.normal(size=(4, 3)), 2000, axis=0) + rng.normal(size=(8000, 3))
    for lam in 40.0, 400.0:
        found = js.solve_group_prox(js.chain(8000), z.astype(dtype), lam)
        w = np.asarray(found.w, float)
        flow, jumps = np.cumsum(z - w, axis=0)[:-1] / lam, -np.diff(w, axis=0)
        heights = np.linalg.norm(jumps, axis=1, keepdims=True)
        is_jump, tolerance = heights[:, 0] > 0.02, 1e-5 if dtype is np.float64 else 2e-3
        assert found.converged
        assert found.steps <= 1000
        assert np.linalg.norm(flow, axis=1).max() <= 1 + tolerance
        assert_allclose(flow[is_jump], jumps[is_jump] / heights[is_jump], rtol=0, atol=tolerance)


@pytest.mark.parametrize("shape", [(4, 6), pytest.param((2, 1, 3, 4), marks=SLOW)])
def test_a_grid_with_missing_entries_matches_a_conic_solver(shape, rng):
    F, z, m = js.grid(shape), data(rng), WEIGHTS["missing entries"](rng)
    pairs = np.stack(F.edges()[:2], axis=1)
    w = js.group_prox(F, z.reshape(*shape, -1), 0.7, sample_weight=m.reshape(*shape, -1))
    truth, _ = reference.group_prox(pairs, np.full(len(pairs), 0.7), z, m)
    assert_allclose(w.reshape(z.shape)[m > 0], truth[m > 0], rtol=0, atol=1e-5)


def test_a_start_from_a_close_problem_saves_steps_and_keeps_the_answer(rng):
    F, z = js.cut(P, EDGES), jnp.asarray(data(rng))

    @jax.jit
    def solve(lam, start):
        return solve_rows(F, *group_problem(F, z, lam, None), default_limits(z.dtype), start)

    nothing = WarmStart(np.nan * ONES, np.full((len(EDGES), CHANNELS), np.nan))
    cold, truth = solve(1.2, nothing), reference.group_prox(EDGES, np.full(50, 1.2), z, ONES)[0]
    for lam in 0.0, 0.3, 30.0, 1.2:
        other = solve(lam, nothing)
        warm = solve(1.2, WarmStart(other.w, other.fill))
        assert_allclose(warm.w, truth, rtol=0, atol=1e-5)
    assert warm.steps < cold.steps


def test_an_electrical_flow_is_that_of_a_dense_solve(rng):
    """On a ring with chords, a hub, repeated and dead edges, and lone nodes."""
    ring = np.c_[np.arange(200), np.arange(1, 201) % 200]
    pairs = np.r_[ring, ring[:9], rng.integers(0, 200, (60, 2)), ring[::3] * [0, 1], [[0, 201]]]
    conductance = np.r_[np.exp(2 * rng.normal(size=len(pairs) - 1)), 0]
    incidence = np.eye(203)[pairs[:, 0]] - np.eye(203)[pairs[:, 1]]
    potential = rng.normal(size=(203, 2)).cumsum(axis=0)
    truth = conductance[:, None] * (incidence @ potential)
    edges = Edges.undirected(*jnp.asarray(pairs.T, jnp.int32), jnp.asarray(conductance))
    error = jax.jit(electrical_flow)(edges, incidence.T @ truth) - truth
    energy, total = (np.sum(f[:-1] ** 2 / conductance[:-1, None]) for f in (error, truth))
    assert energy < 1e-5 * total


@SLOW
@pytest.mark.parametrize(("dtype", "tol"), [(np.float64, 1e-12), (np.float32, 1e-6)])
def test_blocks_take_fewer_steps_than_they_are_wide(dtype, tol, rng):
    """A path in any order, given as a graph. The solver for chains has no part in that."""
    z = np.repeat(rng.normal(size=(4, 3)), 2000, axis=0) + rng.normal(size=(8000, 3))
    node = rng.permutation(8000)
    F = js.cut(8000, np.c_[node[:-1], node[1:]])
    for lam in 400.0, 1e5:
        found = js.solve_group_prox(F, z[np.argsort(node)].astype(dtype), lam, tol=tol)
        truth = js.group_prox(js.chain(8000), z, lam)
        assert found.converged
        assert found.steps <= 1000
        assert np.sum((found.w[node] - truth) ** 2) <= tol * np.sum((z - truth) ** 2)


@SLOW
def test_points_in_the_plane_are_solved_at_every_lam_and_beside_each_knot(rng):
    X = rng.normal(size=(300, 2)) + 5 * rng.integers(0, 2, (300, 2))
    edges, weights = neighbour_graph(X, 10)
    F = js.cut(len(X), edges, weights)

    def solve(lam):
        found = js.solve_group_prox(F, X, lam, max_steps=50_000)
        assert found.converged
        return found

    for low in np.geomspace(0.5, 8, 3):
        blocks, high = solve(low).labels.max(), 1.5 * low
        for _ in range(20):
            found = solve(lam := (low + high) / 2)
            low, high = (lam, high) if found.labels.max() >= blocks else (low, lam)
        _, least = reference.group_prox(edges, lam * weights, X, np.ones_like(X))
        w = np.asarray(found.w)
        jumps = np.linalg.norm(w[edges[:, 0]] - w[edges[:, 1]], axis=1)
        assert np.sum((w - X) ** 2) / 2 + lam * weights @ jumps <= least * (1 + 1e-9)


@pytest.mark.slow
def test_missing_pixels_do_not_swing_to_and_fro_for_ever(rng):
    for _ in range(12):
        z = np.kron(rng.random((4, 4, 3)), np.ones((8, 8, 1))) + 0.1 * rng.normal(size=(32, 32, 3))
        options = {"sample_weight": rng.random((32, 32)) > 0.3, "tol": 1e-8, "max_steps": 10_000}
        assert js.solve_group_prox(js.grid((32, 32)), z, 0.1, **options).converged
