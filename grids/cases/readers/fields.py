"""The free-format records that PSS/E's RAW and DYR files share."""

import math
import re

from grids.network.errors import CaseError

# A name such as 'O'HARE' holds a quote, so one that a separator follows is tried first.
_TOKEN = re.compile(r"""'.{0,80}?'(?=[\s,/]|$)|'[^']{0,80}'|"[^"]{0,80}"|[,/]|[^\s,/'"]+|['"]""")
_NUMBER = re.compile(r"[-+]?(?:[0-9]+(?:\.[0-9]*)?|\.[0-9]+)(?:[eEdD][-+]?[0-9]+)?")
_STRAIGHT = str.maketrans("‘’“”", "''\"\"")
# Within straight quotes, a curly one is part of a name, or a byte of another code page.
_CURLY = re.compile(r"""('.{0,80}?'(?=[\s,/]|$)|"[^"]{0,80}")|[‘’“”]""")


def number(text: str) -> float | None:
    """Return a finite number as Fortran or MATLAB writes it, or None."""
    if not _NUMBER.fullmatch(text):
        return None
    value = float(text.lower().replace("d", "e"))
    return value if math.isfinite(value) else None


class Record:
    """Fields that commas or spaces separate. An empty one has its default, and `/` ends them."""

    def __init__(self, line: str, place: str) -> None:
        self.place = place
        self.fields: list[str] = []
        self.ended = False
        previous = ","
        if not line.isascii():
            line = _CURLY.sub(lambda found: found[1] or found[0].translate(_STRAIGHT), line)
        for match in _TOKEN.finditer(line):
            token = match[0]
            if token == "/":
                self.ended = True
                break
            if token in ("'", '"'):
                raise self.error("a quotation mark is not closed.")
            if token != ",":
                self.fields.append(token[1:-1].strip() if token[0] in "'\"" else token)
            elif previous == ",":
                self.fields.append("")
            previous = token

    def error(self, message: str) -> CaseError:
        return CaseError(message, self.place)

    def text(self, position: int, default: str = "") -> str:
        return (self.fields[position] if position < len(self.fields) else "") or default

    def number(self, position: int, name: str, default: float | None = None) -> float:
        text = self.text(position)
        value = number(text) if text else default
        if value is None:
            raise self.error(
                f'{name} should be a number, not "{text[:40]}".' if text else f"{name} is missing."
            )
        return value

    def positive(self, position: int, name: str, default: float | None = None) -> float:
        value = self.number(position, name, default)
        if value <= 0:
            raise self.error(f"{name} should be above 0, not {value:g}.")
        return value

    def whole(self, position: int, name: str, default: int | None = None) -> int:
        value = self.number(position, name, default)
        if value != int(value) or abs(value) > 1e9:
            raise self.error(f"{name} should be a whole number, not {value:g}.")
        return int(value)

    def code(self, position: int, name: str, codes: range, default: int = 1) -> int:
        value = self.whole(position, name, default)
        if value not in codes:
            raise self.error(f"{name} should be from {codes[0]} to {codes[-1]}, not {value}.")
        return value

    def pair(self, position: int, real: str, imaginary: str) -> complex:
        return complex(self.number(position, real, 0.0), self.number(position + 1, imaginary, 0.0))

    def on(self, position: int) -> bool:
        return bool(self.code(position, "the status", range(2)))
