"""The keys of a stream's `meta`: the type and meaning of each. The API page is made from this.

They are grouped by the streams that carry them. A user's own stream may have other keys as well.
"""

from typing import Any, TypedDict, cast


class GridMeta(TypedDict, total=False):
    """Any stream from a grid."""

    nominal_hz: float
    """The nominal frequency."""
    base_mva: float
    """The power that is 1 pu."""
    network: dict[str, Any]
    """The buses, branches, generators and loads as a control room knows them. `network_of(stream)`
    reads it."""
    model_error: float
    """How far each branch's r, x and b in `network` may be wrong, as a fraction. It is absent where
    they are exact."""
    case: dict[str, Any]
    """The settings from which the grid was loaded. With `model_error`, only the truth has it."""
    governed: list[str]
    """The machines and inverters that take a power command."""
    inverters: dict[str, str]
    """The kind of each inverter."""
    inverter_gains: dict[str, float]
    """The inverse of each inverter's frequency droop, on its rating; 0 if it has none."""
    inverter_settings: dict[str, dict[str, float]]
    """The curves and trip limits that each inverter was commissioned with."""
    tap_changers: dict[str, dict[str, Any]]
    """By transformer: the `step` as a share of the tapped winding's turns in `network`, the `low`
    and `high` positions, and `at_to` if that winding is at the `to` end."""
    regulated: bool
    """True if any tap or shunt is under a voltage control."""
    switched_shunts: list[str]
    """The buses whose shunts are under voltage control."""
    time_of_day: float
    """The seconds after midnight at time zero."""
    on_delivery: bool
    """True if the grid carries out each command at its delivery time. It is absent otherwise."""
    swing: dict[str, Any]
    """The parameters of a `structure-preserving` grid's machines."""


class MeasurementMeta(TypedDict, total=False):
    """Measurements and recordings."""

    wrapped: bool
    """True if angles lie between -π and π."""
    voltage_noise: float
    """The standard deviation of each part of a voltage phasor, in pu."""
    current_noise: float
    """The same for a current phasor."""
    frequency_noise: float
    """The standard deviation of a frequency, in Hz."""
    frequency_step: float
    """Its resolution, in Hz. It is absent if the frequency is not rounded."""
    power_noise: float
    """The standard deviation of a bus meter's or an RTU's power, in pu."""
    accuracy_class: float
    """The IEC 61869 class of the instrument transformers; 0 if they are exact."""
    error_drift: float
    """How far a transformer's error drifts in a second, as a share of what its class allows. It
    grows with the root of the time."""
    noise_memory: float
    """The correlation time of the phasors' noise, in s; 0 if it is white."""
    longest_glitch: float
    """How long an honest PMU's angles may jump for, in s."""
    filter_delay: float
    """How long after its time a frame is sent, in s. The filter also smears a switching over that
    long on either side."""
    voltage_band: float
    """An RTU's dead band for a voltage, in pu."""
    power_band: float
    """The same for a power."""
    longest_scan: float
    """The longest time between two scans of an RTU, in s."""
    start_utc: str
    """When time zero of a recording was, in ISO 8601, if that is known."""


class AreaMeta(TypedDict, total=False):
    """Area frequencies and tie-line flows."""

    ties: dict[str, list[str]]
    """The two areas of each tie. Its flow is positive from the first to the second."""
    bus_areas: dict[str, str]
    """The area of each bus."""
    machines: dict[str, str]
    """The area of each machine and inverter."""
    model: dict[str, Any]
    """The linear load-frequency model, with a list for each parameter."""
    exact_model: bool
    """True if that model is the one that is simulated, and no equivalent."""
    noise: list[float]
    """The standard deviation of each channel's noise."""


class ClockMeta(TypedDict, total=False):
    """Time sources and clocks."""

    jitter: float
    """The standard deviation of the reference's time, in s."""
    drift: float
    """The oscillator's mean frequency error, in s/s."""
    drift_noise: float
    """The random change of that error in a second."""
    reversion: float
    """Its pull to the mean in a second."""
    white_noise: float
    """The Allan deviation at one second of the oscillator's white frequency noise."""
    delay_rate: float
    """PTP's delay requests per second, where that is not ptp4l's default."""
    delay_filter_length: int
    """How many path delays ptp4l takes the median of, where that is not its default."""
    proportional_gain: float
    """The servo's proportional gain."""
    integral_gain: float
    """The servo's integral gain."""


class AgcMeta(TypedDict, total=False):
    """An AGC's set-points and status."""

    period: float
    """The time between two updates, in s."""
    gain: list[float]
    """The integral gain of each area, in 1/s."""
    bias: list[float]
    """The frequency bias of each area."""
    areas: dict[str, str]
    """The area of each unit that it moves."""
    ace_limit: float
    """The area control error at which it raises its alarm, in pu."""


class ProtectionMeta(TypedDict, total=False):
    """Protection."""

    relays: dict[str, Any]
    """The settings that the grid carries out."""


class CommunicationMeta(TypedDict, total=False):
    """A communication network."""

    topology: dict[str, Any]
    """Its `centre`, and its `links`, each with its `ends`, `rate`, `delay`, `queue` and `loss`."""
    interference: list[dict[str, Any]]
    """The floods, cuts and compromised routers of the whole run. No detector may read a stream
    that has this."""
    requests: dict[str, dict[str, Any]]
    """By reader, the `flows` that it sends and the `stream` that it intercepts."""
    wait: float
    """How long after its time stamp a concentrator waits for a packet, in s."""


class EstimateMeta(TypedDict, total=False):
    """Estimates and restored signals."""

    scored: list[str]
    """The quantities that count towards the estimator's error."""
    quantity: str
    """The quantity that an oscillation monitor watches."""


class AgentMeta(TypedDict, total=False):
    """The commands of a program that steps a `Simulation`."""

    prompt: str
    """The stream's own full name, if its writer closes no loop. That writer then takes its turn
    before the grid, and a feedback input gets the stream in the same exchange and not in the
    next."""


class StoredMeta(TypedDict, total=False):
    """A stream in a run's folder."""

    thinned: dict[str, Any]
    """The entry of `record` that kept it at a lower rate, and so not evenly spaced."""


class Meta(
    GridMeta,
    MeasurementMeta,
    AreaMeta,
    ClockMeta,
    AgcMeta,
    ProtectionMeta,
    CommunicationMeta,
    EstimateMeta,
    AgentMeta,
    StoredMeta,
):
    """Every key that the product writes or reads."""


def selected(meta: Meta, *keys: str) -> Meta:
    """Return those of these keys that a stream has."""
    facts: dict[str, Any] = dict(meta)
    return cast(Meta, {key: facts[key] for key in keys if key in facts})
