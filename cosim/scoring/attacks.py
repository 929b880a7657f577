"""What counts as one attack, and which detectors it can reach."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property

from cosim.results import Run
from cosim.results.intervals import Interval
from cosim.results.summary import AttackEntry

# Where an attacker does not list its attacks, targets first hit within this time (s) are one.
TOGETHER = 1.0


@dataclass(frozen=True)
class Attack:
    """One entry of an attacker's `attacks`, with a span for each target that it altered."""

    spans: tuple[Interval, ...]
    kind: str = ""
    # Its place in the attacker's list, if the attacker has one.
    entry: int | None = None

    @property
    def federate(self) -> str:
        return self.spans[0].federate

    @cached_property
    def start(self) -> float:
        return min(span.start for span in self.spans)

    @cached_property
    def end(self) -> float:
        return max(span.end for span in self.spans)

    @cached_property
    def targets(self) -> list[str]:
        return list(dict.fromkeys(span.target for span in self.spans))


def episodes(run: Run) -> list[Interval]:
    """Return when each target was under attack. A pause of less than `grace` is no pause."""
    merged: dict[tuple[str, str], list[Interval]] = {}
    for attack in run.attack_intervals:
        earlier = merged.setdefault((attack.federate, attack.target), [])
        if earlier and attack.start - earlier[-1].end < run.summary["grace_s"]:
            attack = replace(attack, start=earlier.pop().start)
        earlier.append(attack)
    return sorted((one for found in merged.values() for one in found), key=lambda one: one.start)


def in_words(run: Run, attack: Attack, when: bool = True) -> str:
    """Return an attack as in "time-shift on bus16 from 20 s (goal 100 µs)"."""
    facts = run.federates.get(attack.federate)
    entries = facts.get("attack_entries", []) if facts else []
    own = [] if attack.entry is None else _alike(entries, entries[attack.entry])
    size = "; ".join(filter(None, (entry.get("size") for entry in own)))
    targets = ", ".join(attack.targets[:3]) + f" and {len(attack.targets) - 3} more" * (
        len(attack.targets) > 3
    )
    text = f"{attack.kind or attack.federate} on {targets}" + f" from {attack.start:.4g} s" * when
    return f"{text} ({size})" if size else text


def attacks_of(run: Run) -> list[Attack]:
    """Return the attacks as they are scored, in the order in which they began."""
    by_federate: dict[str, list[Interval]] = {}
    for span in episodes(run):
        by_federate.setdefault(span.federate, []).append(span)
    found = []
    for name, spans in by_federate.items():
        entries = run.federates[name].get("attack_entries") if name in run.federates else None
        found += _as_listed(spans, entries) if entries else _by_start(spans)
    return sorted(_joined(found, run), key=lambda attack: (attack.start, attack.federate))


def _joined(attacks: Sequence[Attack], run: Run) -> list[Attack]:
    """Make one attack of the entries of a campaign that have the same `start`."""
    groups: dict[object, list[Attack]] = {}
    for number, attack in enumerate(attacks):
        facts, key = run.federates.get(attack.federate), None
        if facts and "campaign" in facts and attack.entry is not None:
            key = facts["campaign"], facts["attack_entries"][attack.entry]["start"]
        groups.setdefault(key or number, []).append(attack)
    return [
        replace(
            group[0],
            spans=tuple(span for attack in group for span in attack.spans),
            kind=" + ".join(dict.fromkeys(attack.kind for attack in group)),
        )
        for group in groups.values()
    ]


def _as_listed(spans: Sequence[Interval], entries: Sequence[AttackEntry]) -> list[Attack]:
    """Share the labelled spans out among an attacker's entries."""
    if len(entries) == 1:
        return [Attack(tuple(spans), entries[0]["kind"], 0)]
    found = []
    for position, entry in enumerate(entries):
        group, targets = _alike(entries, entry), entry["altered"]
        if entry is not group[0]:
            continue
        own = []
        for span in (span for span in spans if span.target in targets):
            firsts, ends = zip(*(entry["altered"][span.target] for entry in group), strict=True)
            end = span.end if None in ends else min(span.end, max(ends))
            start = max(span.start, min(firsts))
            if start < end or start == span.start == span.end == end:
                own.append(replace(span, start=start, end=end))
        if own:
            kinds = " + ".join(dict.fromkeys(entry["kind"] for entry in group))
            found.append(Attack(tuple(own), kinds, position))
    return found


def _alike(entries: Sequence[AttackEntry], one: AttackEntry) -> list[AttackEntry]:
    """Entries that begin together on the same targets are one attack: no alarm tells them apart."""
    start, targets = one["start"], {*one.get("altered", ())}
    return [e for e in entries if e["start"] == start and {*e.get("altered", ())} == targets]


def _by_start(spans: Iterable[Interval]) -> list[Attack]:
    groups: list[list[Interval]] = []
    for span in spans:
        if not groups or span.start - groups[-1][0].start > TOGETHER:
            groups.append([])
        groups[-1].append(span)
    return [Attack(tuple(group)) for group in groups]


def reaching(attacks: Sequence[Attack], run: Run, detector: str) -> dict[int, Attack]:
    """Return, by their number in the run, the attacks that can reach a detector's inputs."""
    upstream = run.federates[detector]["upstream"]
    return {
        number: one
        for number, one in enumerate(attacks)
        if any(span.federate in upstream for span in one.spans)
    }
