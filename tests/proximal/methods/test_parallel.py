"""The solvers made of whole-array steps, and the program that an accelerator gets."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import export, lax
from numpy.testing import assert_allclose, assert_array_equal

import jaxshape as js
from experiments.benchmarks.steps import run_as_accelerator
from jaxshape.kernels.sequences.sums import block_totals, running_sums
from jaxshape.kernels.xla import platforms
from tests import campaign, families, reference

SLOW = pytest.mark.slow
QUICK = [("weighted_chain", True), ("pairwise", False), ("noisy_chain", True), ("graph", True)]


@pytest.mark.parametrize(
    ("name", "weighted", "dtype"),
    [
        pytest.param(n, w, t, marks=[] if (n, w) in QUICK and t is np.float64 else [SLOW])
        for n in ("weighted_chain", "pairwise", "noisy_chain", "graph", "hypergraph")
        for w in (False, True)
        for t in (np.float64, np.float32)
        if (n, w) in QUICK or (t is np.float32) == w
    ],
)
def test_exact_on_hard_cases(name, weighted, dtype):
    faults = {s: campaign.check_small(name, dtype, weighted, s, "parallel") for s in range(40)}
    assert {seed: found for seed, found in faults.items() if found} == {}


def gradient(F, z, lam=0.5, **options):
    return jax.grad(lambda z, lam: (js.prox(F, z, lam, **options) ** 3).sum(), (0, 1))(z, lam)


def adam_step(F, z):
    optimizer = js.proximal_adam(0.1, F, 0.5)
    return optimizer.update(jnp.cos(z), optimizer.init(z), z)[0]


def with_gaps(F, z):
    weights = (jnp.sin(7 * z) > 0).astype(z.dtype)
    return js.prox(F, z, 0.5, sample_weight=weights), gradient(F, z, sample_weight=weights)


def batch(F, z):
    return jax.vmap(js.prox, (None, 0, None))(F, jnp.cos(jnp.arange(1, 65)[:, None] * z), 0.3)


def denoised(F, z):
    return jax.vmap(lambda z: js.denoise(F, z, robust=True))(jnp.stack([z, z**3]))


def cuts(F, z):
    return js.minimize(F, z, 0.3), js.lambda_max(F, z), js.lovasz(F, z)


PROGRAMS = {
    "gaps": (lambda: js.chain(1000), with_gaps, 60),
    "batch": (lambda: js.chain(60), batch, 20),
    "adam": (lambda: js.chain(1000), adam_step, 60),
    "cardinality": (lambda: 0.002 * js.pairwise(1000), gradient, 40),
    "weighted cardinality": (lambda: 0.002 * js.pairwise(300), adam_step, 200),
    "image": (lambda: js.grid((30, 30)), gradient, 1500),
    "image cuts": (lambda: js.grid((30, 30)), cuts, 3000),
    "robust cuts": (lambda: js.noisy_cut(js.chain(1000), 0.6), cuts, 60),
    "denoise": (lambda: js.chain(200), denoised, 1500),
}


@pytest.mark.parametrize(
    "name", [pytest.param(name, marks=[SLOW] * (name != "batch")) for name in PROGRAMS]
)
def test_an_accelerator_gets_the_same_answer_in_few_steps(name, rng):
    make, function, most = PROGRAMS[name]
    F = make()
    z = rng.normal(size=F.shape)
    found, steps = run_as_accelerator(function, F, z)
    assert 2 < steps <= most
    for ours, sequential in zip(
        *map(jax.tree.leaves, (found, jax.jit(function)(F, z))), strict=True
    ):
        assert_allclose(ours, sequential, rtol=1e-11, atol=1e-11)


def test_the_counter_sees_nested_loops_and_takes_the_accelerators_branch():
    def counted(x):
        inner = jax.jit(lambda x: lax.fori_loop(0, x.astype(int), lambda _, y: y + 1, x))
        return lax.platform_dependent(x, cpu=lambda x: x, default=lambda x: lax.map(inner, x))

    found, steps = run_as_accelerator(counted, np.array([2.0, 5.0]))
    assert (found.tolist(), steps) == ([4, 10], 2 + 7)


def test_a_cpu_never_traces_the_parallel_form():
    traces = []

    @platforms.on_accelerators(lambda x: traces.append(x) or x + 2)
    def kernel(x):
        return x + 1

    batched = jax.jit(jax.vmap(kernel))
    assert (batched(np.zeros(2)).tolist(), traces) == ([1, 1], [])
    assert run_as_accelerator(batched, np.zeros(2))[0].tolist() == [2, 2]


@pytest.mark.parametrize("platform", ["cuda", "tpu"])
@pytest.mark.parametrize(
    "name", ["chain", *(pytest.param(n, marks=SLOW) for n in ("grid", "pairwise", "noisy_chain"))]
)
def test_programs_lower_for_accelerators(name, platform, rng, default_precision):
    F, _ = families.instance(name, rng)
    both = jax.jit(lambda F, z: (gradient(F, z), adam_step(F, z)))
    exported = export.export(both, platforms=[platform])(F, np.ones(F.shape, np.float32))
    assert "stablehlo.while" in exported.mlir_module()
    assert "xla_cpu_small_call" not in exported.mlir_module()


@SLOW
def test_one_saved_program_serves_several_platforms():
    z = np.array([4.0, 0, 3, 1])
    exported = export.export(jax.jit(js.prox), platforms=["cpu", "cuda"])(js.chain(4), z, 0.75)
    found = export.deserialize(exported.serialize()).call(js.chain(4), z, 0.75)
    assert found.tolist() == [3.25, 1.5, 1.625, 1.625]


@SLOW
@pytest.mark.parametrize("name", ["weighted_chain", "pairwise", "noisy_graph", "directed"])
def test_smallest_minimisers_with_ties(name, rng):
    for _ in range(200):
        F, table = families.make(name, lambda n: rng.integers(0, 6, n))
        z = rng.integers(-2, 3, F.shape).astype(float)
        with platforms.in_parallel(True):
            mask, _ = jax.jit(js.minimize)(F, z, 0.5)
        assert_array_equal(mask, reference.minimize(table, z, 0.5)[0])


@SLOW
@pytest.mark.parametrize("name", ["chain", "pairwise", "noisy_chain", "graph"])
def test_a_batch_confines_bad_values_and_takes_any_lam(name, rng):
    F, table = families.instance(name, rng)
    z, lams = rng.normal(size=(6, *F.shape)), np.array([0.3, 0, np.inf, 1, 1, np.nan])
    z[3, 1], z[4, 2] = np.nan, np.inf
    w = jax.vmap(lambda z, lam: js.prox(F, z, lam, method="parallel"))(z, lams)
    assert_allclose(w[0], reference.prox(table, z[0], 0.3), rtol=0, atol=1e-14)
    assert_array_equal(w[1], z[1])
    assert_allclose(w[2], z[2].mean(), rtol=0, atol=1e-15)
    assert np.isnan(w[3:]).all()


@SLOW
@pytest.mark.parametrize(
    ("F", "z", "weights", "answer"),
    [
        (lambda: js.chain(1), [7], None, [7]),
        (lambda: js.cut(3, []), [0, 4, np.nan], [1, 1, 0], [0, 4, 2]),
        (lambda: js.chain(5, [2, 1, 1, 3]), [0, 9, 9, 9, 4], [1, 0, 0, 0, 1], [1, 1, 3, 3, 3]),
        (lambda: js.chain(3, [np.inf, 1]), [0, 4, 8], None, [2.5, 2.5, 7]),
    ],
)
def test_edge_cases(F, z, weights, answer):
    assert js.prox(F(), z, 1.0, sample_weight=weights, method="parallel").tolist() == answer


@SLOW
def test_float32_keeps_its_precision_on_an_offset(rng):
    z, F = (1e4 + rng.normal(size=10**5)).astype(np.float32), js.chain(10**5)
    for lam in 2.0, 300.0:
        w, truth = js.prox(F, z, lam, method="parallel"), js.prox(F, z.astype(float), lam)
        assert_allclose(w, truth, rtol=0, atol=3 * np.spacing(z[0]))
    with platforms.in_parallel(True):
        sums, totals = running_sums(z), block_totals(z, np.arange(z.size, dtype=np.int32) % 2)
    assert_allclose(sums, np.cumsum(z, dtype=float), rtol=6e-8)
    assert_allclose(totals[:2], z.reshape(-1, 2).sum(0, float), rtol=6e-8)


def test_a_function_without_a_parallel_solver_is_refused():
    with pytest.raises(ValueError, match="needs a cut or a function of cardinality"):
        js.prox(js.mutual_information(np.eye(3)), np.zeros(3), 1.0, method="parallel")
