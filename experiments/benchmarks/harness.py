"""Timing two solvers side by side."""

import multiprocessing
import os
import resource
import subprocess
import sys
import time
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from typing import Any, NamedTuple

import jax
import numpy as np

import experiments

Call = Callable[[], Any]

# Runs alternate until this many seconds have passed, within these counts.
BUDGET = 2.0
LEAST_RUNS = 3
MOST_RUNS = 41

PROGRAM = """
import pickle, sys
result = pickle.load(sys.stdin.buffer)()
if "jax" in sys.modules:
    sys.modules["jax"].block_until_ready(result)
"""


class Row(NamedTuple):
    work: str
    baseline: str = ""
    ours: float = np.nan  # seconds, warm
    theirs: float = np.nan
    compiling: float = np.nan  # the first call, less a warm one
    note: str = ""
    new_process: tuple[float, float] = np.nan, np.nan  # seconds, ours and theirs
    calls: tuple[Call, Call] | None = None

    def __reduce__(self) -> tuple:
        return Row, self[:-1]  # The calls are closures, which pickle refuses.

    def __str__(self) -> str:
        first = "" if not self.compiling > 0.25 * max(self.ours, 0.4) else f"{self.compiling:.1f} s"
        warm = _ratio(self.ours, self.theirs)
        cold = _ratio(*self.new_process)
        return "| " + " | ".join((self.work, self.baseline, warm, cold, first, self.note)) + " |"


HEADER = (
    "Each ratio is our time over the baseline's, with our time in brackets.\n\n"
    "| Work | Baseline | Warm | From a new process | Compiling | Notes |\n|" + "---|" * 6
)


def _ratio(ours: float, theirs: float) -> str:
    return _time(ours) if np.isnan(theirs) else f"{ours / theirs:.3g} ({_time(ours)})"


def _time(seconds: float) -> str:
    if np.isnan(seconds):
        return ""
    return f"{seconds:.3g} s" if seconds >= 0.9995 else f"{1e3 * seconds:.3g} ms"


def timed(call: Call) -> tuple[Any, float]:
    start = time.perf_counter()
    result = jax.block_until_ready(call())
    return result, time.perf_counter() - start


def largest_difference(ours: Any, theirs: Any) -> str:
    return f"differs by {np.abs(np.asarray(ours) - np.asarray(theirs)).max():.0e}"


def compare(
    work: str,
    ours: Call,
    baseline: str,
    theirs: Call,
    describe: Callable[[Any, Any], str] | None = largest_difference,
) -> Row:
    """The medians of alternating warm runs."""
    our_result, first = timed(ours)
    their_result, _ = timed(theirs)
    runs: list[tuple[float, float]] = []
    while len(runs) < LEAST_RUNS or (np.sum(runs) < BUDGET and len(runs) < MOST_RUNS):
        runs.append((timed(ours)[1], timed(theirs)[1]))
    mine, other = np.median(runs, axis=0)
    note = "" if describe is None else describe(our_result, their_result)
    return Row(work, baseline, mine, other, first - mine, note, calls=(ours, theirs))


def compiled_bytes(function: Callable[..., Any], *args: Any) -> int:
    """All the memory that XLA plans for one call."""
    plan: Any = jax.jit(function).lower(*args).compile().memory_analysis()
    return plan.temp_size_in_bytes + plan.argument_size_in_bytes + plan.output_size_in_bytes


def peak_megabytes() -> float:
    """The most memory that this process has held."""
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / (
        1e6 if sys.platform == "darwin" else 1e3
    )


def configure(devices: int = 1) -> None:
    jax.config.update("jax_enable_x64", True)
    jax.config.update("jax_num_cpu_devices", devices)


def in_fresh_process(function: Callable[..., Any], *args: Any, devices: int = 1) -> Any:
    """Run with nothing compiled and nothing allocated."""
    with ProcessPoolExecutor(
        1, multiprocessing.get_context("spawn"), configure, (devices,)
    ) as pool:
        return pool.submit(function, *args).result()


def from_new_process(call: Call) -> float:
    """The seconds of a program that starts Python, imports what `call` needs, and runs it once."""
    import cloudpickle  # Here, because the group `accelerator` runs without the peers' extra.

    # Sent by name, a peer would import our benchmarks, and with them JAX.
    cloudpickle.register_pickle_by_value(experiments)
    program = cloudpickle.dumps(call)
    settings = {"JAX_ENABLE_X64": "1", "JAX_ENABLE_COMPILATION_CACHE": "0"}
    command = [sys.executable, "-c", PROGRAM]
    env = os.environ | settings
    return timed(lambda: subprocess.run(command, input=program, env=env, check=True))[1]


def with_new_process(row: Row) -> Row:
    """A row of `compare`, with both of its calls also timed from a new process."""
    assert row.calls is not None
    ours, theirs = map(from_new_process, row.calls)
    return row._replace(new_process=(ours, theirs))
