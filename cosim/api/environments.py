"""`cosim.environment`, which imports Gymnasium only when it is called."""

from collections.abc import Callable, Mapping, Sequence
from importlib.util import find_spec
from typing import TYPE_CHECKING, Literal

from cosim import scenario
from cosim.api.simulation import Simulation
from cosim.errors import InputError, Problem, suggest
from cosim.streams import Block

if TYPE_CHECKING:
    from cosim.api.gym import Environment

ROLES = ("attacker", "defender")


def environment(
    source: scenario.Source = "demo",
    /,
    *,
    role: Literal["attacker", "defender"],
    observe: Mapping[str, str | Sequence[str]],
    act: Mapping[str, Mapping[str, Sequence[float]]],
    reward: Callable[[dict[str, Block]], float],
    set: scenario.Overrides = (),
) -> "Environment":
    """Return a Gymnasium environment, in which a step is one exchange. It needs the extra `gym`.

    `observe` maps streams to channels, in which * and ? match several. `act` maps the places of a
    `Simulation` to channels, each with its lowest and highest value. `reward` gets the new blocks
    of every stream. The environment's `simulation` can save an episode.
    """
    if find_spec("gymnasium") is None:
        raise InputError('this needs Gymnasium. Install it with: pip install "grid-cosim[gym]"')
    from cosim.api.gym import Environment

    if role not in ROLES:
        raise InputError(Problem(f'there is no role "{role}".{suggest(role, ROLES)}', "role"))
    if not (_is_filled(act) and all(map(_is_filled, act.values()))):
        example = '{"grid.commands": {"gen30_1.power": (-1, 1)}}'
        raise InputError(Problem(f"expected channels with ranges, as in {example}.", "act"))
    if not (_is_filled(observe) and all(observe.values())):
        example = '{"pmu.frames": ["bus16.freq"]}'
        raise InputError(Problem(f"expected streams with channels, as in {example}.", "observe"))
    places = {place: list(channels) for place, channels in act.items()}
    ranges = {name: span for channels in act.values() for name, span in channels.items()}
    defending = role == "defender"
    attack, control = (None, places) if defending else (places, None)
    simulation = Simulation(source, set=set, attack=attack, control=control)
    try:
        return Environment(simulation, ranges, observe, reward, defending)
    except BaseException:
        simulation.close()
        raise


def _is_filled(given: object) -> bool:
    return isinstance(given, Mapping) and bool(given)
