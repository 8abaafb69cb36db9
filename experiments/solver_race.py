"""Objective against time, for least squares with the pairwise penalty."""

import dataclasses
import functools
import time
from collections.abc import Callable

import jax.numpy as jnp
import numpy as np
from jax import Array

import jaxshape as js
from experiments.config import at_least
from experiments.report import Report, panels, progress

METHODS: dict[str, Callable[..., js.Fit]] = {
    "subgradient, 1/t": functools.partial(js.subgradient_descent, schedule="1/t"),
    "subgradient, 1/sqrt(t)": functools.partial(js.subgradient_descent, schedule="1/sqrt(t)"),
    "ISTA, generic": functools.partial(js.ista, method="min_norm_point"),
    "FISTA, generic": functools.partial(js.fista, method="min_norm_point"),
    "ISTA, dedicated": js.ista,
    "FISTA, dedicated": js.fista,
}
FLOOR = 1e-12


@dataclasses.dataclass(frozen=True)
class Settings:
    seed: int = at_least(0, 0)
    p: int = at_least(2, 1000)
    n: int = 500
    replications: int = 20
    strength: float = 0.05  # lam, as a share of lambda_max
    seconds: float = 1.0  # a method stops after its first run that lasts this long
    max_steps: int = 16384


def squares(w: Array, X: Array, y: Array) -> Array:
    return jnp.mean((X @ w - y) ** 2) / 2


def trace(solve: Callable[..., js.Fit], best: float, settings: Settings) -> np.ndarray:
    """Rows of seconds and relative excess, from runs of 1, 2, 4, ... steps."""
    solve(max_steps=1).w.block_until_ready()  # Compilation is not timed.
    rows = []
    for power in range(settings.max_steps.bit_length()):
        start = time.perf_counter()
        fit = solve(max_steps=2**power)
        excess = max(float(fit.objective) / best - 1, FLOOR)
        rows.append((time.perf_counter() - start, excess))
        if excess == FLOOR or rows[-1][0] > settings.seconds:
            break
    return np.array(rows)


def run(settings: Settings) -> Report:
    rng = np.random.default_rng(settings.seed)
    F = js.pairwise(settings.p)
    traces: dict[str, list[np.ndarray]] = {name: [] for name in METHODS}
    for _ in progress(range(settings.replications), "replications"):
        X = jnp.asarray(rng.normal(size=(settings.n, settings.p)))
        y = X @ rng.integers(-1, 2, settings.p) + rng.normal(size=settings.n)
        lam = settings.strength * js.lambda_max(F, X.T @ y / settings.n)
        problem = squares, F, np.zeros(settings.p), lam
        best = float(js.fista(*problem, args=(X, y), tol=1e-13).objective)
        for name, method in METHODS.items():
            traces[name].append(
                trace(functools.partial(method, *problem, args=(X, y)), best, settings)
            )

    figure, (ax,) = panels(1, width=6.5, height=4)
    times = np.geomspace(2e-3, settings.seconds, 60)
    summary = []
    for name, runs in traces.items():
        logs = (
            [np.log(np.maximum.accumulate(rows[:, 0])) for rows in runs],
            [np.log(rows[:, 1]) for rows in runs],
        )
        curves = [np.interp(np.log(times), t, e, left=np.inf) for t, e in zip(*logs, strict=True)]
        median = np.exp(np.median(curves, axis=0))
        ax.loglog(times, median, "--" if "generic" in name else "-", label=name)
        reached = times[median <= 1e-6]
        when = (
            f"reaches 1e-6 in {reached[0]:.2g} s" if reached.size else f"ends at {median[-1]:.0e}"
        )
        summary.append(f"{name}: {when}")
    ax.set(xlabel="seconds", ylabel="objective / optimum − 1 (median)")
    ax.legend(fontsize="small")
    return Report(figure, summary, traces)
