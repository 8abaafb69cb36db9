"""Lemma 2: the tail of the dual norm of centred Gaussian noise, and its bound."""

import dataclasses
import functools

import jax
import numpy as np
from scipy.stats import norm

import jaxshape as js
from experiments.config import at_least
from experiments.report import Report, panels

LEVELS = np.linspace(0, 5.5, 56)  # of t / p


@dataclasses.dataclass(frozen=True)
class Settings:
    seed: int = at_least(0, 0)
    draws: int = 20000
    sizes: tuple[int, ...] = at_least(2, (3, 20, 200))  # the values of p


def run(settings: Settings) -> Report:
    rng = np.random.default_rng(settings.seed)
    figure, axes = panels(len(settings.sizes))
    numbers: dict = {"levels": LEVELS}
    summary = []
    for ax, p in zip(axes, settings.sizes, strict=True):
        share = np.arange(p + 1) / p
        F = js.cardinality(np.minimum(share, 1 - share))
        s = rng.normal(size=(settings.draws, p))
        s -= s.mean(axis=1, keepdims=True)
        statistic = np.asarray(jax.vmap(functools.partial(js.dual_norm, F))(s))
        mismatch = np.max(np.abs(statistic / (p * np.abs(s).max(axis=1)) - 1))
        tail = np.mean(statistic[:, None] >= p * LEVELS, axis=0)
        printed = 2 * p * np.exp(-(LEVELS**2) / 2)
        # The union bound on ‖s‖∞, whose entries have variance 1 − 1/p.
        sharp = 2 * p * norm.sf(LEVELS / np.sqrt(1 - 1 / p))
        ax.plot(LEVELS[tail > 0], tail[tail > 0], ".-", label="simulated")
        ax.plot(LEVELS, np.minimum(sharp, 1), "--", label="sharper bound")
        ax.plot(LEVELS, np.minimum(printed, 1), ":", label="Lemma 2")
        ax.set(yscale="log", ylim=(0.5 / settings.draws, 2), title=f"p = {p}")
        ax.set(xlabel="t / p", ylabel="P(dual norm ≥ t)")
        ax.legend(fontsize="small")
        numbers[f"p = {p}"] = {
            "tail": tail,
            "printed": printed,
            "sharp": sharp,
            "mismatch": mismatch,
        }
        summary.append(
            f"p = {p}: the tail is at most {np.max(tail / printed):.2f} of the bound, "
            f"and the statistic is p times the largest |s| to {mismatch:.0e}."
        )
    return Report(figure, summary, numbers)
