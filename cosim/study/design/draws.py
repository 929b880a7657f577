"""Settings that a study draws anew for each seed."""

import hashlib
import json
import math
from collections.abc import Mapping
from dataclasses import dataclass
from statistics import NormalDist
from typing import Annotated, Any, Self

from pydantic import Field, model_validator

from cosim import units
from cosim.errors import KeyPath, suggest
from cosim.scenario.documents import key_path
from cosim.scenario.file import Wiring
from cosim.settings import Model
from cosim.streams import plain
from cosim.units import Amount, Quantity

_KINDS = ("uniform", "log_uniform", "normal", "integers", "choice", "same")
_DIGITS = 9  # of a drawn number, so that it reads the same on every platform
_BITS = 52

Pair = Annotated[list[Amount], Field(min_length=2, max_length=2)]


class Options(Model):
    """The values that a setting may take, where a bare list is short for `choice`."""

    @model_validator(mode="before")
    @classmethod
    def _shorthand(cls, given: Any) -> Any:
        if isinstance(given, list):
            return {"choice": given}
        if not isinstance(given, dict | cls):
            raise ValueError("expected a list to choose from, or such as {uniform: [20 s, 40 s]}.")
        return given


class Draw(Options):
    """How a setting is drawn for each seed. A bare list is a `choice`."""

    uniform: Pair | None = Field(None, description="Lowest and highest value")
    log_uniform: Pair | None = Field(None, description="The same, with each decade as likely")
    normal: Pair | None = Field(None, description="Mean and standard deviation")
    within: Pair | None = Field(None, description="Limits that truncate a `normal`")
    integers: Annotated[list[int], Field(min_length=2, max_length=2)] | None = Field(
        None, description="Lowest and highest whole number"
    )
    choice: list[Any] | None = Field(None, min_length=1, description="Values, each as likely")
    same: str | None = Field(None, description="Another drawn path, whose value this one takes")
    plus: Amount | None = Field(None, description="What is added to the value of `same`")
    either_sign: bool = Field(False, description="Half of a range's values are negated")

    @model_validator(mode="after")
    def _consistent(self) -> Self:
        if sum(getattr(self, kind) is not None for kind in _KINDS) != 1:
            raise ValueError(f"give exactly one of {', '.join(_KINDS)}.")
        if (self.within and not self.normal) or (self.plus and self.same is None):
            raise ValueError("`within` goes with `normal`, and `plus` with `same`.")
        if self.either_sign and not (self.uniform or self.log_uniform):
            raise ValueError("`either_sign` goes with `uniform` or `log_uniform`.")
        _common_unit(self._quantities)
        limits = [q.value for q in self.uniform or self.log_uniform or self.within or []]
        if (ends := limits or self.integers) and ends[0] > ends[1]:
            raise ValueError("give the lowest value first.")
        if self.log_uniform and limits[0] * limits[1] <= 0:
            raise ValueError("both limits must lie on the same side of zero.")
        if self.normal and self.normal[1].value <= 0:
            raise ValueError("the standard deviation, which comes second, must be above zero.")
        if self.within and (mass := self._normal()[1:]) and mass[1] - mass[0] < 1e-6:
            raise ValueError("the distribution has almost no values `within` these limits.")
        return self

    @property
    def _quantities(self) -> list[Quantity]:
        return [*(self.uniform or self.log_uniform or self.normal or []), *(self.within or [])]

    def _normal(self) -> tuple[NormalDist, float, float]:
        """Return the distribution, and its cumulative probability at each limit."""
        assert self.normal
        normal = NormalDist(*(quantity.value for quantity in self.normal))
        low, high = [normal.cdf(limit.value) for limit in self.within] if self.within else (0, 1)
        return normal, low, high

    def quantile(self, share: float) -> Any:
        """Return the value below which this share of the draws lies, as a file would write it."""
        if self.choice:
            return self.choice[int(share * len(self.choice))]
        if self.integers:
            return self.integers[0] + int(share * (self.integers[1] - self.integers[0] + 1))
        first, second = (quantity.value for quantity in self._quantities[:2])
        if self.either_sign:
            sign, share = (-1 if share < 0.5 else 1), abs(2 * share - 1)
            first, second = sign * first, sign * second
        if self.uniform:
            value = first + share * (second - first)
        elif self.log_uniform:
            value = first * (second / first) ** share
        else:
            normal, low, high = self._normal()
            value = normal.inv_cdf(low + share * (high - low))
        return _written(value, _common_unit(self._quantities))


@dataclass(frozen=True)
class Drawn:
    """A value as it goes into the scenario, and as tables record it: in a base unit, or as text."""

    written: Any
    recorded: float | str
    unit: str = ""


