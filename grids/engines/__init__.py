"""Integrators that advance an initialised ANDES system in place."""

from typing import Literal, Protocol

from grids.network import Array
from grids.systems import Announce, System

EngineName = Literal["auto", "andes"]


class Engine(Protocol):
    """Between calls, the state is in `system.dae` and the parameters are in ANDES's models."""

    name: str
    # Why this engine runs in place of a faster one, if it does.
    note: str | None

    def advance(self, steps: Array, demand: Array, watched: Array) -> Array:
        """Take steps of these sizes, each with its row of complex load powers.

        Return the watched entries of `dae.xy` after each. Fewer rows than steps mean that the next
        one did not converge, even in smaller parts.
        """

    def changed(self, *, abruptly: bool) -> None:
        """Take up changed parameters: set-points or, `abruptly`, a breaker or a fault."""


def create(name: EngineName, system: System, tolerance: float, announce: Announce) -> Engine:
    from grids.engines.native import NativeEngine

    return NativeEngine(system, tolerance)
