"""Linear multi-area systems as a scenario writes them, and the two that are bundled."""

from typing import Annotated, Any, Self

import numpy as np
from pydantic import AfterValidator, BeforeValidator, model_validator

from cosim import Field, Hertz, PerUnit, Seconds
from cosim.errors import suggest
from cosim.settings import Model
from cosim.units import Fraction
from federates.names import Name
from grids.linear.areas import AreaModel
from grids.network import word


def area_name(written: str) -> str:
    """Return `area1` for 1 or "area1"."""
    return "area" + word(written).removeprefix("area")


AreaName = Annotated[Name, AfterValidator(area_name)]


class Area(Model):
    """One area as a single machine, in per-unit of the system base."""

    inertia: Seconds = Field(gt=0, description="H")
    damping: PerUnit = Field(0.0, ge=0, description="Load change for 1 pu of frequency")
    droop: Fraction = Field(0.05, gt=0, description="Frequency change for 1 pu of power")
    governor_time: Seconds = Field(0.2, ge=1e-3, description="Time constant")
    turbine_time: Seconds = Field(0.5, ge=1e-3, description="Time constant")
    gain: float = Field(0.2, gt=0, description="Of its AGC's integrator, per second")
    bias: PerUnit | None = Field(None, gt=0, description="damping + 1 / droop if left out")


class Tie(Model):
    """A tie-line."""

    between: list[AreaName] = Field(min_length=2, max_length=2, description="From and to")
    stiffness: float = Field(gt=0, description="pu of power per second, for 1 pu of frequency")


class AreaSystem(Model):
    """Areas and the tie-lines between them."""

    areas: dict[AreaName, Area] = Field(min_length=1, max_length=200, description="By name")
    ties: list[Tie] = Field([], description="At most one for a pair of areas")
    base_mva: float = Field(1000.0, gt=0, description="The system base")
    frequency: Hertz = Field(60.0, gt=0, description="The nominal frequency")

    @model_validator(mode="after")
    def _ties_join_areas(self) -> Self:
        pairs = [set(tie.between) for tie in self.ties]
        for position, pair in enumerate(pairs):
            for name in sorted(pair - set(self.areas)):
                hint = suggest(name, self.areas)
                raise ValueError(f'ties[{position}]: there is no area "{name}".{hint}')
            if len(pair) == 1:
                raise ValueError(f"ties[{position}] must join two different areas.")
            if pair in pairs[:position]:
                raise ValueError(f"ties[{position}] is listed twice. Add up the stiffness.")
        return self

    def tie_ends(self) -> dict[str, list[str]]:
        """Return the two areas of each tie, by its name."""
        return {
            "tie" + "_".join(name.removeprefix("area") for name in tie.between): tie.between
            for tie in self.ties
        }

    def model(self, load_noise: float | list[float] = 0.0, load_memory: float = 200.0) -> AreaModel:
        areas = [
            vars(area) | {"bias": area.bias or area.damping + 1 / area.droop}
            for area in self.areas.values()
        ]
        links = [
            [(name == tie.between[0]) - (name == tie.between[1]) for tie in self.ties]
            for name in self.areas
        ]
        return AreaModel(
            incidence=np.array(links, dtype=float),
            stiffness=np.array([tie.stiffness for tie in self.ties]),
            load_noise=np.ones(len(areas)) * load_noise,
            load_memory=np.full(len(areas), load_memory),
            **{key: np.array([area[key] for area in areas]) for key in Area.model_fields},
        )


def _chain(rows: list[tuple[float, ...]], stiffness: list[float]) -> dict[str, Any]:
    keys = ("inertia", "damping", "droop", "governor_time", "turbine_time", "gain")
    return {
        "areas": {i + 1: dict(zip(keys, row, strict=True)) for i, row in enumerate(rows)},
        "ties": [{"between": [i + 1, i + 2], "stiffness": k} for i, k in enumerate(stiffness)],
    }


# Tables I and III of Du, Wang and Guo. Their bias factors are damping + 1 / droop.
BUNDLED = {
    "two-area": _chain([(5, 0.6, 0.05, 0.2, 0.5, 0.3), (4, 0.9, 0.0625, 0.3, 0.6, 0.3)], [2.0]),
    "three-area": _chain(
        [
            (5, 1.0, 0.05, 0.10, 0.30, 0.2),
            (6, 1.5, 0.05, 0.17, 0.40, 0.2),
            (6, 1.8, 0.05, 0.20, 0.35, 0.2),
        ],
        [1.2478, 1.1498],
    ),
}


def _by_name(given: Any) -> Any:
    if isinstance(given, str) and given not in BUNDLED:
        raise ValueError(f"expected {' or '.join(BUNDLED)}, or a table of `areas` and `ties`.")
    return BUNDLED[given] if isinstance(given, str) else given


SystemOrName = Annotated[
    AreaSystem, BeforeValidator(_by_name, json_schema_input_type=AreaSystem | str)
]
