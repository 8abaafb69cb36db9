"""The self-check, and what still works on a JAX that has changed."""

import subprocess
import sys
from pathlib import Path

import jax

import jaxshape as js
from jaxshape.__main__ import SIDE, faults

UNTAGGED = """
import runpy
from jaxshape.kernels.xla import loops
loops.set_xla_metadata = lambda results, **tags: results
runpy.run_module("jaxshape", run_name="__main__")
"""
WITHOUT_MESHES_OR_EXPORT = """
import sys, jax, jax.extend.core, numpy as np, optax

def refuse(*args, **options):
    raise RuntimeError("JAX has changed.")

sys.modules["jax.experimental.custom_partitioning"] = None
sys.modules["jax.extend.source_info_util"] = None
del jax.extend.source_info_util, jax.lax.pcast
for name in "AbstractMesh AxisType ManualAxisType auto_axes reshard use_abstract_mesh".split():
    delattr(jax.sharding, name)
del jax.export.register_namedtuple_serialization
jax.export.register_pytree_node_serialization = refuse

import jaxshape as js

F, z = js.chain(4), np.array([4.0, 0, 3, 1])
assert js.prox(F, z, 0.75).tolist() == [3.25, 1.5, 1.625, 1.625]
slopes = jax.jit(jax.vmap(jax.grad(lambda z: js.prox(F, z, 0.75)[2])))(z[None])
assert slopes.tolist() == [[0, 0, 0.5, 0.5]]
assert js.proximal_step(1.0, F, 0.75).init(jax.numpy.asarray(z)).labels.tolist() == [0, 1, 2, 3]
loaded = {name.rpartition(".")[2] for name in sys.modules if name.startswith("jaxshape.")}
assert "sharding" in loaded
assert loaded.isdisjoint({"exporting", "fingerprints", "partitioning", "varying"})
"""


def python(*arguments):
    root = Path(__file__).parent.parent
    command = [sys.executable, *arguments]
    return subprocess.run(command, cwd=root, capture_output=True, text=True, timeout=300)


def test_the_self_check_passes():
    run = python("-m", "jaxshape")
    assert run.returncode == 0, run.stdout + run.stderr
    assert f"jax {jax.__version__}" in run.stdout
    assert str(jax.devices()[0]) in run.stdout
    assert run.stdout.count("native and copy no buffer, and the answer is right") == 2


def test_the_self_check_fails_if_the_tags_have_no_effect():
    run = python("-c", UNTAGGED)
    assert run.returncode == 1
    assert run.stdout.count("the loops are not native") == 2, run.stdout + run.stderr


def test_the_self_check_sees_a_wrong_answer():
    assert faults(js.chain(SIDE**2), edges_cut=2) == ["the answer is wrong by 0.05"]


def test_a_plain_prox_needs_nothing_that_serves_meshes_or_export():
    run = python("-c", WITHOUT_MESHES_OR_EXPORT)
    assert run.returncode == 0, run.stderr
