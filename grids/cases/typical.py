"""Typical machines and controls, for cases that come with a power flow alone."""

from typing import Any

from grids.dynamics.parts import NO_LIMIT
from grids.dynamics.systems import System

INERTIA = 4.0  # H, in seconds
# Stands in for the stabilisers that a real grid would have been given.
DAMPING = 2.0
# A round-rotor machine, close to those of Kundur's two-area system, with no saturation.
MACHINE = {"xd": 1.8, "xq": 1.7, "xd1": 0.3, "xq1": 0.55, "xd2": 0.25, "xq2": 0.25, "xl": 0.2}
MACHINE |= {"Td10": 8.0, "Tq10": 0.4, "Td20": 0.03, "Tq20": 0.05, "S10": 0.0, "S12": 0.0}
EXCITER = {"K": 100.0, "TATB": 0.2, "TB": 10.0, "TE": 0.05, "EMIN": -5.0, "EMAX": 6.0}
GOVERNOR = {"R": 0.05, "T1": 0.5, "T2": 2.1, "T3": 7.0, "VMIN": 0.0, "VMAX": 1.0}
_POWER_FACTOR = 0.85
_LOADING = 0.8
_MOST_ABSORBED = 0.3  # of the rating; an underexcited machine slips at about 1 / xq


def add_typical(
    system: System,
    generator: Any,
    *,
    inertia: float = INERTIA,
    rating: float | None = None,
    damping: float = DAMPING,
) -> Any:
    """Give a static generator a GENROU machine, a SEXS exciter and a TGOV1 governor.

    `inertia` is H in seconds, and `rating` is in MVA. The generator's `p0` and `q0` should be the
    power flow's. One that gives no active power gets no governor. Return the machine's index.
    """
    model = system.StaticGen.idx2model(generator)
    position = model.idx2uid(generator)
    bus, power, on = (getattr(model, name).v[position] for name in ("bus", "p0", "u"))
    row = {"bus": bus, "gen": generator, "u": on, "fn": system.config.freq}
    row["Vn"] = system.Bus.Vn.v[system.Bus.idx2uid(bus)]
    row["Sn"] = rating or _rating(system, model, position)
    machine = system.add("GENROU", row | MACHINE | {"M": 2 * inertia, "D": damping})
    system.add("SEXS", EXCITER | {"syn": machine, "u": on})
    if power > 1e-6:
        system.add("TGOV1", GOVERNOR | {"syn": machine, "u": on})
    return machine


def _rating(system: System, model: Any, position: int) -> float:
    """Return a rating in MVA that covers the unit's limit and leaves room above its output."""
    base = system.config.mva
    p, q, most = (base * getattr(model, name).v[position] for name in ("p0", "q0", "pmax"))
    # Files that have no rating repeat the system base in its place.
    stated = model.Sn.v[position] if model.Sn.v[position] != base else 0.0
    limit = most / _POWER_FACTOR if most < NO_LIMIT else 0.0
    return float(max(stated or limit, abs(complex(p, q)) / _LOADING, -q / _MOST_ABSORBED) or base)
