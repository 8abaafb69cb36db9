"""Like leaves share one solver, and each still takes its own step."""

import jax
import jax.extend
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import jaxshape as js
from tests.training.test_optimizers import KINDS, LAM, F, Z, first_update

RNG = np.random.default_rng(3)
PENALTIES = [F, 3 * F, js.chain(8, RNG.uniform(size=7)), 0.1 * F]
PARAMS = [Z, -Z.reshape(2, 4), RNG.normal(size=8), RNG.normal(size=8)]
# Without gradients, Adam takes the steps of the second leaf twice.
GRADIENTS = [
    scale * RNG.normal(size=(4, *w.shape)) for scale, w in zip([9, 0, 1, 1e-6], PARAMS, strict=True)
]


def trained(optimizer, params, gradients):
    def step(carry, gradient):
        updates, state = optimizer.update(gradient, carry[1], carry[0])
        return (optax.apply_updates(carry[0], updates), state), None

    params, state = jax.lax.scan(step, (params, optimizer.init(params)), gradients)[0]
    return js.exact_params(params, state), optax.tree.get(state, "labels")


@pytest.mark.parametrize(
    ("kind", "options"),
    [
        ("sgd", {"every": 2}),
        ("adam", {}),
        pytest.param("adam", {"l1": 0.1, "bounds": (-2, 4), "every": 2}, marks=pytest.mark.slow),
    ],
)
def test_leaves_together_move_as_each_does_alone(kind, options):
    def run(F, params, gradients):
        return trained(KINDS[kind](0.3, F, LAM, **options), params, gradients)

    alone = jax.jit(run)
    together = zip(*run(PENALTIES, PARAMS, GRADIENTS), strict=True)
    for (w, labels), G, start, gradients in zip(
        together, PENALTIES, PARAMS, GRADIENTS, strict=True
    ):
        expected, expected_labels = alone(G, start.ravel(), gradients.reshape(4, 8))
        assert_allclose(w, expected.reshape(start.shape), rtol=0, atol=1e-12)
        assert_array_equal(labels, expected_labels.reshape(start.shape))


def test_each_leaf_gets_the_prox_and_the_derivative_of_its_own_penalty():
    def by_optimizer(lam):
        updates = first_update(js.proximal_step(1.0, PENALTIES, lam), PARAMS, PARAMS)
        return jnp.stack([(w + u).ravel() for w, u in zip(PARAMS, updates, strict=True)])

    def by_prox(lam):
        pairs = zip(PENALTIES, PARAMS, strict=True)
        return jnp.stack([js.prox(G, 2 * w.ravel(), lam) for G, w in pairs])

    found, expected = (jax.jvp(f, (0.7,), (1.0,)) for f in (by_optimizer, by_prox))
    assert_allclose(found, expected, rtol=0, atol=1e-12)


def count_loops(jaxpr):
    """As XLA sees them, which compiles a function again for each call."""
    inner = sum(map(count_loops, jax.extend.core.subjaxprs(jaxpr)))
    return inner + sum(step.primitive.name == "while" for step in jaxpr.eqns)


@pytest.mark.parametrize("every", [1, 3])
@pytest.mark.parametrize("kind", KINDS)
def test_more_leaves_bring_no_more_solvers(kind, every):
    def loops(copies):
        penalties = [(k + 1) * G for k in range(copies) for G in (F, js.pairwise(8))]
        optimizer = KINDS[kind](0.1, penalties, LAM, every=every)
        params = [Z] * len(penalties)
        return count_loops(jax.make_jaxpr(optimizer.update)(params, optimizer.init(params), params))

    assert loops(5) == loops(1) > 0


def test_the_retry_brings_no_second_solver():
    step = jax.make_jaxpr(lambda z: first_update(js.proximal_adam(0.1, F, LAM), z, z))(Z)
    labelled = jax.make_jaxpr(lambda z: F.blocks(js.prox(F, z, LAM, sample_weight=z)))(Z)
    assert count_loops(step) == count_loops(labelled) > 0


@pytest.mark.parametrize(
    ("row", "kind", "every"),
    [
        (F, "step", 1),
        (F, "sgd", 2),
        (F, "adam", 1),
        pytest.param(0.2 * js.pairwise(8), "sgd", 1, marks=pytest.mark.slow),
        pytest.param(0.2 * js.pairwise(8), "adam", 2, marks=pytest.mark.slow),
    ],
)
def test_a_tile_gives_each_row_or_column_its_own_prox(row, kind, every):
    # Steady gradients of size 1 make Adam's metric 1, so all three take one step.
    W, signs = np.array([Z, 3 - Z, 2 * Z]), np.sign(GRADIENTS[0][:3])
    gradient = -0.5 * signs if kind == "step" else signs
    tiles = [js.tile(row, 3), js.tile(row, 3, axis=1)]
    optimizer = KINDS[kind](0.5, tiles, LAM, every=every, **({"eps": 0} if kind == "adam" else {}))
    gradients = [np.array(every * [g]) for g in (gradient, gradient.T)]
    (rows, columns), _ = trained(optimizer, [W, W.T], gradients)
    expected = np.array([js.prox(row, z, 0.5 * every * LAM) for z in W - 0.5 * every * signs])
    for found in rows, columns.T:
        assert_allclose(found, expected, rtol=0, atol=1e-12)
        assert_array_equal(np.diff(found) == 0, np.diff(expected) == 0)
    assert np.unique(expected).size < expected.size
