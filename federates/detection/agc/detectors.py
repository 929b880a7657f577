"""The federates that watch an AGC's own data."""

from collections.abc import Sequence
from importlib.util import find_spec
from typing import TYPE_CHECKING, Literal

import numpy as np

from cosim import Block, Field, Hold, Input, Learner, Seconds, SettingError
from cosim.learning import Arrays
from cosim.results.intervals import Interval, covered
from cosim.streams import Array
from federates.detection.agc import autoencoder
from federates.detection.agc.base import AgcDetector
from federates.detection.agc.changes import ChangeMonitor
from federates.detection.agc.likelihood import DriftMonitor
from federates.detection.agc.observer import UnknownInputObserver
from federates.detection.agc.scanned_load import ScannedLoad
from federates.grid.area_systems import SystemOrName
from federates.variant import Variant

if TYPE_CHECKING:
    from federates.detection.agc.kalman import Design

_LEAST_SHARE = 0.75  # of the load; scans that show less get a note


class AgcMle(AgcDetector):
    """Fits an Ornstein-Uhlenbeck process to AGC data, and alarms when its parameters move.

    This is Algorithm 1 of Du, Wang and Guo. It needs no model and no loads. The score is in
    standard deviations of the recent estimates, and blames the measurement whose coefficient moved.

    Sensor noise defeats that fit. `variant: network` fits means over 1 s, and scores how unlikely
    it is that the `window` and the `history` before it have the same parameters. With `scans` it
    also tests the set-points and the frequency against the load, which shows a coordinated ramp.
    A unit's trip fails that test too, since the set-points no longer say what is generated.
    """

    class Settings(AgcDetector.Settings):
        threshold: float = Field(4.0, description="In standard deviations")
        window: Seconds = Field(60.0, gt=0, description="Data behind each estimate")
        history: Seconds = Field(600.0, gt=0, description="Estimates behind the dynamic threshold")
        variant: Variant = Field(
            "paper", description="`paper` is as published, and `network` bears sensor noise"
        )

    settings: Settings
    scans = Input("Under `network`, an rtu's scans, which tell of real load changes", optional=True)

    def setup(self) -> None:
        super().setup()
        layout = self.layout
        window, history = self.count("window", layout.model.measured + 2), self.count("history")
        self.learns_for(window + history)
        self._load: ScannedLoad | None = None
        if self.settings.variant == "network":
            self._set_up_for_noise(window)
            return
        if self.scans:
            self.notes.append("only `variant: network` uses `scans`.")
        self.method = monitor = DriftMonitor(layout.model.incidence, self.interval, window, history)
        blamed = np.array([*layout.areas, *layout.areas, *layout.ties])[monitor.columns]
        self._entries = blamed[:, None] == np.array(self.targets())

    def targets(self) -> list[str]:
        return self.layout.areas + self.layout.ties

    def _set_up_for_noise(self, window: int) -> None:
        areas, ties = len(self.layout.areas), len(self.layout.ties)
        if self.scans:
            self._load = ScannedLoad(self.scans)
            if self._load.share < _LEAST_SHARE:
                self.notes.append(
                    f"the scans show only {self._load.share:.0%} of the load. A real change in the "
                    "rest looks like an attack."
                )
        elif areas == 1:
            raise SettingError("variant", "with one area, `network` needs `inputs.scans`.")
        history = self.count("history", self.layout.model.measured + 2)
        model = self.layout.model
        self.method = ChangeMonitor(
            model.damping + 1 / model.droop, ties, self.interval, window, history
        )

    def score(self, areas: Block, setpoints: Block, scans: Block | None = None) -> Block:
        samples = self.samples(areas, self._hold.at(setpoints, areas.delivered))
        if self._load and scans is not None:
            samples = np.column_stack([samples, self._load.at(scans, areas.delivered)])
        return self.judged(areas, samples)

    def by_target(self, scores: Array) -> Array:
        if self.settings.variant == "network":
            return scores
        return np.asarray((scores[:, :, None] * self._entries).max(axis=1))


class _ModelSettings(AgcDetector.Settings):
    plant: SystemOrName | None = Field(
        None, description="The model, written as a linear grid's case; the grid's own if left out"
    )


