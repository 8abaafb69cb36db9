"""Plain and robust total variation among outliers."""

import dataclasses
import functools

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

import jaxshape as js
from experiments.config import at_least
from experiments.report import Report, panels

LAMS = np.geomspace(0.02, 50, 60)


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


def run(settings: Settings) -> Report:
    rng = np.random.default_rng(settings.seed)
    figure, axes = panels(3)
    truth = np.repeat([0.0, 1.0], 10)
    z = truth + 0.1 * rng.normal(size=20)
    z[[4, 14]] += [3, -3]  # The paper counts from 1, and calls them 5 and 15.
    numbers: dict = {"sigmas": settings.sigmas}
    for ax, name in zip(axes, ("plain", "robust"), strict=False):
        fit, error = best_fit(z, truth, 0.1, name == "robust")
        js.plot.signal(z, fit, ax=ax).set_title(f"Best {name} fit")
        numbers[name] = {"example_error": error, "example_outliers": np.flatnonzero(fit.outliers)}

    truth, shape = np.repeat([0.0, 1.0], 50), (settings.replications, 100)
    is_outlier = rng.permuted(np.broadcast_to(np.arange(100) < 5, shape), axis=1)
    gross = settings.outlier_size * is_outlier * rng.choice([-1, 1], shape)
    noise = rng.normal(size=shape)
    for name in "plain", "robust":
        errors = np.array(
            [
                [
                    best_fit(z, truth, sigma, name == "robust")[1]
                    for z in truth + gross + sigma * noise
                ]
                for sigma in settings.sigmas
            ]
        )
        numbers[name]["errors"] = mean = errors.mean(axis=1)
        spread = errors.std(axis=1) / np.sqrt(settings.replications)
        axes[2].errorbar(settings.sigmas, mean, spread, marker=".", capsize=2, label=name)
    axes[2].set(xlabel="sigma", ylabel="pairs clustered wrongly", title="One jump, 5% outliers")
    axes[2].legend()
    summary = [
        f"{n} errors: {np.round(numbers[n]['errors'], 3).tolist()}" for n in ("plain", "robust")
    ]
    return Report(figure, summary, numbers)
