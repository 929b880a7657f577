"""Integrators that advance an initialised ANDES system in place."""

from typing import Literal, Protocol

from grids.dynamics.systems import Announce, System
from grids.network import Array

EngineName = Literal["auto", "compiled", "andes"]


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


def obstacle(system: System) -> str | None:
    """Return why the compiled engine cannot run a system, if it cannot. This compiles nothing."""
    from grids.dynamics.engines.compiled.binding import bind
    from grids.dynamics.engines.compiled.blocks import Unsupported

    try:
        bind(system)
    except Unsupported as error:
        return str(error)
    return None


def create(name: EngineName, system: System, tolerance: float, announce: Announce) -> Engine:
    """Return an engine. `compiled` raises Unsupported where `auto` would fall back."""
    from grids.dynamics.engines.compiled.blocks import Unsupported
    from grids.dynamics.engines.native import NativeEngine

    if name == "andes":
        return NativeEngine(system, tolerance)
    from grids.dynamics.engines.compiled.engine import CompiledEngine

    try:
        return CompiledEngine(system, tolerance, announce)
    except Unsupported as error:
        if name == "compiled":
            raise
        note = f"ANDES's own integrator runs this case, much more slowly, because {error}."
        announce(note)
        return NativeEngine(system, tolerance, note)
