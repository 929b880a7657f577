"""The papers' tables, beside what the monitors make of stand-ins with the same timelines."""

import time

import numpy as np

from cosim.api.reproduce import Reproduction
from cosim.api.verdicts import at_least, at_most, judge
from cosim.charts import Table
from cosim.streams import Array
from federates.detection.oscillation.baf import Baf
from federates.detection.oscillation.prony import prony
from federates.detection.oscillation.report import Report
from scenarios.papers.oscillation.trials import RATE, SAME_MODE, Recording, errors

DAMPING_ERROR = 0.2  # points; about the largest error in both papers
_WINDOW_ENDS = range(10, 61, 10)  # s
# BAF paper, Table I: damping in % of the two modes, by BAF and by Prony, every 10 s.
_NEW_ZEALAND = {
    "BAF": [(6.1, 5.4), (6.1, 5.6), (6.1, 5.6), (6.1, 5.6), (6.2, 5.6), (6.1, 5.6)],
    "Prony": [(6.5, 5.5), (6.8, 5.6), (5.4, 7.1), (6.8, 5.7), (6.5, 8.1), (6.4, 5.8)],
}
# Table III: damping in % of the 0.85 Hz mode, every 5 s. The 0.9 is as printed.
_OMAN = [3.9, 3.8, 3.9, 3.7, 3.9, 3.9, 0.9, 4.1, 3.9, 3.5, 3.9, 3.9]
# Table II: run time for the 25 PMUs.
_TIMES = {"Kalman filter": 43.84, "exact": 45.1, "upper": 38.86, "lower": 32.38}
# TFMP paper, Table I: the inter-area mode's damping in %, in the windows that can be read.
NEW_ENGLAND = {15: 3.8, 20: 3.9, 30: 3.9, 35: 3.9, 40: 3.9, 50: 3.9, 55: 3.9}


def _ambient_minute(seed: int) -> tuple[Recording, Array, list[Report]]:
    """Run BAF on the timeline of the paper's New Zealand test."""
    recording = Recording("new-zealand", seed, 60, kicks=[])
    samples = recording.samples(("noise", 20, 5), ("masquerade", 40, 8))
    monitor = recording.monitor(Baf, frequencies=recording.modes[:, 0])
    return recording, samples, monitor.push(samples, restore=False)


def window_errors(seed: int) -> Array:
    """Return BAF's error in points of damping, with a row per window and a column per mode."""
    recording, _, reports = _ambient_minute(seed)
    return np.array([errors(reports[end - 1].modes, recording.modes)[:, 1] for end in _WINDOW_ENDS])


def new_zealand(r: Reproduction, seeds: list[int]) -> None:
    recording, samples, reports = _ambient_minute(seeds[0])
    limit = recording.bounds(0, 60)[0]
    rows = []
    for window, end in enumerate(_WINDOW_ENDS):
        fit = errors(prony(samples[(end - 10) * RATE : end * RATE, 0], RATE), recording.modes)
        for mode, (frequency, damping) in enumerate(recording.modes):
            paper = [_NEW_ZEALAND[method][window][mode] for method in ("BAF", "Prony")]
            ours = [_shown(reports[end - 1], frequency), 100 * damping + fit[mode, 1]]
            bound = recording.bounds(0, end)[0][mode]
            rows.append([end, frequency, 100 * damping, *paper, *ours, bound])
    columns = ["Until (s)", "Mode (Hz)", "True", "Paper's BAF", "Paper's Prony", "BAF", "Prony"]
    caption = (
        "Damping in %, from ambient data, with noise at 20-25 s and a masquerade at 40-48 s on one "
        "of two PMUs. A minute is too short to find the modes, so BAF is told their frequencies "
        "and starts from 10%. The bound is for all the data so far, with perfect sensors."
    )
    table = Table("BAF Table I, on a stand-in", [*columns, "Cramér-Rao"], rows, caption)
    r.section("New Zealand", r.save("new_zealand", table))
    each = r.map(window_errors, seeds, "A minute of ambient data")
    worst = np.sqrt(np.mean(np.square(each), axis=0)).max(axis=1)
    r.claim(
        "BAF reads damping from a minute of ambient data",
        f"within {DAMPING_ERROR} points in every 10 s window",
        f"{worst.min():.1f} to {worst.max():.1f} points RMS over {len(seeds)} seeds; the "
        f"Cramér-Rao deviation for the whole minute is {limit.min():.1f} points",
        judge(at_most(worst, DAMPING_ERROR)),
    )


