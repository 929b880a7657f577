"""Tables and text as LaTeX, in plain ASCII that needs no package but graphicx."""

import re
import unicodedata
from collections.abc import Iterable, Sequence

from cosim.charts import Chart, Table
from cosim.report.page import cell

# How a letter begins that LaTeX's standard fonts lack.
UNKNOWN = "{[}U+"
# A float cannot break across pages, so a longer table is cut into several.
_LINES_PER_FLOAT = 48
_MOST_WAITING = 12  # charts and tables between two page breaks
# In characters: what fits in one column of a paper, and the longest cell that is not wrapped.
_COLUMN_WIDTH, _LONGEST_CELL = 62, 40
# TeX's boxes have a largest size, which a cell or a row without limit would pass.
_MOST_CHARACTERS, _MOST_COLUMNS = 1000, 12

_GREEK = (
    "alpha beta gamma delta epsilon zeta eta theta iota kappa lambda mu nu xi - pi rho varsigma "
    "sigma tau upsilon phi chi psi omega"
)
_MATH = {
    **{chr(ord("α") + i): f"\\{name}" for i, name in enumerate(_GREEK.split()) if name != "-"},
    **{"Γ": r"\Gamma", "Δ": r"\Delta", "Θ": r"\Theta", "Λ": r"\Lambda", "Ξ": r"\Xi", "Π": r"\Pi"},
    **{"Σ": r"\Sigma", "Φ": r"\Phi", "Ψ": r"\Psi", "Ω": r"\Omega", "ο": "o", "°": r"^\circ"},
    **{"±": r"\pm", "×": r"\times", "·": r"\cdot", "−": "-", "≤": r"\leq", "≥": r"\geq"},
    **{"≈": r"\approx", "≠": r"\neq", "∞": r"\infty", "→": r"\rightarrow", "‖": r"\|"},
    **{"²": "^2", "³": "^3", "<": "<", ">": ">", "|": "|", "\\": r"\backslash", "~": r"\sim"},
}
_TEXT = {
    **{char: rf"\ensuremath{{{command}}}" for char, command in _MATH.items()},
    **{char: f"\\{char}" for char in "&%#_{}"},
    # Braces keep these from being read as an option of the command before, or as a ligature.
    **{char: f"{{{char}}}" for char in "[]*`"},
    **{"$": r"{\char36}", "^": r"\^{}", '"': "''", "\u00a0": "~", "–": "--", "—": "---"},
    **{"‘": "`", "’": "'", "“": "``", "”": "''", "ß": r"{\ss}", "ø": r"{\o}", "Ø": r"{\O}"},
    **{"æ": r"{\ae}", "Æ": r"{\AE}", "œ": r"{\oe}", "ł": r"{\l}", "Ł": r"{\L}", "ı": r"{\i}"},
}
_ACCENTS = dict(
    zip(
        "\u0300\u0301\u0302\u0303\u0304\u0306\u0307\u0308\u030a\u030b\u030c\u0327",
        "`'^~=u.\"rHvc",
        strict=True,
    )
)


def escape(text: str) -> str:
    """Return LaTeX that prints this text, and runs nothing that is in it."""
    text = re.sub(r'(?<![^\s(])"(?=\S)', "“", unicodedata.normalize("NFC", text))
    return "".join(
        "-{}" if text[i : i + 2] == "--" else _letter(char) for i, char in enumerate(text)
    )


def _letter(char: str) -> str:
    if char in _TEXT:
        return _TEXT[char]
    if char.isspace() or unicodedata.category(char) == "Cc":
        return " "
    if char.isascii():
        return char
    plainer = unicodedata.normalize("NFKD", char)
    base, mark = plainer[0], plainer[1:]
    if mark in _ACCENTS and base.isascii() and base.isalpha():
        return f"\\{_ACCENTS[mark]}{{{base}}}"
    if all(part.isascii() or part in _TEXT for part in plainer):
        return "".join(map(_letter, plainer))
    return f"{UNKNOWN}{ord(char):04X}{{]}}"


def paragraphs(texts: Iterable[str]) -> str:
    return "\n\n".join(map(escape, texts)) + "\n"


