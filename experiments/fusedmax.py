"""Fusedmax attention on a padded batch, beside the same model with other kinds of attention.

Niculae and Blondel, "A regularized framework for sparse and structured neural attention", 2017.
"""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax import Array

import jaxshape as js
from experiments.config import at_least
from experiments.report import Report, panels, progress
from experiments.training import cross_entropy, train_on_batches

SHORTEST, LONGEST = 20, 48
CLASSES = 4
MEAN_SPAN = 8
FILTER = 9  # the tokens that a smoothed score sees
BATCH = 32

Attention = Callable[[Any, Array, Array], Array]


@dataclasses.dataclass(frozen=True)
class Settings:
    seed: int = at_least(0, 0)
    replications: int = 5
    noise: float = 0.7
    learning_rate: float = 0.05
    steps: int = 1000
    held_out: int = 4000


class Sequences(NamedTuple):
    tokens: np.ndarray
    is_real: np.ndarray  # False in the padding
    is_marked: np.ndarray
    labels: np.ndarray


def draw(rng: np.random.Generator, shape: tuple[int, ...], noise: float) -> Sequences:
    """Sequences of spans, each of one class. One span is marked, and its class is the label."""
    lengths = rng.integers(SHORTEST, LONGEST, (*shape, 1), endpoint=True)
    is_real = np.arange(LONGEST) < lengths
    spans = np.cumsum(rng.random(is_real.shape) < 1 / MEAN_SPAN, axis=-1, dtype=int)
    classes = np.take_along_axis(rng.integers(CLASSES, size=(*shape, LONGEST + 1)), spans, -1)
    chosen = rng.integers(lengths)
    is_marked = is_real & (spans == np.take_along_axis(spans, chosen, -1))
    clean = np.concatenate([np.eye(CLASSES)[classes], is_marked[..., None]], axis=-1)
    tokens = is_real[..., None] * (clean + noise * rng.normal(size=clean.shape))
    return Sequences(tokens, is_real, is_marked, np.take_along_axis(classes, chosen, -1)[..., 0])


def softmax(params: Any, scores: Array, is_real: Array) -> Array:
    return jax.nn.softmax(scores, where=is_real)


def sparsemax(params: Any, scores: Array, is_real: Array) -> Array:
    # A score more than 1 below the highest gets no weight.
    scores = jnp.where(is_real, scores, scores.min() - 2)
    return is_real * jnp.asarray(optax.projections.projection_simplex(scores))


def fusedmax(params: Any, scores: Array, is_real: Array) -> Array:
    F = js.chain(scores.size, is_real[:-1] & is_real[1:])
    return sparsemax(params, js.prox(F, scores, jnp.exp(params["log_lam"])), is_real)


def smoothed_softmax(params: Any, scores: Array, is_real: Array) -> Array:
    """The fair rival, since its scores also draw on their neighbours."""
    padded = jnp.pad(scores, FILTER // 2)
    windows = jnp.stack([padded[k : k + scores.size] for k in range(FILTER)], axis=-1)
    return softmax(params, windows @ params["filter"], is_real)


ATTENTIONS: dict[str, Attention] = {
    "softmax": softmax,
    "sparsemax": sparsemax,
    "filter, then softmax": smoothed_softmax,
    "fusedmax": fusedmax,
}


def initial(rng: np.random.Generator) -> dict[str, Any]:
    return {
        "query": 0.1 * rng.normal(size=CLASSES + 1),
        "readout": 0.1 * rng.normal(size=(CLASSES + 1, CLASSES)),
        "log_lam": np.log(0.1),
        "filter": np.eye(FILTER)[FILTER // 2],
    }


@functools.partial(jax.jit, static_argnums=0)
def predict(attention: Attention, params: Any, batch: Sequences) -> tuple[Array, Array]:
    """The logits of each sequence, and the attention that each token gets."""
    scores = batch.tokens @ params["query"]
    weights = jax.vmap(attention, (None, 0, 0))(params, scores, jnp.asarray(batch.is_real))
    return jnp.einsum("bt,btf->bf", weights, batch.tokens) @ params["readout"], weights


@functools.partial(jax.jit, static_argnums=(0, 1))
def fit(attention: Attention, settings: Settings, params: Any, batches: Sequences) -> Any:
    def loss(params: Any, batch: Sequences) -> Array:
        return cross_entropy(predict(attention, params, batch)[0], batch.labels)

    optimizer = optax.adam(optax.cosine_decay_schedule(settings.learning_rate, settings.steps))
    return train_on_batches(optimizer, loss, params, batches)


def run(settings: Settings) -> Report:
    rng = np.random.default_rng(settings.seed)
    held_out = draw(rng, (settings.held_out,), settings.noise)
    accuracies: dict[str, list[float]] = {name: [] for name in ATTENTIONS}
    weights = {}
    for _ in progress(range(settings.replications), "replications"):
        batches = draw(rng, (settings.steps, BATCH), settings.noise)
        start = initial(rng)
        for name, attention in ATTENTIONS.items():
            params = fit(attention, settings, start, batches)
            logits, weights[name] = predict(attention, params, held_out)
            accuracies[name].append(float(np.mean(logits.argmax(axis=1) == held_out.labels)))

    figure, axes = panels(len(ATTENTIONS), rows=3, width=2.5, height=1.4)
    for index, ax in enumerate(axes):
        row, column = divmod(index, len(ATTENTIONS))
        name = list(ATTENTIONS)[column]
        for is_shaded, colour in (held_out.is_marked, "moccasin"), (~held_out.is_real, "0.9"):
            ax.bar(np.arange(LONGEST), is_shaded[row], width=1, color=colour)
        ax.bar(np.arange(LONGEST), weights[name][row], width=0.8)
        highest = max(float(each[row].max()) for each in weights.values())
        ax.set(xlim=(-0.5, LONGEST - 0.5), ylim=(0, 1.05 * highest))
        if row == 0:
            ax.set_title(f"{name}: {np.mean(accuracies[name]):.1%}")
    figure.supxlabel("token (the marked span is orange, and padding grey)", size="medium")
    figure.supylabel("attention", size="medium")

    numbers = {}
    summary = []
    for name, found in accuracies.items():
        attended = float(np.mean(np.count_nonzero(weights[name], axis=1)))
        on_padding = float(np.sum(weights[name] * ~held_out.is_real))
        numbers[name] = {"accuracies": found, "attended": attended, "on_padding": on_padding}
        summary.append(
            f"{name}: {np.mean(found):.1%} right ({min(found):.1%} to {max(found):.1%}), "
            f"attending to {attended:.1f} tokens."
        )
    return Report(figure, summary, numbers)
