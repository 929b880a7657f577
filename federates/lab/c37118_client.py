"""Reads real PMUs and concentrators."""

import time
from collections import Counter
from contextlib import ExitStack, closing
from functools import partial

from cosim import Block, Federate, Field, Output, Seconds, SettingError
from cosim.errors import ContractError
from cosim.formats.c37118.layout import Layout
from cosim.formats.recordings.recording import utc_text
from cosim.settings import OneOrMore
from federates.lab.concentrator import Concentrator
from federates.lab.placement import Placed, Placement
from federates.lab.receiver import Receiver, Source

_REMARKS = {
    "samples_absent": "samples came from no source, and are marked as missing.",
    "frames_late": "frames came after the wait limit. `wait` sets it.",
    "frames_mistimed": "frames were seconds away from the others' time, and were left out.",
    "frames_unreadable": "frames did not fit their configuration.",
    "bytes_skipped": "bytes of damaged frames were skipped.",
    "reconnections": "reconnections were made.",
    "configuration_changes": "changes of configuration came; only the first one's channels count.",
}


class C37118Client(Federate):
    """Reads PMUs or concentrators over IEEE C37.118.2, aligned in one stream.

    It connects at set-up to learn the channels, so `cosim check` needs the sources too. Time zero
    is the first frame, and the sources set the pace. It reconnects by itself, and whatever does not
    come in time is marked as missing.
    """

    role = "lab"

    class Settings(Placed):
        sources: OneOrMore[Source] = Field(min_length=1, description="Where to connect")
        wait: Seconds = Field(
            0.1, gt=0, le=60, description="How long a sample waits for its other frames"
        )
        patience: Seconds = Field(
            10.0, gt=0, description="How long the sources get to answer at the start"
        )

    settings: Settings
    frames = Output("Phasors in V, A and rad, or in pu given a `case`, with STAT as flags")

    def setup(self) -> None:
        self._receivers: list[Receiver] = []
        self._concentrator = Concentrator(self._layouts(), self.settings.wait)
        self._placement = Placement(self, self._concentrator.stream)
        self.frames = self._placement.stream
        self.summary["unlabelled"] = True

    def start(self) -> None:
        self._receivers = [
            Receiver(source, partial(self._concentrator.add, position))
            for position, source in enumerate(self.settings.sources)
        ]

    def step(self) -> Block:
        assert self.frames.rate
        if self.window.start == 0:
            if not self._concentrator.begin(self.settings.patience):
                causes = "; ".join(f"{r.source}: {r.trouble}" for r in self._receivers)
                raise ContractError(f"no data came within {self.settings.patience:g} s ({causes}).")
            self.summary |= utc_text(self._concentrator.start)
        return self._placement.apply(self._concentrator.take(self.window.ticks(self.frames.rate)))

    def close(self) -> None:
        counts: Counter[str] = Counter()
        for receiver in self._receivers:
            receiver.close()
            counts += receiver.counts
            counts["reconnections"] += max(receiver.counts["connections"] - 1, 0)
        counts += self._concentrator.counts
        self.summary |= {key: counts[key] for key in ("frames", *_REMARKS)}
        self.notes += [f"{counts[key]} {text}" for key, text in _REMARKS.items() if counts[key]]

    def _layouts(self) -> list[Layout]:
        patience, layouts = self.settings.patience, []
        deadline = time.monotonic() + patience
        with ExitStack() as stack:
            probes = [stack.enter_context(closing(Receiver(s))) for s in self.settings.sources]
            for position, probe in enumerate(probes):
                while probe.layout is None and time.monotonic() < deadline:
                    time.sleep(0.02)
                if probe.layout is None:
                    raise SettingError(
                        f"sources[{position}]",
                        f"{probe.source} gave no configuration within {patience:g} s: "
                        f"{probe.trouble}. Check the address, and the stream's `id`.",
                    )
                layouts.append(probe.layout)
        return layouts
