"""Change points beside ruptures and skchange, and the concave penalty on images.

The five signals and their noise levels are those of Fryzlewicz, "Wild binary segmentation", 2014.
"""

import functools
import warnings
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np
import ruptures
import skimage.data
from scipy.signal import lfilter
from scipy.stats import median_abs_deviation
from skchange.detectors import FPOP

import jaxshape as js
from experiments.benchmarks import harness
from experiments.benchmarks.harness import Row, compare

# The lengths of the segments, their levels, and the deviation of the noise.
SIGNALS: list[tuple[Any, Any, float]] = [
    (
        [205, 62, 41, 164, 40, 308, 82, 430, 225, 41, 61, 389],
        [0, 14.64, -3.66, 7.32, -7.32, 10.98, -4.39, 3.29, 19.03, 7.68, 15.37, 0],
        10,
    ),
    ([139, 87, 17, 57, 9, 24, 164], [-0.18, 0.08, 1.07, -0.53, 0.16, -0.69, -0.16], 0.3),
    (
        [11, 10, 20, 20, 30, 30, 40, 40, 50, 50, 60, 60, 70, 69],
        np.outer(range(7, 0, -1), [1, -1]).ravel(),
        4,
    ),
    ([11, *[10] * 12, 9], [0, 1] * 7, 0.4),
    ([11, *[10] * 13, 9], range(1, 16), 0.3),
]
NOISES: dict[str, Callable[[np.random.Generator, int], np.ndarray]] = {
    "Gaussian": lambda rng, n: rng.normal(size=n),
    "5% outliers": lambda rng, n: (
        rng.normal(size=n)
        + rng.choice([-1, 0, 1], n, p=[0.025, 0.95, 0.025]) * rng.uniform(5, 15, n)
    ),
    "Student's t(3)": lambda rng, n: rng.standard_t(3, n) / 3**0.5,
    "AR(0.3)": lambda rng, n: lfilter([0.91**0.5], [1, -0.3], rng.normal(size=n)),
}
# A name, a loss and a series.
ALARMS: list[tuple[str, str, Callable[[np.random.Generator], np.ndarray]]] = [
    ("a walk of 100", "squared", lambda rng: rng.normal(size=100).cumsum()),
    ("a walk of 500", "squared", lambda rng: rng.normal(size=500).cumsum()),
    ("a walk of 500 with t(3) steps", "squared", lambda rng: rng.standard_t(3, 500).cumsum()),
    ("rates of 0.05 and 0.3", "poisson", lambda rng: rng.poisson(np.repeat([0.05, 0.3], 300))),
    ("negative-binomial counts", "poisson", lambda rng: rng.negative_binomial(2, 0.2, 400)),
    ("deviations of 1 and 2", "variance", lambda rng: rng.normal(0, np.repeat([1, 2], 200))),
    ("t(5) noise", "variance", lambda rng: rng.standard_t(5, 400)),
]
ALARM_DRAWS = 300
DRAWS = 100
EMPTY_DRAWS = 1000


def ours(z: np.ndarray) -> np.ndarray:
    # Regular teeth may be taken for a season, which the scores already count as a miss.
    with warnings.catch_warnings(action="ignore", category=RuntimeWarning):
        return js.change_points(z).indices


def pelt(z: np.ndarray) -> list[int]:
    """ruptures' PELT in C, with Schwarz's penalty and a robust scale."""
    search = ruptures.KernelCPD(kernel="linear", min_size=1).fit(z)
    return search.predict(pen=2 * np.log(z.size) * _sigma(z) ** 2)[:-1]


def fpop(z: np.ndarray) -> np.ndarray:
    """skchange's functional pruning, which assumes unit noise and has the penalty 2·log(rows)."""
    return FPOP().fit(z[:, None]).predict(z[:, None])


