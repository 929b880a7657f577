"""The page of an assessment."""

from collections import Counter
from collections.abc import Sequence
from math import isfinite, isinf
from pathlib import Path
from statistics import median
from typing import Any

from cosim.charts import AMBER, BLUE, GREEN, INK, RED, Chart, Table, literal
from cosim.report.diagram import Mark, one_line
from cosim.report.page import Bad, Section, write_page
from cosim.results.assessment import Assessment, Bound, Proposal

_MOST_ROWS, _MOST_NAMES = 25, 12
# The share of its rating from which a branch is drawn so.
_CLASSES = (
    (0.0, "under 10% of its rating", GREEN),
    (0.1, "10 to 50%", AMBER),
    (0.5, "over 50%", RED),
)
_NO_BOUND = "no bound"
_PURPLE = "#8a5fbf"


def write_report(found: Assessment) -> Path:
    text, tone = verdict(found)
    sizes = sorted({row.substations for row in found.bounds})
    maps = [_exposure_map(found, found.bounds, size, "") for size in sizes]
    planned: list[Any] = list(proposals(found))
    for proposal, name in _proposed(found):
        planned.append(_exposure_map(found, proposal.bounds, sizes[-1], name, proposal.buses))
    ways = [
        [point.federate, point.text, _listed(point.protect) or None] for point in found.weak_points
    ]
    sections = [
        Section("Exposure", [by_substations(found), *attacks(found), _most_exposed(found), *maps]),
        Section("Proposals", planned),
        Section(
            "Outside the bound",
            [Table("Ways round it", ["Federate", "What gets past", "Protect"], ways)]
            if ways
            else [],
        ),
        Section("Coverage", _coverage(found)),
        Section("What the bound assumes", found.assumptions),
    ]
    counts = [f"{len(buses)} {kind}s" for kind, buses in found.meters.items() if buses]
    subtitle = f"{len(found.network['buses'])} buses, with {' and '.join(counts)}"
    subtitle += f". Protected: {_listed(found.protected)}" * bool(found.protected)
    path = found.folder / "report.html"
    return write_page(path, f"Assessment of {found.name}", subtitle, text, sections, tone)


def verdict(found: Assessment) -> tuple[str, str]:
    """Say what one substation can do at worst, and how few have no bound."""
    indices, parts = Counter(row.security_index for row in found.indices), []
    if blind := indices.pop(0, 0):
        parts.append(f"The meters do not determine the flow of {_branches(blind)}.")
    single = [row for row in found.bounds if row.substations == 1 and isfinite(row.unseen_mw)]
    worst = max(single, key=lambda row: row.unseen_mw, default=None)
    fewest = min(indices, default=float("inf"))
    if worst and worst.held and fewest > 1:
        parts.append(
            f"One substation can get at most {worst.unseen_mw:.0f} MW of false flow past the "
            f"estimator, on {worst.branch}."
        )
    if isfinite(fewest):
        who = "One substation is" if fewest == 1 else f"{fewest} substations are"
        parts.append(f"{who} enough to falsify {_branches(indices[fewest])} without limit.")
    elif indices:
        parts.append("No set of unprotected substations can falsify a flow without limit.")
    return " ".join(parts), "bad" if blind or fewest <= 2 else "neutral"


def by_substations(found: Assessment) -> Table:
    """Return the median and largest bounds, as the scenario is and with each proposal."""
    rows = []
    for name, bounds in [
        ("As it is", found.bounds),
        *((n[0].upper() + n[1:], p.bounds) for p, n in _proposed(found)),
    ]:
        for size in sorted({row.substations for row in bounds}):
            values = [row.unseen_mw for row in bounds if row.substations == size]
            finite = [value for value in values if isfinite(value)]
            most = round(max(finite), 1) if finite else None
            rows.append([name, size, _megawatts(median(values)), most, len(values) - len(finite)])
    columns = ["Scenario", "Substations held", "Median bound (MW)", "Largest finite bound (MW)"]
    first = 0 if _proposed(found) else 1
    columns = [*columns, "Branches with no bound"][first:]
    caption = (
        "The largest finite bound may rise with a proposal, as branches that had none get one."
    ) * (not first)
    title = "False flow that passes the estimator"
    return Table(title, columns, [row[first:] for row in rows], caption)


def proposals(found: Assessment) -> list[str]:
    lines = []
    for proposal, _ in _proposed(found):
        what = "Protect" if proposal is found.protect else "Add PMUs at"
        if not proposal.buses:
            lines.append("No choice of so few substations was found to lower the exposure.")
            continue
        quality = "It is not proven to be the best choice"
        if proposal.optimal:
            quality = "That is optimal"
        elif proposal.least:
            quality = f"It is not proven optimal, but no choice gets under {proposal.least:.1%}"
        lines.append(
            f"{what} {', '.join(proposal.buses)}, as {proposal.file} does. The mean exposure goes "
            f"from {found.mean_exposure:.1%} to {proposal.mean_exposure:.1%} of a rating. "
            f"{quality}."
        )
    return lines


def attacks(found: Assessment) -> list[str]:
    lines = []
    for attack in found.attacks:
        share = f"{abs(attack.flow_mw) / attack.bound_mw:.0%} of the bound"
        share = "there is no bound" if isinf(attack.bound_mw) else share
        lines.append(
            f"{attack.file} holds {_listed(attack.held)}, and moves {attack.branch} by "
            f"{abs(attack.flow_mw):.1f} MW: {share}."
        )
    return lines


