"""The shape of the package, read from its source."""

import ast
import graphlib
import re
import subprocess
import sys
from collections import Counter
from pathlib import Path

ROOT = Path(__file__).parent.parent
# From the bottom up.
LAYERS = [
    "kernels.xla.eager",
    "support",
    "kernels.xla",
    "kernels.sequences",
    "kernels.chains",
    "kernels.segments",
    "kernels.flows",
    "kernels.polytopes",
    "set_functions",
    "proximal.methods",
    "proximal",
    "noise",
    "theory",
    "training",
    "regression.losses",
    "regression.solving",
    "regression.direct",
    "regression.knots",
    "regression.plan",
    "regression.route",
    "regression.reading",
    "regression.choosing",
    "regression",
    "denoising",
    "changes",
    "clustering",
    "factors",
    "plot",
    "estimators",
]
SOURCES = {
    ".".join(path.relative_to(ROOT / "jaxshape").with_suffix("").parts): path.read_text("utf-8")
    for path in (ROOT / "jaxshape").rglob("[a-z]*.py")
}


def imports(source):
    """The package's modules that `source` imports, within functions too."""
    names = set()
    for node in ast.walk(ast.parse(source)):
        if isinstance(node, ast.ImportFrom):
            assert node.level == 0
            names |= {node.module, *(f"{node.module}.{alias.name}" for alias in node.names)}
        elif isinstance(node, ast.Import):
            names |= {alias.name for alias in node.names}
    return {name for name in SOURCES if f"jaxshape.{name}" in names}


IMPORTS = {name: imports(source) for name, source in SOURCES.items()}


def layer(module):
    return next(i for i, name in enumerate(LAYERS) if f"{module}.".startswith(f"{name}."))


def test_imports_run_down_the_layers():
    assert "proximal.problem" in IMPORTS["proximal.prox"]
    assert [(a, b) for a, below in IMPORTS.items() for b in below if layer(b) > layer(a)] == []


def test_no_import_cycle():
    assert len(list(graphlib.TopologicalSorter(IMPORTS).static_order())) == len(SOURCES)


def test_no_folder_holds_more_than_16_files():
    counts = Counter(path.parent for path in (ROOT / "jaxshape").rglob("*.py"))
    assert {folder: count for folder, count in counts.items() if count > 16} == {}


def test_the_internals_of_jax_stay_in_one_folder():
    internal = r"\bjax\.(_src|core|custom_batching|experimental|extend|interpreters)\b"
    users = {name for name, source in SOURCES.items() if re.search(internal, source)}
    assert {name.rpartition(".")[0] for name in users} == {"kernels.xla"}


def test_the_state_of_the_min_norm_point_stays_in_its_folder():
    assert {name.rpartition(".")[0] for name, s in SOURCES.items() if "Corrals" in s} == {
        "kernels.polytopes"
    }


def test_no_source_touches_the_filters_of_warnings():
    """They belong to the whole process, so even a temporary change reaches other threads."""
    words = "catch_warnings", "simplefilter", "filterwarnings"
    assert [name for name, source in SOURCES.items() if any(w in source for w in words)] == []


def test_importing_changes_no_setting_and_needs_no_extra():
    script = (
        "import sys, jax, optax; before = dict(jax.config.values); import jaxshape; "
        "assert before == jax.config.values and 'matplotlib' not in sys.modules"
    )
    subprocess.run([sys.executable, "-c", script], check=True, cwd=ROOT)
