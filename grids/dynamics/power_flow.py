"""Solves a system's power flow, or says why that cannot be done."""

import numpy as np

from grids.dynamics.systems import System
from grids.network import bus_name
from grids.network.errors import CaseError

_LOWEST_VOLTAGE = 0.5  # pu


def solve_power_flow(system: System) -> None:
    """Set a system up and solve it."""
    if not system.setup():
        raise CaseError("ANDES cannot set this case up: a device refers to one that is not there.")
    # Machines, and the frequency meters that ANDES adds by itself, would otherwise stay at 60 Hz.
    for model in system.models.values():
        if model.n and "fn" in model.num_params:
            model.fn.v[:] = model.fn.vin[:] = system.config.freq
    system.PFlow.config.tol = 1e-9
    # From poor starting voltages, Newton's method may fail or find a collapsed solution.
    for flat in (0, 1):
        system.Bus.config.flat_start = flat
        if system.PFlow.run() and (system.Bus.v.v >= _LOWEST_VOLTAGE)[system.Bus.u.v > 0].all():
            return
    system.Bus.config.flat_start = 0
    outcome = "does not converge"
    if system.PFlow.converged:
        weakest = np.where(system.Bus.u.v, system.Bus.v.v, np.inf).argmin()
        outcome = f"leaves {bus_name(system.Bus.idx.v[weakest])} under {_LOWEST_VOLTAGE} pu"
    raise CaseError(f"the power flow {outcome}. {_why_no_power_flow(system)}")


def _why_no_power_flow(system: System) -> str:
    base, bus = system.config.mva, system.Bus
    generation = sum(
        model.u.v @ model.p0.v for model in system.StaticGen.models.values() if model.n
    )
    load = system.PQ.u.v @ system.PQ.p0.v if system.PQ.n else 0.0
    # Where a diverging iteration ends up says little, so look at where it began.
    system.PFlow.init()
    system.PFlow.fg_update()
    mismatch = np.nan_to_num(np.hypot(system.dae.g[bus.a.a], system.dae.g[bus.v.a]), nan=np.inf)
    worst = int(mismatch.argmax())
    return (
        f"The case has {base * generation:,.0f} MW of generation for {base * load:,.0f} MW of "
        f"load, and at its own voltages the largest mismatch is {base * mismatch[worst]:,.0f} MVA, "
        f"at {bus_name(bus.idx.v[worst])}. Check the data there, or solve the case and save it."
    )


def difference_from_file(system: System) -> tuple[float, float, str]:
    """Return how far the power flow is from the case's voltages, in pu and degrees, and where."""
    bus = system.Bus
    ratio = np.where(bus.u.v, bus.v.v / bus.v0.v * np.exp(1j * (bus.a.v - bus.a0.v)), 1)
    magnitude = np.abs((bus.v.v - bus.v0.v) * bus.u.v).max()
    worst = bus_name(bus.idx.v[np.abs(ratio - 1).argmax()])
    return float(magnitude), float(np.abs(np.angle(ratio, deg=True)).max()), worst
