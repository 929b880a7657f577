"""What the detectors that watch an AGC's own data have in common."""

from dataclasses import replace
from typing import Protocol

import numpy as np

from cosim import Block, Detector, Hold, Input, SettingError
from cosim.streams import Array
from federates.grid.area_systems import AreaSystem
from federates.grid.areas import AreaLayout
from grids.linear.areas import AreaModel

_LONGEST = 1_000_000  # samples in any window


class Method(Protocol):
    def update(self, samples: Array) -> Array:
        """Return a row of scores for each sample of (f, Pref, Ptie), with NaN for no opinion."""


class AgcDetector(Detector):
    """Hands (f, Pref, Ptie), as deviations in per-unit, to the method that `start` builds."""

    areas = Input("Area frequencies and tie-line flows, as the AGC gets them")
    setpoints = Input("The AGC's set-points", "power")

    method: Method

    def setup(self) -> None:
        self.layout = layout = AreaLayout(self.areas, "inputs.areas")
        if not self.areas.rate:
            raise SettingError("inputs.areas", "this needs samples at a steady rate.")
        self.interval = 1 / self.areas.rate
        owners = [self.setpoints.meta.get("areas", {}).get(u, u) for u in self.setpoints.targets]
        if set(owners) != set(layout.areas):
            message = f"this needs set-points for {', '.join(layout.areas)}, and for no others."
            raise SettingError("inputs.setpoints", message)
        self._totals = np.array([[owner == area for area in layout.areas] for owner in owners])
        self._hold = Hold(self.setpoints)

    def targets(self) -> list[str]:
        return ["system"]

    def score(self, areas: Block, setpoints: Block) -> Block:
        return self.judged(areas, self.samples(areas, self._hold.at(setpoints, areas.delivered)))

    def judged(self, areas: Block, samples: Array) -> Block:
        if not len(samples):
            return self.scores.empty()
        scores = self.by_target(self.method.update(samples))
        missing = ~np.isfinite(scores)
        return self.scores.block(areas.time, scores, delivered=areas.delivered, missing=missing)

    def by_target(self, scores: Array) -> Array:
        """Turn the method's columns into one for each target."""
        return scores

    def samples(self, areas: Block, held: Block) -> Array:
        frequency, flows = self.layout.deviations(areas.usable)
        return np.hstack([frequency, held.values @ self._totals, flows])

    def count(self, setting: str, least: int = 2) -> int:
        """Return a span of time among the settings as a number of samples."""
        count = round(float(getattr(self.settings, setting)) / self.interval)
        if not least <= count <= _LONGEST:
            span = f"{least * self.interval:g} to {_LONGEST * self.interval:g} s"
            raise SettingError(setting, f"at this rate it must be from {span}.")
        return count

    def learns_for(self, samples: int) -> None:
        """Warn if the run is over before the detector has an opinion."""
        if (span := samples * self.interval) >= self.context.duration:
            self.notes.append(f"It learns for {span:g} s, so it scores nothing in this run.")

    def plant(self, given: AreaSystem | None) -> AreaModel:
        """Return the grid's model or the user's, with the gains of the AGC that is running."""
        model = self.layout.model
        if given is not None:
            if (list(given.areas), list(given.tie_ends())) != (self.layout.areas, self.layout.ties):
                names = ", ".join(self.layout.areas + self.layout.ties)
                raise SettingError("plant", f"this must describe {names}, in that order.")
            if given.base_mva != self.layout.base_mva:
                raise SettingError("plant.base_mva", f"the grid's is {self.layout.base_mva:g}.")
            model = replace(
                given.model(), load_noise=model.load_noise, load_memory=model.load_memory
            )
        law = self.setpoints.meta
        return replace(model, **{key: np.array(law[key]) for key in ("gain", "bias") if key in law})
