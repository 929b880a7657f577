"""Figures 2 to 4: the correlation of clean clocks, and the servo under attack."""

from typing import get_args

import numpy as np

from cosim.api.reproduce import Reproduction
from cosim.api.verdicts import agrees, at_most, judge
from cosim.charts import PALETTE, Chart, Table
from cosim.streams import Array
from federates.detection.timing.correlation import closed_form, exact
from federates.timing.clock import allan_chart
from federates.timing.servo import OSCILLATORS
from federates.timing.strategies import Strategy
from scenarios.papers.timing import bench

_GAIN, _INTEGRAL_GAIN = 0.1, 0.001
_RATIOS = (0.01, 0.1, 0.3, 1.0, 3.0, 10.0, 100.0)
_REVERSIONS = (1e-4, 0.01, 0.05, 0.2, 1.0)
_CHARTED = (0.01, 1.0)  # those of Fig. 2
_WINDOWS = (20, 50, 200)
_COLUMNS = ["θ", "Ki", "σ*", "Eq. (8) as printed", "Eq. (8) corrected", "Exact", "Across runs"]
_COLUMNS += [f"Window of {window}" for window in _WINDOWS]


def _pearson(x: Array, y: Array, axis: int) -> float:
    """Return the mean of the correlations along one axis."""
    x, y = x - x.mean(axis, keepdims=True), y - y.mean(axis, keepdims=True)
    return float(np.mean((x * y).sum(axis) / np.sqrt((x * x).sum(axis) * (y * y).sum(axis))))


def _correlations(job: tuple[float, float, int, int]) -> list[list[float]]:
    """Return a row for each σ*. One run serves them all, with the grid's phase scaled to suit."""
    reversion, integral_gain, count, seed = job
    federates = bench.clocks(count, reversion=reversion, integral_gain=integral_gain)
    first = bench.DURATION - max(_WINDOWS)
    streams = ["grid.buses", "clock.offset", "clock.servo"]
    _, got = bench.listen(federates, seed, streams, lambda block: block.rows(block.time >= first))
    adjustment = bench.table(got["clock.servo"], "adjustment")[:-1]
    moved = np.diff(bench.table(got["clock.offset"], "offset"), axis=0)
    walk = np.diff(bench.table(got["grid.buses"], "va"), axis=0) / (2 * np.pi * 60)
    rows = []
    for ratio in _RATIOS:
        lag = moved - walk * ratio * OSCILLATORS["A"].drift_noise / bench.PHASE_NOISE
        predicted = [closed_form(0, reversion, _GAIN), closed_form(ratio, reversion, _GAIN)]
        predicted.append(exact(ratio, reversion, _GAIN, integral_gain))
        windowed = [_pearson(adjustment[-n:], lag[-n:], 0) for n in _WINDOWS]
        across = _pearson(adjustment, lag, 1)
        rows.append([reversion, integral_gain, ratio, *predicted, across, *windowed])
    return rows


