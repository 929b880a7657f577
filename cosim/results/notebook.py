"""How results show themselves in Jupyter. All text stays text."""

from collections.abc import Iterable, Mapping, Sequence
from html import escape
from pathlib import Path
from typing import Any

BLANK = "–"


def card(title: str, lines: Iterable[str], rows: Sequence[Mapping[str, Any]], folder: Path) -> str:
    """Return a heading, paragraphs, a table, and where to find the rest."""
    parts = [_tag("h4", title), *(_tag("p", line) for line in lines if line)]
    if rows:
        heading = "".join(_tag("th", column) for column in rows[0])
        body = ("".join(_tag("td", cell(value)) for value in row.values()) for row in rows)
        parts.append(f"<table><tr>{heading}</tr><tr>{'</tr><tr>'.join(body)}</tr></table>")
    report = folder / "report.html"
    parts.append(_tag("p", f"Report: {report}" if report.exists() else f"Folder: {folder}"))
    # These classes keep Jupyter from reading text between dollar signs as a formula.
    return f'<div class="tex2jax_ignore mathjax_ignore">{"".join(parts)}</div>'


def cell(value: Any) -> str:
    if value is None or value != value:
        return BLANK
    return f"{value:.3g}" if isinstance(value, float) else str(value)


def _tag(name: str, text: str) -> str:
    return f"<{name}>{escape(text)}</{name}>"
