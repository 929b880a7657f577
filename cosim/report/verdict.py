"""What a run came to, in a sentence and a table, for the report and the terminal alike."""

from collections.abc import Sequence
from typing import Any

from cosim.charts import Table
from cosim.results import Run
from cosim.scoring.attacks import episodes


def counted(count: int, noun: str) -> str:
    return f"{count or 'no'} {noun}{'' if count == 1 else 's'}"


def listed(names: Sequence[str], most: int = 4) -> str:
    more = f" and {len(names) - most} more" if len(names) > most else ""
    return ", ".join(names[:most]) + more


def verdict(run: Run) -> tuple[str, str]:
    """Return the verdict and its tone."""
    summary, scores = run.summary, run.summary["detectors"]
    sentences = []
    if run.status == "collapsed":
        sentences.append(
            f"The grid collapsed at {summary['simulated_s']:.2f} s: {summary['cause']}"
        )
    elif run.status != "completed":
        sentences.append(f"The run is incomplete ({run.status}): {summary['cause']}")
    outcomes = [(name, o) for name, score in scores.items() for o in score["attacks"]]
    caught = {(o["federate"], o["target"], o["start"]) for _, o in outcomes if o["detected"]}
    attacks, false = len(episodes(run)), sum(s["false_alarms"] for s in scores.values())
    unlabelled = _unlabelled(run)
    if not scores:
        what = counted(attacks, "attack")
        sentences.append(f"{summary['simulated_s']:g} s simulated, with {what} and no detector")
    elif unlabelled:
        sentences.append(f"The data has no labels, and {counted(false, 'alarm')} came up")
    elif not attacks:
        sentences.append(f"Nothing was attacked, and {counted(false, 'false alarm')} came up")
    else:
        if len(outcomes) == attacks == 1:
            name, only = outcomes[0]
            sentences.append(f'The attack on {only["target"]} was {_outcome(only)} by "{name}"')
        else:
            sentences.append(f"{len(caught)} of {counted(attacks, 'attack')} detected")
        sentences[-1] += f", with {counted(false, 'false alarm')}"
        if wrongly := sorted({t for s in scores.values() for t in s["wrongly_blamed"]}):
            sentences.append(f"Blamed too, though not attacked: {listed(wrongly)}")
    judged = scores and not unlabelled
    bad = run.status != "completed" or (judged and (false or len(caught) < attacks))
    text = " ".join(sentence.rstrip(".") + "." for sentence in sentences)
    return text, "bad" if bad else "good" if judged else "neutral"


def attack_table(run: Run) -> Table:
    """List what was attacked, detected and missed. Targets that fared alike share a row."""
    groups: dict[tuple[str, ...], list[dict[str, Any]]] = {}
    judged = set()
    for name, score in run.summary["detectors"].items():
        for outcome in score["attacks"]:
            judged.add(outcome["federate"])
            when = f"{outcome['start']:.0f}–{outcome['end']:.0f}"
            named = outcome["blamed"] == outcome["target"]
            fate = "named" if named else str(outcome["blamed"])
            groups.setdefault((outcome["federate"], when, name, fate), []).append(outcome)
    for attack in episodes(run):
        if attack.federate not in judged:
            when = f"{attack.start:.0f}–{attack.end:.0f}"
            groups.setdefault((attack.federate, when, "none", ""), []).append(vars(attack))
    rows = []
    for (attacker, when, detector, fate), group in sorted(groups.items(), key=_by_attack):
        slowest = max(group, key=lambda outcome: outcome.get("delay_s") or 0)
        result = _outcome(slowest) if fate else "not watched"
        if fate == "named":
            result = result.replace("detected", "named")
        elif slowest.get("detected"):
            result += f", blaming {fate}"
        targets = listed([outcome["target"] for outcome in group], 2)
        rows.append([attacker, targets, when, detector, result])
    return Table("Attacks", ["Attacker", "Target", "When (s)", "Detector", "Result"], rows)


def _by_attack(item: tuple[tuple[str, ...], list[dict[str, Any]]]) -> tuple[float, str]:
    return item[1][0]["start"], item[0][0]


def _unlabelled(run: Run) -> bool:
    """Whether the data came from outside with no attack laid over it, so no alarm can be judged."""
    return any(facts.get("unlabelled") for facts in run.federates.values()) and not episodes(run)


def detector_table(run: Run) -> Table:
    if _unlabelled(run):
        return _alarm_table(run)
    keys = ("detected", "missed", "false_alarms", "false_alarms_per_hour", "auc")
    rows = [[name, *(s[key] for key in keys)] for name, s in run.summary["detectors"].items()]
    columns = ["Detector", "Detected", "Missed", "False alarms", "Per hour", "AUC by sample"]
    return Table("Detectors", columns, rows)


def _alarm_table(run: Run) -> Table:
    rows = []
    for name, score in run.summary["detectors"].items():
        alarms = [alarm for alarm in run.alarm_intervals if alarm.federate == name]
        first = min((alarm.start for alarm in alarms), default=None)
        blamed = listed(sorted({alarm.target for alarm in alarms}))
        rows.append([name, score["false_alarms"], first, blamed])
    return Table("Detectors", ["Detector", "Alarms", "First (s)", "Blamed"], rows)


def _outcome(outcome: dict[str, Any]) -> str:
    return f"detected after {outcome['delay_s']:.3g} s" if outcome["detected"] else "missed"
