"""Makes false data look as if the instrument itself had sent them."""

from collections.abc import Callable

import numpy as np

from cosim import Block, Stream
from cosim.streams import Array, wrap_angle
from federates.attack.base import STATUSES, Alteration, Site

_CROSSOVER = 10.0  # samples; what changes faster than this counts as noise
_HISTORY = 300  # samples before the first false one, which show a channel's resolution
_FEWEST_LEVELS = 5
_FINEST_STEP = 1e-9  # a finer one may come from the rounding by which levels are told apart


def concealed(alter: Alteration, site: Site, replaces_noise: bool) -> Alteration:
    """Wrap an alteration so that it leaves no mark but the false values themselves."""
    stream = site.stream
    alter = _with_live_noise(alter, site) if replaces_noise else alter
    steps: list[Callable[[Array, Array], None]] = [_Frequencies(stream), _Resolution(stream)]
    measured = stream.find("vm", "va", "im", "ia", "p", "q")
    steps.insert(1, lambda true, false: _refill_last_bits(true, false, measured))
    if "longest_scan" in stream.meta:
        steps.append(_ScanTable(stream))

    def alter_and_conceal(block: Block) -> None:
        true = block.values.copy()
        alter(block)
        for step in steps if len(block) else ():
            step(true, block.values)

    return alter_and_conceal


def _refill_last_bits(true: Array, false: Array, columns: Array) -> None:
    true, values = true[:, columns], false[:, columns]
    false[:, columns] = np.where(values != true, with_odd_bits(values, true), values)


def with_odd_bits(values: Array, beside: Array) -> Array:
    """Return sums with last bits like a measurement's, which adding leaves even or zero.

    The few that are added follow from the value itself, so a reading that stands still does so.
    """
    bits = np.ascontiguousarray(values, dtype=float).view(np.uint64)
    mixed = (bits ^ (bits >> np.uint64(29))) * np.uint64(0x9E3779B97F4A7C15)
    share = (mixed >> np.uint64(11)) / 2.0**52 - 1
    return np.asarray(values + 8 * share * np.spacing(np.fmax(np.abs(values), np.abs(beside))))


def _filled(last: Array, values: Array) -> tuple[Array, Array]:
    """Return `last` and then the rows, each NaN replaced by the value before, and its row."""
    table = np.vstack([last, values])
    rows = np.maximum.accumulate(np.arange(len(table))[:, None] * ~np.isnan(table), axis=0)
    return np.take_along_axis(table, rows, axis=0), rows


def _with_live_noise(alter: Alteration, site: Site) -> Alteration:
    """Let an attack work on the smoothed stream, and add the change to the live one.

    A bilinear low-pass filter of first order and its complement share the power at every frequency.
    So old slow values with live fast ones have the noise spectrum of the instrument.
    """
    from scipy.signal import lfilter

    channels = site.channels.channels
    angles = np.array([channel.unit == "rad" for channel in channels])
    angles &= bool(site.stream.meta.get("wrapped"))
    statuses = np.array([channel.quantity in STATUSES for channel in channels])
    magnitudes = np.array([channel.quantity == "im" for channel in channels])
    gain = 1 / (1 + 2 * _CROSSOVER)
    last, state = np.full(len(channels), np.nan), np.zeros((1, len(channels)))

    def alter_smooth(block: Block) -> None:
        nonlocal last, state
        if not len(block):
            return alter(block)
        live = block.values[:, site.columns]
        held = _filled(last, live)[0]
        moves, last = np.nan_to_num(np.diff(held, axis=0)), held[-1]
        moves[:, angles] = wrap_angle(moves[:, angles])
        fast, state = lfilter([1 - gain], [1, 2 * gain - 1], moves, axis=0, zi=state)
        smooth, shown = held[1:] - fast * ~statuses, block.copy()
        shown.values[:, site.columns], shown.quality[:, site.columns] = smooth, 0
        alter(shown)
        change = np.nan_to_num(shown.values[:, site.columns] - smooth)
        block.values[:, site.columns] = np.where(magnitudes, np.abs(live + change), live + change)
        return None

    return alter_smooth


