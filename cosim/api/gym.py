"""`cosim.environment`'s Gymnasium environment."""

from collections.abc import Callable, Mapping, Sequence
from fnmatch import fnmatchcase
from typing import Any

import gymnasium
import numpy as np

from cosim.api.simulation import Simulation
from cosim.errors import InputError, Problem, suggest
from cosim.streams import Array, Block

Reward = Callable[[dict[str, Block]], float]
_LARGEST = float(np.finfo(np.float32).max)


class Environment(gymnasium.Env[Array, Array]):
    """An action has a number from -1 to 1 for each channel, which spans that channel's range."""

    def __init__(
        self,
        simulation: Simulation,
        ranges: Mapping[str, Sequence[float]],
        observe: Mapping[str, str | Sequence[str]],
        reward: Reward,
        defending: bool,
    ) -> None:
        self.simulation, self._reward = simulation, reward
        self.action_names = list(ranges)
        self._low, self._high = np.array([_range(*item) for item in ranges.items()]).T
        self._observed = [self._locate(*item, defending) for item in observe.items()]
        streams = simulation.streams
        channels = [streams[s].channels[c] for s, columns in self._observed for c in columns]
        self.observation_names = [channel.name for channel in channels]
        self._nominal = np.array([channel.nominal for channel in channels], dtype=float)
        self._latest = self._nominal.copy()
        self.action_space = gymnasium.spaces.Box(-1.0, 1.0, (len(ranges),), np.float32)
        self.observation_space = gymnasium.spaces.Box(-_LARGEST, _LARGEST, (len(channels),))

    def reset(
        self, *, seed: int | None = None, options: dict[str, Any] | None = None
    ) -> tuple[Array, dict[str, Any]]:
        """Start an episode, and take its first exchange with no action, so as to observe it."""
        super().reset(seed=seed)
        self._seed = int(self.np_random.integers(2**31)) if seed is None else seed
        self.simulation.reset(self._seed)
        self._latest = self._nominal.copy()
        observation = self._observe(self.simulation.step())
        if self.simulation.done:
            raise InputError(f"the episode is {self.simulation.status} after its first exchange.")
        return observation, self._info()

    def step(self, action: Array) -> tuple[Array, float, bool, bool, dict[str, Any]]:
        if not self.simulation.time:
            raise gymnasium.error.ResetNeeded("call reset() before step().")
        action = np.asarray(action, dtype=float).ravel()
        if action.shape != self._low.shape:
            raise InputError(f"an action has {len(self._low)} numbers, not {len(action)}.")
        values = self._low + (self._high - self._low) * (action.clip(-1, 1) + 1) / 2
        blocks = self.simulation.step(dict(zip(self.action_names, values.tolist(), strict=True)))
        status, reward = self.simulation.status, float(self._reward(blocks))
        ends = status == "collapsed", status == "completed"
        return self._observe(blocks), reward, *ends, self._info()

    def close(self) -> None:
        self.simulation.close()

    def _info(self) -> dict[str, Any]:
        return {"time": self.simulation.time, "seed": self._seed}

    def _observe(self, blocks: Mapping[str, Block]) -> Array:
        """Return each channel's last usable value, less its nominal one."""
        first = 0
        for name, columns in self._observed:
            latest = self._latest[first : (first := first + len(columns))]
            if len(values := blocks[name].usable[:, columns]):
                rows = len(values) - 1 - np.isnan(values[::-1]).argmin(axis=0)
                last = values[rows, np.arange(len(columns))]
                np.copyto(latest, last, where=~np.isnan(last))
        return np.array((self._latest - self._nominal).clip(-_LARGEST, _LARGEST), np.float32)

    def _locate(self, name: str, given: str | Sequence[str], defending: bool) -> tuple[str, Array]:
        """Return the stage of a stream that the agent sees, and the columns."""
        plan, own = self.simulation._plan, self.simulation._agents
        if name not in plan.streams:
            message = f'there is no stream "{name}" to observe.{suggest(name, plan.streams)}'
            raise InputError(Problem(message, "observe"))
        if defending:
            # As a detector does, it reads what every attacker has been at.
            chains = (plan.graph.stages(stream) for stream in plan.streams)
            stages = max((chain for chain in chains if name in chain), key=len)
            others = [stage for stage in stages if stage.partition(".")[0] not in own]
            name = others[-1] if name in others else name
            if plan.graph.is_truth(name):
                message = f"{name} is the truth, which a defender may not see. Use a measurement."
                raise InputError(Problem(message, "observe"))
        stream, columns = plan.streams[name], []
        for pattern in [given] if isinstance(given, str) else given:
            if not (found := [i for i, n in enumerate(stream.names) if fnmatchcase(n, pattern)]):
                message = f'{name} has no channel "{pattern}".{suggest(pattern, stream.names)}'
                raise InputError(Problem(message, "observe"))
            columns += found
        return name, np.array(columns, dtype=np.intp)


def _range(channel: str, given: Any) -> tuple[float, float]:
    try:
        low, high = map(float, given)
        if -np.inf < low <= high < np.inf:
            return low, high
    except (TypeError, ValueError):
        pass
    raise InputError(Problem(f'"{channel}" needs a range (lowest, highest), not {given!r}.', "act"))
