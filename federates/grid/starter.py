"""A first scenario for a user's own grid."""

import json
import os
import textwrap
from collections import Counter
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path

from cosim.errors import InputError, Problem
from grids.cases import bundled
from grids.cases.loading import Case, load_case
from grids.cases.own_cases import TYPICAL, NoDynamics
from grids.dynamics.parts import LoadedCase
from grids.network import Network
from grids.network.errors import CaseError
from grids.network.placement import place_pmus, place_within_budget, reach

_STIFF = 200  # pu; so that a bus with many lines ranks above one with a single short one
_MOST_BUSES_KEPT_WHOLE = 150  # which take about 50 MB a minute
_MOST_BUSES_AT_FULL_RATE = 500
_THINNED = """\
record:
  - "*"
  # A grid of this size is kept whole only around events, alarms and attacks.
  - {streams: [grid, pmu], every: 1 s, before: 0.2 s, after: 0.8 s}
"""
_SCENARIO = """\
version: 1
description: {description}
duration: 60 s
exchange: 1 s
seed: 1
{record}federates:
  grid:
    use: andes
{grid}
    rate: {rate}
    load_noise: 0.01
    # Field conditions: detectors get line data that are up to 3% off, and real instruments.
    model_error: 3%
  gps:
    use: time-source
    kind: gps
    # {placement}
    buses: &pmus
{buses}
  clock: {{use: clock, inputs: {{reference: gps.reference}}}}
  pmu:
    use: pmu
    buses: *pmus
    errors: field
    filter: P{fewer_frames}
    inputs: {{grid: grid, offset: clock.offset}}
  spoofer:
    use: attacker
    intercept: gps.reference
    attacks:
      - {{kind: time-shift, target: {target}, start: 20 s, duration: 20 s, goal: 500 us}}
  detector: {{use: pmu-integrity{window}, inputs: {{frames: pmu.frames, servo: clock.servo}}}}
"""


def write_starter(
    source: str,
    dynamics: str | None,
    frequency: float | None,
    accept: Sequence[str],
    folder: Path,
    attack: str = "spoof",
    pmus: int | None = None,
) -> tuple[str, list[str]]:
    """Return the text of a scenario that is to be saved in `folder`, and findings on its case."""
    from federates.grid.day_starter import ordinary_day
    from federates.grid.scada_starter import hidden_overload
    from grids.cases.diagnosis import diagnose

    writers = {"spoof": _spoof, "scada": hidden_overload, "none": ordinary_day}
    if attack not in writers:
        message = f'there is no starter for "{attack}". Choose spoof or scada, or give --day.'
        raise InputError(Problem(message, "--attack"))
    case = Case(source, dynamics or _dynamics_beside(Path(source)), "impedance", frequency, accept)
    try:
        try:
            loaded = load_case(case)
        except NoDynamics:
            if dynamics:
                raise
            loaded = load_case(case := replace(case, dynamics=TYPICAL))
    except CaseError as error:
        raise InputError(str(error)) from error
    grid = {
        "case": source if source in bundled.names() else _path(source, folder),
        "dynamics": case.dynamics
        and (TYPICAL if case.dynamics == TYPICAL else _path(case.dynamics, folder)),
        "frequency": frequency and f"{frequency:g} Hz",
        "accept": accept and json.dumps(list(accept)),
    }
    settings = "\n".join(f"    {key}: {value}" for key, value in grid.items() if value)
    placed, findings = _within_budget(loaded.network, pmus) if pmus else ([], [])
    text, chosen = writers[attack](loaded, source, settings, placed)
    found = [f"The dynamics are from {case.dynamics}."] * (case.dynamics not in (dynamics, TYPICAL))
    return text, [*found, *loaded.notes, *diagnose(loaded), chosen, *findings]


def _within_budget(network: Network, count: int) -> tuple[list[str], list[str]]:
    """Return where so many PMUs go, and what they see."""
    seen = reach(network)
    if count > len(seen):
        raise InputError(Problem(f"this grid has only {len(seen)} connected buses.", "--pmus"))
    pmus, is_optimal = place_within_budget(network, count)
    views = Counter(near for bus in pmus for near in seen[bus])
    twice = sum(total > 1 for total in views.values())
    quality = "optimal" if is_optimal else "the best that was found in a minute"
    return pmus, [f"The PMUs see {len(views)} buses, and {twice} of them twice. That is {quality}."]


def _spoof(case: LoadedCase, source: str, grid: str, placed: list[str]) -> tuple[str, str]:
    network, seen = case.network, reach(case.network)
    pmus = placed or place_pmus(network)
    if not pmus:
        raise InputError(f"{source} has no branch in service, so no PMU could check another.")
    views = Counter(near for bus in pmus for near in seen[bus])
    checked = [bus for bus in pmus if any(views[near] > 1 for near in seen[bus])]
    target = max(checked or pmus, key=_stiffness(network).__getitem__)
    is_large = len(network.buses) > _MOST_BUSES_AT_FULL_RATE
    text = _SCENARIO.format(
        fewer_frames="\n    rate: 10  # frames a second, to keep a grid of this size quick"
        * is_large,
        window=", window: 4 s" * is_large,
        description=_quoted(f"A spoofed GPS clock at {target} of {Path(source).name}"),
        grid=grid,
        record=_THINNED * (len(network.buses) > _MOST_BUSES_KEPT_WHOLE),
        rate=50 if network.nominal_hz == 50 else 30,
        buses=textwrap.fill(
            f"[{', '.join(pmus)}]",
            100,
            initial_indent=" " * 6,
            subsequent_indent=" " * 7,
            break_on_hyphens=False,
            break_long_words=False,
        ),
        target=target,
        placement="These PMUs see the most buses, and see the most of them twice."
        if placed
        else "Two PMUs see every bus, so each PMU is checked by the others.",
    )
    return text, f"PMUs are at {len(pmus)} of {len(seen)} buses."


def _stiffness(network: Network) -> Counter[str]:
    """Return the admittance at each bus: the more there is, the sooner a wrong angle shows."""
    total: Counter[str] = Counter()
    for branch in network.branches:
        strength = min(round(1 / abs(complex(branch.r, branch.x))), _STIFF) * branch.closed
        total.update(dict.fromkeys((branch.from_bus, branch.to_bus), strength))
    return total


def _dynamics_beside(case: Path) -> str | None:
    """Find a RAW file's DYR file: one of the same name, or the only one beside the only RAW."""
    if case.suffix.lower() != ".raw":
        return None
    dyrs, raws = (sorted(case.parent.glob(f"*.{end}")) for end in ("[dD][yY][rR]", "[rR][aA][wW]"))
    found = [dyr for dyr in dyrs if dyr.stem.lower() == case.stem.lower()]
    found = found or (dyrs if len(raws) == 1 else [])
    if len(found) > 1:
        names = ", ".join(dyr.name for dyr in found)
        raise InputError(f"{case} could go with {names}. Choose one, or typical, with --dynamics.")
    return str(found[0]) if found else None


def _path(written: str, folder: Path) -> str:
    """Write a path so that it leads from the scenario's folder to the same file."""
    path = Path(written)
    if not path.is_absolute():
        path = Path(os.path.relpath(path.resolve(), folder.resolve()))
    # Without a dot or a slash it would be taken for a bundled name.
    return _quoted(path.as_posix() if path.suffix else f"{path.parent.as_posix()}/{path.name}")


def _quoted(text: str) -> str:
    return json.dumps(text, ensure_ascii=False)
