"""Writes a page that needs nothing but itself: no network, no other file."""

import base64
import hashlib
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from functools import cache
from importlib.util import find_spec
from pathlib import Path

import jinja2

from cosim.charts import Chart, Table

_TEMPLATES = Path(__file__).parent / "templates"


@dataclass
class Section:
    """A heading with paragraphs, tables and charts. An empty one is left out."""

    title: str
    items: Sequence[str | Table | Chart] = field(default_factory=list)


@dataclass
class Page:
    """What a report says, before it is written as HTML or as figures and LaTeX."""

    title: str
    subtitle: str
    verdict: str
    tone: str
    sections: Sequence[Section]
    # Paragraphs that say how the figures were got.
    method: Sequence[str]
    # The reports that belong with it, by name, as relative addresses.
    links: Mapping[str, str] = field(default_factory=dict)

    def write(self, path: Path) -> Path:
        sections = [*self.sections, Section("Method", self.method)]
        return write_page(
            path, self.title, self.subtitle, self.verdict, sections, self.tone, self.links
        )


class Good(str):
    """The text of a table cell that the page tints green."""

    tone = "good"


class Bad(str):
    """The text of a table cell that the page tints red."""

    tone = "bad"


class Noted(str):
    """The text of a table cell that the page tints amber."""

    tone = "noted"


def write_page(
    path: Path,
    title: str,
    subtitle: str,
    verdict: str,
    sections: Sequence[Section],
    tone: str = "neutral",
    links: Mapping[str, str] | None = None,
) -> Path:
    """Write a report that opens with its verdict, whose `tone` is good, bad or neutral."""
    environment = jinja2.Environment(
        loader=jinja2.FileSystemLoader(_TEMPLATES),
        autoescape=True,
        undefined=jinja2.StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
    )
    environment.tests["chart"] = lambda item: isinstance(item, Chart)
    environment.tests["table"] = lambda item: isinstance(item, Table)
    environment.filters["cell"] = cell
    environment.filters["tone"] = lambda value: getattr(value, "tone", "")
    text = environment.get_template("page.html").render(
        title=title,
        subtitle=subtitle,
        verdict=verdict,
        tone=tone,
        sections=[section for section in sections if section.items],
        links=links or {},
        scripts=_scripts(),
        script_sources=script_sources(),
    )
    path.write_text(text, encoding="utf-8")
    return path


def cell(value: object) -> str:
    """Write a table cell, with a dash where there is no value."""
    if value is None or value != value:
        return "–"
    return f"{float(f'{value:.4g}'):g}" if isinstance(value, float) else str(value)


def script_sources() -> str:
    """Return what a Content-Security-Policy must allow for a report to draw its charts."""
    digests = (hashlib.sha256(script.encode()).digest() for script in _scripts())
    return " ".join(f"'sha256-{base64.b64encode(digest).decode()}'" for digest in digests)


@cache
def _scripts() -> tuple[str, ...]:
    spec = find_spec("plotly")
    assert spec and spec.origin
    plotly = Path(spec.origin).parent / "package_data" / "plotly.min.js"
    return tuple(path.read_text("utf-8") for path in (plotly, _TEMPLATES / "charts.js"))
