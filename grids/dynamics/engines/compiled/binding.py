"""Finds the arrays of an ANDES model that its kernel works on."""

from operator import attrgetter
from typing import Any

import numpy as np

from grids.dynamics.engines.compiled import kernels
from grids.dynamics.engines.compiled.blocks import Unsupported
from grids.dynamics.systems import System
from grids.network import Array


class Binding:
    """A kernel with its columns, and the position in `dae.xy` of each device's variables."""

    def __init__(self, model: Any, kernel: kernels.Kernel) -> None:
        self.model, self.kernel = model, kernel
        self._converted: list[tuple[Array, Any]] = []
        self.columns = [self._column(path, own) for path, own in kernel.columns]
        self.variables = np.array([self._variable(name) for name in kernel.variables], np.int64)

    def refresh(self) -> None:
        """Copy again the inputs that are not an array of floats in ANDES, such as its options."""
        for copy, original in self._converted:
            copy[:] = original

    def _variable(self, name: str) -> Array:
        variable = getattr(self.model, name)
        if len(variable.a) != self.model.n or variable.v_code not in "xy" or variable.e_setter:
            raise Unsupported(f"{self.model.class_name} does not have one {name} for each device")
        return indices(variable, self.model.system.dae.n)

    def _column(self, path: str, own: bool) -> Array:
        model = self.model
        original = attrgetter(path)(model) if "." in path else model.get_inputs()[path]
        if np.shape(original) not in ((), (1,), (model.n,)):
            raise Unsupported(f"{model.class_name} does not have one {path} for each device")
        kind = complex if np.iscomplexobj(original) else float
        fits = np.shape(original) == (model.n,) and getattr(original, "dtype", None) == kind
        if fits and original.flags.contiguous and not own:
            return np.asarray(original)
        copy: Array = np.full(model.n, original, kind)
        if not own:
            self._converted.append((copy, original))
        return copy


def bind(system: System) -> list[Binding]:
    """Return a binding for each model that has equations, or raise Unsupported."""
    written = [(model, kernels.write(model)) for model in system.exist.pflow_tds.values()]
    return [Binding(model, kernel) for model, kernel in written if kernel]


def indices(variable: Any, states: int) -> Array:
    """Return where a variable of each device is in `dae.xy`."""
    return np.asarray(variable.a + states * (variable.v_code == "y"), np.int64)
