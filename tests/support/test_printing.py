import pickle
from pathlib import Path

import jax
import numpy as np
import pytest

import jaxshape as js
from jaxshape.regression.path import KnotPath

W = np.repeat([0.5, 3.0, 1.0], 400)
LABELS = np.repeat([0, 1, 2], 400)
LAMS = np.geomspace(10, 0.01, 33)
ONE, OK = np.array(1.0), np.array(0, np.int32)
PATH = LAMS, np.outer(LAMS, W), LAMS, np.ones(33, bool)
CV = js.CrossValidation(LAMS, np.abs(np.log(LAMS) - np.log(LAMS[16])), PATH[1], PATH[3])
SOLUTION = js.ProxSolution(W, W, LABELS, ONE, np.array(1), OK)
HEADLINES = {
    "Denoised: 3 blocks in 1,200 readings, 400 outliers": js.Denoised(W, LABELS, ONE, None, W > 2),
    "ProxSolution: 3 distinct values in 1,200 elements": SOLUTION,
    "GroupProxSolution: 3 blocks in 1,200 elements": js.GroupProxSolution(W, LABELS, ONE, OK, OK),
    "Fit: NaN in 400 of 1,200 coefficients": js.Fit(np.where(W > 2, np.nan, W), ONE, OK, OK + 3),
    "Regression: 3 distinct values in 1,200 coefficients, with lam chosen by cross-validation": (
        js.Regression(W, ONE, ONE, OK, OK, None, CV)
    ),
    "CrossValidation: 33 values of lam, from 10 to 0.01, with the least held-out loss at 0.316": CV,
    "RegressionPath: 33 values of lam, from 10 to 0.01": js.RegressionPath(*PATH),
    "KnotPath: 33 values of lam, from 10 to 0.01": KnotPath(*PATH),
    "Clustering: 2 clusters of 800, 400 points": js.Clustering(LABELS % 2, W, 1.0, W, W, W),
    "Lattice: 3 blocks in 1,200 elements": js.Lattice(LABELS, np.array([[1, 0], [1, 2]])),
    "Candidate": js.Candidate(W, W, np.array(True)),
    "RecoveryConditions": js.RecoveryConditions(W, 1.0, 1.0, LABELS),
    "RecoveryProbability": js.RecoveryProbability(W, W, W, LABELS),
}
each_result = pytest.mark.parametrize(
    ("headline", "result"), HEADLINES.items(), ids=[text.split(":")[0] for text in HEADLINES]
)


def is_brief(text):
    return len(text.splitlines()) <= 5 and len(text) < 400


@each_result
def test_a_result_prints_in_a_few_lines(headline, result):
    assert repr(result).splitlines()[0] == headline
    assert is_brief(repr(result))
    assert str(result) == repr(result)


@each_result
def test_a_batched_traced_or_mapped_result_prints_its_fields(headline, result):
    batch, seen = jax.tree.map(lambda leaf: np.stack([leaf] * 7), result), []
    jax.eval_shape(lambda traced: seen.append(repr(traced)), result)
    others = batch, jax.eval_shape(lambda same: same, result), jax.tree.map(np.shape, result)
    for text in *seen, *map(repr, others), repr(jax.tree.map(lambda _: None, result)):
        assert text.splitlines()[0] == headline.split(":")[0]
        assert is_brief(text)
    assert "[7," in repr(batch)


@pytest.mark.parametrize("status", js.Status)
def test_a_status_prints_as_words(status):
    words = [
        "Converged.",
        "Raise max_steps",
        "Use float64",
        "no minimum",
        "not submod",
        "outside jit",
    ]
    text = repr(SOLUTION._replace(status=np.int32(status)))
    assert [word in text for word in words] == [code == status for code in range(6)]


def test_failures_are_counted():
    lines = repr(SOLUTION._replace(status=np.array([0, 1, 0]))).splitlines()
    assert lines[1] == "  2 of 3: Converged."
    assert lines[2].startswith("  1 of 3: Stopped")
    assert "1 of 33 did not converge" in repr(js.RegressionPath(*PATH[:3], LAMS < 10))


def test_real_results_print_their_small_fields_and_survive_deletion():
    assert "Path: blocks merge at 1 value of lam\n" in repr(js.prox_path(js.chain(2), [0, 4]))
    found = js.solve_prox(js.chain(2), [0, 4], 1.0)
    assert "w=[1, 3], dual=[-1, 1], labels=[0, 1]" in repr(found)
    found.w.delete()
    assert "w=float64[2]" in repr(found)


@pytest.mark.parametrize("name", ["format_1", "format_2"])
def test_released_pickles_print(name):
    stored = pickle.loads((Path(__file__).parents[1] / f"compatibility/{name}.pickle").read_bytes())
    kinds = js.Denoised, js.Regression, js.Fit, js.Path, js.ProxSolution
    leaves = jax.tree.leaves(stored, is_leaf=lambda node: isinstance(node, kinds))
    results = [leaf for leaf in leaves if isinstance(leaf, kinds)]
    assert results
    for result in results:
        assert repr(result).startswith(f"{type(result).__name__}: ")
        assert is_brief(repr(result))