class Draws:
    """The draws of one point, by path.

    A value follows from the seed, the path and the study's `draw_key` alone. So it does not change
    when other draws, points or seeds are added, and has nothing to do with any federate's noise.
    """

    def __init__(self, by_path: Mapping[KeyPath, Draw], key: str) -> None:
        self.by_path, self._key = by_path, key

    def check(self, path: KeyPath) -> None:
        """Raise ValueError if this path cannot be drawn."""
        setting = len(path) > 2 and path[0] == "federates" and path[2] not in Wiring.model_fields
        if not (setting or path in (("duration",), ("exchange",))):
            raise ValueError(
                "only a federate's own settings, `duration` and `exchange` can be drawn. "
                "Put other changes under `cases` or `sweep`."
            )
        root, offsets = self._root(path)
        for option in self.by_path[root].choice or [self.by_path[root].quantile(0.5)]:
            _shifted(option, offsets)

    def value(self, path: KeyPath, seed: int | None) -> Drawn:
        """Return what a seed draws. With no seed it is the median, which stands for all of them."""
        root, offsets = self._root(path)
        draw = self.by_path[root]
        written = _shifted(draw.quantile(0.5 if seed is None else self._share(root, seed)), offsets)
        try:
            unit = _common_unit([units.parse(option) for option in draw.choice or [written]])
        except ValueError:
            text = plain(written)
            return Drawn(written, text if isinstance(text, str) else json.dumps(text))
        number = written if type(written) is int else units.parse(written).value
        if unit == "%":
            return Drawn(written, float(f"{number / 100:.15g}"))
        return Drawn(written, number, unit)

    def is_choice(self, path: KeyPath) -> bool:
        return self.by_path[self._root(path)[0]].choice is not None

    def kinds(self, path: KeyPath) -> list[Any]:
        """Return the choices of a path that name a `kind`, which may be the user's own code."""
        options = self.by_path[self._root(path)[0]].choice or []
        return [option for option in options if path[-1] == "kind" or "'kind'" in repr(option)]

    def definition(self, path: KeyPath) -> list[Any]:
        """Return all that decides the values of a path."""
        root, offsets = self._root(path)
        draw = self.by_path[root]
        # A key that is not used stays out, so that earlier folders are still recognised.
        how = draw.model_dump(exclude=None if draw.either_sign else {"either_sign"})
        return list(plain([path, root, how, offsets, self._key]))

    def _share(self, path: KeyPath, seed: int) -> float:
        """Return a number that is uniform on the open interval from 0 to 1."""
        digest = hashlib.sha256(json.dumps(["draw", self._key, path, seed]).encode()).digest()
        return math.ldexp(int.from_bytes(digest, "little") % 2**_BITS + 0.5, -_BITS)

    def _root(self, path: KeyPath) -> tuple[KeyPath, list[Quantity]]:
        """Follow `same` to the path that is really drawn, and gather what is added on the way."""
        offsets: list[Quantity] = []
        passed = {path}
        while (other := (draw := self.by_path[path]).same) is not None:
            offsets += [draw.plus] if draw.plus else []
            path = key_path(other)
            if path not in self.by_path:
                known = (".".join(map(str, known)) for known in self.by_path)
                raise ValueError(f'"{other}" is not drawn.{suggest(other, known)}')
            if path in passed:
                raise ValueError("`same` leads in a circle.")
            passed.add(path)
        return path, offsets


def applies(path: KeyPath, scenario: Mapping[str, Any]) -> bool:
    """Say whether a scenario has the federate, switched on, and the list entries of a path."""
    if path[0] != "federates":
        return True
    federates = scenario.get("federates")
    part = federates.get(path[1]) if isinstance(federates, dict) else None
    if not isinstance(part, dict) or part.get("enabled") is False:
        return False
    for key in path[2:]:
        if isinstance(part, dict) and (key in part or str(key) in part):
            part = part.get(key, part.get(str(key)))
        elif isinstance(key, str):
            part = None
        elif isinstance(part, list) and key < len(part):
            part = part[key]
        else:
            return False
    return True


def _common_unit(quantities: list[Quantity]) -> str:
    """Return the base unit that the quantities share. Zero needs none."""
    found = {quantity.unit for quantity in quantities if quantity.unit or quantity.value}
    if len(found) > 1:
        listed = " and ".join(sorted(unit or "no unit" for unit in found))
        raise ValueError(f"these values must be of one kind, but they have {listed}.")
    return found.pop() if found else ""


def _written(value: float, unit: str) -> float | str:
    rounded = float(f"{value:.{_DIGITS}g}")
    return str(Quantity(rounded, unit)) if unit else rounded


def _shifted(written: Any, offsets: list[Quantity]) -> Any:
    if not offsets:
        return written
    terms = [units.parse(written), *offsets]
    total, unit = sum(term.value for term in terms), _common_unit(terms)
    whole = type(written) is int and not unit and total == int(total)
    return int(total) if whole else _written(total, unit)
