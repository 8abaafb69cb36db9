"""Theorem 1: the probability of recovery over lam and sigma, beside the theorem's bound."""

import dataclasses
import functools
from collections.abc import Callable

import jax
import numpy as np

import jaxshape as js
from experiments.config import at_least
from experiments.recovery import CASES
from experiments.report import Report, panels, progress

SHOWN = "chain, no staircase", "chain, a stair of 4", "pairwise, 4 clusters"
LIKELY = 0.9


@dataclasses.dataclass(frozen=True)
class Settings:
    seed: int = at_least(0, 0)
    draws: int = 2000
    levels: int = at_least(2, 49)  # of lam, and of sigma


def over_map(function: Callable) -> Callable:
    return jax.vmap(jax.vmap(function, (None, 0)), (0, None))


def run(settings: Settings) -> Report:
    figure, axes = panels(len(SHOWN), width=4.2)
    key = jax.random.key(settings.seed)
    sigmas = np.geomspace(1e-3, 1, settings.levels)
    numbers: dict = {"sigmas": sigmas}
    summary = []
    for ax, name in progress(list(zip(axes, SHOWN, strict=True)), "cases"):
        F, w = CASES[name]
        limit = js.recovery_conditions(F, w).lam_limit
        lams = limit * np.geomspace(1 / 256, 16, settings.levels)
        simulate = functools.partial(js.recovery_probability, key, F, w, draws=settings.draws)
        simulated = over_map(simulate)(lams, sigmas)
        bound = over_map(functools.partial(js.recovery_bound, F, w))(lams, sigmas)
        js.plot.recovery_map(lams, sigmas, simulated, bound, ax=ax).set_title(name)
        numbers[name] = {"lams": lams, **simulated._asdict(), "bound": bound}
        summary.append(f"{name}: the bound fails in {np.sum(simulated.high < bound)} cells.")
        for source, chances in ("simulated", simulated.estimate), ("bound", bound):
            rows, columns = np.nonzero(np.asarray(chances) >= LIKELY)
            if rows.size:
                summary.append(
                    f"  {source} ≥ {LIKELY}: up to sigma = {sigmas[columns.max()]:.2g}, and up to "
                    f"{lams[rows.max()] / limit:.2g} times the limit of lam."
                )
    return Report(figure, summary, numbers)
