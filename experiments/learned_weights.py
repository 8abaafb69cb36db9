"""Edge weights learned by gradient descent through the prox."""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax import Array

import jaxshape as js
from experiments.config import at_least
from experiments.report import Report, panels
from experiments.training import Samples, train

P = 60
# Signals may jump only at these edges, which the learner is not told.
BREAKS = np.array([9, 24, 31, 49])


@dataclasses.dataclass(frozen=True)
class Settings:
    seed: int = at_least(0, 0)
    signals: int = 200
    sigma: float = 0.5
    learning_rate: float = 0.05
    steps: int = 300


def draw(rng: np.random.Generator, settings: Settings) -> Samples:
    levels = rng.normal(size=(settings.signals, BREAKS.size + 1))
    clean = levels[:, np.searchsorted(BREAKS, np.arange(P))]
    return clean + settings.sigma * rng.normal(size=clean.shape), clean


@jax.jit
def error(log_weights: Array, samples: Samples) -> Array:
    F = js.chain(P, jnp.exp(log_weights))
    return jnp.mean((jax.vmap(lambda z: js.prox(F, z, 1.0))(samples[0]) - samples[1]) ** 2)


def run(settings: Settings) -> Report:
    rng = np.random.default_rng(settings.seed)
    training = draw(rng, settings)
    held_out = draw(rng, settings)
    figure, (ax,) = panels(1, width=6.5)
    numbers = {}
    summary = []
    for name, shape in {"one lam": (), "a weight for each edge": (P - 1,)}.items():
        optimizer = optax.adam(settings.learning_rate)
        start = jnp.full(shape, np.log(0.1))
        learned, _ = train(optimizer, lambda x: error(x, training), start, settings.steps)
        numbers[name] = {"weights": np.exp(learned), "error": float(error(learned, held_out))}
        ax.semilogy(np.broadcast_to(np.exp(learned), P - 1), ".-", label=name)
        summary.append(f"With {name}, the held-out squared error is {numbers[name]['error']:.4f}.")
    for edge in BREAKS:
        ax.axvline(edge, color="0.8", zorder=0)
    ax.set(xlabel="edge (grey where signals jump)", ylabel="learned weight")
    ax.legend()
    return Report(figure, summary, numbers)
