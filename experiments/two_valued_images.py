"""Two-valued images that total variation does and does not recover."""

import dataclasses

import jax
import numpy as np

import jaxshape as js
from experiments.config import at_least
from experiments.report import Report, panels

IMAGES = {"corner": ((4, 4), [0, 1, 4, 5]), "bar": ((3, 5), [1, 6])}


@dataclasses.dataclass(frozen=True)
class Settings:
    seed: int = at_least(0, 0)
    lam: float = 0.1
    sigma: float = 0.001
    draws: int = 2000


def run(settings: Settings) -> Report:
    figure, axes = panels(4, width=2.7, height=2.7)
    key = jax.random.key(settings.seed)
    numbers = {}
    summary = []
    for (before, after), (name, (shape, ones)) in zip(
        axes.reshape(2, 2), IMAGES.items(), strict=True
    ):
        F = js.grid(shape)
        image = np.zeros(shape)
        image.flat[ones] = 1
        eta = js.recovery_conditions(F, image).eta
        found = js.recovery_probability(key, F, image, settings.lam, settings.sigma, settings.draws)
        w = js.prox(F, image, settings.lam)
        js.plot.image(image, ax=before).set_title(f"{name}: least η = {eta.min():g}")
        js.plot.image(w, ax=after, vmin=0, vmax=1).set_title(
            f"prox: recovered {found.estimate:.0%}"
        )
        for (row, column), value in np.ndenumerate(w):
            shade = "black" if value > 0.5 else "white"
            after.text(column, row, f"{value:.3f}", ha="center", va="center", color=shade, size=8)
        numbers[name] = {"eta": eta, "probability": found.estimate, "prox": w}
        tally = f"{found.successes} of {settings.draws}"
        summary.append(f"{name}: η = {eta.round(6).tolist()}, recovered {tally} times.")
    return Report(figure, summary, numbers)
