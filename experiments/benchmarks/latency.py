"""Whole jobs in a new process, beside the first release, which comes from the clone's history."""

import functools
import io
import json
import os
import subprocess
import sys
import tarfile
import tempfile
from collections.abc import Iterator
from pathlib import Path

from experiments.benchmarks.harness import Row, compare

ROOT, RELEASE = Path(__file__).parents[2], "28785a7"


def latency() -> Iterator[Row]:
    with tempfile.TemporaryDirectory() as folder:
        archive = subprocess.check_output(["git", "archive", RELEASE, "jaxshape"], cwd=ROOT)
        with tarfile.open(fileobj=io.BytesIO(archive)) as files:
            files.extractall(folder, filter="data")
        yield from _rows(Path(folder))


def _run(job: str, library: Path = ROOT) -> dict[str, float]:
    command = [sys.executable, "-P", str(Path(__file__).with_name("jobs.py")), job]
    return json.loads(
        subprocess.check_output(command, env={**os.environ, "PYTHONPATH": str(library)})
    )


def _rows(release: Path) -> Iterator[Row]:
    ours, theirs = (
        functools.partial(subprocess.check_call, [sys.executable, "-c", f"import {name}"], cwd=ROOT)
        for name in ("jaxshape", "jax")
    )
    yield compare("start Python and import jaxshape", ours, "the same for jax", theirs, None)
    yield Row("first change_points, series of 300", ours=_run("first_changes")["seconds"])
    before = {}
    for job, work in {
        "first_prox": "first prox, chain of 300",
        "first_denoise": "first denoise, chain of 300",
        "first_robust": "first robust denoise, chain of 300",
        "first_image": "first denoise, 90² image",
        "warm_prox": "warm eager prox, chain of 300",
    }.items():
        before[job] = _run(job, release)["seconds"]
        yield Row(work, RELEASE, _run(job)["seconds"], before[job])

    one_call, found = f"one first call of {RELEASE}", _run("many_series")
    yield Row("100 series of 200 to 1,200", one_call, found["seconds"], before["first_denoise"])
    note = f"{found['compilations']} compilations; {found['megabytes']:.0f} MB more"
    yield Row("100 more lengths", ours=found["more seconds"], note=note)
    yield Row(
        "20 images of 60² to 120²", one_call, _run("many_images")["seconds"], before["first_image"]
    )

    found, then = _run("large_image"), _run("large_image", release)
    proxes = then["seconds"] / then["prox"]
    note = f"{found['psnr']:.2f} dB; {RELEASE} has {then['psnr']:.2f} dB at {proxes:.0f} proxes"
    yield Row(
        "denoise, 512², choosing lam",
        "one prox at that lam",
        found["seconds"],
        found["prox"],
        note=note,
    )
