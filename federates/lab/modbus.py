"""A Modbus TCP server, through which a real controller reads the grid and acts on it."""

import asyncio
import threading
from typing import Any, Literal

import numpy as np

from cosim import Block, Field, SettingError
from cosim.errors import ContractError
from cosim.formats.text import write_csv
from cosim.runtime.address import Address
from federates.lab.points import PointServer

_MOST_CHANNELS = 2**15 - 1


class Modbus(PointServer):
    """Shows channels as Modbus TCP registers, and turns writes into set-points and commands.

    Readings are input registers, after the simulated time at address 0, and set-points are holding
    registers, each a 32-bit float. Breakers and alarms are bits. `cosim check` prints the register
    map. The run is in real time. There is no authentication.
    """

    class Settings(PointServer.Settings):
        port: int = Field(5020, ge=1, le=65535, description="The usual 502 needs privileges")
        word_order: Literal["high-first", "low-first"] = Field(
            "high-first", description="Of a float's two registers"
        )

    settings: Settings

    def setup(self) -> None:
        from federates.lab.registers import Registers

        super().setup()
        if max(len(self._chosen), len(self._points.commands)) > _MOST_CHANNELS:
            raise SettingError("channels", f"Modbus has room for {_MOST_CHANNELS:,}. Choose some.")
        self._latest = [np.full(len(stream), np.nan) for stream in self.readings]
        low_first = self.settings.word_order == "low-first"
        self._registers = Registers(self._points, self._written, low_first)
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
        self._registers.show(np.append(self.window.end, latest))
        return self._commands()

    def close(self) -> None:
        self.summary["writes"] = self._written.count
        self.notes += [
            f"a write of {value:.3g} to {point.channel.name} was refused, beyond "
            f"±{point.limit:.3g}. Check the client's word order against `word_order`, or set "
            "`limits`."
            for point, value in dict(self._registers.refused).items()
        ]
        if self._loop:
            self._loop.call_soon_threadsafe(self._loop.stop)
            self._thread.join()
            self._loop.run_until_complete(self._server.shutdown())
            self._loop.run_until_complete(asyncio.sleep(0.01))  # lets the sockets close
            self._loop.close()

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
