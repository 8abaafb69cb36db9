"""Whole jobs, each beside the fastest peer that we can install, warm and from a new process."""

import itertools
from collections.abc import Iterator

import jax
import numpy as np
import prox_tv
import skimage.data
from scipy.optimize import minimize_scalar
from skchange.detectors import FPOP
from skimage.restoration import denoise_tv_chambolle
from sklearn.cluster import HDBSCAN
from sklearn.datasets import make_moons
from sklearn.metrics import adjusted_rand_score

import jaxshape as js
from experiments.benchmarks import graphs, inputs, simulation, spectra, tables, training
from experiments.benchmarks.harness import Row, compare, with_new_process


def jobs() -> Iterator[Row]:
    return map(with_new_process, _warm_rows())


def _warm_rows() -> Iterator[Row]:
    yield from _series()
    yield _image()
    yield from graphs.deblurring()
    yield from graphs.cuts()
    yield _change_points()
    yield next(spectra.spectra())._replace(work="cross-validation, spectra, 200 × 1,000")
    yield from itertools.islice(tables.tables(), 2)
    yield _moons()
    yield training.beside_adam()
    yield simulation.beside_prox_tv()


def _noise_level(z: np.ndarray) -> float:
    return float(np.median(np.abs(np.diff(z))) / (0.6745 * np.sqrt(2)))


def _prox_tv_by_sure(z: np.ndarray) -> np.ndarray:
    """prox_tv chooses no lam, so this searches for the least SURE, to a factor of about ∛2."""
    sigma = _noise_level(z)
    fits = {}

    def sure(exponent: float) -> float:
        w = fits[exponent] = prox_tv.tv1_1d(z, sigma * 2**exponent, method="condat")
        return np.sum((w - z) ** 2) + 2 * sigma**2 * np.count_nonzero(np.diff(w))

    return fits[minimize_scalar(sure, bounds=(-2, 7), options={"xatol": 1 / 3}).x]


def _series() -> Iterator[Row]:
    clean = inputs.levels(10**6)
    noisy = inputs.steps(10**6)
    ends = np.cumsum(np.random.default_rng(0).integers(200, 1201, 100))
    folder = np.split(noisy, ends)[:-1]
    batch = noisy.reshape(1000, 1000)

    def errors(*fits: list[np.ndarray]) -> str:
        signals = [np.concatenate(fit) for fit in map(jax.device_get, fits)]
        return "squared errors " + " and ".join(
            f"{np.mean((w - clean[: w.size]) ** 2):.3f}" for w in signals
        )

    yield compare(
        "denoise 100 series of 200 to 1,200",
        lambda: [js.denoise(js.chain(z.size), z).signal for z in folder],
        "prox_tv with SURE",
        lambda: [_prox_tv_by_sure(z) for z in folder],
        errors,
    )
    denoise_all = jax.jit(jax.vmap(lambda z: js.denoise(js.chain(1000), z).signal))
    yield compare(
        "denoise 1,000 series of 1,000, under vmap",
        lambda: denoise_all(batch),
        "prox_tv with SURE",
        lambda: [_prox_tv_by_sure(z) for z in batch],
        errors,
    )


def _image() -> Row:
    clean = skimage.data.camera() / 255
    z = inputs.camera(512)
    return compare(
        "denoise the camera, 512²",
        lambda: js.denoise(js.grid(z.shape), z).signal,
        "denoise_tv_chambolle",
        lambda: denoise_tv_chambolle(z),
        lambda *fits: " against ".join(
            f"{-10 * np.log10(np.mean((w - clean) ** 2)):.1f} dB in {np.unique(w).size:,} values"
            for w in fits
        ),
    )


def _change_points() -> Row:
    z = inputs.steps(10**5, length=1000)
    return compare(
        "change points, 10⁵ readings",
        lambda: js.change_points(z).indices,
        "skchange's FPOP",
        lambda: FPOP().fit_predict(z[:, None] / _noise_level(z)),
        lambda ours, theirs: f"finds {len(ours)} and {len(theirs)} of 99",
    )


def _moons() -> Row:
    X, moon = make_moons(20_000, noise=0.05, random_state=0)
    return compare(
        "two moons of 20,000, into 2",
        lambda: js.convex_clustering(X, 2).labels,
        "scikit-learn's HDBSCAN",
        lambda: HDBSCAN(copy=True).fit_predict(X),
        lambda *both: (
            "adjusted Rand indices "
            + " and ".join(f"{adjusted_rand_score(moon, labels):.2f}" for labels in both)
        ),
    )
