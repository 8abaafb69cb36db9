import jax
import matplotlib
import numpy as np
import pytest

jax.config.update("jax_enable_x64", True)
matplotlib.use("agg")


@pytest.fixture
def rng():
    return np.random.default_rng(0)


@pytest.fixture
def default_precision():
    """JAX as users get it: no 64-bit types at all."""
    with jax.enable_x64(False):
        yield
