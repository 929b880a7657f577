"""Numbers with units, converted once to SI or per-unit."""

import math
import re
from dataclasses import dataclass
from typing import Annotated, Any

from pydantic import BeforeValidator, PlainSerializer, PlainValidator, WithJsonSchema

# unit as written: (base unit, factor to it)
UNITS: dict[str, tuple[str, float]] = {
    "ns": ("s", 1e-9),
    "us": ("s", 1e-6),
    "ms": ("s", 1e-3),
    "s": ("s", 1.0),
    "min": ("s", 60.0),
    "h": ("s", 3600.0),
    "mHz": ("Hz", 1e-3),
    "Hz": ("Hz", 1.0),
    "kHz": ("Hz", 1e3),
    "mrad": ("rad", 1e-3),
    "rad": ("rad", 1.0),
    "deg": ("rad", math.pi / 180),
    "°": ("rad", math.pi / 180),
    "pu": ("pu", 1.0),
    "kW": ("MW", 1e-3),
    "MW": ("MW", 1.0),
    "GW": ("MW", 1e3),
    "Mvar": ("Mvar", 1.0),
    "MVA": ("MVA", 1.0),
    "V": ("V", 1.0),
    "kV": ("V", 1e3),
    "A": ("A", 1.0),
    "kA": ("A", 1e3),
    "%": ("%", 1.0),
    "b": ("b", 1.0),
    "kb": ("b", 1e3),
    "Mb": ("b", 1e6),
    "Gb": ("b", 1e9),
    "Tb": ("b", 1e12),
    "ppm": ("s/s", 1e-6),
    "ppb": ("s/s", 1e-9),
}
_PREFIXED = ("ns", "us", "ms", "s", "mHz", "Hz", "mrad", "rad", "b", "kb", "Mb", "Gb")
_SPELLINGS = {"sec": "s", "hz": "Hz", "p.u.": "pu", "MVAr": "Mvar", "MVAR": "Mvar"}
_BITS = re.compile(r"^([kMGT]?)b(?:ps|its?/s)$")
_NUMBER = re.compile(r"\s*([-+]?(?:\d+\.?\d*|\.\d+)(?:[eE][-+]?\d+)?)\s*(.*?)\s*")


@dataclass(frozen=True)
class Quantity:
    """A value in a base unit. The unit is empty where the user wrote a bare number."""

    value: float
    unit: str = ""

    def __str__(self) -> str:
        return f"{self.value!r} {self.unit}".strip()

    def to(self, unit: str, base_mva: float | None = None) -> float:
        """Return the value in `unit`. Power converts to per-unit where `base_mva` is given."""
        if self.unit in ("", unit):
            return self.value
        if self.unit == "%" and unit in ("", "pu"):
            return self.value / 100
        if base_mva and re.sub("^(MW|Mvar|MVA)", "pu", self.unit) == unit:
            return self.value / base_mva
        wanted = f"a value in {unit}" if unit else "a plain number"
        raise ValueError(f"expected {wanted}, but this is in {self.unit}.")


def parse(given: Any) -> Quantity:
    """Read `0.5`, `100us`, `100 µs`, `1/30 s` or a rate such as `15 mHz/s`."""
    if isinstance(given, Quantity):
        return given
    match = _NUMBER.fullmatch(str(given).replace("−", "-")[:200])
    if isinstance(given, bool) or not match or not math.isfinite(float(match[1])):
        raise ValueError(f'expected a finite number with an optional unit, not "{given}".')
    value, written = float(match[1]), match[2]
    if written.startswith("/") and (below := _NUMBER.fullmatch(written[1:])):
        if not float(below[1]) or not math.isfinite(value := value / float(below[1])):
            raise ValueError(f'"{given}" is not a finite number.')
        written = below[2]
    if not written:
        return Quantity(value)
    if written.startswith(","):
        raise ValueError(f'write "{given}" with a decimal point and no thousands separator.')
    written = "Hz" if written.replace(" ", "") == "/s" else _BITS.sub(r"\1b/s", written)
    top, slash, bottom = written.partition("/")
    if slash and not (top.strip() and bottom.strip()):
        raise ValueError(f'"{given}" needs a unit on each side of "/", as in 15 mHz/s.')
    unit, factor = _base_unit(top)
    if slash:
        per, divisor = _base_unit(bottom)
        unit, factor = f"{unit}/{per}", factor / divisor
    # Rounding makes `100 us` the same number as `1e-4`.
    return Quantity(value if factor == 1 else float(f"{value * factor:.15g}"), unit)


def _base_unit(written: str) -> tuple[str, float]:
    name = written.strip().replace("µ", "u").replace("μ", "u")
    name = _SPELLINGS.get(name, name)
    if name not in UNITS:
        raise ValueError(f'unknown unit "{written}". Known units are {", ".join(UNITS)}.')
    return UNITS[name]


def readable(value: float, unit: str) -> str:
    """Write a value to three digits as an engineer would: 1e-4 in s is `100 µs`."""
    top, slash, bottom = unit.partition("/")
    prefixed = [name for name in _PREFIXED if UNITS[name][0] == top]
    fitting = [name for name in prefixed if abs(value) >= UNITS[name][1]] or prefixed[:1]
    if value and fitting:
        top = fitting[-1]
        value /= UNITS[top][1]
    return amount(value, top.replace("us", "µs") + slash + bottom)


def amount(value: float, unit: str) -> str:
    """Write a value to three digits in the unit given, with no exponent below a million."""
    return f"{float(f'{value:.3g}'):,g} {unit}".strip()


def _schema(unit: str) -> WithJsonSchema:
    return WithJsonSchema({"type": ["number", "string"], "unit": unit})


def _in(unit: str) -> BeforeValidator:
    return BeforeValidator(lambda given: parse(given).to(unit))


Seconds = Annotated[float, _in("s"), _schema("s")]
Hertz = Annotated[float, _in("Hz"), _schema("Hz")]
HertzPerSecond = Annotated[float, _in("Hz/s"), _schema("Hz/s")]
Radians = Annotated[float, _in("rad"), _schema("rad")]
PerUnit = Annotated[float, _in("pu"), _schema("pu")]
Fraction = Annotated[float, _in(""), _schema("fraction or %")]
Drift = Annotated[float, _in("s/s"), _schema("s/s")]
BitRate = Annotated[float, _in("b/s"), _schema("b/s")]
# For a setting whose unit depends on the channel that it is applied to.
Amount = Annotated[Quantity, PlainValidator(parse), PlainSerializer(str), _schema("with a unit")]
