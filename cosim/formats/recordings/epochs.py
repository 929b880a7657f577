"""Times that a table writes as numbers: their unit, and the moment that they count from."""

import re
from collections.abc import Sequence
from dataclasses import dataclass
from datetime import UTC, datetime
from fractions import Fraction

DAY = 86400
NO_EPOCH = "none"


@dataclass(frozen=True)
class Unit:
    name: str
    seconds: Fraction


@dataclass(frozen=True)
class Epoch:
    name: str
    unix: Fraction  # its Unix time
    units: tuple[Unit, ...] = ()  # those in which it is recognised by the size of the numbers


NANOSECONDS = Unit("nanoseconds", Fraction(1, 10**9))
TICKS = Unit("ticks of 100 ns", Fraction(1, 10**7))
MICROSECONDS = Unit("microseconds", Fraction(1, 10**6))
MILLISECONDS = Unit("milliseconds", Fraction(1, 10**3))
SECONDS = Unit("seconds", Fraction(1))
DAYS = Unit("days", Fraction(DAY))
_UNITS = {
    **dict.fromkeys(["ns", "nsec", "nano", "nanosec", "nanosecond"], NANOSECONDS),
    **dict.fromkeys(["tick"], TICKS),
    **dict.fromkeys(["us", "μs", "µs", "usec", "μsec", "micro", "microsecond"], MICROSECONDS),
    **dict.fromkeys(["ms", "msec", "milli", "millisec", "millisecond", "мс"], MILLISECONDS),
    **dict.fromkeys(["s", "sec", "second", "с", "秒"], SECONDS),
    **dict.fromkeys(["min", "minute"], Unit("minutes", Fraction(60))),
    **dict.fromkeys(["h", "hr", "hour"], Unit("hours", Fraction(3600))),
    **dict.fromkeys(["d", "day"], DAYS),
}


def _new_year(year: int) -> Fraction:
    return Fraction(int((datetime(year, 1, 1) - datetime(1970, 1, 1)).total_seconds()))


_GPS_AHEAD = 18  # s by which GPS time has led UTC since 2017
_DECIMAL = (SECONDS, MILLISECONDS, MICROSECONDS, NANOSECONDS)
EPOCHS = {
    "unix": Epoch("1970 (Unix time)", Fraction(0), (*_DECIMAL, TICKS)),
    "dotnet": Epoch("the year 1 (.NET)", _new_year(1), (TICKS, MILLISECONDS, SECONDS)),
    "filetime": Epoch("1601 (Windows file time)", _new_year(1601), (TICKS,)),
    "ntp": Epoch("1900 (NTP)", _new_year(1900), (SECONDS,)),
    "labview": Epoch("1904 (LabVIEW)", _new_year(1904), (SECONDS,)),
    "gps": Epoch("6 January 1980 (GPS, 18 s ahead of UTC)", _new_year(1980) + 5 * DAY - _GPS_AHEAD),
    "excel": Epoch("30 December 1899 (spreadsheets)", _new_year(1900) - 2 * DAY, (DAYS,)),
    "matlab": Epoch("the year 0 (MATLAB)", _new_year(1) - 367 * DAY, (DAYS,)),
    "julian": Epoch("4713 BC (Julian date)", Fraction(-4881175, 2) * DAY, (DAYS,)),
    "mjd": Epoch("17 November 1858 (modified Julian date)", Fraction(-40587 * DAY)),
}
_ALIASES = {"posix": "unix", "net": "dotnet", "datenum": "matlab", "jd": "julian"}
# A number is a date if it falls between these years.
_EARLIEST, _LATEST = _new_year(1995), _new_year(2060)
# What a heading may say of a time beside its unit.
_NO_UNIT = re.compile(
    r"\b(since|from|after)\b.*|\b(utc|gmt)([-+][\d:]+)?|[-,]"
    rf"|\b({'|'.join([*EPOCHS, *_ALIASES])}|epoch|local|elapsed|relative|time|timestamp)\b"
    r"|\b(t|in|none)\b"
)
_MULTIPLE = re.compile(r"(\d{1,9}(?:\.\d{1,12})?|\d{1,9}/[1-9]\d{0,8}) ?([^\W\d]*)")