def table(source: Table, name: str) -> str:
    """Return a table as one float or, if it is too long or too wide for a page, as several."""
    header = [_shortened(str(column)) for column in source.columns]
    rows = [[_shortened(cell(value)) for value in row] for row in source.rows]
    rows = [(row + [""] * len(header))[: len(header)] for row in rows]
    floats: list[str] = []
    for first in range(1, max(len(header), 2), _MOST_COLUMNS - 1):
        head, *body = (
            [*row[:1], *row[first : first + _MOST_COLUMNS - 1]] for row in [header, *rows]
        )
        for part in _pages(body):
            caption = f"{source.title}, continued." if floats else _caption(source)
            floats.append(_float(head, part, caption, None if floats else name))
    return "\n".join(floats)


def _shortened(text: str) -> str:
    return text if len(text) <= _MOST_CHARACTERS else text[:_MOST_CHARACTERS] + "..."


def _pages(rows: Sequence[list[str]]) -> list[list[list[str]]]:
    pages: list[list[list[str]]] = [[]]
    used = 0
    for row in rows:
        lines = 1 + max(map(len, row), default=0) // (_LONGEST_CELL + 1)
        if pages[-1] and used + lines > _LINES_PER_FLOAT:
            pages.append([])
            used = 0
        pages[-1].append(row)
        used += lines
    return pages


def _float(header: list[str], rows: list[list[str]], caption: str, label: str | None) -> str:
    widths = [max(map(len, column)) for column in zip(header, *rows, strict=True)]
    wrapped = rf"p{{{_LONGEST_CELL // 2}em}}"
    columns = "".join(wrapped if width > _LONGEST_CELL else "l" for width in widths)
    kind = "table*" if sum(min(w, _LONGEST_CELL) + 3 for w in widths) > _COLUMN_WIDTH else "table"

    def line(row: list[str]) -> str:
        ragged = (r"\raggedright " * (width > _LONGEST_CELL) for width in widths)
        cells = (start + _cell(text) for start, text in zip(ragged, row, strict=True))
        return " & ".join(cells) + r" \tabularnewline"

    lines = [
        rf"\begin{{{kind}}}[tp]",
        rf"\caption{{{escape(caption)}}}" + (rf"\label{{tab:{label}}}" if label else ""),
        r"\smallskip\centering\footnotesize",
        r"\resizebox{\ifdim\width>\linewidth\linewidth\else\width\fi}{!}{%",
        rf"\begin{{tabular}}{{{columns or 'l'}}}",
        r"\hline",
        *([line(header), r"\hline"] if any(header) else []),
        *map(line, rows),
        r"\hline",
        r"\end{tabular}}",
        rf"\end{{{kind}}}",
    ]
    return "\n".join(lines) + "\n"


def _cell(text: str) -> str:
    """Escape a cell, with a true minus before a number and room to break a long word."""
    text = re.sub(r"(?<![^\s\[])-(?=\d)", "−", text)
    return r"\allowbreak{}".join(map(escape, re.split(rf"(?<=\S{{{_LONGEST_CELL}}})(?=\S)", text)))


def _caption(item: Chart | Table) -> str:
    return _shortened(f"{item.title.rstrip('.')}. {item.caption}".strip(". ") + ".")


def figure(chart: Chart, name: str) -> str:
    lines = [
        r"\begin{figure}[htp]",
        r"\centering",
        rf"\includegraphics[width=\linewidth]{{{name}.pdf}}",
        rf"\caption{{{escape(_caption(chart))}}}\label{{fig:{name}}}",
        r"\end{figure}",
    ]
    return "\n".join(lines)


def included(name: str) -> str:
    return rf"\input{{./{name}.tex}}"


def document(title: str, verdict: str, body: Sequence[str]) -> str:
    """Return a paper of two columns, each 3.5 inches wide, that shows every part."""
    lines = [
        r"\documentclass[twocolumn]{article}",
        r"\usepackage{graphicx}",
        r"\setlength{\textwidth}{7.2in}\setlength{\columnsep}{0.2in}",
        r"\setlength{\oddsidemargin}{-0.35in}\setlength{\topmargin}{-0.7in}",
        r"\setlength{\textheight}{9.2in}",
        r"\extrafloats{500}\sloppy",
        r"\begin{document}",
        rf"\section*{{{escape(title)}}}",
        escape(verdict),
        r"\subsection*{Method}",
        included("method"),
        "",
        *_flushed(body),
        r"\end{document}",
    ]
    return "\n".join(lines) + "\n"


def _flushed(body: Sequence[str]) -> list[str]:
    """Have LaTeX set its floats now and then. It loses them if too many wait for a page."""
    batches = (body[first : first + _MOST_WAITING] for first in range(0, len(body), _MOST_WAITING))
    return [line for batch in batches for line in (*batch, r"\clearpage")]
