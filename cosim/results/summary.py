"""What a run's summary.json holds. A key that is not required is absent where it does not apply."""

from collections.abc import Mapping
from typing import Any, Literal, NotRequired, TypedDict, cast

# The last is for a run that a study has yet to make.
Status = Literal["completed", "collapsed", "failed", "interrupted", "pending"]


class Span(TypedDict):
    target: str
    start: float
    end: float


class AttackEntry(TypedDict):
    """One entry of an attacker's `attacks`."""

    kind: str
    start: float
    # Its size and shape in words, such as "goal 100 µs". Runs of 0.2.0 have none.
    size: NotRequired[str]
    # By target, when it was first altered, and when no longer if that happened in the run.
    altered: dict[str, list[Any]]
    # The routers of a network that it acts from.
    via: NotRequired[list[str]]


class Operation(TypedDict):
    """Something that happened to the grid or to an instrument, and is no attack in itself."""

    time: float
    target: str
    action: str
    cause: str
    # When it was over, if it lasted, and the whole in plain words.
    until: NotRequired[float]
    text: NotRequired[str]


def operations_in(summary: Mapping[str, Any], first: int = 0) -> list[Operation]:
    """Return a federate's operations. A user's own may have something else under that key."""
    listed = summary.get("operations")
    return [
        cast(Operation, one)
        for one in (listed[first:] if isinstance(listed, list) else ())
        if isinstance(one, dict) and isinstance(one.get("time"), int | float)
    ]


class FederateSummary(TypedDict):
    """How a federate was wired. What it puts into its own `summary` stands beside these keys."""

    use: str
    role: str
    inputs: dict[str, list[str]]
    intercepts: str | None
    # Each stream that it writes, with the stages that interceptors make of it.
    streams: dict[str, list[str]]
    truth: list[str]
    upstream: list[str]
    notes: list[str]
    # Of a detector. The threshold is None if it raises its own alarms.
    threshold: NotRequired[float | None]
    score_rate: NotRequired[float | None]

    # The keys of a federate's own `summary` that the framework reads.
    attack_entries: NotRequired[list[AttackEntry]]
    # The name under which several attackers act together.
    campaign: NotRequired[str]
    # Attacks that no stream labels: commands, and those that a replay brings along.
    attacks: NotRequired[list[Span]]
    # Whether its data come from outside, and may hold events and attacks that nobody labelled.
    unlabelled: NotRequired[bool]
    # What happened, each an `Operation` with any further facts, listed as the run goes.
    operations: NotRequired[list[dict[str, Any]]]
    # Of a grid: the events that the scenario lists, each with its `time` and its `text`.
    events: NotRequired[list[dict[str, Any]]]
    # Of a network: each flood's `start`, `end` and the nodes of its `route` before any cut.
    floods: NotRequired[list[dict[str, Any]]]
    # Of a time source on a network: the hops from its first grandmaster, before any cut.
    time_path: NotRequired[list[list[str]]]
    # Of a grid: the engine that stepped it.
    engine: NotRequired[str]
    # Of a detector: the alarms that an operator has ended, each from its start to that moment.
    acknowledged: NotRequired[list[Span]]


class TargetVerdict(Span):
    """How one target of one attack fared against a detector."""

    federate: str
    # The first release did not number the attacks.
    attack: NotRequired[int]
    detected: bool
    delay_s: float | None
    blamed: str | None


class FalseAlarm(Span):
    # The operations just before it, in words, the latest first.
    during: list[str]


class DetectorSummary(TypedDict):
    threshold: float | None
    detected: int
    missed: int
    false_alarms: int
    false_alarms_per_sample: float | None
    false_alarms_per_hour: float | None
    # With the ends of its 95% interval. Earlier releases have none of these four.
    false_alarms_per_day: NotRequired[float | None]
    false_alarms_per_day_low: NotRequired[float | None]
    false_alarms_per_day_high: NotRequired[float | None]
    false_alarm_list: NotRequired[list[FalseAlarm]]
    auc: float | None
    wrongly_blamed: list[str]
    attacks: list[TargetVerdict]


class Timing(TypedDict, total=False):
    """Seconds by the wall clock."""

    setup_s: float | None
    stepping_s: float | None
    worker_s: float


class Pacing(TypedDict):
    """How well a run in real time kept up."""

    tolerance_s: float
    exchanges: int
    overruns: int
    worst_lag_s: float
    mean_busy_s: float | None


class Twin(TypedDict):
    """The same run with its attackers off."""

    alarms: list[dict[str, Any]]


class RunSummary(TypedDict):
    """A study's run that failed before it began has little more than its status and cause."""

    format: int
    status: Status
    cause: str | None
    name: str
    description: str
    seed: int
    duration_s: float
    simulated_s: float
    grace_s: float
    transport: str
    timing: Timing
    versions: dict[str, str]
    detectors: dict[str, DetectorSummary]
    federates: dict[str, FederateSummary]
    variants: NotRequired[list[str]]
    realtime: NotRequired[Pacing]
    twin: NotRequired[Twin]

    # Its place in a study. `RunSpec` and `Fingerprint` say what these are.
    purpose: NotRequired[str]
    drawn: NotRequired[dict[str, Any]]
    definition: NotRequired[dict[str, str]]
    scenario_hash: NotRequired[str]
    recipe: NotRequired[dict[str, Any]]
    causality: NotRequired[dict[str, dict[str, Any]]]
    # The CPU time of each detector.
    cpu_s: NotRequired[dict[str, float]]
