"""Times as tables write them."""

import re
from collections.abc import Sequence
from datetime import date

import numpy as np

from cosim.streams import Array

_MOMENT = re.compile(
    r"(?:(?P<date>\d{1,4}[-/. ](?:\d\d?|[a-z]{3,9})[-/. ]\d{1,4})(?:[T_]|,? +))?"
    r"(?P<hour>\d\d?):(?P<minute>[0-5]\d)(?::(?P<second>(?:[0-5]\d|60)(?:[.,]\d+)?))?"
    r" ?(?P<half>[ap]m)? ?(?:Z|UTC|GMT)?(?:(?P<sign>[-+])(?P<hours>\d\d):?(?P<minutes>\d\d)?)?",
    re.IGNORECASE,
)
_DATE = re.compile(r"\d{1,4}([-/.])(\d\d?|[A-Za-z]{3})\1\d{1,4}")
_MONTHS = ("jan", "feb", "mar", "apr", "may", "jun", "jul", "aug", "sep", "oct", "nov", "dec")
_DAY = 86400
_EPOCH = date(1970, 1, 1).toordinal()
_SECONDS_IN = {
    **dict.fromkeys(["ns", "nsec", "nanosecond"], 1e-9),
    **dict.fromkeys(["us", "μs", "usec", "μsec", "microsecond"], 1e-6),
    **dict.fromkeys(["ms", "msec", "millisecond"], 1e-3),
    **dict.fromkeys(["s", "sec", "second"], 1.0),
    **dict.fromkeys(["min", "minute"], 60.0),
    **dict.fromkeys(["h", "hr", "hour"], 3600.0),
    **dict.fromkeys(["d", "day"], float(_DAY)),
}
# What a heading may say of a time beside its unit.
_NO_UNIT = re.compile(
    r"\b(since|from|after)\b.*|\b(utc|gmt)([-+][\d:]+)?|[-,]"
    r"|\b(unix|posix|epoch|excel|local|elapsed|relative|time|timestamp|t|in|none)\b"
)


class BadCell(Exception):
    def __init__(self, row: int, message: str) -> None:
        super().__init__(row, message)
        self.row, self.message = row, message


def is_moment(cell: str) -> bool:
    return bool(_MOMENT.fullmatch(cell) or _DATE.fullmatch(cell))


def seconds_per_unit(names: Sequence[str], unit_cell: str) -> float | None:
    """Find the unit of a column of times: in the row of units, in brackets or as a last word."""

    def known(unit: str) -> float | None:
        return _SECONDS_IN.get(unit) or _SECONDS_IN.get(unit.removesuffix("s"))

    bracketed = [text for name in names for text in re.findall(r"[(\[]([^()\[\]]*)[)\]]", name)]
    stated = [_NO_UNIT.sub("", text.lower()).strip("()[]. ") for text in (unit_cell, *bracketed)]
    endings = [word for name in names for word in re.split(r"[ _]", name.lower())[1:][-1:]]
    factor = next(filter(None, map(known, stated + endings)), None)
    if factor is None and (unknown := next(filter(None, stated), None)):
        message = f'the times are in "{unknown[:40]}". Give them in ns, us, ms, s, min, h or days.'
        raise BadCell(0, message)
    return factor


def read_seconds(numbers: Array, factor: float | None) -> tuple[Array, float | None]:
    """Return times in seconds and, if they count from a known moment, its Unix time."""
    if (bad := np.flatnonzero(~(np.abs(numbers) < 1e20))).size:
        raise BadCell(int(bad[0]), "this row has no usable time.")
    first = float(numbers[0])
    in_days = factor == _DAY or (factor is None and 0 < np.ptp(numbers) < 1.2e-5 * len(numbers))
    if in_days and 2e4 < first < 8e4:
        # A spreadsheet's days, counted from the end of 1899.
        return (numbers - first) * _DAY, (first - 25569) * _DAY
    if factor is None:
        factor = next((10.0**-n for n in (9, 6, 3) if first > 10.0 ** (8 + n)), 1.0)
    if first * factor > 1e8:
        return (numbers - first) * factor, first * factor
    return numbers * factor, None


def read_moments(cells: Sequence[str]) -> tuple[Array, float | None]:
    """Like `read_seconds`, for dates with times of day. One without a zone is taken as UTC."""
    seconds, dates = np.empty(len(cells)), []
    for row, cell in enumerate(cells):
        match = _MOMENT.fullmatch(cell)
        if not match or int(match["hour"]) > 24:
            message = f'expected a time such as 2024-03-01T12:00:00.033, not "{cell[:40]}".'
            raise BadCell(row, message)
        hour, minute = int(match["hour"]), int(match["minute"])
        if match["half"]:
            hour = hour % 12 + 12 * (match["half"].lower() == "pm")
        if match["sign"]:
            ahead = 60 * int(match["hours"]) + int(match["minutes"] or 0)
            minute -= ahead if match["sign"] == "+" else -ahead
        seconds[row] = 3600 * hour + 60 * minute + float((match["second"] or "0").replace(",", "."))
        dates.append(match["date"] or "")
    if not any(dates):
        return np.unwrap(seconds, period=_DAY), None
    # Day first or month first: the reading under which the recording is shortest is the right one.
    readings, failures = [], []
    for day_first in (True, False):
        days = {text: _day(text, day_first) for text in dict.fromkeys(dates)}
        if unread := [text for text, day in days.items() if day is None]:
            failures.append(dates.index(unread[0]))
        else:
            readings.append(np.array([days[text] for text in dates]))
    if not readings:
        raise BadCell(max(failures), f'"{cells[max(failures)][:40]}" has no valid date.')
    best = min(readings, key=np.ptp)
    certain = all(np.ptp(r) > np.ptp(best) or r[0] == best[0] for r in readings)
    return seconds + _DAY * (best - best[0]), float(_DAY * best[0]) if certain else None


def _day(text: str, day_first: bool) -> int | None:
    """Return the days since 1970."""
    try:
        day, month, year = re.split(r"[-/. ]", text)
        if len(day) == 4:
            year, day = day, year
        elif month.isdecimal() and not day_first and "." not in text:
            day, month = month, day
        number = int(month) if month.isdecimal() else _MONTHS.index(month[:3].lower()) + 1
        return date(int(year) + 2000 * (len(year) <= 2), number, int(day)).toordinal() - _EPOCH
    except ValueError:
        return None
