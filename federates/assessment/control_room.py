"""The estimator of a scenario, its meters, and the states that its events take the grid through."""

from collections.abc import Collection, Mapping
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, TypeVar

import numpy as np
import scipy.sparse as sparse

from cosim import Federate, InputError, SettingError, Stream
from cosim.federate import Port, Role, declared
from cosim.scenario.plan import Plan
from cosim.streams import Array
from federates.estimation.scada import ScadaEstimator
from federates.grid.events import GridEvent, resolve_event
from federates.lab.replay import Replay
from federates.measurement.pmu import Pmu
from federates.measurement.rtu import Rtu
from federates.names import network_of
from grids.exposure.linear_model import Limits, LinearModel
from grids.exposure.worst_sets import Exposure, exposure
from grids.network import Network
from grids.network.errors import CaseError
from grids.network.events import LoadChange, Switch
from grids.network.model_error import solved_like
from grids.network.quantities import Quantities
from grids.network.topology import Topology

_LEAST_NOISE = 1e-4  # pu; an estimator assumes this much even where there is none
_INPUTS = ("scans", "frames")
Built = TypeVar("Built", bound=Federate)


class ControlRoom:
    """A scenario's `scada-estimator`, or else one with the default settings on the same meters.

    `sources` has the streams that it reads, by input, as their instruments write them.
    """

    def __init__(self, plan: Plan) -> None:
        self.plan = plan
        own = {name: f for name, f in plan.federates.items() if isinstance(f, ScadaEstimator)}
        self.is_added = not own
        if own:
            self.name, self.estimator = next(iter(own.items()))
            wires = plan.graph.nodes[self.name].wires
            self.sources = {key: self.origin(wires[key][0].source) for key in _INPUTS if wires[key]}
        else:
            self.name = unused_name("estimator", plan.scenario.entries)
            self.sources = dict(zip(_INPUTS, _instruments(plan), strict=False))
            self.estimator = self.estimator_for({}, ScadaEstimator.Settings())
        self.network = network_of(self.estimator.scans)

    def origin(self, stage: str) -> str:
        """Return the stream of which this is a stage."""
        node = self.plan.graph.nodes[stage.partition(".")[0]]
        if node.spliced and stage == f"{node.name}.{node.spliced[1]}":
            return self.origin(node.wires[node.spliced[0]][0].source)
        return stage

    def estimator_for(self, streams: Mapping[str, Stream], settings: Any) -> ScadaEstimator:
        """Set up an estimator with other streams at some inputs."""
        own = {key: self.plan.streams[source] for key, source in self.sources.items()}
        try:
            return self.built(ScadaEstimator, settings, own | dict(streams))
        except SettingError as error:
            read = " and ".join(self.sources.values())
            raise InputError(f"no estimator can work on {read}: {error.message}") from error

    def built(self, cls: type[Built], settings: Any, inputs: Mapping[str, Stream]) -> Built:
        federate = cls(self.name, settings, self.plan.context)
        for port in declared(cls, Port):
            federate.inputs[port] = [inputs[port]] if port in inputs else [Stream()]
        federate.setup()
        return federate

    @cached_property
    def states(self) -> list["GridState"]:
        """The grid at the start, before each switching of a line, and after the last event."""
        network, grids = self.network, self.plan.with_role(Role.GRID)
        settings = self.plan.federates[grids[0]].settings if grids else None
        events = [e for e in getattr(settings, "events", []) if isinstance(e, GridEvent)]
        events = sorted((e for e in events if e.at < self.plan.header.duration), key=lambda e: e.at)
        states, changed, listed, last = [GridState(network, None)], network, network, 0.0
        for event in [*events, None]:
            due = event is None or (_switches_a_line(event) and event.at > last)
            if due and changed is not listed:
                states.append(GridState(_solved(listed := changed, network), last))
            if event:
                # A load that is not yet there when the run starts is left out.
                with suppress(SettingError):
                    for part in resolve_event(event, network, ()):
                        changed = _after(changed, part)
                last = event.at
        return states


@dataclass(frozen=True)
class GridState:
    """A power flow, and the time of the last event that leads to it."""

    network: Network
    time: float | None


