"""Plain and robust total variation among outliers."""

import dataclasses
import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

import jaxshape as js
from experiments.config import at_least
from experiments.report import Report, panels

LAMS = np.geomspace(0.02, 50, 60)
METHODS = "plain", "robust"


@dataclasses.dataclass(frozen=True)
class Settings:
    seed: int = at_least(0, 0)
    replications: int = 20
    sigmas: tuple[float, ...] = (0.05, 0.1, 0.2, 0.3, 0.5, 0.7, 1.0)  # the jump is 1
    outlier_size: float = 10.0


@functools.partial(jax.jit, static_argnames="robust")
def best_fit(z: Array, truth: Array, sigma: Array, robust: bool) -> tuple[js.Denoised, Array]:
    """The fit whose blocks best match the truth's, and the share of pairs that it gets wrong."""
    fits = jax.vmap(lambda lam: js.denoise(js.chain(z.size), z, lam, sigma=sigma, robust=robust))(
        LAMS
    )
    is_wrong = (fits.labels[:, :, None] == fits.labels[:, None]) != (truth[:, None] == truth)
    errors = is_wrong.sum(axis=(1, 2)) / (z.size * (z.size - 1))
    return jax.tree.map(lambda field: field[jnp.argmin(errors)], fits), errors.min()


def best_fits(
    zs: np.ndarray, truth: np.ndarray, sigma: float, method: str
) -> tuple[np.ndarray, np.ndarray]:
    """The best signal for each row of `zs`, and its error."""
    found = [best_fit(z, truth, sigma, method == "robust") for z in zs]
    return np.array([fit.signal for fit, _ in found]), np.array([error for _, error in found])


def jump_bias(signals: np.ndarray, truth: np.ndarray, is_outlier: np.ndarray) -> np.ndarray:
    """The fitted jump less the true one. Outliers are left out, as the plain fit follows them."""
    low, high = (
        np.mean(signals - truth, axis=-1, where=(truth == level) & ~is_outlier) for level in (0, 1)
    )
    return high - low


def run(settings: Settings) -> Report:
    rng = np.random.default_rng(settings.seed)
    figure, axes = panels(3, 2)
    numbers: dict = {"sigmas": settings.sigmas, "plain": {}, "robust": {}}
    example_noise = rng.normal(size=20)
    _sweep(settings, rng, axes[4:], numbers)
    redrawn = rng.normal(size=(settings.replications, 20))
    _example(example_noise, redrawn, axes[:4], numbers)
    summary = [
        f"{method} {key.replace('_', ' ')}: {np.round(numbers[method][key], 3).tolist()}"
        for key in ("errors", "jump_bias", "example_jump_bias")
        for method in METHODS
    ]
    return Report(figure, summary, numbers)


def _example(noise: np.ndarray, redrawn: np.ndarray, axes: Any, numbers: dict) -> None:
    """The chain of 20: one draw and its fits, then their means over fresh noise."""
    original, *fitted, means = axes
    truth = np.repeat([0.0, 1.0], 10)
    gross = np.zeros(20)
    sigma = 0.1
    gross[[4, 14]] = 3, -3  # The paper counts from 1, and calls them 5 and 15.
    z = truth + sigma * noise + gross
    original.plot(z, ".", color="0.65", label="data")
    for ax in original, means:
        ax.plot(truth, "k--", drawstyle="steps-mid", linewidth=1, label="truth")
        ax.set(xlabel="index", ylabel="value")
    for ax, method in zip(fitted, METHODS, strict=True):
        fit, error = best_fit(z, truth, sigma, method == "robust")
        js.plot.signal(z, fit, ax=ax).set_title(f"Best {method} fit")
        signals, _ = best_fits(truth + gross + sigma * redrawn, truth, sigma, method)
        means.plot(signals.mean(axis=0), drawstyle="steps-mid", label=method)
        numbers[method] |= {
            "example_error": error,
            "example_outliers": np.flatnonzero(fit.outliers),
            "example_jump_bias": jump_bias(signals, truth, gross != 0).mean(),
        }
    for ax, title in (original, "Original signal"), (means, "Mean fit over fresh noise"):
        ax.set_title(title)
        ax.legend(fontsize="small")


def _sweep(settings: Settings, rng: np.random.Generator, axes: Any, numbers: dict) -> None:
    """The chain of 100: the errors of clustering and of the jump, against noise."""
    truth = np.repeat([0.0, 1.0], 50)
    shape = (settings.replications, 100)
    is_outlier = rng.permuted(np.broadcast_to(np.arange(100) < 5, shape), axis=1)
    gross = settings.outlier_size * is_outlier * rng.choice([-1, 1], shape)
    noise = rng.normal(size=shape)
    for method in METHODS:
        found = [best_fits(truth + gross + s * noise, truth, s, method) for s in settings.sigmas]
        signals, errors = map(np.array, zip(*found, strict=True))
        measures = {"errors": errors, "jump_bias": jump_bias(signals, truth, is_outlier)}
        for ax, (key, values) in zip(axes, measures.items(), strict=True):
            numbers[method][key] = mean = values.mean(axis=1)
            spread = values.std(axis=1) / np.sqrt(settings.replications)
            ax.errorbar(settings.sigmas, mean, spread, marker=".", capsize=2, label=method)
    axes[0].set(xlabel="sigma", ylabel="pairs clustered wrongly", title="One jump, 5% outliers")
    axes[1].set(xlabel="sigma", ylabel="fitted less true height", title="Bias of that jump")
    axes[1].axhline(0, color="black", linestyle="--", linewidth=1)
    for ax in axes:
        ax.legend(fontsize="small")
