"""Writes a page that needs nothing but itself: no network, no other file."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from importlib.util import find_spec
from pathlib import Path

import jinja2

from cosim.charts import Chart, Table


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

    def write(self, path: Path) -> Path:
        sections = [*self.sections, Section("Method", self.method)]
        return write_page(path, self.title, self.subtitle, self.verdict, sections, self.tone)


class Good(str):
    """The text of a table cell that the page tints green."""

    tone = "good"


class Bad(str):
    """The text of a table cell that the page tints red."""

    tone = "bad"


def write_page(
    path: Path,
    title: str,
    subtitle: str,
    verdict: str,
    sections: Sequence[Section],
    tone: str = "neutral",
) -> Path:
    """Write a report that opens with its verdict, whose `tone` is good, bad or neutral."""
    environment = jinja2.Environment(
        loader=jinja2.FileSystemLoader(Path(__file__).parent / "templates"),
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
        plotly=_plotly_script(),
    )
    path.write_text(text, encoding="utf-8")
    return path


def cell(value: object) -> str:
    """Write a table cell, with a dash where there is no value."""
    if value is None or value != value:
        return "–"
    return f"{value:.4g}" if isinstance(value, float) else str(value)


def _plotly_script() -> str:
    spec = find_spec("plotly")
    assert spec and spec.origin
    return (Path(spec.origin).parent / "package_data" / "plotly.min.js").read_text("utf-8")
