"""The fits and the time that searches for lam take, and the steps of the solver for vectors."""

from collections.abc import Iterator
from typing import Any
from unittest import mock

import jax
import numpy as np
import skimage.data

import jaxshape as js
from experiments.benchmarks import inputs
from experiments.benchmarks.harness import Row, compare
from jaxshape.learning.signals.searches import lam_search


def _fits(z: np.ndarray, **options: Any) -> str:
    with mock.patch.object(lam_search, "fit_signal", wraps=lam_search.fit_signal) as spy:
        blocks = js.denoise(js.grid(z.shape), z, **options).labels.max() + 1
    return f"{spy.call_count} fits, for {blocks:,} blocks"


def _batch_of_series() -> Row:
    F, batch = js.chain(1000), jax.device_put(inputs.steps(10**6).reshape(1000, 1000))
    denoise = jax.jit(jax.vmap(lambda z: js.denoise(F, z)))
    prox = jax.jit(jax.vmap(lambda z: js.prox(F, z, 3.0)))
    work = "vmap(denoise), 1,000 series of 1,000"
    return compare(work, lambda: denoise(batch), "vmap(prox)", lambda: prox(batch), None)


def searches() -> Iterator[Row]:
    yield _batch_of_series()
    series, camera = inputs.steps(300), skimage.data.camera()[::4, ::4] / 255
    image = camera + 0.1 * inputs.noise(*camera.shape)
    yield Row("SURE, chain of 300", note=_fits(series))
    yield Row("SURE, camera, 128²", note=_fits(image))
    yield Row("n_blocks=3, chain of 300", note=_fits(series, n_blocks=3))
    yield Row("n_blocks=10, camera, 128²", note=_fits(image, n_blocks=10))

    clean = skimage.data.astronaut()[::4, ::4] / 255
    z, F = clean + 0.1 * inputs.noise(*clean.shape), js.grid(clean.shape[:2])
    is_seen = np.random.default_rng(1).random(F.shape) > 0.1
    for name, weights in ("", None), (", a tenth of the pixels missing", is_seen):
        steps = js.solve_group_prox(F, z, 0.1, sample_weight=weights, tol=1e-8).steps
        yield Row(f"group_prox, astronaut, 128²{name}", note=f"{steps:,} steps")
