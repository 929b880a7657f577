"""Times DPsim or TOPS on its own 39-bus grid. Each needs a process of its own.

`python peers.py dpsim CASE.mat` or `python peers.py tops` prints the seconds for each
simulated second, without set-up. It exits with 3 if that simulator is not installed.
"""

import os
import sys
import time
from importlib.util import find_spec

import numpy as np

NOT_INSTALLED = 3
clock = time.process_time if os.environ.get("CLOCK") == "processor" else time.perf_counter


def dpsim(case: str, duration: float = 1200.0) -> float:
    """Static phasors and KLU, at 30 steps a second, with no logging."""
    import dpsimpy
    from dpsim.matpower import Domain, Reader

    reader = Reader(case, "mpc", case, "mpc")
    system = reader.load_mpc(domain=Domain.SP, with_tg=False)
    # The first unit is the slack, of which the reader has made an infinite bus.
    units = reader.mpc_gen_data
    reader.mpc_gen_data = units.assign(BaseS=units["mBase"]).iloc[1:]
    reader.init_from_pf_results()
    simulation = dpsimpy.Simulation("case39", dpsimpy.LogLevel.off)
    simulation.set_system(system)
    simulation.set_domain(dpsimpy.Domain.SP)
    simulation.set_time_step(1 / 30)
    simulation.set_final_time(duration)
    simulation.do_init_from_nodes_and_terminals(True)
    simulation.do_system_matrix_recomputation(True)  # without it, the rotors never move
    simulation.set_direct_solver_implementation(dpsimpy.DirectLinearSolverImpl.KLU)
    simulation.start()
    # The call for each step adds under a microsecond of Python.
    began = clock()
    for _ in range(round(30 * duration) - 1):
        simulation.next()
    elapsed = clock() - began
    speed = system.component("Gen_N30").attr("w_r").get()
    if not abs(speed - 1) < 0.01:
        raise RuntimeError(f"DPsim ended at a speed of {speed} pu")
    return elapsed / duration


def tops(duration: float = 5.0) -> float:
    """The modified Euler method at 60 steps a second, since it diverges at 30."""
    from tops import dynamic, solvers
    from tops.ps_models import ieee39_all_ctrl

    grid = dynamic.PowerSystemModel(model=ieee39_all_ctrl.load())
    grid.init_dyn_sim()
    solver = solvers.ModifiedEulerDAE(
        grid.state_derivatives, grid.solve_algebraic, 0, grid.x_0.copy(), duration, max_step=1 / 60
    )
    began = clock()
    for _ in range(round(60 * duration) - 1):
        solver.step()
    elapsed = clock() - began
    if not np.isfinite(solver.y).all():
        raise RuntimeError("TOPS diverged")
    return elapsed / solver.t


if __name__ == "__main__":
    name, *arguments = sys.argv[1:]
    if find_spec(name) is None:
        sys.exit(NOT_INSTALLED)
    print({"dpsim": dpsim, "tops": tops}[name](*arguments))
