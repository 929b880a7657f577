"""Serves streams to a SCADA master over DNP3."""

from cosim import Field, SettingError
from cosim.runtime.address import Address
from federates.lab.scada.dnp3 import MOST_POINTS, Dnp3Outstation
from federates.lab.scada.server import Extra, ScadaServer

_LAST_ADDRESS = 0xFFEF  # those above are reserved


class Dnp3Server(ScadaServer):
    """Shows channels to a DNP3 master over TCP, and takes its set-points and breaker commands.

    It answers class polls with floats, quality flags and time-stamped events. `cosim check` prints
    the point map. The run is in real time. There is no authentication. It needs the extra `dnp3`.
    """

    protocol = "DNP3"
    extra = Extra("dnp3", "yadnp3", "opendnp3")
    most_points = MOST_POINTS

    class Settings(ScadaServer.Settings):
        port: int = Field(20000, ge=1, le=65535, description="The TCP port")
        address: int = Field(10, ge=0, le=_LAST_ADDRESS, description="Its own link address")
        master_address: int = Field(
            1, ge=0, le=_LAST_ADDRESS, description="The master's link address"
        )

    settings: Settings

    def _make_outstation(self) -> Dnp3Outstation:
        settings = self.settings
        if settings.address == settings.master_address:
            message = f"it must differ from `master_address`, which is {settings.address} too."
            raise SettingError("address", message)
        return Dnp3Outstation(
            self._points,
            Address(settings.host, settings.port),
            settings.select_before_operate,
            settings.address,
            settings.master_address,
        )
