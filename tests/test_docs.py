import ast
import doctest
import enum
import inspect
import re
import subprocess
import sys
from pathlib import Path

import matplotlib.pyplot as plt
import pytest

import jaxshape as js
from experiments.pages import run_examples

ROOT = Path(__file__).parent.parent
PAGES = {p.name: p for p in [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]}
TEXTS = {name: path.read_text(encoding="utf-8") for name, path in PAGES.items()}
PUBLIC = {
    prefix + name: getattr(module, name)
    for prefix, module in {
        "": js,
        "jaxshape.plot.": js.plot,
        "jaxshape.estimators.": js.estimators,
    }.items()
    for name in module.__all__
}


SLOW_PAGES = {
    "factors.md",
    "images.md",
    "layers.md",
    "training.md",
    "penalties.md",
    "regression.md",
    "theory.md",
}


@pytest.mark.parametrize(
    "page",
    [
        pytest.param(name, marks=[pytest.mark.slow] * (name in SLOW_PAGES))
        for name, text in TEXTS.items()
        if "```python" in text
    ],
)
def test_examples_run(page, default_precision):
    for figure in run_examples(PAGES[page]).values():
        assert figure.axes[0].has_data()


@pytest.mark.parametrize("page", PAGES)
def test_links_and_commands_name_files_that_exist(page):
    links = [PAGES[page].parent / link for link in re.findall(r"\]\(([\w./-]+)[#)]", TEXTS[page])]
    named = [
        ROOT / name
        for name in re.findall(r"\b(?:configs|experiments|tests)/[\w./]+\w", TEXTS[page])
    ]
    assert [path for path in links + named if not path.exists()] == []


def test_every_public_name_is_in_the_reference():
    text = "".join(path.read_text(encoding="utf-8") for path in (ROOT / "docs/api").glob("*.rst"))
    assert sorted(re.findall(r"auto(?:function|class):: ([\w.]+)", text)) == sorted(PUBLIC)


def undocumented(thing):
    """The sections, arguments and fields that the docstring of a function or class lacks."""
    text = inspect.cleandoc(thing.__doc__ or "")
    sections = dict(re.findall(r"^(\w+):\n((?:    .*\n?|\n)+)", text, re.M))
    is_class = inspect.isclass(thing)
    section = "Attributes" if is_class and not hasattr(thing, "fit") else "Args"
    names = (
        thing.__members__
        if isinstance(thing, enum.EnumType)
        else inspect.signature(thing).parameters
    )
    entries = re.findall(r"^    \**([\w, ]+): \S", sections.get(section, ""), re.M)
    described = {name for entry in entries for name in entry.split(", ")}
    missing = [name for name in names if name not in described and not name.startswith("_")]
    missing += ["Returns"] * (not is_class and "Returns" not in sections)
    return missing + ["Example"] * (">>>" not in sections.get("Example", ""))


def test_every_public_name_documents_its_arguments_and_has_an_example():
    assert {name: lacks for name, thing in PUBLIC.items() if (lacks := undocumented(thing))} == {}


def test_a_thin_docstring_is_noticed():
    def thin(z, lam):
        """Do something.

        Args:
            z: The data.
        """

    assert undocumented(thin) == ["lam", "Returns", "Example"]


def test_the_citation_has_the_version():
    assert f"version: {js.__version__}\n" in (ROOT / "CITATION.cff").read_text(encoding="utf-8")


def test_a_missing_extra_is_named():
    script = """
import sys, pytest, jaxshape as js
sys.modules.update({"matplotlib": None, "sklearn.base": None})
uses = {"plot": lambda: js.plot, "sklearn": lambda: js.estimators}
for extra, use in uses.items():
    with pytest.raises(ImportError, match=f"the {extra} extra"):
        use()
"""
    subprocess.run([sys.executable, "-c", script], check=True, cwd=ROOT)


def test_no_tight_atol_hides_behind_the_default_rtol():
    for path in (ROOT / "tests").rglob("*.py"):
        for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
            if isinstance(node, ast.Call) and ast.unparse(node.func).endswith("assert_allclose"):
                given = {keyword.arg for keyword in node.keywords}
                assert "rtol" in given or "atol" not in given, f"{path}:{node.lineno}"


@pytest.mark.xdist_group("docstrings")
@pytest.mark.parametrize("name", PUBLIC)
def test_docstring_examples_run(name, default_precision):
    tests = doctest.DocTestFinder().find(PUBLIC[name], name, module=False, globs={})
    results = [doctest.DocTestRunner().run(test) for test in tests]
    plt.close("all")
    assert sum(result.attempted for result in results) > 0
    assert sum(result.failed for result in results) == 0
