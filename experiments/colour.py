"""Denoise a colour photograph, with channels that share their regions and with ones that do not."""

import dataclasses

import numpy as np
import skimage.data
from skimage.restoration import denoise_tv_chambolle

import jaxshape as js
from experiments.config import at_least
from experiments.report import Report, panels

# scikit-image chooses no weight. Beside its default, it gets the best of these, given the truth.
WEIGHTS_PER_NOISE = np.geomspace(0.25, 4, 17)


@dataclasses.dataclass(frozen=True)
class Settings:
    seed: int = at_least(0, 0)
    noise: float = 0.1
    stride: int = 2  # every stride-th pixel of the 512² photograph is used


def psnr(picture: np.ndarray, clean: np.ndarray) -> float:
    return float(-10 * np.log10(np.mean((picture - clean) ** 2)))


def run(settings: Settings) -> Report:
    clean = skimage.data.astronaut()[:: settings.stride, :: settings.stride] / 255
    z = clean + settings.noise * np.random.default_rng(settings.seed).normal(size=clean.shape)
    F = js.grid(z.shape[:2])
    joint = js.denoise(F, z, channel_axis=-1)
    pictures = {
        "noisy": z,
        "denoise_tv_chambolle": denoise_tv_chambolle(z, channel_axis=-1),
        "channel by channel": np.dstack([js.denoise(F, z[..., c]).signal for c in range(3)]),
        "shared regions": np.asarray(joint.signal),
    }
    scores = {name: psnr(picture, clean) for name, picture in pictures.items()}

    figure, axes = panels(4, 2, width=2.9, height=3)
    side = len(clean)
    face = np.s_[side // 16 : side // 16 + side // 3 + 1, side // 4 : side // 4 + side // 3 + 1]
    for (whole, detail), (name, picture) in zip(
        axes.reshape(2, 4).T, pictures.items(), strict=True
    ):
        js.plot.image(picture, ax=whole, outlines=False)
        js.plot.image(picture[face], ax=detail, outlines=False)
        whole.set_title(f"{name}\n{scores[name]:.2f} dB")
    scores["denoise_tv_chambolle, tuned"] = max(
        psnr(denoise_tv_chambolle(z, weight, channel_axis=-1), clean)
        for weight in settings.noise * WEIGHTS_PER_NOISE
    )
    summary = [f"{name}: {score:.2f} dB" for name, score in scores.items()]
    return Report(figure, summary, {"psnr": scores, "lam": joint.lam, "sigma": joint.sigma})
