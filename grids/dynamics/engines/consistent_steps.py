"""Makes a step of ANDES's integrator depend on its equations, and not on Newton's iterates.

ANDES clamps an iterate after it has evaluated the rates, and lets Newton's method move a clamped
state. So it can accept a step whose other states saw the value beyond the limit, or begin the next
step with a rate that the limit should have stopped. And a converter's control that freezes in a
voltage dip keeps whichever iterate it had got to. None of these errors falls with the tolerance.

After a fault it can also end on a false root of the power equations, at zero or negative voltage.
"""

from copy import copy
from typing import Any

import numpy as np

from grids.dynamics.systems import System

_LOCK_AFTER = 20  # iterations, after which a limiter that still flips keeps its side
_MEMORIES = {"VarHold": ("v",), "ExtendedEvent": ("u_last", "v_event", "t_final", "z", "n_ext")}


def freezing(model: Any) -> list[tuple[Any, Any]]:
    """Return each algebraic variable that loses its equation in a freeze, with its block."""
    return [
        (variable, block)
        for block in model.blocks.values()
        if hasattr(block, "freeze")
        for variable in block.vars.values()
        if getattr(variable, "v_code", None) == "y" and block.freeze.name in variable.e_str
    ]


class ConsistentSteps:
    """Wraps a system's `TDS.fg_update`, `j_update` and linear solver."""

    def __init__(self, system: System) -> None:
        self._system, self._tds, self._dae = system, system.TDS, system.dae
        models = system.exist.pflow_tds.values()
        self._freezing = [pair for model in models for pair in freezing(model)]
        self._services = [service for model in models for service in model.services_var.values()]
        self._limiters = [b for model in models for b in model.discrete.values() if b.has_check_eq]
        self._memories: list[tuple[Any, str, Any]] = []
        self._held = np.zeros(self._dae.n, bool)
        self._evaluate, self._tds.fg_update = self._tds.fg_update, self._evaluate_on_limits
        self._linearise, system.j_update = system.j_update, self._linearise_on_limits
        self._solve, self._tds.solver.solve = self._tds.solver.solve, self._solve_for_currents
        for block in system.antiwindups:
            if block.state is block.u:
                block.niter_lock = _LOCK_AFTER
                block.check_eq = self._holding(block)
        # ANDES would accept a step whose iterates swing between two points, neither a solution.
        self._tds.config.chatter_iter = np.inf
        for block in (block for model in models for block in model.discrete.values()):
            if hasattr(block, "zi") or hasattr(block, "z1"):
                block.check_var = _locking(block.check_var, self._tds)
        self.remember()

    def remember(self) -> None:
        """Take what the services hold now as the start of the next step."""
        for service in self._services:
            if hasattr(service, "t_final"):
                # Or the end of one device's event would end those of all the others.
                service.t_final[service.z == 0] = np.inf
        self._memories = [
            (service, name, copy(getattr(service, name)))
            for service in self._services
            for name in _MEMORIES.get(type(service).__name__, ())
        ]

    def _evaluate_on_limits(self, models: Any) -> None:
        dae, before = self._dae, self._dae.xy.copy()
        if abs(self._tds.mis_inc[-1]) > 1e6:
            # ANDES would give up, but a filter with no time constant does this at a hard fault.
            self._tds.mis[0] = 1e6
        self._evaluate_from_start(models)
        for variable, block in self._freezing:
            frozen = variable.a[block.freeze.v != 0]
            dae.y[frozen] = self._tds.y0[frozen]
        if np.abs(dae.xy - before).max() > self._tds.tol_zero:
            self._system.vars_to_models()
            self._evaluate_from_start(models)
        held = np.zeros(dae.n, bool)
        for block in self._limiters:
            for flag in {"zu", "zl", "zur", "zlr"}.intersection(block.export_flags):
                held[block.u.a] |= getattr(block, flag) != 0
        # This asks for a new Jacobian.
        self._tds.custom_event |= bool((held != self._held).any())
        self._held = held

    def _evaluate_from_start(self, models: Any) -> None:
        for service, name, value in self._memories:
            if isinstance(value, np.ndarray):
                getattr(service, name)[:] = value
            else:
                setattr(service, name, value)
        self._evaluate(models)

    def _linearise_on_limits(self, models: Any, info: str | None = None) -> None:
        from andes.shared import spdiag

        self._linearise(models, info)
        # Only the integrator gives a reason. Others get the Jacobian as ANDES has it.
        if info and self._held.any():
            free = spdiag((1.0 - self._held * (self._dae.Tf != 0)).tolist())
            self._dae.fx, self._dae.fy = free * self._dae.fx, free * self._dae.fy

    def _solve_for_currents(self, matrix: Any, residual: Any) -> Any:
        """Take Newton's step for each bus's power over its voltage, in rectangular coordinates."""
        from andes.shared import spmatrix

        bus = self._system.Bus
        live = bus.v.v > 0
        a, v, voltage = self._dae.n + bus.a.a[live], self._dae.n + bus.v.a[live], bus.v.v[live]
        p, q = np.ravel(residual)[[a, v]]
        entries = ([q, -p / voltage, -p, -q / voltage], [a, a, v, v], [a, v, a, v])
        change = spmatrix(*(np.concatenate(part).tolist() for part in entries), matrix.size, "d")
        increment = np.array(self._solve(matrix + change, residual)).ravel()
        turned = voltage - increment[v] + 1j * voltage * increment[a]
        increment[a], increment[v] = np.angle(turned), voltage - np.abs(turned)
        return increment

    def _holding(self, block: Any) -> Any:
        check, state, tds = block.check_eq, block.state, self._tds

        def hold_then_check(**options: Any) -> None:
            """Keep a clamped state on its limit, or just inside if the step cannot get it there."""
            for flag, bound, sign, outwards in (
                (block.zu, block.upper, block.sign_upper, 1),
                (block.zl, block.lower, block.sign_lower, -1),
            ):
                if flag.any():
                    limit = sign.v * bound.v
                    needed = self._dae.Tf[state.a] * (limit - tds.x0[state.a])
                    short = outwards * (tds.h / 2 * (state.e + tds.f0[state.a]) - needed) < 0
                    np.copyto(state.v, limit - 1e-12 * outwards * short, where=flag != 0)
            check(**options)

        return hold_then_check


def _locking(check: Any, tds: Any) -> Any:
    return lambda **options: None if tds.niter + 1 >= _LOCK_AFTER else check(**options)
