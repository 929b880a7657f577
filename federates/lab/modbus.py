"""A Modbus TCP server, through which a real controller reads the grid and acts on it."""

import asyncio
import threading
from fnmatch import fnmatchcase
from typing import Annotated, Any, Literal

import numpy as np

from cosim import Block, Channel, Federate, Field, Inputs, Output, SettingError, Stream
from cosim.errors import ContractError, suggest
from cosim.formats.text import write_csv
from cosim.runtime.address import LOOPBACK, Address
from cosim.settings import OneOrMore

_MOST_CHANNELS = 2**15 - 1
_VOLTAGE_LIMIT = 1.0  # pu
_POWER_LIMIT_MW = 10_000.0  # where the grid states no ratings
_OTHER_LIMIT = 1000.0


class Modbus(Federate):
    """Shows channels as Modbus TCP registers, and turns writes into set-points and commands.

    Readings are input registers, after the simulated time at address 0, and set-points are holding
    registers, each a 32-bit float. Breakers and alarms are bits. `cosim check` prints the register
    map. The run is in real time. There is no authentication.
    """

    role = "lab"
    realtime = True

    class Settings(Federate.Settings):
        host: str = Field(LOOPBACK, min_length=1, description="The address to listen on")
        port: int = Field(5020, ge=1, le=65535, description="The usual 502 needs privileges")
        channels: OneOrMore[str] = Field(
            ["*"], description="The readings to show, in this order; * and ? match several"
        )
        writes: OneOrMore[str] = Field(
            [], description="What may be written, such as area1.power or line16_17.closed"
        )
        word_order: Literal["high-first", "low-first"] = Field(
            "high-first", description="Of a float's two registers"
        )
        limits: dict[str, Annotated[float, Field(gt=0, lt=1e38)]] = Field(
            {}, description="The largest change in pu that each write may ask, as in {area*: 0.5}"
        )

    settings: Settings
    readings = Inputs("Any streams", optional=True)
    commands = Output("The last value written to each of `writes`; missing until there is one")

    def setup(self) -> None:
        from federates.lab.registers import Registers

        settings = self.settings
        offered = [channel for stream in self.readings for channel in stream.channels]
        if not (offered or settings.writes):
            raise SettingError("inputs.readings", "give it a stream to show, or `writes`.")
        self._chosen = self._choose([channel.name for channel in offered])
        self._latest = [np.full(len(stream), np.nan) for stream in self.readings]
        commands = [
            Channel(name, "", 1.0) if name.endswith(".closed") else Channel(name, "pu")
            for name in dict.fromkeys(settings.writes)
        ]
        if max(len(self._chosen), len(commands)) > _MOST_CHANNELS:
            raise SettingError("channels", f"Modbus has room for {_MOST_CHANNELS:,}. Choose some.")
        if commands:
            self.commands = Stream(commands)
        shown = [Channel("time", "s"), *(offered[column] for column in self._chosen)]
        self._limits = self._write_limits(commands)
        limits, low_first = list(self._limits.values()), settings.word_order == "low-first"
        self._registers = Registers(shown, commands, limits, low_first)
        self._loop: asyncio.AbstractEventLoop | None = None

    def diagnose(self) -> list[str]:
        rows = self._registers.rows()
        return ["{table} {address}: {channel} {unit}".format(**row).strip() for row in rows]

    def start(self) -> None:
        address = Address(self.settings.host, self.settings.port)
        try:
            address.bound().close()  # pymodbus would not say why it cannot listen
        except OSError as error:
            raise ContractError(str(error)) from None
        if self.context.folder:
            rows = self._registers.rows()
            write_csv(
                self.context.folder / "logs" / f"{self.name}.registers.csv", list(rows[0]), rows
            )
        loop = asyncio.SelectorEventLoop()  # Windows's default one takes over the signal handling
        self._server = loop.run_until_complete(self._listen(address))
        self._loop = loop
        self._thread = threading.Thread(target=loop.run_forever, name="modbus", daemon=True)
        self._thread.start()
        self.context.announce(f'"{self.name}" serves Modbus TCP on {address}.')

    def step(self, readings: list[Block]) -> Block | None:
        for position, block in enumerate(readings):
            if len(block):
                self._latest[position] = block.values[-1]
        latest = np.concatenate([[], *self._latest])[self._chosen]
        written = self._registers.exchange(np.append(self.window.end, latest))
        if not len(written):
            return None
        return self.commands.block(self.window.end, written, missing=np.isnan(written))

    def close(self) -> None:
        self.summary["writes"] = self._registers.writes
        self.notes += [
            f"a write of {value:.3g} to {name} was refused, beyond ±{self._limits[name]:.3g}. "
            "Check the client's word order against `word_order`, or set `limits`."
            for name, value in dict(self._registers.refused).items()
        ]
        if self._loop:
            self._loop.call_soon_threadsafe(self._loop.stop)
            self._thread.join()
            self._loop.run_until_complete(self._server.shutdown())
            self._loop.run_until_complete(asyncio.sleep(0.01))  # lets the sockets close
            self._loop.close()

    def _write_limits(self, commands: list[Channel]) -> dict[str, float]:
        """Return each command's limit. A power may change by its unit's rating, or all units'."""
        meta = self.context.grid.meta if self.context.grid else {}
        ratings = {g["name"]: g["rating"] for g in meta.get("network", {}).get("generators", [])}
        total = sum(ratings.values()) or _POWER_LIMIT_MW / meta.get("base_mva", 100.0)
        limits = {}
        for command in commands:
            usual = {"power": ratings.get(command.target) or total, "voltage": _VOLTAGE_LIMIT}
            limits[command.name] = usual.get(command.quantity, _OTHER_LIMIT)
        for pattern, limit in self.settings.limits.items():
            if not (names := [name for name in limits if fnmatchcase(name, pattern)]):
                hint = suggest(pattern, limits)
                raise SettingError("limits", f'none of `writes` matches "{pattern}".{hint}')
            limits |= dict.fromkeys(names, limit)
        return limits

    def _choose(self, names: list[str]) -> list[int]:
        chosen = []
        for pattern in self.settings.channels if names else []:
            found = [column for column, name in enumerate(names) if fnmatchcase(name, pattern)]
            if not found:
                hint = suggest(pattern, names)
                raise SettingError("channels", f'no channel matches "{pattern}".{hint}')
            chosen += found
        return list(dict.fromkeys(chosen))

    async def _listen(self, address: Address) -> Any:
        from pymodbus.server import ModbusTcpServer
        from pymodbus.simulator import SimData, SimDevice

        server: Any = ModbusTcpServer(
            SimDevice(0, SimData(0)), address=(address.host, address.port)
        )
        # Its own store cannot be read from another thread, and does not say which coil was written.
        server.context = self._registers
        await server.serve_forever(background=True)
        return server