class OperatingPoint:
    """An estimator's own readings, deviations and limits, linearised at a state of the grid."""

    def __init__(self, estimator: ScadaEstimator, state: GridState) -> None:
        self.estimator, self.state, network = estimator, state, state.network
        self.quantities = model = Quantities(network)
        topology, meters = Topology(network), estimator.meters
        self.closed = topology.branches & topology.energised[network.ends[0]]
        self.voltages = model.power_flow()
        self.values = model.values(self.voltages, self.closed)
        self.readings = [reading for one in meters for reading in one.readings]
        self.selection = sparse.vstack([one.selection for one in meters], format="csr")
        self.deviations = estimator.deviations([one.selection @ self.values for one in meters])
        self.stations = np.array([network.bus_index[bus] for m in meters for bus in m.stations])
        self._derivatives = model.jacobian(self.voltages, self.closed)
        self.jacobian = sparse.diags_array(1 / self.deviations) @ self.selection @ self._derivatives

    @property
    def flows(self) -> Array:
        """The active power into each branch at its `from` end."""
        return self.quantities.part(self.values, "p")[: len(self.closed)]

    @property
    def slopes(self) -> Any:
        """The derivatives of `flows` by the state."""
        rows = self.quantities.part(np.arange(self.quantities.size), "p")[: len(self.closed)]
        slopes = self._derivatives[rows]
        slopes.eliminate_zeros()
        return slopes

    def switched_like(self, other: GridState) -> "OperatingPoint":
        """Return this point with another's lines in service, and with nothing else changed."""
        own = self.state.network
        if other.network.branches == own.branches:
            return self
        network = _solved(replace(own, branches=other.network.branches), own)
        return OperatingPoint(self.estimator, GridState(network, other.time))

    @cached_property
    def model(self) -> LinearModel:
        return self._model(self.stations)

    def by_meter(self, size: int) -> Exposure:
        """Return the exposure to so many meters, where a substation's RTU and PMU count as two."""
        network = self.state.network
        model = self._model(self.estimator.meter_numbers)
        return exposure(model, network.ends, len(network.buses), size)

    def _model(self, owners: Array) -> LinearModel:
        noise = np.concatenate([meters.noise() for meters in self.estimator.meters])
        shares = (noise / self.deviations) ** 2 * (noise > _LEAST_NOISE)

        def limits(freedom: int) -> Limits:
            chi_square, squared = self.estimator.limits(max(freedom, 1), len(self.readings))
            return Limits(chi_square, float(np.sqrt(squared)))

        return LinearModel(self.jacobian, self.slopes, owners, shares, limits)

    def exposure(self, size: int, protected: Collection[int]) -> Exposure:
        network = self.state.network
        return exposure(self.model, network.ends, len(network.buses), size, protected)


def unused_name(name: str, taken: Collection[str]) -> str:
    lower = {other.lower() for other in taken}
    return next(
        new for n in range(1, 999) if (new := name + f"-{n}" * (n > 1)).lower() not in lower
    )


def _instruments(plan: Plan) -> list[str]:
    """Return a stream of scans and one of frames, as far as the scenario has them."""
    found: dict[str, str] = {}
    for name, federate in plan.federates.items():
        for output, stream in federate.outputs.items():
            is_meter = isinstance(federate, Rtu | Pmu | Replay) or federate.role == Role.LAB
            is_meter &= "network" in stream.meta and len(stream.find("vm")) > 0
            if is_meter and not federate.intercepting:
                kind = "frames" if len(stream.find("va")) else "scans"
                found.setdefault(kind, f"{name}.{output}")
    if not found:
        message = (
            "there is nothing to assess. It needs an `rtu` or a `pmu` on a grid with a network."
        )
        raise InputError(plan.scenario.document.problem(("federates",), message))
    return [found[kind] for kind in _INPUTS if kind in found]


def _switches_a_line(event: GridEvent) -> bool:
    return bool(event.reclose or (event.trip and event.trip.line))


def _after(network: Network, event: object) -> Network:
    if isinstance(event, LoadChange):
        changes = [event.change.get(i, 0j) for i in range(len(network.loads))]
        pairs = zip(network.loads, changes, strict=True)
        loads = [replace(load, p=load.p + by.real, q=load.q + by.imag) for load, by in pairs]
        return _balanced(replace(network, loads=loads), sum(changes).real)
    if not isinstance(event, Switch):
        return network
    lost = sum(unit.p * unit.closed for unit in network.generators if unit.name == event.name)
    branches, units = (
        [replace(p, closed=event.closed) if p.name == event.name else p for p in parts]
        for parts in list[list[Any]]([network.branches, network.generators])
    )
    return _balanced(replace(network, branches=branches, generators=units), lost)


def _balanced(network: Network, demand: float) -> Network:
    """Share a further demand among the running units by their ratings, as governors do."""
    total = sum(unit.rating * unit.closed for unit in network.generators) or 1.0
    units = [replace(u, p=u.p + demand * u.rating * u.closed / total) for u in network.generators]
    return replace(network, generators=units)


def _solved(network: Network, start: Network) -> Network:
    """A state with no power flow keeps the first voltages, since its topology still counts."""
    try:
        return solved_like(network, start)
    except CaseError:
        return network
