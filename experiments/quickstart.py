"""Denoise a real scan line and a real photograph, both shipped with scikit-image."""

import dataclasses

import numpy as np
import skimage.data

import jaxshape as js
from experiments.config import at_least
from experiments.report import Report, panels


@dataclasses.dataclass(frozen=True)
class Settings:
    seed: int = at_least(0, 0)
    line_lam: float = 80.0  # for a row of pixels across six coins
    noise: float = 0.1  # added to the photograph
    lam: float = 0.1
    stride: int = 2  # every stride-th pixel of the 512² photograph is used


def run(settings: Settings) -> Report:
    line = skimage.data.coins()[50]
    steps = js.denoise(js.chain(line.size), line, settings.line_lam)
    jumps = np.flatnonzero(np.diff(steps.signal)) + 1

    clean = skimage.data.camera()[:: settings.stride, :: settings.stride] / 255
    noisy = clean + settings.noise * np.random.default_rng(settings.seed).normal(size=clean.shape)
    found = js.solve_prox(js.grid(clean.shape), noisy, settings.lam)
    regions = int(found.labels.max()) + 1
    before, after = (float(np.sqrt(np.mean((x - clean) ** 2))) for x in (noisy, found.w))

    figure, axes = panels(3)
    js.plot.signal(line, steps, ax=axes[0]).set_title(
        f"A row of pixels, in {jumps.size + 1} blocks"
    )
    for ax, picture, title in (
        (axes[1], noisy, "Noisy"),
        (axes[2], found.w, f"{regions:,} exact regions"),
    ):
        js.plot.image(picture, ax=ax, outlines=False, vmin=0, vmax=1).set_title(title)
    summary = [
        f"Scan line: {line.size} readings in {jumps.size + 1} blocks, at lam = {steps.lam:.4g}.",
        f"Photograph: {clean.size:,} pixels in {regions:,} regions, duality gap {found.gap:.0e}.",
        f"Its root mean square error falls from {before:.3f} to {after:.3f}.",
    ]
    return Report(figure, summary, {"jumps": jumps, "regions": regions, "errors": [before, after]})
