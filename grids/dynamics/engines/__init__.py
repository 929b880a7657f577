"""Integrators that advance an initialised ANDES system in place."""

from collections.abc import Callable
from typing import Literal, Protocol

from grids.dynamics.systems import Announce, System
from grids.network import Array

EngineName = Literal["auto", "compiled", "andes"]
_LONGEST_CAUSE = 200  # characters; numba's messages run to pages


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

    def checkpoint(self) -> Callable[[], None]:
        """Return a function that undoes every step from now on. No parameter may change."""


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
    try:
        return _compiled(system, tolerance, announce)
    except Unsupported as error:
        if name == "compiled":
            raise
        note = f"ANDES's own integrator runs this case, much more slowly, because {error}."
        announce(note)
        return NativeEngine(system, tolerance, note)


def _compiled(system: System, tolerance: float, announce: Announce) -> Engine:
    from grids.dynamics.engines.compiled.blocks import Unsupported

    try:
        from grids.dynamics.engines.compiled.engine import CompiledEngine

        return CompiledEngine(system, tolerance, announce)
    except Unsupported:
        raise
    except Exception as error:
        # numba, LLVM and the system under them fail in many ways, and none need stop a run.
        cause = f"{type(error).__name__}: {' '.join(str(error).split())[:_LONGEST_CAUSE]}"
        raise Unsupported(f"its kernels cannot be compiled or loaded here ({cause})") from error
