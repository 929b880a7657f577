"""ANDES's own trapezoidal integrator, one step at a time.

`TDS.run` is avoided: it counts time in floats, and fails on the sliver that rounding leaves.
"""

import warnings
from collections.abc import Callable

import numpy as np

from grids.dynamics.engines.consistent_steps import ConsistentSteps
from grids.dynamics.systems import System
from grids.network import Array

_HALVINGS = 6


class NativeEngine:
    name = "andes"

    def __init__(self, system: System, tolerance: float, note: str | None = None) -> None:
        self.note = note
        self._system = system
        # Some exciters take the magnitude of a complex number, and leave it complex.
        warnings.filterwarnings("ignore", category=np.exceptions.ComplexWarning, module="andes")
        system.TDS.config.tol = tolerance
        system.TDS.tol_zero = tolerance / 1e6
        # ANDES's 15 suit its tolerance of 1e-4. At a tighter one they would halve healthy steps.
        system.TDS.config.max_iter = 40
        self._consistent = ConsistentSteps(system)

    def advance(self, steps: Array, demand: Array, watched: Array) -> Array:
        rows = np.empty((len(steps), len(watched)))
        with np.errstate(all="ignore"):
            for done, (step, power) in enumerate(zip(steps, demand, strict=True)):
                set_demand(self._system, power)
                if not self._step(float(step), _HALVINGS):
                    return rows[:done]
                rows[done] = self._system.dae.xy[watched]
        return rows

    def changed(self, *, abruptly: bool) -> None:
        if abruptly:
            # ANDES then builds a fresh Jacobian in every iteration for a while.
            self._system.TDS._last_switch_t = float(self._system.dae.t)
            self._system.vars_to_models()

    def checkpoint(self) -> Callable[[], None]:
        system = self._system
        holders = [system.dae, system.TDS, self._consistent]
        for model in system.exist.pflow_tds.values():
            groups = model.discrete, model.services, model.services_var, model.cache.all_vars
            holders += [part for group in groups for part in group.values()]
        # ANDES changes some arrays in place and replaces others, so both are undone.
        bound = [(holder, dict(vars(holder))) for holder in holders]
        values = (value for _, attributes in bound for value in attributes.values())
        saved = [(array, array.copy()) for array in values if isinstance(array, np.ndarray)]

        def rewind() -> None:
            for holder, attributes in bound:
                vars(holder).update(attributes)
            for array, content in saved:
                np.copyto(array, content)
            self.changed(abruptly=True)

        return rewind

    def _step(self, step: float, halvings: int) -> bool:
        system = self._system
        system.TDS.h = step
        # `TDS.run` clears these between steps. Left set, `chatter` cuts later steps short.
        system.TDS.chatter = system.TDS.custom_event = False
        system.dae.t += step
        if system.TDS.itm_step():
            system.b_update(system.exist.pflow_tds)
            self._consistent.remember()
            return True
        system.dae.t -= step
        system.TDS.busted = False
        return halvings > 0 and all(self._step(step / 2, halvings - 1) for _ in range(2))


def set_demand(system: System, power: Array) -> None:
    """Set each load's power at its initial voltage, whichever way it depends on voltage."""
    load = system.PQ
    if load.n:
        voltage = load.v0.v
        load.Ppf.v[:], load.Qpf.v[:] = power.real, power.imag
        load.Ipeq.v[:], load.Iqeq.v[:] = power.real / voltage, power.imag / voltage
        load.Req.v[:], load.Xeq.v[:] = power.real / voltage**2, power.imag / voltage**2
