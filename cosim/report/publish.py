"""Writes a report's charts, tables and method as files for a paper."""

import re
import unicodedata
from pathlib import Path

from cosim.charts import Chart, Table
from cosim.report import latex
from cosim.report.page import Page

FOLDER = "figures"
FORMS = ("pdf", "svg")
# Our own files, and the names that Windows keeps for devices.
_TAKEN = (
    "method",
    "report",
    "con",
    "prn",
    "aux",
    "nul",
    *(f"{p}{n}" for p in ("com", "lpt") for n in range(10)),
)


def publish(page: Page, folder: Path, form: str) -> list[str]:
    """Write a file for each chart and table, `method.tex`, and `report.tex`, which shows them all.

    Returns what the user should know about the result.
    """
    from cosim.report import figures

    folder.mkdir(exist_ok=True)
    taken, body, glyphs_missing = set(_TAKEN), [], False
    texts = {"method": latex.paragraphs(page.method)}
    for item in (item for section in page.sections for item in section.items):
        if isinstance(item, Table):
            name = _file_name(item.title, taken)
            texts[name] = latex.table(item, name)
            body.append(latex.included(name))
        elif isinstance(item, Chart):
            name = _file_name(item.title, taken)
            glyphs_missing |= not figures.draw(item, folder / f"{name}.{form}")
            body += [latex.figure(item, name)] if form == "pdf" else [f"% {{{name}.{form}}}"]
    texts["report"] = latex.document(page.title, page.verdict, body)
    for name, text in texts.items():
        (folder / f"{name}.tex").write_text(text, encoding="ascii", newline="\n")
    notes = [
        "Some letters in the charts are not in their font, and show as boxes."
    ] * glyphs_missing
    if any(latex.UNKNOWN in text for text in texts.values()):
        notes.append("Some letters are not in LaTeX's standard fonts, and are written as [U+CODE].")
    return notes


def withdraw(folder: Path) -> str | None:
    """Remove the files that `publish` has written here, and return their form if there were any."""
    if not (document := folder / "report.tex").is_file():
        return None
    named = re.findall(
        r"\{(?:\./)?([a-z0-9-]+\.(?:pdf|svg|tex))\}", document.read_text("ascii", "replace")
    )
    for name in [*named, "report.pdf"]:
        (folder / name).unlink(missing_ok=True)
    return "pdf" if any(name.endswith(".pdf") for name in named) else "svg"


def _file_name(title: str, taken: set[str]) -> str:
    """Return a name from the title that is new, and safe in a path and in LaTeX."""
    letters = unicodedata.normalize("NFKD", title).encode("ascii", "ignore").decode().lower()
    name = stem = "-".join(re.findall(r"[a-z0-9]+", letters))[:80].rstrip("-") or "item"
    number = 1
    while name in taken:
        number += 1
        name = f"{stem}-{number}"
    taken.add(name)
    return name
