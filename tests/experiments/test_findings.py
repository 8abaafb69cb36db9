"""Each experiment at a tiny setting still shows its finding."""

import importlib

import numpy as np
import pytest
from numpy.testing import assert_allclose


def run(name, **settings):
    module = importlib.import_module(f"experiments.{name}")
    return module.run(module.Settings(**settings)).numbers


def test_quickstart():
    before, after = run("quickstart", stride=6)["errors"]
    assert after < 0.75 * before


def test_unit_balls():
    assert {name: len(points) for name, points in run("unit_balls").items()} == {
        "spread": 6,
        "chain": 4,
    }


@pytest.mark.slow
def test_robust_variation():
    found = run("robust_variation", replications=5, sigmas=(0.1, 0.3))
    assert found["robust"]["example_error"] == 0 < found["plain"]["example_error"]
    assert found["robust"]["example_outliers"].tolist() == [4, 14]
    assert np.all(found["robust"]["errors"] < found["plain"]["errors"] / 2)
    for bias in "jump_bias", "example_jump_bias":
        assert np.all(np.abs(found["robust"][bias]) < np.abs(found["plain"][bias]))


def test_chain_graphs():
    found = run("chain_graphs")
    assert (found["chain"], found["hidden_chain"], found["cost_of_B"]) == (6, 4, 4)
    assert found["B"].tolist() == list(range(1, 8))


def test_paths():
    found = run("paths")
    assert [family["splits"] for family in found.values()] == [0] * 4
    groups = [found[name]["most_groups"] for name in ("median_deviation", "spread", "pairwise")]
    assert groups[:2] == [1, 2]
    assert groups[2] > 2


@pytest.mark.slow
def test_solver_race():
    """Judged at equal steps, since a test has no clock."""
    found = run("solver_race", p=24, n=12, replications=1, max_steps=64, seconds=1e3)
    excess = {name: runs[0][-1, 1] for name, runs in found.items()}
    assert excess["FISTA, dedicated"] < excess["ISTA, dedicated"] < excess["subgradient, 1/sqrt(t)"]
    assert excess["ISTA, dedicated"] < excess["subgradient, 1/t"]
    assert_allclose(excess["FISTA, generic"], excess["FISTA, dedicated"], rtol=1e-3, atol=1e-10)


@pytest.mark.slow
def test_two_valued_images():
    found = run("two_valued_images", draws=200)
    assert (found["corner"]["probability"], found["bar"]["probability"]) == (1, 0)


@pytest.mark.slow
def test_recovery():
    found = run("recovery", draws=300, noise_levels=9)
    del found["sigmas"]
    assert all(np.all(case["high"] >= case["sharp"]) for case in found.values())
    assert (
        np.max(found["pairwise, 50 pairs"]["corollary"] - found["pairwise, 50 pairs"]["high"]) > 0.5
    )
    assert_allclose(found["chain, a stair of 4"]["estimate"][0], 0.25, rtol=0, atol=0.07)


@pytest.mark.slow
def test_recovery_map():
    found = run("recovery_map", draws=300, levels=7)
    for case in found["chain, no staircase"], found["pairwise, 4 clusters"]:
        assert np.all(case["high"] >= case["bound"])
        assert 0 < np.sum(case["bound"] > 0.9) < np.sum(case["estimate"] > 0.9)
    assert_allclose(found["chain, a stair of 4"]["estimate"].max(), 0.25, rtol=0, atol=0.07)


def test_concentration():
    found = run("concentration", draws=4000, sizes=(7,))["p = 7"]
    assert found["mismatch"] < 1e-12
    assert np.all(found["tail"] <= found["printed"] / 2)
    # The union bound is nearly exact where two large entries are rare.
    is_rare = found["sharp"] < 0.1
    assert_allclose(found["tail"][is_rare], found["sharp"][is_rare], rtol=0, atol=0.015)


@pytest.mark.slow
def test_zeros():
    found = run("zeros", draws=200, points=5)
    peaks, stair = found["two peaks"], found["a stair at zero"]
    assert np.all(peaks["high"] >= peaks["sharp"])
    assert peaks["sharp"][0] > 0.99
    assert stair["without_l1"][0] < 0.15 < 0.99 < stair["estimate"][0]
    assert peaks["against_l1"][-1] == 0 < 0.9 < peaks["against_l1"][2]


@pytest.mark.slow
def test_clustering():
    moons, k_means, blobs = run("clustering", points=300).values()
    assert moons["adjusted_rand"] == 1 > 0.5 > k_means["adjusted_rand"]
    assert blobs["clusters"] == 4
    assert blobs["adjusted_rand"] > 0.95


@pytest.mark.slow
def test_colour():
    psnr = run("colour", stride=16)["psnr"]
    shared = psnr.pop("shared regions")
    assert shared > max(psnr.values()) + 0.3


@pytest.mark.slow
@pytest.mark.parametrize("every", [1, 10])
def test_digits(every):
    found = run("digits", steps=150, every=every)
    assert found["accuracy"] > 0.9
    assert found["values"] < 320


def test_clustered_network():
    found = run("clustered_network", steps=600, strengths=(0.02,), codebooks=(8,))
    free, tied, quantised = found.values()
    assert tied["values"] < free["values"] / 4
    assert tied["accuracy"] > 0.88
    assert tied["largest_share"] > 0.75
    assert quantised["values"] == 8 < tied["values"]
    assert quantised["accuracy"] > tied["accuracy"]


@pytest.mark.slow
def test_learned_weights():
    single, each = run("learned_weights", signals=40, steps=80).values()
    assert each["error"] < 0.7 * single["error"]
    assert sorted(np.argsort(each["weights"])[:4]) == [9, 24, 31, 49]


@pytest.mark.slow
def test_fusedmax():
    found = run("fusedmax", replications=1, steps=300, held_out=2000)
    accuracy = {name: each["accuracies"][0] for name, each in found.items()}
    assert accuracy["fusedmax"] > max(accuracy["softmax"], accuracy["sparsemax"]) + 0.03
    assert found["fusedmax"]["attended"] < found["softmax"]["attended"] / 2
    assert all(each["on_padding"] == 0 for each in found.values())


@pytest.mark.slow
def test_predicted_weights():
    found = run("predicted_weights", replications=1, steps=200)["psnr"]
    psnr = {name: np.mean(scores) for name, scores in found.items()}
    assert psnr.pop("network and grid") > max(psnr.values()) + 0.1
