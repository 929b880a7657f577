"""A first SCADA attack on a user's own grid: false data that hides an overload."""

import json
from pathlib import Path

import numpy as np

from cosim.errors import InputError
from cosim.streams import Array
from grids.cases.diagnosis import initial_powers
from grids.dynamics.parts import LoadedCase
from grids.dynamics.setpoints import Setpoints
from grids.linear.redispatch import power_limits, redispatch
from grids.linear.swing import bus_loads
from grids.network import Network
from grids.network.errors import listed
from grids.network.ratings import HEADROOM, initial_currents, ratings

# The attacked branch's loading as it is, as the attack shows it, and as the dispatch leaves it.
_TRUE, _SHOWN, _RELIEVED = 1.15, 0.85, 0.95
_MOSTLY_ACTIVE = 2.0  # least P / Q, since the attack and the dispatch both work on active power
_MOST_MOVED = 0.05  # of the system's load; a larger redispatch may upset the grid by itself
_CANDIDATES = 60  # the branches that carry most
_NOTHING = 1e-6  # pu
_SCENARIO = """\
version: 1
description: {description}
duration: 80 s
exchange: 2 s
seed: 1
federates:
  grid:
    use: andes
{grid}
    rate: 10
    load_noise: 0.005
    model_error: 3%
    inputs: {{commands: dispatch.commands}}
    # Made up, so that there is one overload to hide. For a study, cause a real one with `events`.
    ratings:
{ratings}
  protection:
    use: protection
    overload: {{pickup: 105%, time_multiplier: 0.03}}
    inputs: {{grid: grid}}
  rtu: {{use: rtu, errors: field, inputs: {{grid: grid}}}}
  attacker:
    use: attacker
    intercept: rtu.scans
    attacks:
      - {{kind: stealth, target: {line}, flow_limit: {shown} MW, start: 0 s}}
  # The defence: PMUs {where}, which the attacker cannot reach.
  pmu: {{use: pmu, buses: [{ends}], errors: field, inputs: {{grid: grid}}, enabled: false}}
  estimator:
    use: scada-estimator
    trust_frames: true
    inputs: {{scans: rtu.scans, frames: pmu.frames}}
  dispatch: {{use: dispatch, target: {target:.0%}, inputs: {{estimate: estimator.estimate}}}}
compare:
  clean: {{federates.attacker.enabled: false}}
  defended: {{federates.pmu.enabled: true}}
"""


def hidden_overload(case: LoadedCase, source: str, grid: str, placed: list[str]) -> tuple[str, str]:
    """Return a scenario with these lines as its grid's settings, and what was chosen for it."""
    network, refused = case.network, Setpoints(case).refusals()
    governed = np.array([f"{unit.name}.power" not in refused for unit in network.generators], bool)
    chosen = _victim(network, governed)
    if chosen is None:
        raise InputError(f"{source} has no branch whose flow a dispatch could relieve.")

    def written(power: float) -> str:
        return f"{float(f'{network.base_mva * power:.4g}'):g}"

    branch, currents = network.branches[chosen], initial_currents(network)
    flow = abs(initial_powers(network)[chosen].real)
    full = [i for i in np.flatnonzero(currents > _RELIEVED * ratings(network)) if i != chosen]
    raised = {network.branches[i].name: written(HEADROOM * currents[i]) for i in full}
    rated = {branch.name: written(currents[chosen] / _TRUE)} | raised
    description = f"False SCADA data hides an overload of {branch.name} in {Path(source).name}"
    text = _SCENARIO.format(
        description=json.dumps(description, ensure_ascii=False),
        grid=grid,
        ratings="\n".join(
            f"      - {{line: {name}, rating: {mva} MVA}}" for name, mva in rated.items()
        ),
        line=branch.name,
        shown=written(flow * _SHOWN / _TRUE),
        ends=", ".join(placed or [branch.from_bus, branch.to_bus]),
        where="within the budget" if placed else "at both ends of the line",
        target=_RELIEVED,
    )
    instead = f", in place of the case's {written(branch.rating)} MVA" * (branch.rating > 0)
    others = f" These were full already, and get higher ratings: {listed(raised)}." * bool(raised)
    return text, (
        f"The attack is on {branch.name}, which carries {written(flow)} MW. So that there is an "
        f"overload to hide, it is rated at {rated[branch.name]} MVA{instead}.{others}"
    )


def _victim(network: Network, governed: Array) -> int | None:
    """Choose the largest flow that generators can easily relieve, in a mesh if there is one."""
    powers, loads = initial_powers(network), bus_loads(network).clip(min=0)
    closed = np.array([branch.closed for branch in network.branches], dtype=bool)
    opened = [branch.name for branch in network.branches if not branch.closed]
    units = [unit for unit, on in zip(network.generators, governed, strict=True) if on]
    buses = np.array([network.bus_index[unit.bus] for unit in units], dtype=np.intp)
    output, (least, most) = np.array([unit.p for unit in units]), power_limits(units)
    room = np.maximum([most - output, output - least], 0)
    allowed = np.sqrt(
        np.maximum((_RELIEVED * ratings(network)) ** 2 - powers.imag**2, powers.real**2)
    )
    largest = np.argsort(-np.abs(powers.real), kind="stable")
    # The relay acts on the larger of the two ends' currents, which may be the far end's.
    sending = np.array([bus.vm for bus in network.buses])[network.ends[0]]
    apparent = np.maximum(np.abs(powers), sending * initial_currents(network))
    reactive = np.sqrt(np.maximum(apparent**2 - powers.real**2, 0))
    active = (np.abs(powers.real) > _MOSTLY_ACTIVE * reactive + _NOTHING)[largest]
    merits = {}
    for column in largest[active][:_CANDIDATES].tolist():
        power, limits = powers[column], allowed.copy()
        limits[column] = np.sqrt((abs(power) * _RELIEVED / _TRUE) ** 2 - power.imag**2)
        moves, shed = redispatch(network, closed, powers.real, limits, buses, room, loads)
        moved = moves.clip(min=0).sum() + shed.sum()
        # No shift factor is above 1, so less than this has not done the job.
        if moved < abs(power.real) - limits[column] - _NOTHING:
            continue
        apart = network.islands([*opened, network.branches[column].name])[network.ends[:, column]]
        easy = moved < _MOST_MOVED * loads.sum()
        merits[column] = (shed.sum() < _NOTHING, easy, apart[0] == apart[1])
        if all(merits[column]):
            break
    return max(merits, key=merits.__getitem__, default=None)
