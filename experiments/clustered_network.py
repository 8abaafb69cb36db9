"""A small network whose weights the pairwise penalty draws into few values."""

import dataclasses
from typing import Any

import jax
import numpy as np
import optax
from jax import Array

import jaxshape as js
from experiments.config import at_least
from experiments.report import Report, panels, progress
from experiments.training import cross_entropy, split_digits, train


@dataclasses.dataclass(frozen=True)
class Settings:
    seed: int = at_least(0, 0)
    width: int = 16
    strengths: tuple[float, ...] = (0.002, 0.006, 0.02)  # lam times the number of weights
    learning_rate: float = 0.5
    steps: int = 3000


def logits(params: Any, images: np.ndarray) -> Array:
    return (
        jax.nn.tanh(images @ params["first"] + params["shift"]) @ params["second"] + params["bias"]
    )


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

    figure, (ax,) = panels(1, width=6.5, height=3.6)
    numbers = {}
    summary = []
    for strength in progress((0.0, *settings.strengths), "strengths"):
        params = fit(strength / size)
        values = np.unique(params["first"]).size
        accuracy = float(np.mean(logits(params, held_out[0]).argmax(axis=1) == held_out[1]))
        ax.plot(np.sort(params["first"], axis=None), label=f"{values} values, {accuracy:.1%} right")
        numbers[f"{strength:g}"] = {"values": values, "accuracy": accuracy}
        summary.append(
            f"Strength {strength:g}: {values} values in {size} weights, accuracy {accuracy:.1%}."
        )
    ax.set(xlabel="rank", ylabel="weight in the first layer")
    ax.legend()
    return Report(figure, summary, numbers)
