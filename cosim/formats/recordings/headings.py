"""Works out a channel's name and unit from what stands above its column in a table."""

import math
import re
from collections.abc import Sequence
from dataclasses import dataclass

from cosim.formats.names import word

# A unit as written, in lower case: the unit that streams use, and the factor to it.
SCALES: dict[str, tuple[str, float]] = {
    **dict.fromkeys(["deg", "degs", "degree", "degrees", "°"], ("rad", math.pi / 180)),
    **dict.fromkeys(["rad", "radian", "radians"], ("rad", 1.0)),
    **dict.fromkeys(["v", "volt", "volts"], ("V", 1.0)),
    **dict.fromkeys(["a", "amp", "amps", "amperes"], ("A", 1.0)),
    **dict.fromkeys(["pu", "p.u.", "p.u"], ("pu", 1.0)),
    **dict.fromkeys(["hz/s", "hz/sec"], ("Hz/s", 1.0)),
    **dict.fromkeys(["s", "sec", "seconds"], ("s", 1.0)),
    **dict.fromkeys(["us", "µs", "μs"], ("s", 1e-6)),
    **dict.fromkeys(["none", "-"], ("", 1.0)),
    "kv": ("V", 1e3),
    "ka": ("A", 1e3),
    "hz": ("Hz", 1.0),
    "mhz": ("Hz", 1e-3),
    "ms": ("s", 1e-3),
    "ns": ("s", 1e-9),
    "min": ("s", 60.0),
    "mw": ("MW", 1.0),
    "kw": ("MW", 1e-3),
    "mvar": ("Mvar", 1.0),
    "s/s": ("s/s", 1.0),
}
_BRACKETS = re.compile(r"[(\[]\s*([^()\[\]]{0,12}?)\s*[)\]]\s*$")
_SUFFIX = re.compile(r"(?i)[ _](deg|degrees|rad|kv|ka|hz|mhz|pu|ms|us|ns)$")
_OWN = re.compile(r"[\w-]+(\.[\w-]+)*\.[a-z][a-z_]*")
_OWN_UNITS = {"freq": "Hz", "rocof": "Hz/s"}
_KINDS = {
    "rocof": {"rocof", "dfreq", "dfdt", "df"},
    "freq": {"freq", "frequency", "f"},
    "a": {"angle", "ang", "vpha", "ipha", "vang", "iang", "vpa", "ipa"},
    "m": {"magnitude", "mag", "vphm", "iphm", "vmag", "imag", "vpm", "ipm", "vm", "im", "rms"},
}
_BY_UNIT = {"Hz/s": "rocof", "Hz": "freq", "rad": "a", "V": "m", "A": "m"}
_PLAIN = {"v", "i", "voltage", "current", "phasor"}
_CURRENT = re.compile(r"current|i([abc012]|ph[am]|p[am]|m|mag|ang|\d+)?")


@dataclass(frozen=True)
class Heading:
    name: str
    unit: str | None  # None where the table does not say
    factor: float = 1.0
    own: bool = False  # whether it was written as a channel name already


def split_unit(cell: str) -> tuple[str, tuple[str, float] | None]:
    """Take the unit off `Angle (deg)`, `Angle [°]` or `angle_deg`."""
    match = _BRACKETS.search(cell) or _SUFFIX.search(cell)
    if match and (unit := match[1].lower().replace(" ", "")) in SCALES:
        return cell[: match.start()].strip(), SCALES[unit]
    return cell, None


def is_unit_row(cells: Sequence[str]) -> bool:
    given = [cell.strip("()[] ").lower() for cell in cells if cell]
    known = [cell for cell in given if cell in SCALES]
    # A, B and C are phases, and V and I are quantities.
    return 2 * len(known) > len(given) and not {"b", "i"} & set(given)


def read_heading(cells: Sequence[str], unit_cell: str, before: Heading | None) -> Heading:
    """Name a column from its header cells, top down. `before` is the column to its left."""
    unit_cell = unit_cell.strip("()[] ")
    scale = SCALES.get(unit_cell.lower(), (unit_cell, 1.0)) if unit_cell else None
    texts = []
    for cell in cells:
        text, found = split_unit(cell)
        scale = found if scale in (None, SCALES["-"]) and found else scale
        texts += [text] if text else []
    unit, factor = scale or (None, 1.0)
    if len(texts) == 1 and _OWN.fullmatch(texts[0]):
        quantity = texts[0].rpartition(".")[2]
        if quantity in ("vm", "im", *_OWN_UNITS) or not any(quantity in k for k in _KINDS.values()):
            return Heading(texts[0], unit or _OWN_UNITS.get(quantity), factor, own=True)
    if len(texts) == 1:
        texts = re.split(r"\s*[:.|]\s*", texts[0], maxsplit=1)
    groups = [_words(text) for text in texts]
    # The top cell of several is the station, whatever it is called.
    station = groups.pop(0) if len(groups) > 1 else []
    words = [item for group in groups for item in group]
    lower = {item.lower() for item in words}
    kind = next((kind for kind, keys in _KINDS.items() if lower & keys), None)
    used = _KINDS.get(kind or "", set()) | _PLAIN
    if kind is None and lower & {"va", "ia"} and unit in (None, "rad"):
        kind, used = "a", used | {"va", "ia"}
    elif kind is None and "phase" in lower and unit == "rad":
        used = used | {"phase"}
    kind = _BY_UNIT.get(unit or "") or kind or ("m" if lower & _PLAIN else None)
    if kind is None:
        return Heading(f"{'_'.join(station) or 'pmu'}.{'_'.join(words) or 'value'}", unit, factor)
    rest = list(dict.fromkeys(w for w in words if w.lower() not in used and w not in station))
    stem = ".".join(filter(None, ["_".join(station), "_".join(rest)])) or "pmu"
    if kind in _OWN_UNITS:
        return Heading(f"{stem}.{kind}", unit or _OWN_UNITS[kind], factor)
    current = unit == "A" or (unit != "V" and any(map(_CURRENT.fullmatch, lower)))
    if kind == "a" and before and before.name == f"{stem}.im" and not lower & {"v", "voltage"}:
        current = True
    return Heading(f"{stem}.{'i' if current else 'v'}{kind}", unit, factor)


def _words(text: str) -> list[str]:
    text = re.sub(r"(?i)df/dt", "rocof", text)
    return [item for item in word(text).split("_") if item]