def ways_round(found: Assessment) -> list[str]:
    """Return a line for each way round the bound that protection would close."""
    return [
        f"Outside the bound, in `{point.federate}`: {point.text} Protect {_listed(point.protect)}."
        for point in found.weak_points
        if point.protect
    ]


def _proposed(found: Assessment) -> list[tuple[Proposal, str]]:
    named = ((found.protect, "with protection"), (found.place, "with more PMUs"))
    return [(proposal, name) for proposal, name in named if proposal]


def _most_exposed(found: Assessment) -> Table:
    bounds: dict[str, list[Bound]] = {}
    for row in found.bounds:
        bounds.setdefault(row.branch, []).append(row)
    rows = []
    for one in sorted(
        found.indices, key=lambda b: (b.security_index, -bounds[b.branch][0].unseen_mw)
    ):
        index = None if isinf(one.security_index) else one.security_index
        values = [_megawatts(row.unseen_mw) for row in bounds[one.branch]]
        given = [round(one.flow_mw), round(one.rating_mva)]
        rows.append([one.branch, *given, *values, index, _listed(one.held.split()) or None])
    sizes = [f"{row.substations} held (MW)" for row in found.bounds[: len(rows[0]) - 5]]
    columns = ["Branch", "Flow (MW)", "Rating (MVA)", *sizes, "Security index", "Its substations"]
    caption = (
        "The security index is the fewest substations for which there is no bound. exposure.csv "
        "and branches.csv have every branch."
    )
    return Table("The most exposed branches", columns, rows[:_MOST_ROWS], caption)


def _exposure_map(
    found: Assessment, bounds: Sequence[Bound], size: int, case: str, proposed: Sequence[str] = ()
) -> Chart:
    marks = [
        Mark("PMU", found.meters["PMU"], BLUE),
        Mark("protected", found.protected, INK, ring=True),
        Mark("proposed", proposed, _PURPLE, ring=True),
    ]
    title = f"Bound with {size} substation{'s' * (size > 1)} held{', ' * bool(case)}{case}"
    ratings = {row.branch: row.rating_mva for row in found.indices}
    groups: dict[str, dict[str, str]] = {name: {} for _, name, _ in _CLASSES} | {_NO_BOUND: {}}
    for row in (row for row in bounds if row.substations == size):
        names = [
            name for least, name, _ in _CLASSES if row.unseen_mw >= least * ratings[row.branch]
        ]
        amount = _NO_BOUND if isinf(row.unseen_mw) else f"{row.unseen_mw:.1f} MW"
        text = literal(f"{row.branch}: {amount}{' from ' * bool(row.held)}{row.held}")
        groups[_NO_BOUND if isinf(row.unseen_mw) else names[-1]][row.branch] = text
    colours = [*(colour for *_, colour in _CLASSES), INK]
    lines = [
        (name, texts, colour) for (name, texts), colour in zip(groups.items(), colours, strict=True)
    ]
    return one_line(title, found.network, [mark for mark in marks if mark.buses], coloured=lines)


def _coverage(found: Assessment) -> list[Any]:
    missed: dict[str, list[str]] = {}
    for row in found.checks:
        missed.setdefault(row.detector, []).extend([] if row.checked else [row.target])
    metered, items = {row.target for row in found.checks}, list[Any]()
    if not metered:
        items.append("The scenario has no detector.")
    else:
        rows = [
            [n, len(metered) - len(buses), _listed(buses) or None] for n, buses in missed.items()
        ]
        caption = (
            "A test of the network checks a meter if another substation's readings bear on it. Any "
            "other detector is taken to check what it can blame."
        )
        columns = ["Detector", "Substations checked", "Not checked"]
        checked = {row.target for row in found.checks if row.checked}
        marks = [Mark("checked", checked, GREEN), Mark("not checked", metered - checked, RED)]
        items.append(Table("What each detector checks", columns, rows, caption))
        items.append(one_line("Meters that some detector checks", found.network, marks))
    if found.unchecked:
        items.append(f"The estimator must believe what is read at {_listed(found.unchecked)}.")
    if found.clocks:
        clocks = sorted(found.clocks, key=lambda row: -row.unseen_mw)[: _MOST_ROWS // 2]
        shifts: list[list[Any]] = [
            [c.target, _megawatts(c.unseen_us), c.branch or None, c.unseen_mw] for c in clocks
        ]
        caption = "The shift at which half the snapshots fail. clocks.csv has every clock."
        columns = ["Clock", "Shift (µs)", "Branch", "False flow (MW)"]
        items.append(
            Table("What one spoofed clock gets past the estimator", columns, shifts, caption)
        )
    return items


def _megawatts(value: float) -> float | str:
    return Bad(_NO_BOUND) if isinf(value) else round(value, 1)


def _branches(count: int) -> str:
    return f"{count} branch{'es' * (count > 1)}"


def _listed(names: Sequence[str]) -> str:
    more = len(names) - _MOST_NAMES
    return ", ".join(names[:_MOST_NAMES]) + f" and {more} more" * (more > 0)
