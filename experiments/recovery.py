"""Theorem 1: the simulated probability of recovery and both bounds, against noise."""

import dataclasses
import functools

import jax
import numpy as np

import jaxshape as js
from experiments.config import at_least
from experiments.report import Report, panels, progress

P = 100
CASES = {
    "chain, no staircase": (js.chain(P), np.repeat([0, 1, 0, 1], P // 4)),
    "chain, a stair of 4": (js.chain(P), np.repeat([0, 1, 2], [P // 2 - 2, 4, P // 2 - 2])),
    "pairwise, 4 clusters": (js.pairwise(P), np.arange(P) % 4),
    "pairwise, 50 pairs": (js.pairwise(P), np.arange(P) // 2),
}


@dataclasses.dataclass(frozen=True)
class Settings:
    seed: int = at_least(0, 0)
    draws: int = 4000
    noise_levels: int = at_least(2, 41)  # from 1e-4 to 1


def run(settings: Settings) -> Report:
    figure, axes = panels(4, width=3.1)
    key = jax.random.key(settings.seed)
    sigmas = np.geomspace(1e-4, 1, settings.noise_levels)
    numbers: dict = {"sigmas": sigmas}
    summary = []
    for ax, (name, (F, w)) in progress(list(zip(axes, CASES.items(), strict=True)), "cases"):
        is_clique = name.startswith("pairwise")
        lam = 1 / (4 * P) if is_clique else js.recovery_conditions(F, w).lam_limit
        simulate = functools.partial(js.recovery_probability, key, F, w, lam, draws=settings.draws)
        simulated = jax.vmap(simulate)(sigmas)
        printed, sharp = (
            jax.vmap(functools.partial(js.recovery_bound, F, w, lam, sharp=s))(sigmas)
            for s in (False, True)
        )
        numbers[name] = {"lam": lam, **simulated._asdict(), "printed": printed, "sharp": sharp}
        js.plot.recovery(sigmas, simulated, printed, sharp, ax=ax).set_title(name)
        line = f"{name}: {simulated.estimate[0]:.3f} at the least noise"
        line += (
            f", and the bounds fail at {np.sum(simulated.high < np.maximum(printed, sharp))} levels"
        )
        if is_clique:
            claimed = np.maximum(1 - 4 * P * np.exp(-1 / (128 * P * sigmas**2)), 0)
            numbers[name]["corollary"] = claimed
            ax.plot(sigmas, claimed, "C3-.", label="paper's corollary")
            ax.legend(fontsize="x-small")
            line += f", the paper's corollary at {np.sum(simulated.high < claimed)}"
        summary.append(line + ".")
    return Report(figure, summary, numbers)
