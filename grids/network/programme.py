"""An integer programme that chooses a number of buses, solved by HiGHS."""

import os
from collections.abc import Iterable, Iterator, Mapping, Sequence
from contextlib import ExitStack, contextmanager, suppress
from dataclasses import dataclass, field

import numpy as np
import scipy.sparse as sparse
from scipy.optimize import Bounds, LinearConstraint, milp

GAP = 1e-4  # the solver stops once no choice can be better by this share
_TIME_LIMIT = 60.0  # s


@dataclass
class Programme:
    """Minimises a cost over variables from 0 to 1, of which the first few choose the buses."""

    buses: Sequence[int]
    count: int
    costs: list[float] = field(default_factory=list)
    whole: list[bool] = field(default_factory=list)
    rows: list[tuple[Mapping[int, float], float, float]] = field(default_factory=list)

    def __post_init__(self) -> None:
        self.of_bus = {bus: self.variable(0.0, whole=True) for bus in self.buses}
        self.rows.append((dict.fromkeys(self.of_bus.values(), 1.0), self.count, self.count))

    def variable(self, cost: float, whole: bool = False) -> int:
        self.costs.append(cost)
        self.whole.append(whole)
        return len(self.costs) - 1

    def each(self, buses: Iterable[int], factor: float) -> dict[int, float]:
        return {self.of_bus[bus]: factor for bus in buses if bus in self.of_bus}

    def solve(self) -> tuple[tuple[int, ...], float] | None:
        """Return the chosen buses and a lower bound on the cost, if there is any choice left."""
        terms, low, high = zip(*self.rows, strict=True)
        entries = [(v, i, k) for i, row in enumerate(terms) for k, v in row.items()]
        values, *places = zip(*entries, strict=True)
        shape, indices = (len(terms), len(self.costs)), tuple(np.array(places, dtype=np.int32))
        with _quietly():
            found = milp(
                self.costs,
                integrality=np.array(self.whole, dtype=int),
                bounds=Bounds(0, 1),
                constraints=LinearConstraint(sparse.csr_array((values, indices), shape), low, high),
                options={"time_limit": _TIME_LIMIT, "mip_rel_gap": GAP},
            )
        if found.x is None:
            return None
        chosen = tuple(bus for bus, column in self.of_bus.items() if found.x[column] > 0.5)
        return chosen, float(found.mip_dual_bound)


@contextmanager
def _quietly() -> Iterator[None]:
    """HiGHS prints a stray line of debugging now and then, which no option turns off."""
    with ExitStack() as stack:
        with suppress(OSError):  # there may be no standard output
            stack.callback(os.close, kept := os.dup(1))
            stack.callback(os.close, nowhere := os.open(os.devnull, os.O_WRONLY))
            stack.callback(os.dup2, kept, 1)
            os.dup2(nowhere, 1)
        yield
