"""The dynamic programs, through the functions that drive them."""

import functools
import itertools

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from jaxshape.changes import segments
from jaxshape.changes.segments import Series, plain_dynamics
from jaxshape.kernels.segments.functional_pruning import best_flat_partitions
from jaxshape.kernels.segments.level_filter import Dynamics, error_sums, plausible_places
from jaxshape.kernels.segments.partition import best_partitions
from jaxshape.kernels.xla import compiled

pytestmark = pytest.mark.xdist_group("change points")
FLAT = plain_dynamics(1)


def series(values, weights=None, min_size=1):
    values = values.reshape(len(values), -1)
    weights = np.ones_like(values) if weights is None else weights.reshape(values.shape)
    return Series(values, weights, np.ones_like(values), np.arange(len(values)) > 0, min_size)


def cost(data, changes, linear=False, wander=0):
    """By dense least squares, in which each step of a walk is a penalised coefficient."""
    total = 0
    for first, stop in itertools.pairwise([0, *changes, data.rows]):
        if (size := stop - first) < data.min_size:
            return np.inf
        walk = np.sqrt(wander) * np.tri(size, size - 1, -1)
        design = np.c_[walk, np.vander(np.arange(size), 1 + linear)]
        for z, weights in zip(data.values[first:stop].T, data.weights[first:stop].T, strict=True):
            A = np.r_[np.sqrt(weights)[:, None] * design, np.eye(size - 1, design.shape[1])]
            b = np.r_[np.sqrt(weights) * z, np.zeros(size - 1)]
            total += np.sum((b - A @ np.linalg.lstsq(A, b)[0]) ** 2)
    return total


def quadratic_search(z, weights, penalty, min_size):
    """The least cost of flat segments, trying every start."""
    w, wz, wzz = (np.append(0, np.cumsum(weights * z**power)) for power in range(3))
    least = np.append(-penalty, np.full(z.size, np.inf))
    for stop in range(min_size, z.size + 1):
        s = slice(stop - min_size + 1)
        squares = wzz[stop] - wzz[s] - (wz[stop] - wz[s]) ** 2 / (w[stop] - w[s])
        least[stop] = np.min(least[s] + penalty + squares)
    return least[-1]


def flat_cost(data, changes):
    fit = segments.fit_segments(data.values, data.weights, changes, False)
    return np.sum(data.weights * (data.values - fit) ** 2)


@pytest.mark.parametrize(
    ("channels", "linear", "wander"),
    [(1, False, 0), (1, True, 0), (2, True, 0), (1, False, 0.5), (2, True, 3)],
)
def test_partitions_match_brute_force(channels, linear, wander, rng):
    every = [np.flatnonzero(mask) + 1 for mask in itertools.product([0, 1], repeat=7)]
    dynamics = Dynamics(np.ones(channels), np.full(channels, float(wander)), np.float64(linear))
    for min_size in [1, 2, 3] * 2:
        values, weights = 2 * rng.normal(size=(8, channels)), rng.choice([0, 0.5, 2], (8, channels))
        data, centred = series(1e6 + values, weights, min_size), series(values, weights, min_size)
        exact = functools.partial(cost, centred, linear=linear, wander=wander)
        costs, counts = np.array([(exact(c), c.size) for c in every]).T
        found, reported = segments.segment(data, dynamics, 0.7)
        assert_allclose(exact(found) + 0.7 * found.size, np.min(costs + 0.7 * counts), rtol=1e-8)
        assert_allclose(reported, exact(found), rtol=0, atol=1e-7)
        fit = segments.fit_segments(values, weights, found, linear)
        assert_allclose(
            np.sum(weights * (values - fit) ** 2), cost(centred, found, linear), rtol=0, atol=1e-9
        )
        for count in range(8 // min_size):
            found = segments.segment_into(data, dynamics, count)
            assert found.size == count
            assert_allclose(exact(found), costs[counts == count].min(), rtol=0, atol=1e-8)


@pytest.mark.parametrize("min_size", [1, 2, 40])
def test_flat_segments_are_exact_at_any_length(min_size, rng):
    t = np.arange(4200)
    steps = np.repeat(rng.normal(size=42), 100)
    for z, penalty in (
        (steps + rng.normal(size=t.size), 8),
        (np.round(steps / 3 + rng.normal(size=t.size) / 3), 1),
        (np.cumsum(rng.normal(size=t.size)), 500),
        (t / 400, 1e4),  # No start is ever pruned, so the table of pieces grows with the series.
    ):
        weights = rng.uniform(0.5, 2, t.size)
        data = series(z, weights, min_size)
        found = segments.segment(data, FLAT, penalty).changes
        assert np.diff([0, *found, t.size]).min() >= min_size
        least = quadratic_search(z, weights, penalty, min_size)
        assert_allclose(flat_cost(data, found) + penalty * found.size, least, rtol=1e-9)


@pytest.mark.parametrize("min_size", [1, 150])
def test_a_small_table_costs_next_to_nothing(min_size, rng):
    data = series(np.repeat(rng.normal(size=10), 100) + rng.normal(size=1000), None, min_size)
    exact, thinned = (segments.segment(data, FLAT, 15.0, rows) for rows in (None, np.arange(1000)))
    costs = [flat_cost(data, found.changes) + 15 * found.changes.size for found in (exact, thinned)]
    assert costs[0] <= costs[1] <= costs[0] + 15


def test_a_count_that_is_found_through_the_penalty(rng, monkeypatch):
    data = series(np.repeat([0, 4, 0, 4, 1, 9], 50) + 0.3 * rng.normal(size=300))
    monkeypatch.setattr(segments, "MAX_LAYERED", 0)
    assert_array_equal(segments.segment_into(data, FLAT, 5), [50, 100, 150, 200, 250])
    for count in 1, 2, 4, 20:
        assert segments.segment_into(data, FLAT, count).size == count


@pytest.mark.parametrize(("linear", "wander"), [(False, 0), (True, 0), (False, 0.1)])
def test_intervals_are_those_of_the_profile_likelihood(linear, wander, rng):
    data = series(np.repeat([[0, 1], [2, 0], [0, 0]], 12, axis=0) + rng.normal(size=(36, 2)))
    dynamics = Dynamics(np.ones(2), np.full(2, float(wander)), np.float64(linear))
    a, b = changes = segments.segment_into(data, dynamics, 2)
    limit = cost(data, changes, linear, wander) + segments.PLAUSIBLE
    first = [i for i in range(1, b) if cost(data, [i, b], linear, wander) <= limit]
    second = [i for i in range(a + 1, 36) if cost(data, [a, i], linear, wander) <= limit]
    expected = [[min(rows), max(rows)] for rows in (first, second)]
    assert segments.intervals(data, dynamics, changes).tolist() == expected


@pytest.mark.slow
def test_the_kernels_copy_no_buffer_in_a_loop():
    def all_kernels(z):
        table, whole = segments.Table(z, z + 1, z + 2), z.astype("int32")
        dynamics = Dynamics(z[:1], z[1:2], z[2])
        return (
            best_flat_partitions(z, z + 1, None, z + 2, whole[:4]),
            best_partitions(table, dynamics, z + 3, whole[:4], channels=1),
            error_sums(table, whole, z > 0, dynamics, whole[:2], channels=1),
            plausible_places(table, dynamics, whole, whole[0], z[0], channels=1),
        )

    assert compiled.copies(compiled.native_loops(all_kernels, np.zeros(2500)), least=256) == []
