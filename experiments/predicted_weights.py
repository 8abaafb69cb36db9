"""A small network that predicts a grid's weights, beside that network and the grid alone."""

import dataclasses
import functools
import itertools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import optax
import skimage.data
from jax import Array
from skimage.color import rgb2gray
from skimage.transform import downscale_local_mean

import jaxshape as js
from experiments.colour import psnr
from experiments.config import at_least
from experiments.report import Report, panels, progress
from experiments.training import Samples, train_on_batches

TRAINING = "astronaut", "coffee", "rocket"
HELD_OUT = "camera", "coins", "chelsea"
SIDE = 144  # of the held-out pictures, which share a shape so that they share a program
PATCH = 24
BATCH = 4

Layers = list[tuple[Array, Array]]
Model = Callable[[Layers, Array], Array]


@dataclasses.dataclass(frozen=True)
class Settings:
    seed: int = at_least(0, 0)
    replications: int = 3
    noise: float = 0.1
    width: int = 8
    learning_rate: float = 0.01
    steps: int = 1000


def photograph(name: str) -> np.ndarray:
    """One of scikit-image's photographs, in grey and at half its size."""
    picture = getattr(skimage.data, name)() / 255
    grey = rgb2gray(picture) if picture.ndim == 3 else picture
    return np.asarray(downscale_local_mean(grey, 2))[:-1, :-1]  # An odd side ends in padding.


def middle(picture: np.ndarray) -> np.ndarray:
    top, left = (np.array(picture.shape) - SIDE) // 2
    return picture[top : top + SIDE, left : left + SIDE]


def draw(rng: np.random.Generator, pictures: list[np.ndarray], settings: Settings) -> Samples:
    """A batch of noisy and clean patches for each step."""
    patches = []
    for index in rng.integers(len(pictures), size=settings.steps * BATCH):
        top, left = rng.integers(np.array(pictures[index].shape) - PATCH)
        patches.append(pictures[index][top : top + PATCH, left : left + PATCH])
    clean = np.reshape(patches, (settings.steps, BATCH, PATCH, PATCH))
    return clean + settings.noise * rng.normal(size=clean.shape), clean


def initial(rng: np.random.Generator, width: int) -> list[tuple[np.ndarray, np.ndarray]]:
    layers = []
    for inputs, outputs in itertools.pairwise([1, width, width]):
        kernel = rng.normal(size=(9 * inputs, outputs)) * np.sqrt(2 / (9 * inputs))
        layers.append((kernel, np.zeros(outputs)))
    return [*layers, (np.zeros((9 * width, 2)), np.zeros(2))]


def convolve(features: Array, kernel: Array, bias: Array) -> Array:
    """A 3 × 3 convolution as a matrix product, which is faster on a CPU in float64."""
    rows, columns, _ = features.shape
    padded = jnp.pad(features, ((1, 1), (1, 1), (0, 0)))
    shifts = [padded[i : i + rows, j : j + columns] for i, j in np.ndindex(3, 3)]
    return jnp.concatenate(shifts, axis=-1) @ kernel + bias


def network(layers: Layers, z: Array) -> Array:
    """Two numbers for each pixel."""
    features = 4 * (z[..., None] - 0.5)
    for layer in layers[:-1]:
        features = jax.nn.relu(convolve(features, *layer))
    return convolve(features, *layers[-1])


def network_alone(layers: Layers, z: Array) -> Array:
    """The network predicts the noise."""
    return z - 0.1 * network(layers, z).sum(axis=-1)


def grid_alone(layers: Layers, z: Array) -> Array:
    """Only the last bias is used, which gives one weight for each axis."""
    _, bias = layers[-1]
    return js.prox(js.grid(z.shape, list(jnp.exp(bias))), z, 0.05)


def edge_weights(layers: Layers, z: Array) -> list[Array]:
    weights = jnp.exp(network(layers, z))
    return [weights[:-1, :, 0], weights[:, :-1, 1]]


def network_and_grid(layers: Layers, z: Array) -> Array:
    return js.prox(js.grid(z.shape, edge_weights(layers, z)), z, 0.05)


MODELS: dict[str, Model] = {
    "grid alone": grid_alone,
    "network alone": network_alone,
    "network and grid": network_and_grid,
}


@functools.partial(jax.jit, static_argnums=0)
def predict(model: Model, layers: Layers, noisy: Array) -> Array:
    return jax.vmap(model, (None, 0))(layers, noisy)


@functools.partial(jax.jit, static_argnums=(0, 1))
def fit(model: Model, settings: Settings, layers: Layers, batches: Samples) -> Any:
    def loss(layers: Layers, batch: Samples) -> Array:
        noisy, clean = batch
        return jnp.mean((predict(model, layers, noisy) - clean) ** 2)

    optimizer = optax.adam(optax.cosine_decay_schedule(settings.learning_rate, settings.steps))
    return train_on_batches(optimizer, loss, layers, batches)


def run(settings: Settings) -> Report:
    rng = np.random.default_rng(settings.seed)
    pictures = [photograph(name) for name in TRAINING]
    clean = np.stack([middle(photograph(name)) for name in HELD_OUT])
    noisy = clean + settings.noise * rng.normal(size=clean.shape)
    scores: dict[str, list[list[float]]] = {name: [] for name in MODELS}
    trained = {}
    shown = {"noisy": noisy[0]}
    for _ in progress(range(settings.replications), "replications"):
        batches = draw(rng, pictures, settings)
        start = initial(rng, settings.width)
        for name, model in MODELS.items():
            trained[name] = fit(model, settings, start, batches)
            denoised = np.asarray(predict(model, trained[name], noisy))
            scores[name].append(list(map(psnr, denoised, clean)))
            shown[name] = denoised[0]

    figure, axes = panels(len(shown) + 1, width=2.3, height=2.6)
    for ax, (name, picture) in zip(axes[:-1], shown.items(), strict=True):
        ax.imshow(picture, cmap="gray", vmin=0, vmax=1)
        ax.set_title(f"{name}, {psnr(picture, clean[0]):.1f} dB", size="medium")
    down, across = jax.jit(edge_weights)(trained["network and grid"], noisy[0])
    logarithms = np.log(down[:, :-1] * across[:-1])
    axes[-1].imshow(logarithms, cmap="gray", vmin=np.quantile(logarithms, 0.02))
    axes[-1].set_title("its weights (dark is low)", size="medium")
    for ax in axes:
        ax.set_axis_off()

    summary = []
    for name, found in scores.items():
        means = np.mean(found, axis=1)
        each = zip(HELD_OUT, np.mean(found, axis=0), strict=True)
        summary.append(
            f"{name}: {means.mean():.2f} dB ({means.min():.2f} to {means.max():.2f}); "
            + ", ".join(f"{picture} {score:.2f}" for picture, score in each)
        )
    return Report(figure, summary, {"psnr": scores})
