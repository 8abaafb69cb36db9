"""Recovery of a sparse signal's blocks and zeros, with an ℓ1 term."""

import dataclasses
import functools

import jax
import numpy as np

import jaxshape as js
from experiments.config import at_least
from experiments.report import Report, panels

BLOCK = 20
SIGNALS = {
    "two peaks": np.repeat([0, 1, 0, 1, 0], BLOCK),
    "a stair at zero": np.repeat([0, 1, 0, -1, 0], BLOCK),
}
# The only threshold that Theorem 1 covers here, since it lets each block move by half a jump.
L1 = 0.5


@dataclasses.dataclass(frozen=True)
class Settings:
    seed: int = at_least(0, 0)
    draws: int = 2000
    points: int = at_least(3, 25)  # on each curve
    sigma: float = 0.1  # for the curves against l1


def run(settings: Settings) -> Report:
    figure, axes = panels(3)
    F = js.chain(5 * BLOCK)
    key = jax.random.key(settings.seed)
    sigmas = np.geomspace(0.001, 1, settings.points)
    l1s = np.linspace(0, 1, settings.points)
    numbers: dict = {"sigmas": sigmas, "l1s": l1s}
    summary = []

    @jax.jit
    @functools.partial(jax.vmap, in_axes=(None, None, 0, 0))
    def simulate(w: jax.Array, lam: float, sigma: float, l1: float) -> js.RecoveryProbability:
        return js.recovery_probability(key, F, w, lam, sigma, settings.draws, l1=l1)

    for ax, (name, w) in zip(axes, SIGNALS.items(), strict=False):
        lam = js.recovery_conditions(F, w).lam_limit
        ones = np.ones(settings.points)
        sparse, plain = (simulate(w, lam, sigmas, l1 * ones) for l1 in (L1, 0))
        swept = simulate(w, lam, settings.sigma * ones, l1s).estimate
        printed, sharp = (
            jax.vmap(functools.partial(js.recovery_bound, F, w, lam, sharp=s))(sigmas)
            for s in (False, True)
        )
        js.plot.recovery(sigmas, sparse, printed, sharp, ax=ax).set_title(f"{name}, l1 = {L1}")
        ax.plot(sigmas, plain.estimate, color="0.4", linewidth=1, label="l1 = 0, lattice only")
        ax.legend(fontsize="x-small", loc="center left")
        # At l1 = 0 the zeros are not asked for, so that point is not on this curve.
        axes[2].plot(l1s[1:], swept[1:], ".-", label=name)
        numbers[name] = {
            "lam": lam,
            **sparse._asdict(),
            "sharp": sharp,
            "without_l1": plain.estimate,
            "against_l1": swept,
        }
        summary.append(
            f"{name}: {sparse.estimate[0]:.3f} at the least noise, against {plain.estimate[0]:.3f} "
            f"for the lattice without l1. The bounds fail at {np.sum(sparse.high < sharp)} levels."
        )
    axes[2].set(xlabel="l1", ylabel="probability of recovery", title=f"sigma = {settings.sigma:g}")
    axes[2].legend(fontsize="small")
    return Report(figure, summary, numbers)
