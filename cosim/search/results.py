"""Opens the folder of a search."""

import json
from dataclasses import asdict, dataclass, replace
from pathlib import Path
from typing import TYPE_CHECKING, Any

from cosim import units
from cosim.errors import InputError, Problem
from cosim.formats.text import write_csv
from cosim.results import Run, notebook, read_summary
from cosim.search.objective import Evaluation, Trial

if TYPE_CHECKING:
    import pandas as pd

INDEX, WORST, WINNERS = "search.json", "worst.yaml", "winners"
TABLES = ("trials.csv", "confirmation.csv")
_ROLES = ("defended", "same", "undefended")
_OF_A_RUN = ("seed", "status", "harm", "impact", "alarm_s", "detector", "run", "cause")


@dataclass
class Winner:
    """The worst attacks found within one limit on meters, as they fared on fresh seeds."""

    limit: int | None
    defended: Trial | None = None
    # That same attack without the defences, and the worst that was found without them.
    same: Trial | None = None
    undefended: Trial | None = None

    @property
    def file(self) -> str:
        return f"{WINNERS}/meters-{self.limit or 'any'}.yaml"


class Search:
    """The results of a search. `search[name]` opens a run that its tables name."""

    def __init__(self, folder: Path) -> None:
        self.folder = folder
        self.summary = read_summary(folder / INDEX)
        try:
            self.keys: dict[str, Any] = self.summary["keys"]
            self.tried = list(map(_trial, self.summary["trials"]))
            # One for each limit, in rising order, once the search has ended.
            self.winners = [
                Winner(row["limit"], **{key: _trial(row[key]) for key in _ROLES if key in row})
                for row in self.summary["winners"]
            ]
        except (KeyError, TypeError, AttributeError) as error:
            message = "is damaged, or was not written by cosim."
            raise InputError(Problem(message, str(folder / INDEX))) from error

    def __repr__(self) -> str:
        return f"<Search in {self.folder}>"

    def _repr_html_(self) -> str:
        """Show the worst attack within each limit in Jupyter."""
        rows = [
            {"Limit": one.limit, "Meters held": len(one.defended.held), "Harm": one.defended.harm}
            for one in self.winners
            if one.defended
        ]
        lines = [
            self.keys["description"],
            f"{len(self.tried)} trials. Harm is the median {self.keys['maximise']} on fresh seeds, "
            "and a lower bound on the worst case.",
        ]
        return notebook.card(f"Search {self.summary['name']}", lines, rows, self.folder)

    def __getitem__(self, run: str) -> Run:
        return Run(self.folder / "runs" / run)

    @property
    def overall(self) -> Winner | None:
        """The winner that did the most harm on fresh seeds, whatever its limit."""
        found = {i: one.defended for i, one in enumerate(self.winners) if one.defended}
        best = max(found, key=lambda i: (not found[i].cause, found[i].harm), default=None)
        return None if best is None else self.winners[best]

    @property
    def worst(self) -> Path | None:
        """The scenario of the worst attack, if any that counts was found."""
        return self.folder / WORST if (self.folder / WORST).exists() else None

    @property
    def trials(self) -> "pd.DataFrame":
        """A row per attack that was tried and seed: its settings, meters, harm and first alarm."""
        import pandas as pd

        return pd.DataFrame(self._trial_rows(), columns=self._columns("defended", "counts"))

    @property
    def confirmation(self) -> "pd.DataFrame":
        """A row per winner and fresh seed. `attack` is `defended`, `same` or `undefended`."""
        import pandas as pd

        return pd.DataFrame(self._confirmation_rows(), columns=self._columns("attack"))

    def write_tables(self) -> None:
        write_csv(self.folder / TABLES[0], self._columns("defended", "counts"), self._trial_rows())
        write_csv(self.folder / TABLES[1], self._columns("attack"), self._confirmation_rows())

    def _columns(self, *first: str) -> list[str]:
        paths = self.keys["vary"] or dict.fromkeys(p for one in self.tried for p in one.values)
        return [*first, "limit", "trial", *paths, "meters", "held", *_OF_A_RUN]

    def _trial_rows(self) -> list[dict[str, Any]]:
        return [
            {"defended": t.defended, "counts": t.counts(self.keys["harm"], t.limit)} | row
            for t in self.tried
            for row in _rows(t)
        ]

    def _confirmation_rows(self) -> list[dict[str, Any]]:
        return [
            {"attack": role} | row
            for winner in self.winners
            for role in _ROLES
            if (trial := getattr(winner, role))
            for row in _rows(trial)
        ]


def _trial(stored: dict[str, Any]) -> Trial:
    return replace(Trial(**stored), outcomes=[Evaluation(**one) for one in stored["outcomes"]])


def _rows(trial: Trial) -> list[dict[str, Any]]:
    common = {"limit": trial.limit, "trial": trial.number}
    common |= {path: _cell(value) for path, value in trial.values.items()}
    return [
        common | asdict(one) | {"meters": len(one.held), "held": " ".join(one.held)}
        for one in trial.outcomes
    ] or [common | {"status": "refused", "cause": trial.refusal}]


def _cell(value: Any) -> Any:
    """Return a setting as a number in its base unit, as a study's draws are, or else as text."""
    if isinstance(value, list | dict):
        return json.dumps(value)
    try:
        quantity = units.parse(value) if isinstance(value, str) else None
    except ValueError:
        return value
    return value if quantity is None else quantity.to("" if quantity.unit == "%" else quantity.unit)
