"""A lattice of 7 sets on 6 elements that the chain allows, and its poset."""

import dataclasses
import itertools

import numpy as np

import jaxshape as js
from experiments.report import Report, panels

# Element 1 may lie above or below 4 and 5, as in the paper's text, which counts from 1.
W = np.array([3, 2, 0, 0, 1, 1])


@dataclasses.dataclass(frozen=True)
class Settings:
    pass


def run(settings: Settings) -> Report:
    poset = js.lattice(js.chain(W.size), W)
    choices = itertools.product([False, True], repeat=int(poset.labels.max()) + 1)
    closed = [c for c in map(np.array, choices) if all(c[a] >= c[b] for a, b in poset.edges)]
    closed.sort(key=np.sum, reverse=True)
    covers = [
        (i, j)
        for (i, larger), (j, smaller) in itertools.combinations(enumerate(closed), 2)
        if np.all(larger >= smaller) and np.sum(larger != smaller) == 1
    ]
    sets = [np.flatnonzero(chosen[poset.labels]).tolist() for chosen in closed]
    names = [str(set(members)) if members else "∅" for members in sets]

    figure, axes = panels(2)
    inclusion = js.Lattice(np.arange(len(sets)), np.array(covers))
    js.plot.hasse(inclusion, ax=axes[0], names=names).set_title("Level sets, by inclusion")
    js.plot.hasse(poset, ax=axes[1]).set_title("Blocks, by value")
    summary = [f"w = {W.tolist()} has {len(sets)} sets on {poset.labels.max() + 1} blocks."]
    return Report(figure, summary, {"sets": sets, "labels": poset.labels, "arcs": poset.edges})
