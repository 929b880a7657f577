"""The report of a search."""

from collections import Counter
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np

from cosim.charts import AMBER, BLUE, GREY, RED, Chart, Table
from cosim.report import timeline
from cosim.report.page import Page, Section
from cosim.report.words import counted, listed
from cosim.scoring.impact import MEASURES
from cosim.search.objective import Trial
from cosim.search.results import WORST, Search, Winner
from cosim.units import amount

LOWER_BOUND = "A search gives a lower bound on the worst case: a better attack may exist."
_COUNTED = {
    "unnoticed": "with no alarm",
    "before-alarm": "before the first alarm",
    "all": "in spite of the defences",
    "added": "beyond that without the defences",
}
_OPTIMISERS = {"tpe": "Optuna's tree-structured Parzen estimator", "random": "Random search"}
_MOST_CAUSES = 10


def write_report(search: Search) -> Path:
    return page(search).write(search.folder / "report.html")


def page(search: Search) -> Page:
    text, tone = verdict(search)
    opening = [by_meters(search), settings(search), failures(search)]
    sections = [
        Section("", _time_line(search)),
        Section("", [*_harm_chart(search), *(table for table in opening if table.rows)]),
        Section("How the search went", _course(search)),
    ]
    name, description = search.summary["name"], search.keys["description"]
    return Page(name, description, text, tone, sections, _method(search))


def verdict(search: Search) -> tuple[str, str]:
    keys, tried = search.keys, [trial for trial in search.tried if trial.defended]
    measure, how = MEASURES[keys["maximise"]], _COUNTED[keys["harm"]]
    if not search.winners:
        done = counted(len(search.tried), "trial")
        return (
            f"The search was stopped after {done}. The same command goes on from there.",
            "neutral",
        )
    if all(trial.cause for trial in tried):
        return "No attack could be run, so this says nothing about the defences.", "bad"
    winner = search.overall or Winner(None)
    worst, same = winner.defended, winner.same
    if worst is None or same is None:
        allowed = [t for t in tried if not t.cause and len(t.held) <= (t.limit or len(t.held))]
        if not allowed:
            return "Every attack that was tried alters more meters than are allowed.", "bad"
        return f"None of {counted(len(allowed), 'attack')} did harm {how}. {LOWER_BOUND}", "good"
    if not (runs := [one for one in worst.outcomes if one.harm is not None]):
        return f"The worst attack found failed on every fresh seed: {worst.cause}", "bad"
    noticed, seeds = sum(one.alarm_s is not None for one in runs), counted(len(runs), "fresh seed")
    unit = _scale(search)[1]
    amounts = [amount(_harm(search, trial) or 0, unit) for trial in (worst, same)]
    sentences = [
        f"The worst attack found holds {counted(len(worst.held), 'meter')}.",
        f"Its harm {how} ({measure.label.lower()}) is {amounts[0]}, "
        f"against {amounts[1]} without the defences.",
        f"It raised an alarm on {noticed} of {seeds}."
        if noticed
        else f"It raised no alarm on {seeds}.",
    ]
    if attacks := runs[0].attacks:
        sentences.insert(1, f"It is {'; '.join(attacks[:2])}{'; and more' * (len(attacks) > 2)}.")
    if collapsed := sum(one.brought_down for t in tried for one in t.outcomes):
        sentences.append(
            f"Attacks brought the defended grid down in {counted(collapsed, 'run')} of the search."
        )
    return " ".join([*sentences, LOWER_BOUND]), "neutral"


def by_meters(search: Search) -> Table:
    factor, unit = _scale(search)
    harms = ["Harm", "Most on a seed", "Same attack undefended", "Worst undefended"]
    columns = [
        "Meters allowed",
        "Held",
        *(f"{h} ({unit})" if unit else h for h in harms),
        "No alarm",
    ]
    rows = []
    for winner in search.winners:
        trial = winner.defended
        runs = [one for one in trial.outcomes if one.harm is not None] if trial else []
        rows.append(
            [
                winner.limit or "any",
                len(trial.held) if trial else None,
                _harm(search, trial),
                max((factor * (one.harm or 0.0) for one in runs), default=None),
                _harm(search, winner.same),
                _harm(search, _worst_undefended(winner)),
                f"{sum(one.alarm_s is None for one in runs)} of {len(runs)}" if runs else None,
            ]
        )
    caption = "Medians over the fresh seeds. A dash means that no attack that counts was found."
    return Table("The worst attack found within each limit", columns, rows, caption)


