"""What an assessment of a scenario finds, and the folder that it is written to."""

from dataclasses import dataclass, field
from pathlib import Path
from typing import TYPE_CHECKING, Any, NamedTuple

from cosim.formats.text import write_csv, write_json

if TYPE_CHECKING:
    import pandas as pd

INDEX = "assessment.json"
_FORMAT = 1


class Bound(NamedTuple):
    """A row of `exposure.csv`. `held` has the worst substations, with spaces between them."""

    branch: str
    substations: int
    unseen_mw: float
    held: str


class BranchIndex(NamedTuple):
    """A row of `branches.csv`. The index is `inf` if the protected substations suffice."""

    branch: str
    flow_mw: float
    rating_mva: float
    security_index: float
    held: str


class Coverage(NamedTuple):
    """A row of `coverage.csv`."""

    detector: str
    target: str
    checked: bool


class ClockBound(NamedTuple):
    """A row of `clocks.csv`: the shift of one clock that the estimator finds half of the time."""

    target: str
    unseen_us: float
    branch: str
    unseen_mw: float


class WeakPoint(NamedTuple):
    """A way round the bound, and the substations that it needs."""

    federate: str
    text: str
    protect: list[str]


class WrittenAttack(NamedTuple):
    """An attack in the scenario `file`, with the false flow that it makes."""

    file: str
    branch: str
    held: list[str]
    flow_mw: float
    bound_mw: float


class Proposal(NamedTuple):
    """Buses to protect or to give a PMU, as the scenario `file` has them, and what is then left.

    `least` is a mean exposure that no choice gets under, or 0 if none is known.
    """

    file: str
    buses: list[str]
    optimal: bool
    mean_exposure: float
    least: float
    bounds: list[Bound]


@dataclass
class Assessment:
    """The results of `cosim.assess`."""

    name: str
    estimator: str
    network: dict[str, Any] = field(repr=False)
    meters: dict[str, list[str]] = field(repr=False)
    protected: list[str]
    mean_exposure: float
    bounds: list[Bound] = field(repr=False)
    indices: list[BranchIndex] = field(repr=False)
    checks: list[Coverage] = field(repr=False)
    unchecked: list[str] = field(repr=False)
    clocks: list[ClockBound] = field(repr=False)
    weak_points: list[WeakPoint] = field(repr=False)
    assumptions: list[str] = field(repr=False)
    attacks: list[WrittenAttack] = field(default_factory=list)
    protect: Proposal | None = field(default=None, repr=False)
    place: Proposal | None = field(default=None, repr=False)
    scenarios: dict[str, dict[str, Any]] = field(default_factory=dict, repr=False)
    folder: Path = Path()

    @property
    def exposure(self) -> "pd.DataFrame":
        """A row for each branch and number of substations, as in `exposure.csv`."""
        return _table(self.bounds, Bound)

    @property
    def branches(self) -> "pd.DataFrame":
        """Each branch's flow, rating and security index, as in `branches.csv`."""
        return _table(self.indices, BranchIndex)

    @property
    def coverage(self) -> "pd.DataFrame":
        """Whether each detector checks each substation, as in `coverage.csv`."""
        return _table(self.checks, Coverage)

    def write_tables(self) -> None:
        tables: list[tuple[str, Any, Any]] = [
            ("exposure", Bound, self.bounds),
            ("branches", BranchIndex, self.indices),
            ("coverage", Coverage, self.checks),
            ("clocks", ClockBound, self.clocks),
        ]
        summary: dict[str, Any] = {"format": _FORMAT}
        for key in ("name", "estimator", "protected", "mean_exposure", "unchecked", "assumptions"):
            summary[key] = getattr(self, key)
        summary["weak_points"] = [point._asdict() for point in self.weak_points]
        summary["attacks"] = [attack._asdict() for attack in self.attacks]
        for key, proposal in (("protect", self.protect), ("place", self.place)):
            if proposal:
                summary[key] = {k: v for k, v in proposal._asdict().items() if k != "bounds"}
                tables.append((f"exposure-{Path(proposal.file).stem}", Bound, proposal.bounds))
        for name, row, rows in tables:
            write_csv(self.folder / f"{name}.csv", row._fields, (one._asdict() for one in rows))
        write_json(self.folder / INDEX, summary)


def _table(rows: list[Any], row: Any) -> "pd.DataFrame":
    import pandas as pd

    return pd.DataFrame(rows, columns=row._fields)
