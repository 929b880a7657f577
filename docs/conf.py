"""Sphinx's settings, for `make site`. The pages are plain Markdown, and read as well without it."""

import re
from pathlib import Path

project = html_title = "grid-cosim"
extensions = ["myst_nb"]
html_theme, templates_path = "furo", ["_templates"]
html_show_copyright = html_show_sourcelink = html_copy_source = False
myst_heading_anchors = 4
nb_execution_mode = "off"  # the tests run the notebooks
nitpicky = True
suppress_warnings = ["misc.highlighting_failure"]

_CHANGELOG = Path(__file__).parent.parent / "CHANGELOG.md"


def _menu(index: str) -> str:
    """Make the site's menu from the links under each of the first page's headings."""
    trees, seen = [], set()
    for heading, text in re.findall(r"^## (.*)\n((?:(?!## ).*\n)*)", index, re.MULTILINE):
        pages = dict.fromkeys(re.findall(r"\]\(([\w/-]+)\.(?:md|ipynb)\)", text))
        listed = "\n".join(page for page in pages if page not in seen)
        trees.append(f"\n```{{toctree}}\n:hidden:\n:caption: {heading}\n\n{listed}\n```\n")
        seen.update(pages)
    return "".join(trees)


def _adapt(app, name, source):
    text = source[0].replace("../CHANGELOG.md", "changelog.md")
    if name == "changelog":
        text = _CHANGELOG.read_text("utf-8").replace("](docs/", "](")
    source[0] = text + _menu(text) * (name == "index")


def setup(app):
    app.connect("source-read", _adapt)