def settings(search: Search) -> Table:
    rows = []
    if worst := search.overall and search.overall.defended:
        rows = [["Attack", text] for one in worst.outcomes[:1] for text in one.attacks]
        told = {path for path in worst.values if rows and path.endswith(".attacks")}
        rows += [[path, _text(value)] for path, value in worst.values.items() if path not in told]
        rows.append(["Meters altered", ", ".join(worst.held)])
        if (first := next(iter(worst.outcomes), None)) and first.impact is not None:
            factor, unit = _scale(search)
            shown = f"seed {first.seed}, where its impact is {amount(factor * first.impact, unit)}"
            rows.append(
                ["To replay it", f"cosim run {WORST}, in this folder, runs {shown}".strip()]
            )
    return Table("The worst attack", ["Setting", "Value"], rows)


def failures(search: Search) -> Table:
    confirmed = (t for w in search.winners for t in (w.defended, w.same, w.undefended) if t)
    causes = Counter(trial.cause for trial in (*search.tried, *confirmed) if trial.cause)
    rows = [[count, cause] for cause, count in causes.most_common(_MOST_CAUSES)]
    return Table("Attacks that could not be run", ["Trials", "Cause"], rows)


def _worst_undefended(winner: Winner) -> Trial | None:
    """The short search without the defences may miss what the defended winner does there."""
    found = [trial for trial in (winner.undefended, winner.same) if trial and not trial.cause]
    return max(found, key=lambda trial: trial.harm, default=None)


def _text(value: Any) -> str:
    if isinstance(value, dict):
        return "{" + ", ".join(f"{key}: {_text(item)}" for key, item in value.items()) + "}"
    return f"[{', '.join(map(_text, value))}]" if isinstance(value, list) else str(value)


def _time_line(search: Search) -> list[Table]:
    """Tell the worst attack's run on its first fresh seed, if that is still in the folder."""
    worst = search.overall.defended if search.overall else None
    name = worst.outcomes[0].run if worst and worst.outcomes and not worst.cause else None
    if name is None or not (search.folder / "runs" / name).is_dir():
        return []
    return timeline.table(
        search[name], timeline.moments(search[name]), "The worst attack's time line"
    )


def _scale(search: Search) -> tuple[float, str]:
    return MEASURES[search.keys["maximise"]].for_readers(search.summary.get("base_mva"))


def _heading(search: Search) -> str:
    label, unit = MEASURES[search.keys["maximise"]].label, _scale(search)[1]
    return f"{label} ({unit})" if unit else label


def _harm(search: Search, trial: Trial | None) -> float | None:
    """Return the median over the seeds on which it ran, in the page's unit."""
    harms = [one.harm for one in trial.outcomes if one.harm is not None] if trial else []
    return _scale(search)[0] * float(np.median(harms)) if harms else None


def _counting(search: Search, defended: bool) -> list[Trial]:
    own = (trial for trial in search.tried if trial.defended == defended)
    return [trial for trial in own if trial.counts(search.keys["harm"], None)]


