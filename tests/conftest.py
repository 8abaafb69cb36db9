import gc
import os
from pathlib import Path

import jax
import matplotlib
import numpy as np
import pytest

jax.config.update("jax_enable_x64", True)
matplotlib.use("agg")


# Linux ends a process at 65,530 memory maps, and each compiled program keeps hundreds.
MAPS, MOST_MAPS = Path("/proc/self/maps"), 45_000


def pytest_addoption(parser):
    parser.addoption("--optimized", action="store_true", help="compile as users do, more slowly")


def pytest_configure(config):
    # Generating fast code takes over half of the tests' time. XLA's own passes still run.
    if not config.getoption("optimized"):
        flags = ["--xla_backend_optimization_level=0", "--xla_cpu_parallel_codegen_split_count=1"]
        if jax.__version_info__ < (0, 11):  # An unknown flag would end the process.
            flags.append("--xla_cpu_use_fusion_emitters=false")
        os.environ["XLA_FLAGS"] = " ".join([os.environ.get("XLA_FLAGS", ""), *flags])


@pytest.fixture(autouse=True)
def tidy_process():
    yield
    if MAPS.exists() and MAPS.read_bytes().count(b"\n") > MOST_MAPS:
        jax.clear_caches()
        gc.unfreeze()
        gc.collect()
    # JAX's caches hold millions of objects, which every later collection would scan again.
    gc.freeze()


@pytest.fixture
def rng():
    return np.random.default_rng(0)


@pytest.fixture
def default_precision():
    """JAX as users get it: no 64-bit types at all."""
    with jax.enable_x64(False):
        yield


@pytest.fixture
def without_direct_methods(monkeypatch):
    """Leaves every regression to the solvers in JAX."""
    monkeypatch.setattr("jaxshape.regression.plan.MAX_RANGE_RATIO", 0)
