"""A study's verdicts as one small file, which others can check and set beside their own."""

import json
from collections.abc import Iterable
from pathlib import Path
from typing import Any

from pydantic import BaseModel, ValidationError

from cosim.errors import InputError, Problem
from cosim.formats import limits
from cosim.formats.text import read_text, write_json
from cosim.scoring import statistics
from cosim.scoring.statistics import Estimate
from cosim.streams import plain
from cosim.study.analysis.tables import Scores
from cosim.study.design.points import hashed
from cosim.study.storage.store import RESULT

FORMAT = 1
_ABSENT = "-"


class Entry(BaseModel):
    """One detector. Each text has a 1, a 0 or a dash for each attack or clean run of the file."""

    definition: str  # a hash of its settings and code
    peeks: bool
    cpu_s_per_hour: float | None
    detected: str
    detected_at_daily_rate: str
    false_alarm: str


class Result(BaseModel):
    format: int = FORMAT
    study: str
    versions: dict[str, str]
    # A hash of all that decides the runs, and whether that is a bundled study's but for its size.
    design: str
    stock: bool
    changes: dict[str, Any]
    unscored_runs: int
    # The point, the seed, and whether any detector could see it.
    attacks: list[tuple[str, int, bool]]
    clean_seeds: list[int]
    detectors: dict[str, Entry]

    def figures(self, entry: Entry) -> dict[str, Estimate]:
        seeds, seen = [a[1] for a in self.attacks], [a[2] for a in self.attacks]
        return {
            "detected": _share(entry.detected, seeds, seen),
            "detected_at_daily_rate": _share(entry.detected_at_daily_rate, seeds, seen),
            "detected_invisible": _share(entry.detected, seeds, [not one for one in seen]),
            "false_alarms_per_run": _share(
                entry.false_alarm, self.clean_seeds, [True] * len(self.clean_seeds)
            ),
        }

    def difference(self, first: Entry, second: Entry) -> Estimate:
        """Return the first's share of the visible attacks less the second's."""
        pairs = [
            (mine == "1", theirs == "1", seed)
            for mine, theirs, (_, seed, visible) in zip(
                first.detected, second.detected, self.attacks, strict=True
            )
            if visible and _ABSENT not in (mine, theirs)
        ]
        own, other = ([bool(pair[i]) for pair in pairs] for i in range(2))
        return statistics.paired_difference(own, other, [pair[2] for pair in pairs])

    def sealed(self) -> dict[str, Any]:
        """Return the file's contents: with the figures, for a reader, and a checksum."""
        data = plain(self.model_dump())
        figures = {
            name: {key: one.value for key, one in self.figures(entry).items()}
            for name, entry in self.detectors.items()
        }
        return {"checksum": hashed(data), "figures": figures, **data}


def _share(marks: str, seeds: list[int], chosen: list[bool]) -> Estimate:
    kept = [
        (mark == "1", seed)
        for mark, seed, wanted in zip(marks, seeds, chosen, strict=True)
        if wanted and mark != _ABSENT
    ]
    return statistics.proportion([hit for hit, _ in kept], [seed for _, seed in kept])


def _marks(hits: Iterable[bool | None]) -> str:
    return "".join(_ABSENT if hit is None else str(int(hit)) for hit in hits)


def write(scores: Scores) -> None:
    """Write the result file of a study that has scored something under this release."""
    index, rows = scores.index, [row for row in scores.rows if row.verdicts]
    if "design" not in index or not rows:
        return
    attacks = [(row, number) for row in rows for number in range(len(row.attacks))]
    clean = list({row.reference: row for row in rows}.values())
    labels = [", ".join(map(str, point["labels"].values())) for point in scores.points]
    entries = {
        name: Entry(
            definition=index["detectors"].get(name, ""),
            peeks=name in scores.peeks,
            cpu_s_per_hour=scores.cpu_per_hour(name),
            detected=_marks(
                row.verdicts[name].attacks[n].detected if name in row.verdicts else None
                for row, n in attacks
            ),
            detected_at_daily_rate=_marks(
                row.daily[name][n] if name in row.daily else None for row, n in attacks
            ),
            false_alarm=_marks(
                row.verdicts[name].false.alarms > 0 if name in row.verdicts else None
                for row in clean
            ),
        )
        for name in scores.detectors
    }
    result = Result(
        study=index["name"],
        versions=index["versions"],
        design=index["design"],
        stock=index["stock"],
        changes=index["changes"],
        unscored_runs=len(scores.rows) - len(rows),
        attacks=[(labels[row.point], row.seed, row.visible) for row, _ in attacks],
        clean_seeds=[row.seed for row in clean],
        detectors=entries,
    )
    write_json(scores.store.folder / RESULT, result.sealed())


def read(place: Path) -> Result:
    """Read a result file, or a study's folder that has one, and check it against itself."""
    path = place / RESULT if place.is_dir() else place

    def refusal(message: str) -> InputError:
        return InputError(Problem(message, str(path)))

    if place.is_dir() and not path.exists():
        raise refusal("is not there. `cosim batch` writes it when a study has finished.")
    try:
        data = json.loads(read_text(path, 16 * limits.FILE_BYTES))
        if data["format"] > FORMAT:
            raise refusal("is from a later release. Upgrade grid-cosim.")
        result = Result.model_validate(data)
        sealed = result.sealed()
    except (ValueError, KeyError, TypeError, RecursionError, ValidationError) as error:
        raise refusal("is damaged, or is not the result file of a study.") from error
    if sealed["checksum"] != data.get("checksum"):
        raise refusal("was changed after it was written: its checksum does not fit.")
    if sealed["figures"] != data.get("figures"):
        raise refusal(
            "was changed after it was written: its figures do not follow from its verdicts."
        )
    return result