def _plain_unit(text: str) -> Unit | None:
    return _UNITS.get(text) or _UNITS.get(text.removesuffix("s"))


def unit_named(text: str) -> Unit | None:
    """Read `ms`, or the length of a sample as in `20ms` or `1/30s`."""
    text = text.strip().lower()
    if (match := _MULTIPLE.fullmatch(text)) and (unit := _plain_unit(match[2] or "s")):
        seconds = Fraction(match[1]) * unit.seconds
        return Unit(f"steps of {float(seconds):g} s", seconds) if seconds else None
    return _plain_unit(text)


def epoch_named(text: str) -> Epoch | None:
    """Read a name such as `gps`, a year, or an ISO date."""
    key = text.strip().lower().lstrip(".")
    if known := EPOCHS.get(_ALIASES.get(key, key)):
        return known
    try:
        moment = datetime.fromisoformat(f"{key}-01-01" if len(key) == 4 else key.upper())
    except ValueError:
        return None
    return Epoch(text, Fraction(moment.replace(tzinfo=moment.tzinfo or UTC).timestamp()))


def _words(name: str) -> list[str]:
    return re.findall(r"[^\W_]+", re.sub(r"(?<=[a-z]{2})(?=[A-Z])", " ", name).lower())


def stated_unit(names: Sequence[str], unit_cell: str) -> Unit | None:
    """Find a column's unit in the row of units, in brackets or as a last word.

    Raises `ValueError` with the unit if the heading has one that is not known.
    """
    bracketed = [text for name in names for text in re.findall(r"[(\[]([^()\[\]]*)[)\]]", name)]
    stated = [_NO_UNIT.sub("", text.lower()).strip("()[]. ") for text in (unit_cell, *bracketed)]
    for name in names:
        after = re.search(r"(?i)(?:/| in ) ?([^\W\d]+)$", name)
        stated += [_NO_UNIT.sub("", after[1].lower())] if after else []
    shortened = (re.sub(r"(?i)[ _]since[ _].*", "", name) for name in names)
    endings = [word for name in shortened for word in _words(name)[-1:]]
    unit = next(filter(None, map(unit_named, stated)), None)
    unit = unit or next(filter(None, map(_plain_unit, endings)), None)
    if unit is None and (unknown := next(filter(None, stated), None)):
        raise ValueError(unknown)
    return unit


def stated_epoch(names: Sequence[str]) -> Epoch | None:
    """Find `since 2000-01-01`, or a word such as GPS, in a heading."""
    text = " ".join(names)
    if since := re.search(r"(?i)since[ _](\d{4}(?:-\d\d-\d\d(?:[ T][\d:]{5,8})?)?)\b", text):
        return epoch_named(since[1])
    named = (EPOCHS.get(_ALIASES.get(word, word)) for word in _words(text))
    return next(filter(None, named), None)


def plausible(
    first: Fraction, step: float, unit: Unit | None, epoch: Epoch | None
) -> list[tuple[Unit, Epoch]]:
    """Return the units and epochs under which a number is a date of our time.

    `step` is the usual difference between rows. It tells days from the seconds of a day.
    """
    found = []
    for candidate in [epoch] if epoch else EPOCHS.values():
        units = (*_DECIMAL, TICKS, DAYS) if epoch else candidate.units
        for one in [unit] if unit and (epoch or unit in units) else () if unit else units:
            dated = _EARLIEST <= candidate.unix + first * one.seconds < _LATEST
            if dated and (one != DAYS or unit or epoch or 0 < step * DAY < 1.04):
                found.append((one, candidate))
    return found
