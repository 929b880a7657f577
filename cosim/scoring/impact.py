"""The physical impact of an attack: how far it moves the grid from a clean run.

To add a measure, add a row to `MEASURES`. Studies then record its channels, and it appears in
`runs.csv`, `scores.csv` and the reports as `impact_KEY`.
"""

import math
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass

import numpy as np

from cosim.federate import Role
from cosim.results import Run
from cosim.scoring import swings
from cosim.streams import Array, Block, Channel, Stream

_IMPACT = "-impact"


def _mean(values: Array) -> Array:
    return np.asarray(np.ma.masked_invalid(values).mean(axis=1, keepdims=True).filled(np.nan))


def _lowest_and_highest(values: Array) -> Array:
    finite = np.where(np.isfinite(values), values, np.nan)
    return np.column_stack([np.fmin.reduce(finite, axis=1), np.fmax.reduce(finite, axis=1)])


def _each(values: Array) -> Array:
    return np.where(np.isfinite(values), values, np.nan)


def largest_difference(attacked: Array, clean: Array) -> float:
    """Return max |attacked − clean| over every sample that both runs have."""
    rows = min(len(attacked), len(clean))
    return float(np.fmax.reduce(np.abs(attacked[:rows] - clean[:rows]), axis=None, initial=0.0))


def final_difference(attacked: Array, clean: Array) -> float:
    """Return by how much a running total ends higher, when the shorter run ends."""
    last = min(len(attacked), len(clean)) - 1
    return float(attacked[last, 0] - clean[last, 0])


def largest_excess(attacked: Array, clean: Array) -> float:
    """Return max (attacked − clean), or 0 if the attacked run is never higher."""
    return largest_difference(np.fmax(attacked[: len(clean)], clean[: len(attacked)]), clean)


def own_peak(attacked: Array, clean: Array) -> float:
    return float(np.fmax.reduce(attacked, axis=None))


@dataclass(frozen=True)
class Measure:
    """One way to size an attack's impact, from the channels of the true grid."""

    label: str
    unit: str
    # The name of its series in a study's digests, which never changes.
    vital: str
    # It is taken on the channels of this quantity whose names begin with `prefix`.
    quantity: str
    prefix: str = ""
    # Turns a block of those channels into what is kept, with a row per sample.
    reduce: Callable[[Array], Array] = _each
    # Turns the series of the attacked run and of the clean one into the figure.
    compare: Callable[[Array, Array], float] = largest_difference
    # Makes the series from a run, a stream and its channels, where `reduce` would not do.
    series: Callable[[Run, str, list[str]], Array | None] | None = None
    # The time after which the series needs no sample.
    until: float = math.inf

    @property
    def heading(self) -> str:
        return f"{self.label} ({self.unit})" if self.unit else self.label

    def for_readers(self, base: float | None) -> tuple[float, str]:
        """Return the factor and the unit in which pages give it: MW and mHz, where they can."""
        if self.unit == "Hz":
            return 1000.0, "mHz"
        return (base, "MW") if base and self.vital == "tie" else (1.0, self.unit)


MEASURES = {
    "frequency_hz": Measure("Frequency", "Hz", "freq", "freq", reduce=_mean),
    "voltage_pu": Measure("Voltage", "pu", "vm", "vm", reduce=_lowest_and_highest),
    "tie_line_pu": Measure("Tie lines", "pu", "tie", "p", "tie"),
    "load_lost_mw": Measure("Load lost", "MW", "lost", "lost", compare=largest_excess),
    "load_lost_mwh": Measure("Energy lost", "MWh", "energy", "unserved", compare=final_difference),
    "worst_loading": Measure("Worst loading", "pu", "loading", "loading", compare=own_peak),
    "overloaded_s": Measure("Overloaded", "s", "overload", "overloaded", compare=final_difference),
    "trips": Measure("Trips", "", "trips", "trips", compare=final_difference),
    "damping": Measure(
        "Damping lost",
        "points",
        "swings",
        "omega",
        compare=swings.damping_lost,
        series=swings.speed_series,
        until=swings.LONGEST,
    ),
}
# Points of damping. A smaller loss may be chance, and no table is widened for it.
NOTABLE_DAMPING = 2.0


def base_mva(streams: Iterable[Stream]) -> float | None:
    return next((float(s.meta["base_mva"]) for s in streams if s.meta.get("base_mva")), None)


def vital_channels(streams: Mapping[str, Stream]) -> dict[str, tuple[str, list[str]]]:
    """Choose the channels that physical impact is measured on, each from its first stream."""
    chosen: dict[str, tuple[str, list[str]]] = {}
    for name, stream in streams.items():
        for measure in MEASURES.values():
            channels = [stream.names[column] for column in stream.find(measure.quantity)]
            if channels := [c for c in channels if c.startswith(measure.prefix)]:
                chosen.setdefault(measure.vital, (name, channels))
    return chosen


