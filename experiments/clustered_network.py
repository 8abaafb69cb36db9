"""The pairwise penalty prunes a small network, and k-means gives it a small codebook."""

import dataclasses
from typing import Any

import jax
import numpy as np
import optax
from jax import Array
from sklearn.cluster import KMeans

import jaxshape as js
from experiments.config import at_least
from experiments.report import Report, panels, progress
from experiments.training import Samples, cross_entropy, split_digits, train


@dataclasses.dataclass(frozen=True)
class Settings:
    seed: int = at_least(0, 0)
    width: int = 16
    strengths: tuple[float, ...] = (0.002, 0.006, 0.02, 0.06)  # lam times the layer's size
    learning_rate: float = 0.5
    steps: int = 3000
    codebooks: tuple[int, ...] = (4, 8, 16, 32)  # the numbers of values that k-means keeps


def logits(params: Any, images: np.ndarray) -> Array:
    return (
        jax.nn.tanh(images @ params["first"] + params["shift"]) @ params["second"] + params["bias"]
    )


def quantised(weights: Array, values: int, seed: int) -> np.ndarray:
    """Each weight replaced by the centre of its k-means cluster."""
    kmeans = KMeans(values, n_init=3, random_state=seed).fit(np.reshape(weights, (-1, 1)))
    return np.reshape(kmeans.cluster_centers_[kmeans.labels_], weights.shape)


def appraised(params: Any, held_out: Samples) -> dict[str, float]:
    images, labels = held_out
    _, counts = np.unique(np.asarray(params["first"]), return_counts=True)
    return {
        "values": counts.size,
        "largest_share": float(counts.max() / counts.sum()),
        "accuracy": float(np.mean(logits(params, images).argmax(axis=1) == labels)),
    }


def run(settings: Settings) -> Report:
    (images, labels), held_out = split_digits(settings.seed)
    rng = np.random.default_rng(settings.seed)
    width = settings.width
    start = {
        "first": rng.normal(size=(64, width)) / 8,
        "shift": np.zeros(width),
        "second": rng.normal(size=(width, 10)) / np.sqrt(width),
        "bias": np.zeros(10),
    }
    size = start["first"].size
    penalty = dict.fromkeys(start) | {"first": js.pairwise(size)}

    @jax.jit
    def fit(lam: Array) -> Any:
        rate = optax.cosine_decay_schedule(settings.learning_rate, settings.steps, 0.1)
        optimizer = js.proximal_sgd(rate, penalty, lam)
        trained = train(
            optimizer, lambda p: cross_entropy(logits(p, images), labels), start, settings.steps
        )
        return js.exact_params(*trained)

    free = fit(0.0)
    models = {"no penalty": free}
    for strength in progress(settings.strengths, "strengths"):
        models[f"pairwise {strength:g}"] = fit(strength / size)
    for values in settings.codebooks:
        first = quantised(free["first"], min(values, size), settings.seed)
        models[f"k-means {values}"] = free | {"first": first}
    numbers = {name: appraised(params, held_out) for name, params in models.items()}

    figure, (left, right) = panels(2, width=4.5, height=3.4)
    for method in "no penalty", "pairwise", "k-means":
        names = [name for name in models if name.startswith(method)]
        example = names[len(names) // 2]
        label = f"{method}, {numbers[example]['values']} values"
        left.plot(np.sort(models[example]["first"], axis=None), label=label)
        counts = [numbers[name]["values"] for name in names]
        accuracies = [100 * numbers[name]["accuracy"] for name in names]
        right.semilogx(counts, accuracies, "o-", label=method)
    left.set(xlabel="rank", ylabel="weight in the first layer")
    right.set(xlabel="values in the first layer", ylabel="held-out accuracy (%)")
    left.legend()
    right.legend()
    summary = [
        f"{name}: {found['values']} values in {size} weights, "
        f"{found['largest_share']:.0%} in the largest cluster, accuracy {found['accuracy']:.1%}."
        for name, found in numbers.items()
    ]
    return Report(figure, summary, numbers)
