"""A case as plain rows of ANDES's models, which every reader writes and the mends work on."""

from collections import defaultdict
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field
from typing import Any

from grids.systems import System, new_system

Row = dict[str, Any]
NO_LIMIT = 5000.0  # MW; more than any unit gives, so a larger limit is a placeholder


class CaseError(Exception):
    """A case cannot be used. The message gives a cause that a power engineer can act on."""


@dataclass
class Tables:
    base_mva: float = 100.0
    nominal_hz: float | None = None  # None where the file does not say
    rows: dict[str, list[Row]] = field(default_factory=lambda: defaultdict(list))
    notes: list[str] = field(default_factory=list)
    # What cannot be simulated and has been left out, by the name under which it can be accepted.
    unsupported: dict[str, str] = field(default_factory=dict)
    # Whether the buses' `v0` and `a0` are a power-flow solution that ours should agree with.
    solved: bool = False
    kv: dict[Any, float] = field(default_factory=dict)

    def of(self, *models: str) -> list[Row]:
        return [row for model in models for row in self.rows.get(model, [])]

    def bus(self, index: Any, kv: float, **row: Any) -> None:
        # Per-unit data needs no voltage base, and many cases give none, but ANDES divides by it.
        self.kv[index] = kv or 1.0
        self.rows["Bus"].append({"idx": index, "Vn": self.kv[index], **row})

    def branch(self, start: Any, end: Any, **row: Any) -> None:
        """Add a line or transformer, in per-unit of the system's and its buses' bases."""
        bases = {"Sn": self.base_mva, "Vn1": self.kv[start], "Vn2": self.kv[end]}
        self.rows["Line"].append({"bus1": start, "bus2": end, **bases, **row})

    def load(self, bus: Any, power: complex, on: bool = True) -> None:
        # Between these voltages ANDES's power flow keeps a load's power, as other tools do.
        row = {"bus": bus, "Vn": self.kv[bus], "u": int(on), "vmin": 0.1, "vmax": 10.0}
        self.rows["PQ"].append(row | {"p0": power.real, "q0": power.imag})

    def shunt(self, bus: Any, admittance: complex, on: bool = True) -> None:
        row = {"bus": bus, "Vn": self.kv[bus], "Sn": self.base_mva, "u": int(on)}
        self.rows["Shunt"].append(row | {"g": admittance.real, "b": admittance.imag})

    def generator(self, bus: Any, power: complex, vm: float, va: float | None, **row: Any) -> Row:
        """Add a static generator, which is a slack if it is given an angle."""
        index = len(self.rows["PV"]) + len(self.rows["Slack"]) + 1
        row = {"idx": index, "bus": bus, "Vn": self.kv[bus], "Sn": self.base_mva} | row
        row |= {"p0": power.real, "q0": power.imag, "v0": vm} | ({} if va is None else {"a0": va})
        self.rows["PV" if va is None else "Slack"].append(row)
        return row

    def note(self, text: str, parts: Sequence[Any]) -> None:
        """Note what was done to these parts, if there are any."""
        if parts:
            self.notes.append(f"{text}: {listed(parts)}.")

    def build(self) -> System:
        """Return an ANDES system that is not yet set up."""
        system = new_system()
        system.config.mva, system.config.freq = self.base_mva, self.nominal_hz or 60.0
        for model, rows in self.rows.items():
            rated = {"fn": system.config.freq} if "fn" in getattr(system, model).params else {}
            for row in rows:
                system.add(model, row | rated)
        return system


def listed(parts: Iterable[Any], most: int = 12) -> str:
    names = list(dict.fromkeys(map(str, parts)))
    return ", ".join(names[:most]) + (f" and {len(names) - most} more" if names[most:] else "")
