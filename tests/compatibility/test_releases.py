"""What a release offered still works, and what it stored still opens."""

import json
import pickle
import subprocess
import sys
from pathlib import Path

import jax
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import jaxshape as js
from tests.compatibility import record

FOLDER = Path(__file__).parent
pytestmark = pytest.mark.parametrize("release", [path.stem for path in FOLDER.glob("*.pickle")])


def test_every_released_call_still_binds(release):
    now = record.signatures()
    for name, then in json.loads((FOLDER / f"{release}.json").read_text()).items():
        positional = [parameter for parameter in then if "POSITIONAL" in parameter]
        assert now[name][: len(positional)] == positional, name
        assert set(then) <= set(now[name]), name
        # A new parameter has a default, which is its third word.
        assert all(len(new.split()) > 2 for new in set(now[name]) - set(then)), name


def test_stored_objects_give_what_they_gave(release):
    stored, then = pickle.loads((FOLDER / f"{release}.pickle").read_bytes())
    assert all(getattr(js, name) is value for name, value in stored["public names"].items())
    now = record.uses(stored)
    assert jax.tree.structure(now) == jax.tree.structure(then)
    for (path, old), new in zip(jax.tree.leaves_with_path(then), jax.tree.leaves(now), strict=True):
        assert new.dtype == old.dtype, path
        if old.dtype.kind == "f":
            assert_allclose(new, old, rtol=1e-13, atol=1e-14, err_msg=str(path))
        else:
            assert_array_equal(new, old, err_msg=str(path))


def test_a_pickle_opens_before_anything_is_imported(release):
    script = "import pickle, sys; pickle.loads(sys.stdin.buffer.read())"
    stored = (FOLDER / f"{release}.pickle").read_bytes()
    subprocess.run([sys.executable, "-c", script], input=stored, check=True, cwd=FOLDER.parents[1])
