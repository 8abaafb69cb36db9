"""The paths of the three cardinality functions and of the chain."""

import dataclasses

import numpy as np

import jaxshape as js
from experiments.config import at_least
from experiments.report import Report, panels

FAMILIES = js.pairwise, js.spread, js.median_deviation, js.chain


@dataclasses.dataclass(frozen=True)
class Settings:
    seed: int = at_least(0, 0)
    p: int = at_least(3, 20)


def run(settings: Settings) -> Report:
    z = np.random.default_rng(settings.seed).normal(size=settings.p)
    figure, axes = panels(4, width=2.9)
    numbers = {}
    summary = []
    for ax, family in zip(axes, FAMILIES, strict=True):
        F = family(settings.p)
        path = js.prox_path(F, z)
        js.plot.path(path, ax=ax).set_title(family.__name__)
        # The blocks come from the prox itself, so a split would show.
        lams = (np.append(0, path.knots[:-1]) + np.asarray(path.knots)) / 2
        labels = np.array([js.solve_prox(F, z, lam).labels for lam in lams])
        together = labels[:, :, None] == labels[:, None]
        splits = int(np.sum(together[:-1] & ~together[1:]))
        groups = max(int(np.sum(np.bincount(row) > 1)) for row in labels)
        numbers[family.__name__] = {"knots": path.knots, "most_groups": groups, "splits": splits}
        summary.append(f"{family.__name__}: at most {groups} groups at once, and {splits} splits.")
    return Report(figure, summary, numbers)
