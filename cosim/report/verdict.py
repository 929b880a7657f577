"""What a run came to, in a sentence and a table, for the report and the terminal alike."""

from cosim.charts import Table
from cosim.report import variants
from cosim.report.page import Bad, Good
from cosim.report.words import counted as counted
from cosim.report.words import listed as listed
from cosim.results import Run
from cosim.scoring.attacks import Attack, episodes
from cosim.scoring.fates import Result, fates

_LONG_RUN = 600.0  # s, from which false alarms are given per day
_MOST_FALSE_ALARMS, _MOST_ACKNOWLEDGED = 50, 3


def verdict(run: Run) -> tuple[str, str]:
    """Return the verdict and its tone. Where there is a twin, the grid comes before the alarms."""
    summary, scores = run.summary, run.summary["detectors"]
    sentences = []
    if run.status == "collapsed":
        sentences.append(
            f"The grid collapsed at {summary['simulated_s']:.2f} s: {summary['cause']}"
        )
    elif run.status != "completed":
        sentences.append(f"The run is incomplete ({run.status}): {summary['cause']}")
    sentences += (on_the_grid := variants.what_happened(run))
    attacks, false = fates(run), sum(s["false_alarms"] for s in scores.values())
    caught = sum(fate.caught for fate in attacks)
    unlabelled = _unlabelled(run)
    if not scores:
        what = counted(len(attacks), "attack")
        sentences.append(f"{summary['simulated_s']:g} s simulated, with {what} and no detector")
    elif unlabelled:
        sentences.append(f"The data has no labels, and {counted(false, 'alarm')} came up")
    elif not attacks:
        sentences.append(f"Nothing was attacked, and {counted(false, 'false alarm')} came up")
    else:
        if len(attacks) == len(attacks[0].results) == 1:
            ((name, only),) = attacks[0].results.items()
            what = "missed" if only.delay is None else f"detected after {only.delay:.3g} s"
            targets = listed(attacks[0].attack.targets, 3)
            sentences.append(f'The attack on {targets} was {what} by "{name}"')
        else:
            sentences.append(f"{caught} of {counted(len(attacks), 'attack')} detected")
        sentences[-1] += f", with {counted(false, 'false alarm')}"
        if wrongly := sorted({t for s in scores.values() for t in s["wrongly_blamed"]}):
            sentences.append(f"Blamed too, though not attacked: {listed(wrongly)}")
    sentences += _acknowledged_attacks(run)
    judged = scores and not unlabelled
    bad = run.status != "completed" or (judged and (false or caught < len(attacks)))
    text = " ".join(sentence.rstrip(".") + "." for sentence in sentences)
    # Detecting every attack is not good news by itself where the grid's fate is known.
    return text, "bad" if bad else "good" if judged and not on_the_grid else "neutral"


def _acknowledged_attacks(run: Run) -> list[str]:
    """Say where a detector has learnt an attack as normal, since its alarm ends there."""
    learnt = [
        (name, alarm)
        for name, facts in run.federates.items()
        for alarm in facts.get("acknowledged", [])
        if any(
            span.federate in facts["upstream"] and span.start <= alarm["end"] <= span.end
            for span in run.attack_intervals
        )
    ]
    return [
        f'The alarm of "{name}" on {alarm["target"]} was acknowledged at {alarm["end"]:g} s, '
        "during an attack, and the detector then took what it saw for normal"
        for name, alarm in learnt[:_MOST_ACKNOWLEDGED]
    ]


def attack_table(run: Run) -> Table:
    """Set the attacks, a row each, against the detectors, a column each."""
    detectors, rows = list(run.summary["detectors"]), []
    for fate in fates(run):
        attack = fate.attack
        what = ": ".join(dict.fromkeys(filter(None, (attack.federate, attack.kind))))
        cells = [_cell(attack, fate.results.get(name), len(detectors) > 2) for name in detectors]
        rows.append(
            [what, listed(attack.targets, 2), f"{attack.start:.0f}–{attack.end:.0f}", *cells]
        )
    caption = (
        "Each cell gives the delay to the first alarm and, in brackets, how many of the attack's "
        "targets were named. A dash means that it cannot reach that detector's inputs."
    )
    columns = ["Attack", "Target", "When (s)", *detectors]
    return Table("Attacks", columns, rows, caption if detectors else "")


