"""A grid's oscillatory modes, from its linearisation at the steady state of a topology."""

from collections.abc import Mapping

import numpy as np

from grids.dynamics.engines.native import NativeEngine
from grids.dynamics.parts import LoadedCase
from grids.dynamics.small_signal import eigenvalues
from grids.dynamics.switchgear import Switchgear
from grids.network import Array

# s. Steps this long let backward Euler reach a steady state even where a mode is unstable.
_SETTLING_STEPS = np.array([1e-4, 0.1, 0.3, 1, 2, 3, 5, 5, 10, 10, 10, 20, 20, 20, 20, 20])


def modes(loaded: LoadedCase, closed: Mapping[str, bool] | None = None) -> Array | None:
    """Return a row of frequency (Hz) and damping ratio per mode, by rising frequency.

    `closed` gives breaker states by name. The result is None if they leave no steady state.
    The case is left in that state.
    """
    switchgear = Switchgear(loaded)
    moved = [switchgear.switch(name, state) for name, state in (closed or {}).items()]
    if any(moved) and not (switchgear.energised.any() and settle(loaded)):
        return None
    poles = eigenvalues(loaded.system)
    poles = poles[poles.imag > 0]
    poles = poles[np.argsort(poles.imag)]
    return np.column_stack([poles.imag / (2 * np.pi), -poles.real / np.abs(poles)])


def settle(loaded: LoadedCase) -> bool:
    """Move the system to where only its angles still turn, and return whether it got there.

    A power flow would not do: the governors share the change in losses, off nominal frequency.
    """
    system = loaded.system
    system.TDS.set_method("backeuler")
    system.TDS.config.honest = 1
    engine = NativeEngine(system, 1e-6)
    engine.changed(abruptly=True)
    demand = [complex(load.p, load.q) for load in loaded.network.loads]
    demands = np.tile(np.array(demand, dtype=complex), (len(_SETTLING_STEPS), 1))
    voltages = engine.advance(_SETTLING_STEPS, demands, system.dae.n + system.Bus.v.a)
    return len(voltages) == len(demands) and bool(np.ptp(voltages[-2:], axis=0).max() < 1e-3)
