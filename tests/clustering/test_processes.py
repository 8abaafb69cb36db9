"""Ctrl-C and forks, each in a process of its own."""

import contextlib
import os
import signal
import subprocess
import sys
from pathlib import Path

import pytest

pytestmark = pytest.mark.skipif(sys.platform != "linux", reason="needs fork and POSIX signals")

INTERRUPTED = """
import gc, os, signal, sys, threading, time
import numpy as np
import jaxshape as js
from jaxshape.estimators import ConvexClustering

def interrupt_the_search():
    def is_searching(frame):
        return frame and (frame.f_code.co_name == "nearest" or is_searching(frame.f_back))

    while not is_searching(sys._current_frames()[threading.main_thread().ident]):
        time.sleep(0.01)
    time.sleep(0.2)
    os.kill(os.getpid(), signal.SIGINT)

signal.signal(signal.SIGINT, signal.default_int_handler)
X = np.random.default_rng(0).normal(size=(20_000, 50))
fitted = ConvexClustering()
fitted._points, fitted.labels_ = X, np.zeros(len(X), int)
for call in lambda: js.convex_clustering(X, 2), lambda: fitted.predict(X + 1):
    interrupter = threading.Thread(target=interrupt_the_search)
    interrupter.start()
    try:
        call()
    except KeyboardInterrupt:
        interrupter.join()
        print("interrupted")
    gc.collect()
"""

FORKED = """
import multiprocessing, subprocess, sys
import jax, numpy as np

def outcome(call, *arguments):
    with multiprocessing.get_context("fork").Pool(1) as pool:
        try:
            return pool.apply_async(call, arguments).get(60)
        except RuntimeError as error:
            return "refused" if '"spawn"' in str(error) else error

def first_import():
    import jaxshape as js
    return js.chain(4).size

def size_of_chain():
    return js.chain(4).size + int(jax.numpy.zeros(()))

def not_refused():
    z, X = np.arange(4.0), np.eye(4)
    calls = {
        "denoise": lambda: js.denoise(F, z),
        "prox": lambda: js.prox(F, z, 0.1),
        "group_prox": lambda: js.group_prox(F, X, 0.1),
        "minimize": lambda: js.minimize(F, z),
        "value": lambda: F(z > 1),
        "regress": lambda: js.regress(F, X, z, 0.1),
        "change_points": lambda: js.change_points(z),
        "convex_clustering": lambda: js.convex_clustering(X, 2),
        "fista": lambda: js.fista(lambda w: w @ w, F, z, 0.1),
        "grid": lambda: js.grid((2, 2)),
        "step": lambda: optimizer.update(z, state, z),
    }
    for name, call in calls.items():
        try:
            call()
        except RuntimeError as error:
            if '"spawn"' in str(error):
                continue
        return name

def prediction():
    return fitted.predict(np.eye(4), offset=np.arange(4.0)).size

if sys.argv[1] == "late import":
    jax.numpy.zeros(1)
    print(outcome(first_import))
else:
    import jaxshape as js
    print(outcome(size_of_chain))
    F = js.chain(4)
    optimizer = js.proximal_sgd(0.1, F, 0.1)
    state = optimizer.init(np.arange(4.0))
    print(outcome(js.denoise, F, np.arange(4.0)), outcome(not_refused))
    fitted = js.estimators.ShapeRegressor(lam=0.1).fit(np.eye(4), np.arange(4.0))
    print(outcome(prediction))
    print(subprocess.run(["true"], preexec_fn=int).returncode, size_of_chain())
"""


def printed(script, *arguments):
    command = [sys.executable, "-c", script, *arguments]
    root = Path(__file__).parents[2]
    with subprocess.Popen(command, stdout=subprocess.PIPE, cwd=root, process_group=0) as child:
        try:
            output, _ = child.communicate(timeout=180)
        finally:
            with contextlib.suppress(ProcessLookupError):
                os.killpg(child.pid, signal.SIGKILL)  # A worker that hangs would stay behind.
    assert child.returncode == 0
    return output.decode().split()


def test_ctrl_c_during_a_search_for_neighbours_is_a_keyboard_interrupt():
    assert printed(INTERRUPTED) == ["interrupted", "interrupted"]


def test_a_fork_is_refused_only_once_jax_has_started():
    assert printed(FORKED, "early import") == ["4", "refused", "None", "4", "0", "4"]


def test_a_fork_is_refused_if_only_the_worker_imports_the_package():
    assert printed(FORKED, "late import") == ["refused"]
