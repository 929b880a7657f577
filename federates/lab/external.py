"""Places for programs that speak HELICS and know nothing of this project."""

from pydantic import model_validator

from cosim import Block, Channel, Detector, Federate, Field, Hertz, Input, SettingError, Stream
from cosim.errors import suggest
from cosim.settings import Model, OneOrMore
from federates.lab.outputs import check_output_name
from federates.lab.partner import Partner, Partnered


class Written(Model):
    """A stream that the program publishes."""

    channels: OneOrMore[str] | None = Field(
        None, min_length=1, description="Each a name, and after a space its unit: area1.power pu"
    )
    rate: Hertz | None = Field(None, gt=0, description="Samples per second, if they are regular")
    like: str | None = Field(None, description="Or an input, whose channels and facts it shares")

    @model_validator(mode="after")
    def _one_way(self) -> "Written":
        if (self.channels is None) == (self.like is None):
            raise ValueError("give either `channels` or `like`.")
        return self


class _Outside(Federate):
    open_ports = True
    _partner: Partner | None = None

    def _meet(self, outputs: dict[str, Stream]) -> None:
        self._partner = Partner(self, outputs)
        self._partner.meet()

    def _exchange(self, inputs: dict[str, Block]) -> dict[str, Block]:
        assert self._partner
        return self._partner.exchange(inputs)

    def close(self) -> None:
        if self._partner:
            self._partner.close()


class External(_Outside):
    """A place for any HELICS program, started by the run or by hand, on this host or another.

    Name its inputs freely under `inputs`. It reads them as `cosim/INPUT`, and publishes
    `NAME/OUTPUT`. With `intercept`, it reads `cosim/stream` and publishes `NAME/stream`.
    """

    role = "lab"

    class Settings(Partnered):
        outputs: dict[str, Written] = Field({}, description="What it publishes, by name")
        feedback: OneOrMore[str] = Field(
            [], description="The inputs that close a loop, and so come one exchange late"
        )

    settings: Settings
    stream = Input("The stream that it intercepts, if any", intercept=True, optional=True)

    def setup(self) -> None:
        for name in self.settings.feedback:
            if name not in self.inputs:
                raise SettingError("feedback", f'no input "{name}".{suggest(name, self.inputs)}')
        known = [name for name, streams in self.inputs.items() if streams[0]]
        for name, written in self.settings.outputs.items():
            check_output_name("outputs", name)
            if written.like is None:
                parts = [text.strip().partition(" ") for text in written.channels or []]
                channels = [Channel(channel, unit.strip()) for channel, _, unit in parts]
                self.outputs[name] = Stream(channels, written.rate)
            elif written.like in known:
                like = self.inputs[written.like][0]
                self.outputs[name] = Stream(like.channels, written.rate or like.rate, like.meta)
            else:
                message = f'no forward input "{written.like}".{suggest(written.like, known)}'
                raise SettingError(f"outputs.{name}.like", message)

    def start(self) -> None:
        self._meet(self.outputs | ({"stream": self.stream} if self.intercepting else {}))

    def step(self, **inputs: Block) -> dict[str, Block]:
        return self._exchange(inputs)


class ExternalDetector(_Outside, Detector):
    """Like `external`, for a program that is a detector and is scored as one.

    It publishes `NAME/scores`, with a column for each target, and the alarms follow from
    `threshold`. Like any detector, it may read neither the truth nor ahead of an attacker.
    """

    role = "detection"

    class Settings(Partnered, Detector.Settings):
        targets: OneOrMore[str] | None = Field(
            None, min_length=1, description="What it can blame; its first input's if left out"
        )

    settings: Settings

    def setup(self) -> None:
        if not self.inputs:
            raise SettingError("inputs", "a detector needs one, as in {frames: pmu.frames}.")

    def targets(self) -> list[str]:
        return self.settings.targets or super().targets()

    def score_rate(self) -> float | None:
        return None if self.settings.format == "doubles" else super().score_rate()

    def start(self) -> None:
        self._meet({"scores": self.scores})

    def step(self, **inputs: Block) -> dict[str, Block]:
        # The program takes its turn in every exchange, even in one that has no samples.
        scores = self._exchange(inputs)["scores"]
        raised = scores.values > self.settings.threshold
        alarms = self.alarms.block(scores.time, raised, delivered=scores.delivered)
        return {"scores": scores, "alarms": alarms}