def oman(r: Reproduction) -> None:
    recording = Recording("oman", r.seed, 60)
    samples = recording.samples(("masquerade", 15, 5), ("replay", 35, 5), ("loss", 44, 6))
    reports = recording.monitor(Baf).push(samples)
    rows = [
        [
            end,
            paper,
            _shown(reports[end - 1], 0.85),
            int(np.sum(np.any([report.scores > 1 for report in reports[end - 5 : end]], axis=0))),
            recording.bounds(0, end)[0][-1],
        ]
        for end, paper in zip(range(5, 61, 5), _OMAN, strict=True)
    ]
    caption = (
        "Damping in % of the 0.85 Hz mode, which is 3.9. Six of 25 PMUs carry a masquerade at "
        "15-20 s and a replay at 35-40 s, and are lost at 44-50 s. BAF is told nothing."
    )
    columns = ["Until (s)", "Paper's BAF", "BAF", "PMUs flagged", "Cramér-Rao"]
    r.section("Oman", r.save("oman", Table("BAF Table III, on a stand-in", columns, rows, caption)))
    _run_times(r, recording, samples)


def _timed(recording: Recording, samples: Array) -> tuple[Array, list[Report]]:
    """Return the CPU time and the last report of each of BAF's variants.

    The variants take each second in turn, so that other work on the computer slows them alike.
    """
    monitors = [
        recording.monitor(Baf, gate=False)
        if name == "Kalman filter"
        else recording.monitor(Baf, variant=name)
        for name in _TIMES
    ]
    seconds = np.zeros(len(monitors))
    reports: list[list[Report]] = [[] for _ in monitors]
    for turn, piece in enumerate(np.array_split(samples, len(samples) // RATE)):
        for index in np.roll(np.arange(len(monitors)), turn).tolist():
            began = time.process_time()
            reports[index] += monitors[index].push(piece, restore=False)
            seconds[index] += time.process_time() - began
    return seconds, [own[-1] for own in reports]


def _run_times(r: Reproduction, recording: Recording, samples: Array) -> None:
    rounds = [_timed(recording, samples) for _ in range(1 if r.quick else 3)]
    totals = np.mean([times for times, _ in rounds], axis=0)
    seconds = dict(zip(_TIMES, totals.tolist(), strict=True))
    damping = {
        name: float(np.abs(errors(report.modes, recording.modes)[:, 1]).max())
        for name, report in zip(_TIMES, rounds[0][1], strict=True)
    }
    rows = [
        [
            name,
            paper,
            paper / _TIMES["exact"],
            seconds[name],
            seconds[name] / seconds["exact"],
            damping[name],
        ]
        for name, paper in _TIMES.items()
    ]
    columns = ["Variant", "Paper", "Over exact", "CPU (s)", "Over exact ", "Worst damping error"]
    caption = "A minute of 25 PMUs. The Kalman filter is the exact variant without its gate."
    r.section("Run time", r.save("run_time", Table("BAF Table II", columns, rows, caption)))
    upper, lower = (1 - seconds[name] / seconds["exact"] for name in ("upper", "lower"))
    papers = [1 - _TIMES[name] / _TIMES["exact"] for name in ("upper", "lower")]
    r.claim(
        "The bounds make BAF faster",
        "the upper by 14%, the lower by 28%",
        f"the upper by {upper:.0%}, the lower by {lower:.0%}",
        judge(at_least([upper, lower], papers)),
    )


def _shown(report: Report, frequency: float) -> str:
    near = np.abs(report.modes[:, 0] - frequency)
    if not len(near) or near.min() > SAME_MODE:
        return "not found"
    damping, margin = (100 * part[near.argmin(), 1] for part in (report.modes, report.margins))
    return f"{damping:.1f} ± {margin:.1f}"
