"""A mitigation filter that turns detectors' alarms into a trust mask for everything downstream."""

import numpy as np

from cosim import Block, Federate, Field, Input, Inputs, Seconds, SettingError
from cosim.streams import TIME_TOLERANCE, Array


class Quarantine(Federate):
    """Withholds the data of every target that a detector blames, by marking it as missing.

    The detectors must read the stream ahead of this filter, as in `pmu.frames@attacker`.
    """

    role = "control"

    class Settings(Federate.Settings):
        hold: Seconds = Field(5.0, ge=0, description="How long it lasts after the latest alarm")

    settings: Settings
    stream = Input("Any stream", intercept=True)
    alarms = Inputs("Detectors' alarms", quantity="alarm")

    def setup(self) -> None:
        if not self.intercepting:
            raise SettingError("intercept", "a quarantine needs a stream to intercept.")
        position = {target: i for i, target in enumerate(self.stream.targets)}
        self._blames = []
        for number, alarms in enumerate(self.alarms):
            known = [(i, position[t]) for i, t in enumerate(alarms.targets) if t in position]
            if not known:
                message = (
                    f"this detector blames none of the stream's targets, only {alarms.targets[0]}."
                )
                raise SettingError(f"inputs.alarms[{number}]", message)
            self._blames.append(np.array(known).T)
        # For each detector and target: until when it is withheld. An alarm that stands has no end.
        self._until = [np.full(blames.shape[1], -np.inf) for blames in self._blames]

    def step(self, stream: Block, alarms: list[Block]) -> Block:
        now = stream.delivered + TIME_TOLERANCE
        withheld = np.zeros((len(stream), len(self.stream.targets)), dtype=bool)
        for detector, (block, (columns, targets)) in enumerate(
            zip(alarms, self._blames, strict=True)
        ):
            until = self._ends(detector, block.delivered, block.values[:, columns] > 0)
            heard = np.searchsorted(block.delivered, now, side="right")
            withheld[:, targets] |= now[:, None] < until[heard]
        return stream.with_values(stream.values, missing=withheld[:, self.stream.owners])

    def _ends(self, detector: int, times: Array, raised: Array) -> Array:
        """Return when the quarantine ends, as known before this block and after each sample."""
        rows = [self._until[detector]]
        for time, on in zip(times, raised, strict=True):
            ended = np.where(np.isposinf(rows[-1]), time + self.settings.hold, rows[-1])
            rows.append(np.where(on, np.inf, ended))
        self._until[detector] = rows[-1]
        return np.array(rows)
