"""Measures the CPU time that each detector of a run takes to score it."""

import time
from collections.abc import Callable
from functools import partial
from typing import Any

from cosim.federate import Role
from cosim.runtime.pacing import Pacer, Watcher
from cosim.scenario.plan import Plan


class CpuTime(Watcher):
    """`seconds` has the time of each one's `step`, in its own thread. Set-up is left out."""

    def __init__(self) -> None:
        self.seconds: dict[str, float] = {}

    def prepare(self, plan: Plan, pacer: Pacer | None) -> None:
        for name, federate in plan.federates.items():
            # Another program's time cannot be measured from here.
            if federate.role == Role.DETECTION and not federate.open_ports:
                vars(federate)["step"] = partial(self._timed, name, federate.step)

    def _timed(self, name: str, step: Callable[..., Any], /, **inputs: Any) -> Any:
        began = time.thread_time()
        try:
            return step(**inputs)
        finally:
            self.seconds[name] = self.seconds.get(name, 0.0) + time.thread_time() - began
