"""Makes ANDES's integrator solve its equations while a state is on an anti-windup limit.

ANDES clamps an iterate after it has evaluated the rates, and lets Newton's method move a clamped
state. So it can accept a step whose other states saw the value beyond the limit, or begin the next
step with a rate that the limit should have stopped. Neither error falls with the tolerance.
"""

from typing import Any

import numpy as np

from grids.systems import System

_LOCK_AFTER = 20  # iterations, after which a clamped state stays clamped


def mend(system: System) -> None:
    evaluate, tds, dae = system.TDS.fg_update, system.TDS, system.dae
    limiters = [block for block in system.antiwindups if block.state is block.u]

    def evaluate_on_limits(models: Any) -> None:
        before = dae.x.copy()
        evaluate(models)
        if np.abs(dae.x - before).max(initial=0) > tds.tol_zero:
            evaluate(models)

    tds.fg_update = evaluate_on_limits
    for block in limiters:
        block.niter_lock = _LOCK_AFTER
        block.check_eq = _holding(block, tds, dae)


def _holding(block: Any, tds: Any, dae: Any) -> Any:
    check, state = block.check_eq, block.state

    def hold_then_check(**options: Any) -> None:
        """Keep a clamped state on its limit, or just inside if the step cannot take it there."""
        if block.x_set:
            push = tds.h / 2 * (state.e + tds.f0[state.a])
            for flag, bound, sign, outwards in (
                (block.zu, block.upper, block.sign_upper, 1),
                (block.zl, block.lower, block.sign_lower, -1),
            ):
                if flag.any():
                    limit = sign.v * bound.v
                    short = outwards * (push - dae.Tf[state.a] * (limit - tds.x0[state.a])) < 0
                    np.copyto(state.v, limit - 1e-12 * outwards * short, where=flag != 0)
        check(**options)

    return hold_then_check
