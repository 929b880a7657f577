"""Loads a case into ANDES, solves its power flow and initialises its dynamics."""

import re
import tempfile
from collections.abc import Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, Literal

import numpy as np

from grids import bundled
from grids.network import Branch, Bus, Generator, Load, Network, branch_names, bus_name, word
from grids.systems import System, new_system

LoadModel = Literal["impedance", "current", "power"]
_NEVER = 1e18  # s; ANDES wants a time for each fault, but the simulation applies them itself


class CaseError(Exception):
    """A case cannot be used. The message gives a cause that a power engineer can act on."""


@dataclass(frozen=True)
class Case:
    """Which case to load. It holds only what JSON can, so streams carry it among their facts."""

    source: str  # a bundled name or a path
    dynamics: str | None = None
    loads: LoadModel = "impedance"


@dataclass
class LoadedCase:
    """An initialised ANDES system, with the names that the project gives to its parts."""

    system: System
    network: Network
    # ANDES's group and index for each branch and generator, by name.
    devices: dict[str, tuple[str, Any]]
    notes: list[str] = field(default_factory=list)


def load_case(
    case: Case, fault_buses: Sequence[str] = (), load_buses: Sequence[str] = ()
) -> LoadedCase:
    """Load a case, with a dormant fault and at least an empty load at each of the given buses."""
    notes: list[str] = []
    system = bundled.build(case.source) if case.source in bundled.names() else _read(case, notes)
    _disarm_events(system)
    _add_devices(system, fault_buses, load_buses)
    for kind, letter in (("impedance", "z"), ("current", "i")):
        for power in "pq":
            setattr(system.PQ.config, f"{power}2{letter}", float(case.loads == kind))
    system.PQ.config.p2p = system.PQ.config.q2q = float(case.loads == "power")
    if not system.setup():
        raise CaseError("ANDES cannot set this case up: a device refers to one that is not there.")
    system.PFlow.config.tol = 1e-9
    if not system.PFlow.run():
        raise CaseError("the power flow does not converge.")
    system.TDS.init()
    if not system.dae.n:
        raise CaseError("the case has no dynamic models. Add `dynamics: FILE.dyr`.")
    if not system.TDS.test_ok:
        worst = system.dae.xy_name[int(np.argmax(np.abs(system.dae.fg)))]
        raise CaseError(f"the dynamics do not start in a steady state; the worst is {worst}.")
    return LoadedCase(system, *_describe(system), notes)


def _read(case: Case, notes: list[str]) -> System:
    from andes.io import parse

    with tempfile.TemporaryDirectory() as scratch:
        dynamics = None
        if case.dynamics:
            # In PSS/E, a GENCLS without inertia is an infinite bus. ANDES would make it H = 3 s.
            record = r"(?im)^(\s*\d+[\s,]+'GENCLS\s*'[\s,]+\S+[\s,]+)0*\.?0*(?:e[-+]?\d+)?(?=[\s,])"
            text, count = re.subn(record, r"\g<1>1e9", Path(case.dynamics).read_text("latin-1"))
            notes += ["GENCLS with H = 0 is taken as an infinite bus."] * bool(count)
            dynamics = Path(scratch, "dynamics.dyr")
            dynamics.write_text(text, "latin-1")
        system = new_system(Path(case.source), dynamics)
        try:
            parsed = parse(system)
        except Exception as error:
            raise CaseError(f"ANDES cannot read {case.source}: {error}") from error
    if not parsed:
        raise CaseError(f"ANDES cannot read {case.source}.")
    return system


def _disarm_events(system: System) -> None:
    """Some cases bring their own trips and faults. Only the scenario's may happen."""
    for model in system.TimedEvent.models.values():
        model.u.v[:] = [0] * model.n


def _add_devices(system: System, fault_buses: Sequence[str], load_buses: Sequence[str]) -> None:
    for index, label, kv in zip(system.Bus.idx.v, system.Bus.name.v, system.Bus.Vn.v, strict=True):
        name = bus_name(index)
        if {name, str(label)} & set(fault_buses):
            system.add("Fault", {"idx": name, "bus": index, "tf": _NEVER, "tc": 2 * _NEVER})
        served = zip(system.PQ.bus.v, system.PQ.u.v, strict=True)
        if {name, str(label)} & set(load_buses) and (index, 1) not in served:
            system.add("PQ", {"bus": index, "Vn": kv, "p0": 0.0, "q0": 0.0})


def _describe(system: System) -> tuple[Network, dict[str, tuple[str, Any]]]:
    bus, line, load = system.Bus, system.Line, system.PQ
    buses = [
        Bus(bus_name(index), str(label), float(kv), word(area or 1), float(vm), float(va))
        for index, label, kv, area, vm, va in zip(
            bus.idx.v, bus.name.v, bus.Vn.v, bus.area.v, bus.v.v, bus.a.v, strict=True
        )
    ]
    ends = [(bus_name(i), bus_name(j)) for i, j in zip(line.bus1.v, line.bus2.v, strict=True)]
    names = branch_names(ends)
    # As in ANDES's equations: 1e-8 is added to r and x, and both ends have the first end's shunt.
    columns = [line.r.v + 1e-8, line.x.v + 1e-8, 2 * line.gh.v, 2 * line.bh.v, line.tap.v]
    numbers = np.column_stack([*columns, line.phi.v]).tolist() if line.n else []
    branches = [
        Branch(name, *pair, *row, closed=bool(closed))  # type: ignore[misc]
        for name, pair, row, closed in zip(names, ends, numbers, line.ue.v, strict=True)
    ]
    devices = {name: ("Line", index) for name, index in zip(names, line.idx.v, strict=True)}
    generators = _generators(system, devices)
    loads = [
        Load(bus_name(index), float(on * p), float(on * q))
        for index, on, p, q in zip(load.bus.v, load.ue.v, load.Ppf.v, load.Qpf.v, strict=True)
    ]
    frequency, base = float(system.config.freq), float(system.config.mva)
    return Network(frequency, base, buses, branches, generators, loads), devices


def _generators(system: System, devices: dict[str, tuple[str, Any]]) -> list[Generator]:
    """List every source: machines and converters, then what stayed a static generator."""
    generators, replaced = [], set()
    for group in ("SynGen", "RenGen", "DG", "StaticGen"):
        for model in system.groups[group].models.values():
            for i, index in enumerate(model.idx.v):
                if group == "StaticGen" and index in replaced:
                    continue
                static = index if group == "StaticGen" else model.gen.v[i]
                replaced.add(static)
                bus = bus_name(model.bus.v[i])
                name = _generator_name(bus, system.StaticGen.get("subidx", static, "v"), devices)
                devices[name] = (group, index)
                rating = float(model.Sn.v[i] / system.config.mva)
                inertia = float(model.M.v[i]) if group == "SynGen" else 0.0
                power = float((model.p if group == "StaticGen" else model.p0s).v[i])
                power *= float(model.gammap.v[i]) if hasattr(model, "gammap") else 1.0
                on = bool(model.ue.v[i])
                generators.append(Generator(name, bus, rating, power, inertia, on))
    return generators


def _generator_name(bus: str, unit: Any, taken: dict[str, Any]) -> str:
    """Return `gen102_1`: the bus, then PSS/E's machine id or the next free number."""
    stem = f"gen{bus.removeprefix('bus')}_"
    own = [] if unit is None or unit != unit else [stem + word(unit)]
    candidates = (stem + str(number) for number in range(1, len(taken) + 2))
    return next(name for names in (own, candidates) for name in names if name not in taken)
