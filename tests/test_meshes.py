"""Sharded arrays give the numbers of one device. JAX fixes its devices as a process starts."""

import subprocess
import sys
from pathlib import Path

import pytest

MODES = "auto,explicit+set,manual"


def run(*cases):
    command = [sys.executable, "-m", "tests.mesh_cases", *cases]
    subprocess.run(command, check=True, cwd=Path(__file__).parent.parent, timeout=600)


def test_a_sharded_batch_is_solved_where_it_lies():
    run(
        f"batch:chain:{MODES}", "training:sgd:explicit+set", "exported::auto", "abstract:chain:auto"
    )


@pytest.mark.slow
def test_export_for_a_mesh_without_devices():
    run("abstract:chain:explicit+set", "abstract:denoise:auto", "abstract:minimize:auto+set")


@pytest.mark.slow
def test_other_solvers_on_a_sharded_batch():
    run(
        "batch:float32:auto+set+nested,explicit+nested,manual,explicit+set+eager",
        "batch:cardinality:explicit+set",
        "batch:grid:manual",
        "batch:robust:auto",
        "batch:generic:auto",
        "batch:parallel:explicit+set,manual",
        "batch:certificate:auto",
        "batch:denoise:manual",
        "batch:minimize:explicit",
        f"batch:vectors:{MODES}",
        "reshaped::auto",
        "some_devices::auto",
    )


@pytest.mark.slow
def test_training_on_a_mesh():
    run(f"training:adam:{MODES}", f"shared_gradient::{MODES}", "vector::explicit+set")
