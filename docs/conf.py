"""The docs site: sphinx-build -W docs build/docs."""

import re

from docutils import nodes
from latex2mathml.converter import convert

import jaxshape

project, release = "jaxshape", jaxshape.__version__
extensions = ["myst_parser", "sphinx.ext.autodoc", "sphinx.ext.napoleon"]
html_theme, html_title, html_show_copyright = "furo", f"jaxshape {release}", False
html_math_renderer = "mathml"
myst_enable_extensions, myst_heading_anchors = ["dollarmath"], 3
default_role = "code"
autodoc_typehints, autodoc_member_order, autodoc_preserve_defaults = "none", "bysource", True
add_module_names, napoleon_use_ivar, napoleon_use_rtype = False, True, False
toc_object_entries_show_parents = "hide"


def escape_formulas(app, what, name, obj, options, lines):
    """Docstrings write |x| and w* as in mathematics, where reStructuredText sees markup."""
    for index, line in enumerate(lines):
        if not line.lstrip().startswith((">>>", "...", "**")):
            parts = re.split(r"(`[^`]*`)", line)
            parts[::2] = [re.sub(r"([|*]|_(?=\W|$))", r"\\\1", part) for part in parts[::2]]
            lines[index] = "".join(parts)


def drop_field_types(app, what, name, obj, options, lines):
    """They would show where JAX defines its array class."""
    lines[:] = [line for line in lines if not line.startswith(":vartype")]


def math_writer(display):
    """Browsers draw MathML themselves, so formulas need no script and no network."""

    def write(translator, node):
        formula = convert(node.astext(), display=display)
        translator.body.append(formula.replace("<math ", '<math style="padding: 0.3em 0" ', 1))
        raise nodes.SkipNode

    return write, None


def setup(app):
    app.connect("autodoc-process-docstring", escape_formulas, priority=100)
    app.connect("autodoc-process-docstring", drop_field_types, priority=900)
    app.add_html_math_renderer("mathml", math_writer("inline"), math_writer("block"))
