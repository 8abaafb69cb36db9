"""The manual's programs for all the cores and for several machines, run as they are printed."""

import os
import re
import socket
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxshape as js

pytestmark = pytest.mark.slow

ROOT = Path(__file__).parent.parent
TIMEOUT = 300
ENVIRONMENT = os.environ | {"PYTHONPATH": str(ROOT), "JAX_ENABLE_X64": "1"}
# The devices' own connections would use the machine's name, and JAX has no setting for that.
ON_LOOPBACK = """
import functools, jaxlib._jax as runtime
collectives = functools.partial(runtime.make_gloo_tcp_collectives, hostname="127.0.0.1")
runtime.make_gloo_tcp_collectives = collectives
"""


def recipe(heading):
    page = (ROOT / "docs/compiling.md").read_text(encoding="utf-8")
    return re.search(rf"^## {heading}\n.*?^```py\n(.*?)^```", page, re.M | re.S)[1]


def test_all_the_cores_share_a_batch_of_any_size(tmp_path):
    three_cores = "import os\nos.cpu_count = lambda: 3\n"
    save = """
rows = [len(shard.data) for shard in solve(batch).addressable_shards]
np.savez("found.npz", signals=signals, fits=fits, rows=rows)
"""
    command = [sys.executable, "-c", three_cores + recipe("All the cores of a CPU") + save]
    subprocess.run(command, check=True, cwd=tmp_path, env=ENVIRONMENT, timeout=TIMEOUT)
    with np.load(tmp_path / "found.npz") as found:
        assert found["rows"].tolist() == [34, 34, 34]
        expected = [js.prox(js.chain(200), z, 0.5) for z in found["signals"]]
        assert_allclose(found["fits"], expected, rtol=0, atol=1e-12)


def test_two_processes_each_get_the_answers_to_their_own_rows(rng, tmp_path):
    signals = np.repeat(3 * rng.normal(size=(2, 4, 3)), 20, axis=-1) + rng.normal(size=(2, 4, 60))
    for rank, rows in enumerate(signals):
        np.save(tmp_path / f"signals-{rank}.npy", rows)
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        address = f"127.0.0.1:{probe.getsockname()[1]}"
    command = [sys.executable, "-c", ON_LOOPBACK + recipe("Several machines"), address, "2"]
    environment = ENVIRONMENT | {"JAX_NUM_CPU_DEVICES": "2", "no_grpc_proxy": "127.0.0.1"}
    runs = [subprocess.Popen([*command, rank], cwd=tmp_path, env=environment) for rank in "01"]
    try:
        assert [run.wait(TIMEOUT) for run in runs] == [0, 0]
    finally:
        for run in runs:
            run.kill()
            run.wait()
    for rank, rows in enumerate(signals):
        expected = [js.denoise(js.chain(60), z).signal for z in rows]
        assert_allclose(np.load(tmp_path / f"fits-{rank}.npy"), expected, rtol=0, atol=1e-9)
