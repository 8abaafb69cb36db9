"""Maps of the probability of recovery, over lam and sigma."""

import functools
from collections.abc import Iterator

import jax
import numpy as np
import prox_tv

import jaxshape as js
from experiments.benchmarks.harness import Row, compare, timed

DRAWS = 2000
SIGMAS = np.geomspace(0.003, 1, 16)
PEAKS = np.repeat([0.0, 1, 0, 1], 25)
STAIRS = np.repeat([0.0, 1, 2, 3], 25)


def _lams(F: js.SetFunction, w: np.ndarray) -> np.ndarray:
    return js.recovery_conditions(F, w).lam_limit * np.geomspace(0.03, 8, 16)


def _map(F: js.SetFunction, w: np.ndarray, l1: float | np.ndarray = 0.0) -> functools.partial:
    def count(lam: jax.Array, sigma: jax.Array) -> jax.Array:
        return js.recovery_probability(jax.random.key(0), F, w, lam, sigma, DRAWS, l1=l1).successes

    over_map = jax.jit(jax.vmap(jax.vmap(count, (None, 0)), (0, None)))
    return functools.partial(over_map, _lams(F, w), SIGMAS)


def beside_prox_tv() -> Row:
    F = js.chain(PEAKS.size)
    lams = _lams(F, PEAKS)

    def by_prox_tv() -> np.ndarray:
        """The draws of a cell form one chain, with edges of weight zero between them."""
        noise = np.random.default_rng(0).normal(size=(DRAWS, PEAKS.size))
        edges = (np.arange(1, noise.size) % PEAKS.size > 0).astype(float)

        def count(lam: float, sigma: float) -> int:
            w = prox_tv.tv1w_1d((PEAKS + sigma * noise).ravel(), lam * edges).reshape(noise.shape)
            return np.all(np.sign(np.diff(w)) == np.diff(PEAKS), axis=1).sum()

        return np.array([[count(lam, sigma) for sigma in SIGMAS] for lam in lams])

    return compare(
        "map of recovery, chain",
        _map(F, PEAKS),
        "prox_tv",
        by_prox_tv,
        lambda ours, theirs: f"other draws; within {np.abs(ours - theirs).max() / DRAWS:.2f}",
    )


def maps() -> Iterator[Row]:
    """An `l1` of zero in an array changes no answer, but has every draw solved by the prox."""
    for name, w in ("chain", PEAKS), ("pairwise", STAIRS):
        F = getattr(js, name)(w.size)
        by_lemma = _map(F, w)
        by_prox = _map(F, w, np.zeros(()))
        # The prox takes seconds, so it is timed once, after its compilation.
        program = by_prox.func.lower(*by_prox.args).compile()  # type: ignore[attr-defined]
        theirs, slow = timed(functools.partial(program, *by_prox.args))
        ours = by_lemma()
        fast = float(np.median([timed(by_lemma)[1] for _ in range(9)]))
        note = f"the same count in {np.sum(ours == theirs)} of {ours.size} cells"
        yield Row(f"map of recovery, {name}", "our prox for each draw", fast, slow, note=note)
