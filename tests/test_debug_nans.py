"""On clean input no step makes a NaN, so `jax.debug_nans` stops only at the user's own."""

import jax
import numpy as np
import pytest

import jaxshape as js

SLOW = pytest.mark.slow
F = js.chain(120)
Z = np.random.default_rng(0).normal(size=(120, 3))
z = Z[:, 0]
GAPS = 1.0 * (np.arange(120) % 7 > 0)

QUICK_CALLS = {
    "denoise": lambda: js.denoise(F, z),
    "no noise": lambda: js.denoise(F, np.repeat([0.0, 1], 60)),
    "zero weights": lambda: js.denoise(F, z, sample_weight=GAPS),
    "n_blocks": lambda: js.denoise(F, z, n_blocks=3),
    "robust": lambda: js.denoise(F, z, robust=True),
    "prox": lambda: js.solve_prox(F, z, 1.0),
    "prox_path": lambda: js.prox_path(F, z).at(1.0),
    "change_points": lambda: js.change_points(z).signal,
}
SLOW_CALLS = {
    "vmap": lambda: jax.vmap(lambda z: js.denoise(F, z, sample_weight=GAPS))(Z.T),
    "grad": lambda: jax.grad(lambda m: js.denoise(F, z, 1.0, sample_weight=m).signal[1])(GAPS),
    "concave": lambda: js.denoise(F, z, concave=True),
    "channels": lambda: js.denoise(F, Z * [1, 1, 0], channel_axis=1),
    "fista": lambda: js.fista(lambda w: ((w - z) ** 2).sum(), F, z, 1.0).w,
}


@pytest.mark.parametrize("name", [*QUICK_CALLS, *(pytest.param(n, marks=SLOW) for n in SLOW_CALLS)])
def test_clean_input_makes_no_nan(name):
    with jax.debug_nans(True):
        result = (QUICK_CALLS | SLOW_CALLS)[name]()
    assert all(np.isfinite(leaf).all() for leaf in jax.tree.leaves(result))
