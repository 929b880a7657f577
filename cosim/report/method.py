"""How the figures of a report were got, in words that a paper can take over."""

import json
from collections.abc import Mapping

from cosim.report.study_charts import short
from cosim.report.words import counted
from cosim.results import Run
from cosim.scoring.rule import has_twin
from cosim.study.analysis.tables import Scores

_MOST_NAMED = 6  # drawn settings


def run_method(run: Run) -> list[str]:
    summary = run.summary
    text = (
        f'The scenario "{summary["name"]}" was run once, for {summary["simulated_s"]:g} s with '
        f"seed {summary['seed']}."
    )
    if summary["detectors"] and run.attack_intervals:
        text += (
            " An attack on several targets counts as one. It is detected if an alarm for it begins "
            f"between its first altered sample and {summary['grace_s']:g} s after its last, and an "
            "alarm outside every attack that can reach the detector is false."
        )
        if has_twin(run):
            text += " So is an alarm that the same recording raises with no attack."
        text += " The figures are those of one run, and have no confidence intervals."
    return [text, _versions(summary["versions"])]


def study_method(scores: Scores) -> list[str]:
    return [
        _design(scores),
        _scoring(scores),
        *_cautions(scores),
        _versions(scores.index["versions"]),
    ]


def _design(scores: Scores) -> str:
    index, wanted = scores.index, scores.index["calibration"]
    text = (
        f'The study "{index["name"]}" has {counted(len(scores.points), "point")} and '
        f"{counted(len(index['seeds']), 'seed')}."
    )
    if changes := index.get("changes"):
        given = (f"{short(path)} = {_written(value)}" for path, value in changes.items())
        text += f" It differs from its file in {', '.join(given)}."
    if left_out := sum("attacks" not in row.cells for row in scores.rows):
        text += f" Of its {len(scores.rows)} runs, {left_out} could not be scored and are left out."
    if len(drawn := list(map(short, index.get("draw", ())))) > _MOST_NAMED:
        owners = ", ".join(dict.fromkeys(f'"{path.partition(".")[0]}"' for path in drawn))
        text += f" Each seed draws {len(drawn)} settings of {owners}, as the study's file lists."
    elif drawn:
        text += f" These settings were drawn for each seed: {', '.join(drawn)}."
    if index["twins"]:
        text += (
            " Every attacked run has a clean twin, with the same noise and no attacker. False "
            "alarms are counted in the twins and in the runs that list no attack."
        )
    else:
        text += (
            " There are no clean twins, so there is no physical impact, a chance alarm during an "
            "attack counts as a detection, and false alarms are counted outside the attacks alone."
        )
    if wanted:
        return text + (
            f" Thresholds were set for {wanted['false_alarm_rate']:g} false alarms per "
            f"{wanted['per']}, on {len(wanted['seeds'])} other seeds without attacks."
        )
    return text + " Thresholds were not calibrated, so the detectors' false-alarm rates differ."


def _written(value: object) -> str:
    return value if isinstance(value, str) else json.dumps(value)


def _scoring(scores: Scores) -> str:
    graces = " or ".join(f"{grace:g}" for grace in sorted({p["grace_s"] for p in scores.points}))
    text = (
        "Each attack is scored, and one on several targets counts once. It is detected by an alarm "
        f"for it between its first altered sample and {graces} s after its last"
    )
    negatives = []
    if scores.index["twins"]:
        where = " on that target" if scores.index.get("match_alarms") == "by-target" else ""
        text += f", unless the twin alarms{where} at about the same time"
        negatives.append("the twins over the same time")
    if harmless := sum(row.harmless for row in scores.rows):
        negatives.append(f"the {counted(harmless, 'harmless run')} over their whole length")
    text += "."
    if negatives:
        text += f" The AUC sets each attack's highest score against {' and '.join(negatives)}."
    return text + (
        " Brackets are 95% confidence intervals for these cases and thresholds. They come from a "
        "jackknife over seeds that keeps each seed's runs together; a share at one point has "
        "Wilson's interval, a median that of its order statistics, and a rate the wider of "
        "Poisson's and a bootstrap's. Detectors are compared by their paired difference on the "
        "same runs, and one is called better only if that interval lies above zero."
    )


def _cautions(scores: Scores) -> list[str]:
    index, found = scores.index, []
    if any(row.impact for row in scores.rows) and not scores.moved():
        found.append("In the median run, the attacks leave the grid itself unchanged.")
    if any(point.get("recorded") for point in scores.points):
        found.append(
            "Every seed plays the same recording, so the intervals hold for that recording alone, "
            "and those of the false alarms are too narrow for any other."
        )
    if "peeks" not in index:
        found.append("The detectors were not checked for reading future samples.")
    for name, evidence in scores.peeks.items():
        found.append(f'"{name}" reads future samples, and is not ranked: {evidence}')
    for name, reason in index.get("unchecked", {}).items():
        found.append(f'"{name}" could not be checked for reading future samples: {reason}')
    if any(row.thinned for row in scores.rows):
        found.append(
            "An earlier version kept at most 4,000 samples of the grid from each run, so the "
            "impact of a short event may be too low. Run the study again for exact figures."
        )
    folder = scores.store.folder
    if (folder / "scores.csv").exists() and not (folder / "attacks.csv").exists():
        found.append(
            "The runs were scored again for this report. The CSV files beside it are as an earlier "
            "version wrote them, and may differ."
        )
    return found


def _versions(versions: Mapping[str, str]) -> str:
    return f"Versions: {', '.join(f'{name} {version}' for name, version in versions.items())}."
