"""Several detectors as one, with one threshold."""

import numpy as np

from cosim import Block, Detector, Field, Hold, Inputs, SettingError


class Combination(Detector):
    """Gives each target the highest score that any of its `members` has for it.

    Detectors that run side by side add up their false alarms. As one entry of a study they are
    calibrated together, and so compare fairly with a single detector.
    """

    class Settings(Detector.Settings):
        scales: list[float] | None = Field(
            None, description="For each member, the score that counts as 1; all 1 if left out"
        )

    settings: Settings
    members = Inputs("Other detectors' `scores`")

    def setup(self) -> None:
        members = self.members
        self._scales = self.settings.scales or [1.0] * len(members)
        if len(self._scales) != len(members) or min(self._scales) <= 0:
            raise SettingError(
                "scales", f"give {len(members)} numbers above 0, one for each member."
            )
        if not all(member.rate and len(member.find("score")) == len(member) for member in members):
            raise SettingError("inputs.members", "this needs detectors' `scores`, at steady rates.")
        self._targets = list(dict.fromkeys(t for member in members for t in member.targets))
        self._columns = [list(map(self._targets.index, member.targets)) for member in members]
        self._holds = list(map(Hold, members))

    def targets(self) -> list[str]:
        return self._targets

    def score_rate(self) -> float:
        return max(member.rate or 0.0 for member in self.members)

    def score(self, members: list[Block]) -> Block:
        times = self.window.times(self.score_rate())
        scores = np.full((len(times), len(self._targets)), np.nan)
        parts = zip(members, self._holds, self._columns, self._scales, strict=True)
        for block, hold, columns, scale in parts:
            scores[:, columns] = np.fmax(scores[:, columns], hold.at(block, times).values / scale)
        return self.scores.block(times, scores, missing=np.isnan(scores))
