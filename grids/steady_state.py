"""Solves a system's power flow and starts its dynamics from it, or says why that cannot be done."""

import numpy as np

from grids.network import Array, bus_name
from grids.readers.tables import CaseError, listed
from grids.systems import System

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


def initialise(system: System) -> None:
    """Start the dynamics from the power flow. `system.TDS.test_ok` tells if they are steady."""
    # In ANDES 2.0 this limiter is left with the limits of the model that ESDC1A derives from.
    exciter = system.ESDC1A
    exciter.LA_lim.lower, exciter.LA_lim.upper = exciter.VRL, exciter.VRU
    system.TDS.init()


def residuals(system: System) -> Array:
    return np.where(np.isnan(system.dae.fg), np.inf, np.abs(system.dae.fg))


def why_not_steady(system: System) -> str:
    """Name the limits that the initial values break, and the equations that are furthest off."""
    reports = (
        report
        for model in system.exist.tds.values()
        for block in model.discrete.values()
        for report in block.get_limit_report()
    )
    beyond = [
        f"{_device(r['model'], r['idx'])} needs {r['unconstr']:.4g} against "
        f"{r['limit_name']} = {r['limit_val']:.4g}"
        for r in reports
    ]
    sizes = residuals(system)
    worst = [i for i in np.argsort(-sizes)[:4] if sizes[i] >= system.TDS.config.tol]
    names = listed(f"{system.dae.xy_name[i]} ({sizes[i]:.2g})" for i in worst)
    limits = f" Limits are in the way: {listed(beyond, 6)}." if beyond else ""
    return f"The equations that are furthest off are {names}.{limits}"


def replaced_values(system: System) -> list[str]:
    """Say which values ANDES replaced as out of range. It forgets them when it is set up."""
    given = {"non_zero": "0", "non_negative": "negative", "non_positive": "positive"}
    return [
        f"{name}'s {key} cannot be {given[rule]}, and is {model.params[key].default} instead: "
        f"{listed(indexes)}."
        for name, model in system.models.items()
        for (key, rule), indexes in model._param_corrections.items()
    ]


def raised_limits(system: System) -> list[str]:
    """Say which upper limits ANDES raised so that the dynamics could start."""
    notes = []
    for name, model in system.exist.tds.items():
        for block in model.discrete.values():
            raised = np.flatnonzero(getattr(block, "mask_upper", [])).tolist()
            if changes := [text for i in raised if (text := _raised(model, block.upper, i))]:
                change = f"{name}'s {block.upper.name} is raised to the initial value"
                notes.append(f"{change}: {listed(changes)}.")
    return list(dict.fromkeys(notes))


def _raised(model: System, limit: System, position: int) -> str:
    index = model.idx.v[position]
    if limit.name in model.services_var:
        # This limit follows a variable, and is worked out anew at each step.
        return ""
    if getattr(limit, "vin", None) is None:
        return str(index)
    before, after = limit.vin[position], limit.v[position] / limit.pu_coeff[position]
    return "" if np.isclose(before, after) else f"{index} from {before:.4g} to {after:.4g}"


def _device(model: str, index: object) -> str:
    return str(index) if str(index).startswith(model) else f"{model} {index}"