class ImpactStream:
    """The series that impact needs of one grid stream, kept whole where that stream is thinned."""

    def __init__(self, name: str, source: Stream, chosen: Mapping[str, list[str]]) -> None:
        self.name = name + _IMPACT
        self.until = max(one.until for one in MEASURES.values() if one.vital in chosen)
        reducers = {measure.vital: measure.reduce for measure in MEASURES.values()}
        self._parts = [(reducers[vital], source.index(names)) for vital, names in chosen.items()]
        widths = (reduce(np.ones((1, len(columns)))).shape[1] for reduce, columns in self._parts)
        pairs = zip(chosen, widths, strict=True)
        channels = [Channel(f"{vital}.{i}") for vital, width in pairs for i in range(width)]
        self.stream = Stream(channels, source.rate)

    def of(self, block: Block) -> Block:
        if len(block) and block.time[-1] > self.until:
            block = block.rows(block.time <= self.until)
        parts = [reduce(block.values.take(columns, axis=1)) for reduce, columns in self._parts]
        return self.stream.block(block.time, np.hstack(parts))


def impact_streams(streams: Mapping[str, Stream]) -> dict[str, ImpactStream]:
    """Return one for each of a grid's streams that impact is measured on."""
    chosen: dict[str, dict[str, list[str]]] = {}
    for vital, (name, channels) in vital_channels(streams).items():
        chosen.setdefault(name, {})[vital] = channels
    return {name: ImpactStream(name, streams[name], own) for name, own in chosen.items()}


def grid_streams(run: Run) -> dict[str, Stream]:
    grids = [facts for facts in run.federates.values() if facts["role"] == Role.GRID]
    return {s: run.describe(s) for facts in grids for s in facts["streams"] if s in run.streams}


def whole_source(run: Run, vital: str, stream: str, channels: list[str]) -> tuple[str, list[str]]:
    """Return where a vital's samples all are: in its stream or, if that is thinned, beside it."""
    if (whole := stream + _IMPACT) not in run.streams:
        return stream, channels
    return whole, [one.name for one in run.describe(whole).channels if one.target == vital]


def vitals(run: Run) -> dict[str, Array]:
    """Return the series of each measure that the run's grid has, with every sample."""
    chosen, found = vital_channels(grid_streams(run)), {}
    for measure in MEASURES.values():
        if measure.vital not in chosen or measure.vital in found:
            continue
        source = whole_source(run, measure.vital, *chosen[measure.vital])
        reduce = measure.reduce if source == chosen[measure.vital] else _each
        if measure.series:
            if (series := measure.series(run, *source)) is not None:
                found[measure.vital] = series
        elif parts := [reduce(block.values) for block in run.blocks(*source)]:
            found[measure.vital] = np.concatenate(parts)
    return found


def impact(attacked: Mapping[str, Array], clean: Mapping[str, Array]) -> dict[str, float]:
    """Return each measure that both runs' `vitals` have, by its key in `MEASURES`."""
    sizes = {
        key: measure.compare(attacked[measure.vital], clean[measure.vital])
        for key, measure in MEASURES.items()
        if measure.vital in attacked
        and measure.vital in clean
        and attacked[measure.vital].shape[1:] == clean[measure.vital].shape[1:]
    }
    return {key: size for key, size in sizes.items() if key != "damping" or not math.isnan(size)}


def measured_swings(run: Run, start: float = 0.0, end: float = math.inf) -> list[swings.Swing]:
    """Return the swings between a run's machines from `start` to `end`, by rising frequency.

    They are measured from the recorded speeds, so they hold for any controller in the loop. There
    are none if the speeds were not recorded, or nothing stirred them, or the span is under 5 s.
    """
    chosen = vital_channels(grid_streams(run)).get("swings")
    series = swings.speed_series(run, *whole_source(run, "swings", *chosen)) if chosen else None
    return [] if series is None else swings.swings(series, (start, end))


def worth_showing(impacts: Iterable[Mapping[str, float]]) -> list[str]:
    """Return the measures for a table: those of a cascade or of damping only if there was harm."""
    listed = list(impacts)
    keys = [key for key in MEASURES if any(key in sizes for sizes in listed)]
    if all(abs(sizes.get("damping", 0)) < NOTABLE_DAMPING for sizes in listed):
        keys = [key for key in keys if key != "damping"]
    others = (largest_difference, swings.damping_lost)
    cascade = [key for key in keys if MEASURES[key].compare not in others]
    harmed = any(
        sizes.get(k) for k in cascade for sizes in listed if MEASURES[k].compare is not own_peak
    )
    return [key for key in keys if harmed or key not in cascade]