def validate_correlation(r: Reproduction) -> None:
    count = 300 if r.quick else 2000
    servos = [(reversion, gain) for reversion in _REVERSIONS for gain in (0.0, _INTEGRAL_GAIN)]
    jobs = [(*servo, count, r.seed * 1000 + 900 + i) for i, servo in enumerate(servos)]
    rows = np.concatenate(r.map(_correlations, jobs, "Correlations"))
    r.save("correlation", Table("Correlation", _COLUMNS, rows.tolist()))
    reversion, integral_gain, ratio, printed, corrected, recursion, across, *windowed = rows.T
    plain = integral_gain == 0

    charts = []
    for value in _CHARTED:
        chosen = plain & (reversion == value)
        chart = Chart(f"Fig. 2: no integrator, θ = {value:g}", "correlation", "σ*").log("x")
        chart.line(ratio[chosen], printed[chosen], _COLUMNS[3], dash="dot")
        chart.line(ratio[chosen], corrected[chosen], _COLUMNS[4])
        for name, measured in zip(_COLUMNS[6:], [across, *windowed], strict=True):
            chart.line(ratio[chosen], measured[chosen], name, mode="markers")
        charts.append(chart)
    for gain in (0.0, _INTEGRAL_GAIN):
        caption = "Markers are 200 s windows. Dashes are eq. (8), and lines the exact recursion."
        chart = Chart(f"Fig. 3: Ki = {gain:g}", "correlation", "θ", caption).log("x")
        for value, colour in zip((0.1, 1.0, 10.0), PALETTE, strict=False):
            chosen = (integral_gain == gain) & (ratio == value)
            chart.line(
                reversion[chosen], windowed[-1][chosen], f"σ* = {value:g}", colour, mode="markers"
            )
            for predicted, dash in ((corrected, "dash"), (recursion, "solid")):
                chart.line(reversion[chosen], predicted[chosen], "", colour, dash, legend=False)
        charts.append(chart)
    text = (
        f"Each point is from {count:,} clean clocks with Kp = {_GAIN}. The correlation across runs "
        "is averaged over the last 200 of 2,000 s."
    )
    r.section("The correlation of a clean clock", text, *charts)

    def worst(predicted: Array, measured: Array, chosen: Array) -> float:
        return float(np.abs(predicted - measured)[chosen].max())

    for form, predicted in (("as printed", printed), ("with the phase noise added", corrected)):
        error = worst(predicted, across, plain)
        r.claim(
            f"Eq. (8), {form}, gives the correlation across runs when Ki = 0 (Fig. 2)",
            "an excellent match, taken as within 0.02",
            f"off by up to {error:.3f}",
            judge(at_most(error, 0.02)),
        )
    charted = plain & np.isin(reversion, _CHARTED)
    errors = [worst(corrected, measured, charted) for measured in windowed]
    r.claim(
        "A longer window brings the measured correlation closer to eq. (8) (Fig. 2)",
        "accuracy rises with N",
        ", ".join(f"{e:.3f} at N = {n}" for e, n in zip(errors, _WINDOWS, strict=True)),
        judge(np.diff(errors) < 0),
    )
    errors = [worst(corrected, windowed[-1], ~plain & some) for some in (ratio > 0, ratio >= 10)]
    r.claim(
        "Eq. (8) stays close with an integrator, the more so at high σ* (Fig. 3)",
        "reasonably good, taken as within 0.05",
        f"off by up to {errors[0]:.3f}, and {errors[1]:.3f} for σ* ≥ 10; the exact recursion is "
        f"within {worst(recursion, across, ~plain):.3f} of the correlation across runs",
        judge(at_most(errors[0], 0.05), errors[1] < errors[0]),
    )


def show_servo(r: Reproduction) -> None:
    strategies, goal = get_args(Strategy), 1e-3
    attacks = [
        {"target": number + 1, "strategy": strategy, "goal": goal, "duration": 1000}
        for number, strategy in enumerate(strategies)
    ]
    streams, charts, reached = ["clock.offset", "clock.servo"], [], np.empty(0)
    for name, oscillator in OSCILLATORS.items():
        federates = bench.clocks(50, oscillator=name) | bench.attacker(*attacks)
        _, got = bench.listen(federates, r.seed * 1000 + 950, streams)
        offset = bench.table(got["clock.offset"], "offset")
        adjustment = bench.table(got["clock.servo"], "adjustment")
        if name == "A":
            caption = "A shift of 1 ms from 600 to 1,600 s, on clock A. The clock is pulled ahead."
            chart = Chart("Fig. 4: the servo's adjustments", "µs/s", caption=caption)
            for strategy, values in zip(strategies, adjustment.T, strict=False):
                chart.line(got["clock.servo"].time, 1e6 * values, strategy)
            charts.append(chart)
            reached = offset[-1, : len(strategies)]
        clean = slice(len(strategies), None)
        charts.append(
            allan_chart(f"clock {name}", offset[:, clean], adjustment[:, clean], 1.0, oscillator)
        )
    r.section("The clocks", *charts)
    r.claim(
        "Each strategy pulls the clock to the goal (Fig. 4)",
        "1,000 µs",
        ", ".join(
            f"{s} {1e6 * value:,.0f} µs" for s, value in zip(strategies, reached, strict=True)
        ),
        judge(agrees(reached, goal)),
    )