def changes() -> Iterator[Row]:
    for name, noise in NOISES.items():
        scores = (_scores(detect, noise) for detect in (ours, pelt, _scaled_fpop))
        note = " against ".join(scores)
        yield Row(f"right count (false alarms), {name}", "ruptures, skchange", note=note)
    yield Row("95% intervals, a step of one deviation in 200", note=_coverage())

    for name, loss, draw in ALARMS:
        yield Row(f"any change, {name}", note=_alarms(loss, draw))

    def counts(one: Any, other: Any) -> str:
        return f"finds {len(one)} and {len(other)}"

    def stated(z: np.ndarray) -> np.ndarray:
        return js.change_points(z, sigma=1, penalty=2 * np.log(z.size), trend=False).indices

    def on_each(detect: Callable, series: list[np.ndarray]) -> np.ndarray:
        return np.concatenate([detect(z) for z in series])

    short = [_steps(10**5, 100)]
    long = [_steps(10**6, 100)]
    many = [_steps(500, 3, seed) for seed in range(1000)]
    for work, series, detect, name, peer in (
        ("10⁵ readings, 100 changes", short, ours, "ruptures", pelt),
        ("10⁵ readings, 100 changes", short, ours, "skchange", fpop),
        ("10⁶ readings, 100 changes, all given", long, stated, "skchange", fpop),
        ("10⁶ readings, 100 changes", long, ours, "skchange", fpop),
        ("10⁶ readings, no change", [_steps(10**6, 0)], ours, "skchange", fpop),
        ("1,000 series of 500, 3 changes each", many, ours, "skchange", fpop),
    ):
        first, second = (functools.partial(on_each, f, series) for f in (detect, peer))
        yield compare(work, first, name, second, counts)


def concave() -> Iterator[Row]:
    phantom = skimage.data.shepp_logan_phantom()[::2, ::2]
    for name, truth in (
        ("phantom, 200²", phantom),
        ("camera, 256²", skimage.data.camera()[::2, ::2] / 255),
    ):
        z = truth + 0.1 * np.random.default_rng(0).normal(size=truth.shape)
        plain = functools.partial(js.denoise, js.grid(z.shape), z)

        def describe(*fits: js.Denoised, truth: np.ndarray = truth) -> str:
            errors = [np.mean((fit.signal - truth) ** 2) for fit in fits]
            return " against ".join(
                f"{-10 * np.log10(error):.1f} dB in {fit.labels.max() + 1:,} regions"
                for fit, error in zip(fits, errors, strict=True)
            )

        yield harness.compare(
            f"concave, {name}",
            functools.partial(plain, concave=True),
            "plain denoise",
            plain,
            describe,
        )


def _sigma(z: np.ndarray) -> float:
    return median_abs_deviation(np.diff(z), scale="normal") / 2**0.5


def _scaled_fpop(z: np.ndarray) -> np.ndarray:
    return fpop(z / _sigma(z))


def _alarms(loss: str, draw: Callable) -> str:
    rng = np.random.default_rng(0)
    with warnings.catch_warnings(action="ignore", category=RuntimeWarning):
        fits = [js.change_points(draw(rng), loss=loss) for _ in range(ALARM_DRAWS)]
    return f"{np.mean([fit.indices.size > 0 for fit in fits]):.0%}"


def _coverage() -> str:
    rng = np.random.default_rng(0)
    draws = (np.repeat([0, 1], 100) + rng.normal(size=200) for _ in range(EMPTY_DRAWS))
    found: list[Any] = [js.change_points(z).intervals for z in draws]
    holds = [np.any((ends[:, 0] <= 100) & (ends[:, 1] >= 100)) for ends in found]
    sizes = np.ptp(np.concatenate(found), axis=1) + 1
    return f"hold the truth in {np.mean(holds):.1%}, with a median of {np.median(sizes):g} indices"


def _scores(detect: Callable, noise: Callable) -> str:
    rng = np.random.default_rng(0)
    right = [
        len(detect(np.repeat(levels, lengths) + sigma * noise(rng, sum(lengths))))
        == len(lengths) - 1
        for lengths, levels, sigma in SIGNALS
        for _ in range(DRAWS)
    ]
    alarms = [len(detect(noise(rng, 500))) > 0 for _ in range(EMPTY_DRAWS)]
    return f"{np.mean(right):.0%} ({np.mean(alarms):.1%})"


def _steps(size: int, count: int, seed: int = 1) -> np.ndarray:
    """Jumps of 1 to 3 deviations at random places."""
    rng = np.random.default_rng(seed)
    jumps = np.zeros(size)
    jumps[rng.choice(size, count, replace=False)] = rng.choice([-1, 1], count) * rng.uniform(
        1, 3, count
    )
    return np.cumsum(jumps) + rng.normal(size=size)
