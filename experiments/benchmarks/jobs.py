"""Whole jobs, each timed in a new process: `python jobs.py NAME` prints its figures as JSON.

This file imports nothing else from `experiments`, so it runs against any version of the library.
"""

import json
import resource
import sys
import time
from collections.abc import Callable
from typing import Any

import jax
import numpy as np
import skimage.data

import jaxshape as js

RNG = np.random.default_rng(0)


def series(length: int) -> np.ndarray:
    return 3 * RNG.normal(size=6)[np.arange(length) * 6 // length] + RNG.normal(size=length)


def seconds(call: Callable[[], Any]) -> float:
    start = time.perf_counter()
    call()
    return time.perf_counter() - start


def denoise_all(inputs: list[np.ndarray], **options: Any) -> float:
    """From arrays to arrays, with the building of F."""
    return seconds(
        lambda: [np.asarray(js.denoise(js.grid(z.shape), z, **options).signal) for z in inputs]
    )


def first_prox() -> dict[str, float]:
    z = series(300)
    return {"seconds": seconds(lambda: np.asarray(js.prox(js.chain(300), z, 2.0)))}


def first_denoise() -> dict[str, float]:
    return {"seconds": denoise_all([series(300)])}


def first_robust() -> dict[str, float]:
    return {"seconds": denoise_all([series(300)], robust=True)}


def first_image() -> dict[str, float]:
    return {"seconds": denoise_all([_picture(90, 90)])}


def first_changes() -> dict[str, float]:
    z = series(300)
    return {"seconds": seconds(lambda: js.change_points(z))}


def many_series() -> dict[str, float]:
    inputs = [series(length) for length in RNG.choice(np.arange(200, 1201), 200, replace=False)]
    first = denoise_all(inputs[:100])
    events: list[str] = []
    jax.monitoring.register_event_duration_secs_listener(
        lambda event, duration_secs, **_: events.append(event)
    )
    before = _peak_megabytes()
    return {
        "seconds": first,
        "more seconds": denoise_all(inputs[100:]),
        "compilations": sum("backend_compile" in name for name in events),
        "megabytes": _peak_megabytes() - before,
    }


def many_images() -> dict[str, float]:
    return {"seconds": denoise_all([_picture(*sides) for sides in RNG.integers(60, 121, (20, 2))])}


def warm_prox() -> dict[str, float]:
    F, z = js.chain(300), series(300)
    runs = [seconds(lambda: js.prox(F, z, 2.0).block_until_ready()) for _ in range(5000)]
    return {"seconds": float(np.median(runs))}


def large_image() -> dict[str, float]:
    truth = skimage.data.camera() / 255
    F, z = js.grid(truth.shape), truth + 0.1 * RNG.normal(size=truth.shape)
    fit = js.denoise(F, z)
    lam = float(fit.lam)
    return {
        "seconds": denoise_all([z]),
        "prox": min(seconds(lambda: np.asarray(js.prox(F, z, lam))) for _ in range(3)),
        "psnr": -10 * np.log10(np.mean((np.asarray(fit.signal) - truth) ** 2)),
    }


def _picture(rows: int, columns: int) -> np.ndarray:
    return skimage.data.camera()[::4, ::4][:rows, :columns] / 255 + 0.1 * RNG.normal(
        size=(rows, columns)
    )


def _peak_megabytes() -> float:
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    return peak / (1e6 if sys.platform == "darwin" else 1e3)


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    jax.config.update("jax_enable_compilation_cache", False)
    jax.devices()  # Starting the backend belongs with the imports.
    print(json.dumps(globals()[sys.argv[1]]()))
