"""An IEC 60870-5-104 controlled station, on the library c104."""

import socket
import time
from collections.abc import Callable
from dataclasses import dataclass
from datetime import datetime, timedelta
from inspect import Parameter, Signature
from itertools import groupby
from typing import Any

from federates.lab.points import Kind, Point
from federates.lab.scada.changes import Change, Condition
from federates.lab.scada.outstation import SELECT_TIMEOUT, Outstation, Report, Update

FIRST_ADDRESS = {Kind.ANALOG: 10000, Kind.STATE: 20000, Kind.SETPOINT: 30000, Kind.SWITCH: 40000}
# c104 packs consecutive addresses as a sequence (SQ = 1), which types with time tags may not be.
_STRIDE = 2
# c104 queues 100 ASDUs for a master and drops the rest. One holds 16 floats with time tags.
MOST_POINTS = 1500
_MOST_MASTERS = 16
_UNTAGGED = {"M_ME_TF_1": "M_ME_NC_1", "M_SP_TB_1": "M_SP_NA_1", "M_DP_TB_1": "M_DP_NA_1"}
# A time tag has two digits for the year.
_EPOCH, _EARLIEST, _LATEST = datetime(1970, 1, 1), 946_684_800.0, 4_102_444_799.0


@dataclass
class Iec104Outstation(Outstation):
    common_address: int
    double_points: bool
    time_tags: bool

    def describe(self, point: Point) -> tuple[str, int]:
        double = self._is_double(point)
        name = {
            Kind.ANALOG: "M_ME_TF_1",
            Kind.STATE: "M_DP_TB_1" if double else "M_SP_TB_1",
            Kind.SETPOINT: "C_SE_NC_1",
            Kind.SWITCH: "C_DC_NA_1" if double else "C_SC_NA_1",
        }[point.kind]
        address = FIRST_ADDRESS[point.kind] + _STRIDE * point.index
        return name if self.time_tags else _UNTAGGED.get(name, name), address

    def show(self, update: Update) -> None:
        waiting: dict[int, Any] = {}
        for change in update.changes:
            if change.column in waiting:
                self._transmit(waiting)
            served = self._readings[change.column]
            served.info = self._information(change)
            if change.event:
                waiting[change.column] = served
            if change.column == 0:
                self._transmit(waiting)
        self._transmit(waiting)

    def _open(self) -> None:
        import c104

        self._c104: Any = c104
        with self.address.bound() as probe:  # c104 would not say why it cannot listen
            if probe.family != socket.AF_INET:
                raise OSError(f"cannot listen on {self.address}: c104 takes IPv4 only.")
            host = probe.getsockname()[0]
        self._server = c104.Server(
            host,
            self.address.port,
            select_timeout_ms=1000 * SELECT_TIMEOUT,
            max_connections=_MOST_MASTERS,
        )
        self._server.on_connect(_typed(self._connected, bool, server=c104.Server, ip=str))
        station: Any = self._server.add_station(self.common_address)

        def add(point: Point) -> Any:
            name, address = self.describe(point)
            return station.add_point(address, getattr(c104.Type, name))

        self._readings = [add(point) for point in self.points.readings]
        for column, served in enumerate(self._readings):
            unknown = Change(column, 0.0, Condition.MISSING, time.time(), False)
            served.info = self._information(unknown)
        self._by_address = {self.describe(point)[1]: point for point in self.points.commands}
        receive = _typed(
            self._receive,
            c104.ResponseState,
            point=c104.Point,
            previous_info=c104.Information,
            message=c104.IncomingMessage,
        )
        for served in map(add, self.points.commands):
            served.on_receive(receive)
            if self.select_required:
                served.command_mode = c104.CommandMode.SELECT_AND_EXECUTE
        try:
            self._server.start()
        except RuntimeError as error:
            raise OSError(f"cannot listen on {self.address}: {error}") from None

    def _is_double(self, point: Point) -> bool:
        return self.double_points and point.channel.quantity == "closed"

    def _information(self, change: Change) -> Any:
        c104, point = self._c104, self.points.readings[change.column]
        missing, quality = change.condition & Condition.MISSING, c104.Quality()
        if missing:
            quality |= c104.Quality.NonTopical
        if missing or change.condition & Condition.INVALID:
            quality |= c104.Quality.Invalid
        if change.condition & Condition.SUBSTITUTED:
            quality |= c104.Quality.Substituted
        if change.condition & Condition.OVERFLOW and point.kind is Kind.ANALOG:
            quality |= c104.Quality.Overflow
        stamp = _EPOCH + timedelta(seconds=round(min(max(change.time, _EARLIEST), _LATEST), 3))
        if point.kind is Kind.ANALOG:
            return c104.ShortInfo(change.value, quality, stamp)
        if self._is_double(point):
            state = c104.Double.ON if change.value else c104.Double.OFF
            return c104.DoubleInfo(c104.Double.INDETERMINATE if missing else state, quality, stamp)
        return c104.SingleInfo(bool(change.value), quality, stamp)

    def _transmit(self, waiting: dict[int, Any]) -> None:
        """Send these points spontaneously, with the time last, and forget them."""
        c104, clock = self._c104, waiting.pop(0, None)
        served = sorted(waiting.values(), key=lambda point: point.type.value)
        batches = [list(alike) for _, alike in groupby(served, key=lambda point: point.type)]
        for batch in [*batches, [clock]] if clock else batches:
            if len(batch) == 1:  # which the library would mark as a sequence
                batch[0].transmit(c104.Cot.SPONTANEOUS)
            else:
                self._server.transmit_batch(c104.Batch(c104.Cot.SPONTANEOUS, batch))
        waiting.clear()

    def _connected(self, server: Any, ip: str) -> bool:
        self._tell(Report.CONNECTED, ip)
        return True

    def _receive(self, served: Any, previous_info: Any, message: Any) -> Any:
        c104, point = self._c104, self._by_address[served.io_address]
        value = message.info.value
        if self._is_double(point):
            value = {c104.Double.ON: 1.0, c104.Double.OFF: 0.0}.get(value)
        # c104 passes a command on whatever its cause, so a deactivation would be carried out.
        if message.cot != c104.Cot.ACTIVATION or message.is_test or message.is_negative:
            self._refuse(point, "it is not a plain activation")
        elif value is None:
            self._refuse(point, "a double command must be ON or OFF")
        elif self._allows(point, float(value)):
            self._write(point, float(value))
            # This is queued behind the confirmation. After a select, the library sends it itself.
            if not self.select_required:
                served.transmit(c104.Cot.ACTIVATION_TERMINATION)
            return c104.ResponseState.SUCCESS
        return c104.ResponseState.FAILURE


def _typed(method: Callable[..., Any], returns: type, **arguments: type) -> Any:
    """Give a callback the signature that c104 insists on, whose types exist only with c104."""

    def callback(*given: Any) -> Any:
        return method(*given)

    kind = Parameter.POSITIONAL_OR_KEYWORD
    parameters = [Parameter(name, kind, annotation=cls) for name, cls in arguments.items()]
    vars(callback)["__signature__"] = Signature(parameters, return_annotation=returns)
    return callback