class _Frequencies:
    """A PMU's frequency follows its angle and is then rounded, and its ROCOF follows that."""

    def __init__(self, stream: Stream) -> None:
        pmus = [t for t in stream.targets if f"{t}.va" in stream and f"{t}.freq" in stream]
        self._angles, self._freqs = (stream.index(f"{t}.{q}" for t in pmus) for q in ("va", "freq"))
        self._has_rocof = np.array([f"{t}.rocof" in stream for t in pmus], dtype=bool)
        self._rocofs = stream.index(f"{t}.rocof" for t in pmus if f"{t}.rocof" in stream)
        self._rate, self._step = stream.rate or 1.0, stream.meta.get("frequency_step", 0.0)
        self._nominal = stream.meta.get("nominal_hz", np.nan)
        self._last = {key: np.zeros(len(pmus)) for key in ("turn", "moved", "sum", "count", "age")}

    def __call__(self, true: Array, false: Array) -> None:
        if not len(self._freqs):
            return
        honest, angles = true[:, self._freqs], true[:, self._angles]
        change = false[:, self._freqs] - honest
        change = np.where(change == 0, self._turning(false[:, self._angles] - angles), change)
        freq = honest + change
        if self._step:
            exact = freq - self._rounding_errors(honest, angles)
            freq = np.where(change == 0, honest, np.round(exact / self._step) * self._step)
        false[:, self._freqs] = freq
        # In this order of terms, a ROCOF that was the frequency's difference is so to the last bit.
        rest = true[:, self._rocofs] - self._slopes("honest", honest)
        rocof = self._slopes("false", freq) + rest
        moved = self._continued("moved", np.abs(change))[:, self._has_rocof] > 0
        derived = (moved[1:] | moved[:-1]) & ~np.isnan(rocof + false[:, self._rocofs])
        false[:, self._rocofs] = np.where(derived, rocof, false[:, self._rocofs])

    def _continued(self, key: str, values: Array) -> Array:
        """Return the last row of the block before, and these rows, with gaps filled."""
        held = _filled(self._last.get(key, np.full(values.shape[1], np.nan)), values)[0]
        self._last[key] = held[-1]
        return held

    def _slopes(self, key: str, freq: Array) -> Array:
        return np.asarray(
            np.diff(self._continued(key, freq[:, self._has_rocof]), axis=0) * self._rate
        )

    def _turning(self, turn: Array) -> Array:
        """Return the rate in Hz at which the attack turns each angle, also across a gap."""
        held, rows = _filled(self._last["turn"], turn)
        rows = np.where(rows, rows, -self._last["age"])
        self._last["turn"], self._last["age"] = held[-1], len(turn) - rows[-1]
        moves = wrap_angle(np.diff(held, axis=0))
        moves[np.abs(moves) < 1e-12] = 0  # a steady shift, but for rounding
        return np.asarray(moves * self._rate / (2 * np.pi) / np.maximum(np.diff(rows, axis=0), 1))

    def _rounding_errors(self, freq: Array, angles: Array) -> Array:
        """Work the PMU's own rounding out from its angles, or a false value is rounded twice."""
        moves = wrap_angle(np.diff(self._continued("angle", angles), axis=0))
        gap = freq - self._nominal - moves * self._rate / (2 * np.pi)
        usual = np.abs(gap) < 2 * self._step
        sums = {}
        for key, terms in (("sum", np.where(usual, gap, 0)), ("count", usual)):
            sums[key] = np.cumsum(np.vstack([self._last[key], terms]), axis=0)[1:]
            self._last[key] = sums[key][-1]
        error = np.where(usual, gap - sums["sum"] / np.maximum(sums["count"], 1), 0)
        return np.asarray(error.clip(-0.499 * self._step, 0.499 * self._step))


class _Resolution:
    """Keeps each channel to the steps in which it moved before the attack, as a recording's do."""

    def __init__(self, stream: Stream) -> None:
        stated = ("freq", "rocof") if stream.meta.get("frequency_step") else ()
        self._open = np.array([channel.quantity not in stated for channel in stream.channels])
        self._steps, self._history = np.zeros(len(stream)), np.empty((0, len(stream)))

    def __call__(self, true: Array, false: Array) -> None:
        altered = np.abs(false - true) > 0
        history = np.vstack([self._history, true])
        for column in np.flatnonzero(altered.any(axis=0) & self._open).tolist():
            first = len(self._history) + int(altered[:, column].argmax())
            self._steps[column] = resolution(history[max(first - _HISTORY, 0) : first, column])
            self._open[column] = False
        self._history = history[-_HISTORY:]
        rows, columns = np.nonzero(altered & (self._steps > 0))
        steps, change = self._steps[columns], (false - true)[rows, columns]
        false[rows, columns] = true[rows, columns] + np.round(change / steps) * steps


def resolution(values: Array) -> float:
    """Return the step of which all differences of these values are multiples, or 0."""
    levels = np.unique(values[~np.isnan(values)].round(12))
    if len(levels) < _FEWEST_LEVELS:
        return 0.0
    gaps = np.diff(levels)
    counts = gaps / gaps.min()
    whole = np.abs(counts - counts.round()).max() < 0.02
    step = float(gaps.sum() / counts.round().sum())
    return step if whole and step > _FINEST_STEP else 0.0


class _ScanTable:
    """An RTU's points move only when it is scanned, and only by more than their dead band."""

    def __init__(self, stream: Stream) -> None:
        meta, self._owners = stream.meta, stream.owners
        power = meta.get("power_band", 0.0)
        bands = {"vm": meta.get("voltage_band", 0.0), "p": power, "q": power}
        self._bands = np.array([bands.get(channel.quantity, 0.0) for channel in stream.channels])
        # Without noise, nothing shows when the scans are.
        self._always = not (meta.get("power_noise") or meta.get("voltage_noise"))
        self._true, self._sent = np.full((2, len(stream)), np.nan)

    def __call__(self, true: Array, false: Array) -> None:
        for honest, row in zip(true, false, strict=True):
            moved = ~(honest == self._true) & ~np.isnan(honest)
            scanned = self._always | (np.bincount(self._owners, moved) > 0)[self._owners]
            stays = ~scanned | (np.abs(row - self._sent) < self._bands)
            stays &= (row != honest) | (self._sent != self._true)
            np.copyto(row, self._sent, where=stays & ~np.isnan(row + self._sent))
            self._true = np.where(np.isnan(honest), self._true, honest)
            self._sent = np.where(np.isnan(row), self._sent, row)
