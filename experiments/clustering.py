"""Convex clustering of two moons beside k-means, and of blobs whose number it must find."""

import dataclasses

import numpy as np
from sklearn.cluster import KMeans
from sklearn.datasets import make_blobs, make_moons
from sklearn.metrics import adjusted_rand_score

import jaxshape as js
from experiments.config import at_least
from experiments.report import Report, panels

BLOB_CENTRES = np.array([[0, 0], [5, 1], [1, 6], [8, 7]])
BLOB_DEVIATIONS = 0.4, 0.6, 0.8, 1.0


@dataclasses.dataclass(frozen=True)
class Settings:
    seed: int = at_least(0, 0)
    points: int = at_least(4, 1000)
    noise: float = at_least(0, 0.05)  # of the moons
    neighbors: int = 10


def run(settings: Settings) -> Report:
    rng = np.random.RandomState(settings.seed % 2**32)  # scikit-learn takes no Generator
    moons, sides = make_moons(settings.points, noise=settings.noise, random_state=rng)
    blobs, sources = make_blobs(
        settings.points, centers=BLOB_CENTRES, cluster_std=BLOB_DEVIATIONS, random_state=rng
    )
    two = js.convex_clustering(moons, 2, neighbors=settings.neighbors)
    rival = KMeans(2, n_init=10, random_state=rng).fit_predict(moons)
    some = js.convex_clustering(blobs, neighbors=settings.neighbors)

    figure, axes = panels(3)
    js.plot.clusters(moons, two, ax=axes[0])
    axes[1].scatter(*moons.T, 5, [f"C{label}" for label in rival], linewidths=0)
    js.plot.clusters(blobs, some, ax=axes[2])
    results = {
        "moons": (sides, two.labels),
        "moons by k-means": (sides, rival),
        "blobs, number not given": (sources, some.labels),
    }
    numbers = {}
    summary = []
    for ax, (name, (truth, labels)) in zip(axes, results.items(), strict=True):
        count = np.unique(labels).size
        score = adjusted_rand_score(truth, labels)
        ax.set(title=f"{name}\nadjusted Rand index {score:.2f}", xlabel="", ylabel="")
        ax.set_aspect("equal", adjustable="datalim")
        numbers[name] = {"clusters": count, "adjusted_rand": score}
        summary.append(f"{name}: {count} clusters, adjusted Rand index {score:.3f}.")
    return Report(figure, summary, numbers)
