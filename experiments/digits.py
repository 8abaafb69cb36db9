"""A logistic classifier of digits whose weights form regions, trained with optax."""

import dataclasses
from typing import Any

import numpy as np
import optax
from jax import Array

import jaxshape as js
from experiments.config import at_least
from experiments.report import Report, panels
from experiments.training import cross_entropy, split_digits, train

SHAPE = 10, 8, 8


@dataclasses.dataclass(frozen=True)
class Settings:
    seed: int = at_least(0, 0)
    lam: float = 1e-3
    learning_rate: float = 0.1
    steps: int = 2000
    every: int = 1


def logits(params: Any, images: np.ndarray) -> Array:
    return images @ params["weights"].reshape(10, -1).T + params["bias"]


def run(settings: Settings) -> Report:
    (images, labels), held_out = split_digits(settings.seed)
    # A weight of zero along the first axis keeps the ten classes apart.
    penalty = {"weights": js.grid(SHAPE, [0, 1, 1]), "bias": None}
    # Only a step with a prox leaves ties, so the training goes on to the next one.
    steps = settings.steps + -settings.steps % settings.every
    rate = optax.cosine_decay_schedule(settings.learning_rate, steps, 0.01)
    optimizer = js.proximal_adam(rate, penalty, settings.lam, every=settings.every)
    start = {"weights": np.zeros(SHAPE), "bias": np.zeros(10)}
    trained = train(optimizer, lambda p: cross_entropy(logits(p, images), labels), start, steps)
    params = js.exact_params(*trained)

    accuracy = float(np.mean(logits(params, held_out[0]).argmax(axis=1) == held_out[1]))
    weights = np.asarray(params["weights"])
    figure, axes = panels(5, rows=2, width=1.9, height=2.1)
    for digit, ax in enumerate(axes):
        # A constant added to one class's weights costs nothing, so centre each picture.
        centred = weights[digit] - np.median(weights[digit])
        js.plot.image(centred, ax=ax, outlines=False, cmap="RdBu_r", vmin=-2.5, vmax=2.5).set_title(
            str(digit)
        )
    values = np.unique(weights).size
    summary = [f"{weights.size} weights take {values} values. Held-out accuracy: {accuracy:.1%}."]
    return Report(figure, summary, {"accuracy": accuracy, "values": values, "weights": weights})