def _cell(attack: Attack, result: Result | None, terse: bool) -> str | None:
    if result is None:
        return None
    if result.delay is None:
        return Bad("missed")
    text, count = f"{result.delay:.3g}\u00a0s", len(attack.targets)
    if not terse:
        text = f"{'named' if result.named else 'detected'} after {text}"
    if not result.named:
        return Good(f"{text}, blaming {result.blamed}")
    return Good(text + f" ({result.named} of {count})" * (count > 1))


def _unlabelled(run: Run) -> bool:
    """Whether the data came from outside with no attack laid over it, so no alarm can be judged."""
    return any(facts.get("unlabelled") for facts in run.federates.values()) and not episodes(run)


def detector_table(run: Run) -> Table:
    if _unlabelled(run):
        return _alarm_table(run)
    attacks, rows, scores = fates(run), [], run.summary["detectors"]
    daily = run.summary["simulated_s"] >= _LONG_RUN
    daily &= all("false_alarms_per_day" in score for score in scores.values())
    for name, score in scores.items():
        hits = [fate.results[name].delay is not None for fate in attacks if name in fate.results]
        rest = (score[key] for key in ("false_alarms", "false_alarms_per_hour", "auc"))
        rows.append([name, hits.count(True), hits.count(False), *rest])
        if daily and (rate := score.get("false_alarms_per_day")) is not None:
            low, high = score["false_alarms_per_day_low"], score["false_alarms_per_day_high"]
            rows[-1][-2] = f"{_round(rate)} [{_round(low)}, {_round(high)}]"
    per = "Per day" if daily else "Per hour"
    columns = ["Detector", "Detected", "Missed", "False alarms", per, "AUC by sample"]
    caption = (
        "Each target's alarms count. Brackets are 95% intervals, if alarms come independently of "
        "each other."
    ) * daily
    return Table("Detectors", columns, rows, caption)


def _round(rate: float | None) -> str:
    return f"{float(f'{rate or 0:.3g}'):,g}"


def false_alarm_table(run: Run) -> Table:
    """List the false alarms, each with what was happening."""
    scores = {} if _unlabelled(run) else run.summary["detectors"]
    found = [(one, name) for name in scores for one in scores[name].get("false_alarm_list", [])]
    found.sort(key=lambda pair: pair[0]["start"])
    rows = [
        [
            clock_time(one["start"]),
            name,
            one["target"],
            one["end"] - one["start"],
            "; ".join(one["during"]) or "Nothing that is listed",
        ]
        for one, name in found[:_MOST_FALSE_ALARMS]
    ]
    total = sum(score["false_alarms"] for score in scores.values())
    caption = f"The first {len(rows)} of {total:,}; alarms.csv has them all." * (len(rows) < total)
    columns = ["Into the run", "Detector", "Target", "Lasted (s)", "What was happening"]
    return Table("False alarms", columns, rows, caption)


def clock_time(seconds: float) -> str:
    minutes, second = divmod(round(seconds), 60)
    return f"{minutes // 60}:{minutes % 60:02}:{second:02}"


def _alarm_table(run: Run) -> Table:
    rows = []
    for name, score in run.summary["detectors"].items():
        alarms = [alarm for alarm in run.alarm_intervals if alarm.federate == name]
        first = min((alarm.start for alarm in alarms), default=None)
        blamed = listed(sorted({alarm.target for alarm in alarms}))
        rows.append([name, score["false_alarms"], first, blamed])
    return Table("Detectors", ["Detector", "Alarms", "First (s)", "Blamed"], rows)
