"""Sphinx's settings for `make docs`. The site needs no network, to build or to read."""

from pathlib import Path

import cortigrasp

ROOT = Path(__file__).parents[1]

project = "cortigrasp"
release = cortigrasp.__version__
extensions = ["myst_parser", "sphinx.ext.autodoc", "sphinx.ext.napoleon"]

myst_heading_anchors = 4

default_role = "literal"
autodoc_typehints = "none"
autodoc_member_order = "bysource"
napoleon_google_docstring = False
napoleon_custom_sections = [("Attributes", "params_style")]
napoleon_use_param = False
napoleon_use_rtype = False
toc_object_entries_show_parents = "hide"
maximum_signature_line_length = 200

html_theme = "furo"
html_title = "cortigrasp"
html_show_copyright = False
html_copy_source = False
html_show_search_summary = False  # a browser lets no page that is opened as a file fetch another
html_static_path = ["style"]
html_css_files = ["site.css"]


def _complete_page(app, name, source):
    """Bring in the files that lie outside docs/, so that no text is kept twice."""
    if name == "index":
        contents = source[0][source[0].index("```{toctree}") :]
        source[0] = _moved_into_docs("README.md") + "\n" + contents
    elif name == "contributing":
        source[0] = _moved_into_docs("CONTRIBUTING.md")
    elif name == "examples":
        for script in sorted((ROOT / "examples").glob("*.py")):
            source[0] = source[0].replace(f"(../examples/{script.name})", f"(#{script.stem}py)")
            source[0] += f"\n## {script.name}\n\n```{{literalinclude}} ../examples/{script.name}\n```\n"
    source[0] = source[0].replace("](../README.md", "](index.md")


def _moved_into_docs(name):
    text = (ROOT / name).read_text(encoding="utf-8")
    return text.replace("](docs/", "](").replace("](CONTRIBUTING.md", "](contributing.md")


def _keep_bars(app, kind, name, documented, options, lines):
    """Our docstrings write a norm as |w|, which reStructuredText would take for a substitution."""
    lines[:] = [
        line if line.lstrip().startswith((">>>", "...")) else line.replace("|", r"\|") for line in lines
    ]


def setup(app):
    app.connect("autodoc-process-docstring", _keep_bars)
    app.connect("source-read", _complete_page)
