"""Co-simulation of power grids and their cyber layer. What is exported here is the public API."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from pydantic import Field as Field

    from cosim.api.assessment import assess as assess
    from cosim.api.environments import environment as environment
    from cosim.api.loading import load as load
    from cosim.api.runs import run as run
    from cosim.api.search import worst_case as worst_case
    from cosim.api.simulation import Simulation as Simulation
    from cosim.api.studies import batch as batch
    from cosim.api.windows import windows as windows
    from cosim.charts import Chart as Chart
    from cosim.charts import Table as Table
    from cosim.detector import Detector as Detector
    from cosim.errors import InputError as InputError
    from cosim.errors import RunError as RunError
    from cosim.errors import SettingError as SettingError
    from cosim.federate import Federate as Federate
    from cosim.federate import Input as Input
    from cosim.federate import Inputs as Inputs
    from cosim.federate import Output as Output
    from cosim.learning import Learner as Learner
    from cosim.settings import ExistingPath as ExistingPath
    from cosim.streams import Block as Block
    from cosim.streams import Channel as Channel
    from cosim.streams import Hold as Hold
    from cosim.streams import Quality as Quality
    from cosim.streams import Stream as Stream
    from cosim.units import Hertz as Hertz
    from cosim.units import PerUnit as PerUnit
    from cosim.units import Radians as Radians
    from cosim.units import Seconds as Seconds

# Names resolve on first use, so that the command line starts without NumPy.
_HOMES = {
    "pydantic": ["Field"],
    "cosim.charts": ["Chart", "Table"],
    "cosim.detector": ["Detector"],
    "cosim.errors": ["InputError", "RunError", "SettingError"],
    "cosim.federate": ["Federate", "Input", "Inputs", "Output"],
    "cosim.learning": ["Learner"],
    "cosim.api.assessment": ["assess"],
    "cosim.api.environments": ["environment"],
    "cosim.api.loading": ["load"],
    "cosim.api.runs": ["run"],
    "cosim.api.search": ["worst_case"],
    "cosim.api.simulation": ["Simulation"],
    "cosim.settings": ["ExistingPath"],
    "cosim.streams": ["Block", "Channel", "Hold", "Quality", "Stream"],
    "cosim.api.studies": ["batch"],
    "cosim.api.windows": ["windows"],
    "cosim.units": ["Hertz", "PerUnit", "Radians", "Seconds"],
}

if not TYPE_CHECKING:
    __all__ = sorted(name for names in _HOMES.values() for name in names)

    def __getattr__(name: str) -> Any:
        for module, names in _HOMES.items():
            if name in names:
                return getattr(import_module(module), name)
        raise AttributeError(f"module 'cosim' has no attribute {name!r}")

    def __dir__() -> list[str]:
        return __all__
