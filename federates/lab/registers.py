"""The four Modbus tables of one device, in the form that a pymodbus server asks for them."""

import threading
from collections.abc import Sequence
from typing import Any

import numpy as np
from pymodbus.constants import ExcCodes

from cosim import Channel
from cosim.streams import Array

COILS, DISCRETE, HOLDING, INPUT = "coil", "discrete input", "holding register", "input register"
_TABLES = {2: DISCRETE, 4: INPUT}
_TABLES |= dict.fromkeys((1, 5, 15), COILS) | dict.fromkeys((3, 6, 16, 22, 23), HOLDING)
_BITS = ("closed", "alarm")


class Registers:
    """States are single bits. Every other channel is a 32-bit float in two registers."""

    def __init__(
        self,
        readings: Sequence[Channel],
        commands: Sequence[Channel],
        limits: Sequence[float],
        low_word_first: bool,
    ) -> None:
        """`limits` has the largest size that may be written to each command."""
        self._float, self._word = ("<f4", "<u2") if low_word_first else (">f4", ">u2")
        self._lock = threading.Lock()
        self._channels, self._columns, self._values = {}, {}, {}
        for channels, tables in ((readings, (INPUT, DISCRETE)), (commands, (HOLDING, COILS))):
            is_bit = np.array([channel.quantity in _BITS for channel in channels], dtype=bool)
            for table, mask in zip(tables, (~is_bit, is_bit), strict=True):
                self._columns[table] = np.flatnonzero(mask)
                self._channels[table] = [
                    channels[column] for column in self._columns[table].tolist()
                ]
                self._values[table] = np.array([c.nominal for c in self._channels[table]], float)
        self._values[INPUT][:] = np.nan
        self._written = np.full(len(commands), np.nan)
        self._limits = np.array(limits)[self._columns[HOLDING]]
        self.writes = 0
        self.refused: dict[str, float] = {}  # the last value that was out of each one's range

    def rows(self) -> list[dict[str, Any]]:
        """Return the register map. Addresses count from 0, as they do on the wire."""
        return [
            {
                "table": table,
                "address": position * (1 if table in (COILS, DISCRETE) else 2),
                "type": "bit" if table in (COILS, DISCRETE) else "float32",
                "channel": channel.name,
                "unit": channel.unit,
            }
            for table, channels in self._channels.items()
            for position, channel in enumerate(channels)
        ]

    def exchange(self, readings: Array) -> Array:
        """Show new readings, and return the last value written to each command, or NaN."""
        with self._lock:
            for table in (INPUT, DISCRETE):
                self._values[table] = readings[self._columns[table]]
            return self._written.copy()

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
        # The limits are rounded as the values are, so that a limit itself can be written.
        if (
            table == HOLDING
            and (beyond := np.abs(numbers) > self._limits[cells].astype("f4")).any()
        ):
            first = int(beyond.argmax())
            self.refused[self._channels[table][address + first].name] = float(numbers[first])
            return ExcCodes.ILLEGAL_VALUE
        with self._lock:
            self._values[table][cells] = self._written[self._columns[table][cells]] = numbers
            self.writes += 1
        return None
