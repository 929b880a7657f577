"""The four Modbus tables of one device, in the form that a pymodbus server asks for them."""

import threading
from collections.abc import Sequence
from typing import Any

import numpy as np
from pymodbus.constants import ExcCodes

from cosim.streams import Array
from federates.lab.points import Kind, Point, PointMap, Written

COILS, DISCRETE, HOLDING, INPUT = "coil", "discrete input", "holding register", "input register"
_TABLES = {2: DISCRETE, 4: INPUT}
_TABLES |= dict.fromkeys((1, 5, 15), COILS) | dict.fromkeys((3, 6, 16, 22, 23), HOLDING)
_KINDS = {INPUT: Kind.ANALOG, DISCRETE: Kind.STATE, HOLDING: Kind.SETPOINT, COILS: Kind.SWITCH}


class Registers:
    """States are single bits. Every other channel is a 32-bit float in two registers."""

    def __init__(self, points: PointMap, written: Written, low_word_first: bool) -> None:
        self._float, self._word = ("<f4", "<u2") if low_word_first else (">f4", ">u2")
        self._lock = threading.Lock()
        self._points = {table: points.of(kind) for table, kind in _KINDS.items()}
        self._columns, self._values = {}, {}
        for table, held in self._points.items():
            self._columns[table] = np.array([point.column for point in held], np.intp)
            self._values[table] = np.array([point.channel.nominal for point in held], float)
        self._values[INPUT][:] = np.nan
        self._written = written
        self.refused: dict[Point, float] = {}  # the last value that was out of each one's range

    def rows(self) -> list[dict[str, Any]]:
        """Return the register map. Addresses count from 0, as they do on the wire."""
        return [
            {
                "table": table,
                "address": point.index * (1 if table in (COILS, DISCRETE) else 2),
                "type": "bit" if table in (COILS, DISCRETE) else "float32",
                "channel": point.channel.name,
                "unit": point.channel.unit,
            }
            for table, points in self._points.items()
            for point in points
        ]

    def show(self, readings: Array) -> None:
        with self._lock:
            for table in (INPUT, DISCRETE):
                self._values[table] = readings[self._columns[table]]

    def device_ids(self) -> list[int]:
        return [0]

    async def async_getValues(
        self, device_id: int, func_code: int, address: int, count: int = 1
    ) -> Any:
        table = _TABLES[func_code]
        with self._lock, np.errstate(over="ignore"):
            values = self._values[table]
            bits = table in (COILS, DISCRETE)
            cells = values > 0.5 if bits else values.astype(self._float).view(self._word)
        found = cells[address : address + count].tolist()
        return found if len(found) == count else ExcCodes.ILLEGAL_ADDRESS

    async def async_setValues(
        self, device_id: int, func_code: int, address: int, values: Sequence[int]
    ) -> ExcCodes | None:
        table, numbers = _TABLES[func_code], np.array(values, float)
        if table == HOLDING:
            # Half of a float would be a set-point that nobody meant.
            if address % 2 or len(values) % 2:
                return ExcCodes.ILLEGAL_ADDRESS
            address, numbers = address // 2, np.array(values, self._word).view(self._float)
        cells = slice(address, address + len(numbers))
        if cells.stop > len(self._values[table]):
            return ExcCodes.ILLEGAL_ADDRESS
        if not np.isfinite(numbers).all():
            return ExcCodes.ILLEGAL_VALUE
        for point, value in zip(self._points[table][cells], numbers.tolist(), strict=True):
            if not point.accepts(value):
                self.refused[point] = value
                return ExcCodes.ILLEGAL_VALUE
        with self._lock:
            self._values[table][cells] = numbers
            self._written.write(self._columns[table][cells].tolist(), numbers.tolist())
        return None
