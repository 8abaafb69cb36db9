"""The whole-array solvers on JAX's default device, beside the scalar ones on the CPU."""

import functools
from collections.abc import Callable, Iterator
from typing import Any

import jax
import numpy as np

import jaxshape as js
from experiments.benchmarks import inputs
from experiments.benchmarks.harness import Row, compare
from experiments.benchmarks.steps import run_as_accelerator

P = 10**6


def _gradient(F: js.SetFunction, z: Any, lam: Any, method: str = "auto") -> Any:
    return jax.grad(lambda z: (js.prox(F, z, lam, method=method) ** 2).sum())(z)


def _batch(F: js.SetFunction, z: Any, lam: Any, method: str = "auto") -> Any:
    return jax.vmap(lambda row: js.prox(F, row, lam, method=method))(z)


def _adam_step(F: js.SetFunction, z: Any, lam: Any) -> Any:
    optimizer = js.proximal_adam(0.1, F, lam)
    return optimizer.update(z[::-1], optimizer.init(z), z)[0]


def _denoise(F: js.SetFunction, z: Any) -> Any:
    return js.denoise(F, z).signal


def accelerator() -> Iterator[Row]:
    device = jax.devices()[0]
    cpu = jax.devices("cpu")[0]
    # float64 is slow on most GPUs, and absent from TPUs.
    jax.config.update("jax_enable_x64", device == cpu)
    chain = js.chain(P)
    steps = inputs.steps(P)
    short = js.chain(10**4)
    works: dict[str, tuple[Callable[..., Any], tuple]] = {
        "chain of 10⁶, steps": (js.prox, (chain, steps, 2.0)),
        "chain of 10⁶, smooth ramp": (js.prox, (chain, np.linspace(0, 1, P), 2.0)),
        "chain of 10⁶, gradient": (_gradient, (chain, steps, 2.0)),
        "robust chain of 10⁶": (
            js.prox,
            (js.noisy_cut(chain, 0.67), inputs.with_outliers(steps), 2.0),
        ),
        "pairwise, 10⁶": (js.prox, (js.pairwise(P), inputs.noise(P), 0.5 / P)),
        "256 chains of 100": (_batch, (js.chain(100), inputs.noise(256, 100), 0.5)),
        "camera, 256²": (js.prox, inputs.image(256**2)),
        "camera, 256², lam = 3": (js.prox, inputs.image(256**2, 3.0)),
        "proximal_adam step, chain of 10⁴": (_adam_step, (short, steps[: 10**4], 2.0)),
        "denoise, chain of 10⁴": (_denoise, (short, steps[: 10**4])),
    }
    for work, (function, args) in works.items():
        count = f"{run_as_accelerator(function, *args)[1]:,} steps"
        ours = function
        if device == cpu:
            if function in (_adam_step, _denoise):  # These take no method.
                yield Row(work, note=count)
                continue
            ours = functools.partial(function, method="parallel")
        calls = (
            functools.partial(jax.jit(form), *jax.device_put(args, place))
            for form, place in ((ours, device), (function, cpu))
        )
        row = compare(
            f"{work}, on {device.device_kind}", next(calls), "auto on the CPU", next(calls)
        )
        yield row._replace(note=f"{count}; {row.note}")