def _harm_chart(search: Search) -> list[Chart]:
    caption = (
        "Lines are the most harm that a trial did with up to so many meters, and zero where "
        "none was tried with so few. Markers are the "
        f"winners' medians on fresh seeds. {LOWER_BOUND}"
    )
    factor = _scale(search)[0]
    chart = Chart("Harm against meters held", _heading(search), "meters held", caption)
    most = max((len(trial.held) for trial in search.tried), default=0)
    for defended, name, colour in ((False, "undefended", RED), (True, "defended", BLUE)):
        trials = _counting(search, defended)
        counts = sorted({0, most, *(len(trial.held) for trial in trials)})
        best = [max((t.harm for t in trials if len(t.held) <= n), default=0.0) for n in counts]
        chart.line(np.repeat(counts, 2)[1:], factor * np.repeat(best, 2)[:-1], name, colour)
        winners = (w.defended if defended else _worst_undefended(w) for w in search.winners)
        fresh = [trial for trial in winners if trial and not trial.cause]
        if fresh:
            across, up = [len(t.held) for t in fresh], [factor * t.harm for t in fresh]
            chart.line(across, up, f"{name}, on fresh seeds", colour, mode="markers")
    return [chart] if most else []


def _course(search: Search) -> list[Chart]:
    heading, factor, charts = _heading(search), _scale(search)[0], []
    for limit in search.keys["meters"] or [None]:
        trials = [t for t in search.tried if t.defended and t.limit == limit and not t.cause]
        valid = [trial.counts(search.keys["harm"], limit) for trial in trials]
        title = f"Trials with up to {counted(limit, 'meter')}" if limit else "Trials"
        caption = "A line that still rises at its end calls for more trials."
        chart = Chart(title, heading, "trial", caption)
        counts = [trial for trial, ok in zip(trials, valid, strict=True) if ok]
        others = [trial for trial, ok in zip(trials, valid, strict=True) if not ok]
        _mark(chart, others, "did not count (whole run)", GREY, "impact", factor)
        _mark(chart, counts, "counted", AMBER, "harm", factor)
        best = np.maximum.accumulate(np.multiply(valid, [trial.harm for trial in trials]))
        chart.line([trial.number for trial in trials], factor * best, "worst so far", BLUE)
        charts += [chart] * bool(trials)
    return charts


def _mark(
    chart: Chart, trials: Sequence[Trial], name: str, colour: str, figure: str, factor: float
) -> None:
    sizes = [
        factor * np.median([getattr(one, figure) for one in trial.outcomes]) for trial in trials
    ]
    if trials:
        chart.line([trial.number for trial in trials], sizes, name, colour, mode="markers")


def _method(search: Search) -> list[str]:
    keys, detectors = search.keys, search.summary["detectors"]
    rule = {
        "unnoticed": "A run with an alarm has no harm, and a winner had to keep every score "
        f"{100 * keys['margin']:g}% below its threshold.",
        "before-alarm": "Harm is counted up to the first alarm.",
        "all": "Harm is counted over the whole run, whatever alarms there are.",
        "added": "What the same attack does without the defences is taken off it.",
    }[keys["harm"]]
    versions = ", ".join(f"{name} {number}" for name, number in search.summary["versions"].items())
    optimiser, varied = _OPTIMISERS[keys["optimiser"]], ", ".join(keys["vary"])
    if "waveform" in keys:
        optimiser = optimiser if keys["optimiser"] == "random" else "An evolutionary algorithm"
        varied = "the meters, their signals, a real event and the length of the run"
    return [
        f"{optimiser}, with seed {keys['optimiser_seed']}, proposed "
        f"{counted(keys['trials'], 'attack')} for each limit on meters, {keys['batch']} at a time. "
        f"It varied {varied}."
        + " A shorter search ran without the defences."
        * (keys["harm"] != "added"),
        f"Harm is the impact {keys['maximise']} against a clean twin with the same seed and "
        f"defences. {rule} An alarm is one that begins in the attack's time and that the twin does "
        "not raise, from "
        f"{listed(detectors, len(detectors)) if detectors else 'any detector'}. Meters held are "
        "the targets whose data the attackers really altered.",
        f"Each attack ran on {counted(len(keys['seeds']), 'seed')}. The winners were chosen on "
        f"those alone, and ran on {counted(len(keys['confirm']), 'fresh seed')}. {LOWER_BOUND} "
        "It covers only what it was free to vary.",
        f"Versions: {versions}.",
    ]
