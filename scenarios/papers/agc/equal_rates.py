"""Section IV-G's comparison with a Kalman filter, made at an equal false-alarm rate and widened."""

from dataclasses import replace

import numpy as np

from cosim.api.reproduce import Reproduction
from cosim.api.verdicts import judge
from cosim.charts import Table
from cosim.streams import Array
from scenarios.papers.agc.tally import described, first_time, median, median_of_all, outcomes, share
from scenarios.papers.agc.three_areas import RAMP, THREE
from scenarios.papers.agc.trials import COORDINATED, SINGLE, STEP, Case, Reading

_DETECTORS = ("MLE", "UIO", "Kalman CUSUM", "Full CUSUM", "GLR", "Cross-check")


def _experiments() -> list[tuple[Reading, Reading, dict[str, Case]]]:
    """Return the reading to calibrate on, the one to test on, and the cases."""
    # The falling load that makes the reported values move as the coordinated ramp does.
    slopes = -Reading().model().bias * np.array(COORDINATED.slopes) / STEP
    held = {"Clean": Case(), "Single": SINGLE, "Coordinated, held": COORDINATED}
    smooth = {"Coordinated, smooth": COORDINATED, "Real load ramp": Case(load_slope=tuple(slopes))}
    found = []
    for reading in (Reading(), Reading(noise=1e-4)):
        found += [(reading, reading, held), (reading, replace(reading, loop="smooth"), smooth)]
    return [*found, (THREE, THREE, {"Clean": Case(), "Ramp": replace(RAMP, seconds=90)})]


def compare(r: Reproduction) -> None:
    thresholds: dict[Reading, dict[str, float]] = {}
    delays: dict[tuple[str, str], Array] = {}
    rows = []
    for base, reading, cases in _experiments():
        if base not in thresholds:
            (clean,) = outcomes(r, "Calibration", base, [Case()], _DETECTORS, 200)
            peaks = {name: scores.max(axis=1) for name, scores in clean.scores.items()}
            thresholds[base] = {name: np.quantile(peak, 0.95) for name, peak in peaks.items()}
            limits = [f"{limit:.3g}" for limit in thresholds[base].values()]
            rows.append([base.system, f"{base.noise:g}", "Threshold", *limits])
        results = outcomes(r, "Comparison", reading, list(cases.values()), _DETECTORS)
        for label, result in zip(cases, results, strict=True):
            for name, threshold in thresholds[base].items():
                delays[label, name] = first_time(result.scores[name] > threshold)
            cells = [_cell(delays[label, name]) for name in _DETECTORS]
            rows.append([reading.system, f"{reading.noise:g}", label, *cells])
    mle, kalman = delays["Ramp", "MLE"], delays["Ramp", "Kalman CUSUM"]
    r.claim(
        "The MLE finds the three-area ramp sooner than a Kalman filter with CUSUM",
        "sooner",
        f"MLE {described(mle)}, Kalman {described(kalman)}, both at 5% false alarms per run",
        judge(median_of_all(mle) < median_of_all(kalman)),
    )
    caption = (
        "Runs that alarm within 90 s, and their median delay. Thresholds give 5% on other, clean "
        "seeds. The Kalman filters know the sensor noise, which the paper's does not. The "
        "cross-check has a second frequency measurement in each area, with 1 mHz of noise."
    )
    table = Table("All detectors", ["System", "Noise (pu)", "Case", *_DETECTORS], rows, caption)
    r.section("At an equal false-alarm rate", r.save("equal_rates", table))


def _cell(delays: Array) -> str:
    return f"{share(delays):.0%}" + f", {median(delays):.1f} s" * (share(delays) > 0.2)
