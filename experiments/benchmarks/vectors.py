"""Clustering beside cvxpy and scikit-learn, and colour denoising beside scikit-image."""

import functools
import warnings
from collections.abc import Iterator
from typing import Any

import cvxpy as cp
import numpy as np
import skimage.data
from skimage.restoration import denoise_tv_chambolle
from sklearn import datasets
from sklearn.cluster import HDBSCAN, KMeans, SpectralClustering
from sklearn.datasets import make_blobs, make_circles, make_moons
from sklearn.metrics import adjusted_rand_score
from sklearn.preprocessing import scale

import jaxshape as js
from experiments.benchmarks import inputs
from experiments.benchmarks.harness import Row, compare, in_fresh_process, peak_megabytes, timed


def _conic(X: np.ndarray, found: js.Clustering) -> np.ndarray:
    w = cp.Variable(X.shape)
    tail, head = found.edges.T
    penalty = found.lam * found.weights @ cp.norm(w[tail] - w[head], axis=1)
    cp.Problem(cp.Minimize(cp.sum_squares(w - X) / 2 + penalty)).solve(solver="CLARABEL")
    return w.value


def _beside_cvxpy(name: str, X: np.ndarray, n_clusters: int) -> Row:
    found = js.convex_clustering(X, n_clusters)

    def ours() -> np.ndarray:
        again = js.convex_clustering(X, lam=found.lam)
        return again.centers[again.labels]

    work = f"{name}, at the lam for {n_clusters} clusters"
    return compare(work, ours, "cvxpy with Clarabel", lambda: _conic(X, found))


def _whole_job(points: int) -> Row:
    X, truth = make_blobs(points, 10, centers=5, random_state=0)
    found, seconds = timed(lambda: js.convex_clustering(X, 5))
    score = adjusted_rand_score(truth, found.labels)
    note = f"adjusted Rand index {score:.2f}; the process peaks at {peak_megabytes():.0f} MB"
    return Row(
        f"5 clusters of {points:,} points in 10 dimensions, first call", ours=seconds, note=note
    )


def clustering() -> Iterator[Row]:
    moons = make_moons(1000, noise=0.05, random_state=0)[0]
    yield _beside_cvxpy("two moons of 1,000", moons, 2)
    yield _beside_cvxpy("two moons of 1,000", moons, 20)
    blobs = make_blobs(1000, 10, centers=5, random_state=0)[0]
    yield _beside_cvxpy("1,000 points in 10 dimensions", blobs, 5)
    for points in 10**4, 4 * 10**4:
        yield in_fresh_process(_whole_job, points)


def _labelled_points() -> Iterator[tuple[str, tuple[np.ndarray, np.ndarray]]]:
    for name in "iris", "wine", "breast_cancer":
        X, truth = getattr(datasets, f"load_{name}")(return_X_y=True)
        yield name.replace("_", " "), (scale(X), truth)
    yield "digits", datasets.load_digits(return_X_y=True)
    yield "moons", make_moons(1000, noise=0.05, random_state=1)
    yield "noisy moons", make_moons(1000, noise=0.12, random_state=1)
    yield "rings", make_circles(1000, noise=0.05, factor=0.5, random_state=1)
    blobs = functools.partial(make_blobs, centers=[[0, 0], [8, 0], [3, 7]], random_state=1)
    yield "unequal spreads", blobs(1000, cluster_std=[1, 2.5, 0.5])
    yield "unequal sizes", blobs([850, 100, 50], cluster_std=1.5)
    X, truth = blobs(1000)
    yield "stretched blobs", (X * [1, 8], truth)
    yield "overlapping, in 20 dimensions", blobs(1000, 20, centers=5, cluster_std=7)


def cluster_quality() -> Iterator[Row]:
    """Adjusted Rand indices. HDBSCAN's noise counts as one more cluster."""
    for name, (X, truth) in _labelled_points():
        count = truth.max() + 1
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always")
            chosen = js.convex_clustering(X).labels
            has_warned = any("stands out" in str(warning.message) for warning in caught)
            spectral = SpectralClustering(count, affinity="nearest_neighbors", random_state=0)
            found = {
                "ours": js.convex_clustering(X, count).labels,
                "k-means": KMeans(count, n_init=10, random_state=0).fit_predict(X),
                "spectral": spectral.fit_predict(X),
                f"ours without the count ({chosen.max() + 1}{', warns' * has_warned})": chosen,
                "HDBSCAN": HDBSCAN(copy=True).fit_predict(X),
            }
        scores = (f"{key} {adjusted_rand_score(truth, found[key]):.2f}" for key in found)
        yield Row(f"{name}, {count} groups", note="; ".join(scores))


def colour() -> Iterator[Row]:
    clean = skimage.data.astronaut()[::2, ::2] / 255
    z = clean + 0.1 * inputs.noise(*clean.shape)
    F = js.grid(clean.shape[:2])

    def psnrs(*fits: Any) -> str:
        return " against ".join(f"{-10 * np.log10(np.mean((w - clean) ** 2)):.2f} dB" for w in fits)

    baselines = {
        "denoise, channel by channel": lambda: np.dstack([js.denoise(F, c.T).signal for c in z.T]),
        "denoise_tv_chambolle": lambda: denoise_tv_chambolle(z, channel_axis=-1),
    }
    for name, theirs in baselines.items():
        work = "astronaut, 256², choosing lam"
        yield compare(work, lambda: js.denoise(F, z, channel_axis=-1).signal, name, theirs, psnrs)
    small = z[::2, ::2]
    G = js.grid((128, 128))
    is_seen = np.random.default_rng(1).random((*G.shape, 1)) > 0.1
    yield compare(
        "astronaut, 128², lam = 0.1, a tenth of the pixels missing",
        lambda: js.denoise(G, np.where(is_seen, small, np.nan), 0.1, channel_axis=-1).signal,
        "none missing",
        lambda: js.denoise(G, small, 0.1, channel_axis=-1).signal,
        None,
    )