class AgcUio(AgcDetector):
    """Checks AGC data with an unknown-input observer, which needs no knowledge of the loads."""

    class Settings(_ModelSettings):
        threshold: float = Field(3.5, description="In standard deviations of the residual's norm")
        history: Seconds = Field(600.0, gt=0, description="Residuals behind the dynamic threshold")

    settings: Settings

    def setup(self) -> None:
        super().setup()
        self._plant, self._history = self.plant(self.settings.plant), self.count("history")
        self.learns_for(self._history)

    def start(self) -> None:
        self.method = UnknownInputObserver(self._plant, self.interval, self._history)


class _Filtering(AgcDetector):
    class Settings(_ModelSettings):
        warm_up: Seconds = Field(600.0, gt=0, description="Clean time from which noise is learnt")

    def setup(self) -> None:
        super().setup()
        self._plant = self.plant(self.settings.plant)
        self._warm_up = self.count("warm_up", 4 * self._plant.measured)
        self.learns_for(self._warm_up)

    def _design(self) -> "Design":
        from federates.detection.agc.kalman import Design

        meta, n = self.areas.meta, self._plant.areas
        noise = np.array(meta.get("noise", [0.0] * len(self.areas)))
        noise = np.concatenate([noise[:n] / self.layout.nominal_hz, np.zeros(n), noise[n:]])
        continuous = "period" not in self.setpoints.meta
        return Design(self._plant, self.interval, noise, continuous, "exact_model" in meta)


class AgcKalman(_Filtering):
    """Sums up the innovations of a Kalman filter on AGC data that are larger than usual (CUSUM)."""

    class Settings(_Filtering.Settings):
        threshold: float = Field(20.0, description="In clean means of the Mahalanobis statistic")
        drift: float = Field(1.5, gt=1, description="What is taken off each sample, in that unit")
        states: Literal["measured", "all"] = Field(
            "measured", description="`all` also estimates governors, turbines and loads"
        )

    settings: Settings

    def start(self) -> None:
        from federates.detection.agc.kalman import Cusum

        full, drift = self.settings.states == "all", self.settings.drift
        self.method = Cusum(self._design(), self._warm_up, full=full, drift=drift)


class AgcGlr(_Filtering):
    """Looks for the signature of a false ramp in the innovations of a full model of the areas.

    It finds even a smooth coordinated ramp, but takes a real load ramp for one too.
    """

    class Settings(_Filtering.Settings):
        threshold: float = Field(4.5, description="In standard deviations of the correlation")
        window: Seconds = Field(90.0, gt=0, le=3600, description="Age of the oldest ramp tried")

    settings: Settings

    def setup(self) -> None:
        super().setup()
        self._oldest = self.count("window")

    def start(self) -> None:
        from federates.detection.agc.kalman import RampGlr

        self.method = RampGlr(self._design(), self._warm_up, self._oldest)

    def targets(self) -> list[str]:
        return self.layout.areas + self.layout.ties


class AgcLstm(AgcDetector, Learner):
    """Alarms when an LSTM auto-encoder, trained on clean AGC data, fails to rebuild that data.

    A score of 1 is the 99th percentile of the training errors. Training needs the `lstm` extra.
    """

    class Settings(Learner.Settings):
        window: Seconds = Field(2.0, gt=0, le=600, description="Data that is rebuilt at once")
        epochs: int = Field(1000, ge=1, le=100_000, description="Each draws 512 training windows")

    settings: Settings

    def setup(self) -> None:
        super().setup()
        self._length = self.count("window")
        self._channels = np.array([*self.areas.names, f"{self.areas.rate:g} samples a second"])
        if not self.model:
            if find_spec("jax") is None:
                raise SettingError("", "training needs the extra `lstm`: pip install jax.")
        elif not np.array_equal(self.model["channels"], self._channels):
            raise SettingError("model", f"it was trained on {', '.join(self.model['channels'])}.")
        else:
            self.method = autoencoder.Reconstruction(self.model)

    def examples(self, attacks: Sequence[Interval], areas: Block, setpoints: Block) -> Arrays:
        samples = self.samples(areas, Hold(self.setpoints).at(setpoints, areas.delivered))
        # In a closed loop, what follows an attack is not clean either.
        samples[covered(areas.delivered, attacks, np.inf)] = np.nan
        windows = autoencoder.windows_of(samples, self._length)
        return {"windows": windows[np.isfinite(windows).all(axis=(1, 2))]}

    def fit(self, examples: Arrays) -> Arrays:
        if not len(examples["windows"]):
            raise SettingError("window", "the training runs hold no clean stretch of this length.")
        model = autoencoder.train(examples["windows"], self.settings.epochs, self.random())
        return model | {"channels": self._channels}
