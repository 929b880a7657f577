"""Starts a system's dynamics from its power flow, or says why that cannot be done."""

from typing import Literal

import numpy as np

from grids.dynamics.systems import System
from grids.network import Array
from grids.network.errors import listed

# Whether a turbine's power is taken as its torque, or divided by the speed as in PSS/E.
Swing = Literal["standard", "psse"]


def initialise(system: System, swing: Swing = "standard") -> None:
    """Start the dynamics from the power flow. `system.TDS.test_ok` tells if they are steady."""
    for machine in system.SynGen.models.values():
        if swing == "psse" and "by_power" in machine.params:
            machine.by_power.v[:] = 1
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
    """Say which limits were widened for the start, and what else the models changed or ignore."""
    notes: list[str] = []
    for name, model in system.exist.tds.items():
        notes += model.remarks() if hasattr(model, "remarks") else []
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
