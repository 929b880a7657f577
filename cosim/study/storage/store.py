"""A study's folder, to which finished runs are added one whole run at a time."""

import json
import os
import shutil
import uuid
from collections.abc import Iterable, Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from cosim.errors import InputError, Problem
from cosim.formats.text import write_json
from cosim.results import FORMAT, folders, read_summary
from cosim.runtime.runner import versions
from cosim.scenario import documents
from cosim.study.workers.job import JobResult, write_files

INDEX, RESULT = "study.json", "result.json"
# What is written from the runs, and can be written again.
_DERIVED = (
    "runs.csv",
    "other_runs.csv",
    "scores.csv",
    "attacks.csv",
    "comparisons.csv",
    "false_alarms.csv",
    "report.html",
    RESULT,
)
_PARTS = ("runs", INDEX, "models", "figures", *_DERIVED)
# Under `runs`, for those that have lost their name but may still be of use.
_ASIDE = ".aside"


def run_name(point: int, seed: int) -> str:
    return f"point{point}-seed{seed}"


def clean_name(clean: int, seed: int) -> str:
    return f"clean{clean}-seed{seed}"


def training_name(point: int, seed: int) -> str:
    return f"training{point}-seed{seed}"


class Store:
    """`index` is what study.json holds. A run exists once its folder under `runs` does."""

    def __init__(self, folder: Path, index: dict[str, Any]) -> None:
        self.folder, self.index = folder, index

    def run_folder(self, name: str) -> Path:
        return self.folder / "runs" / name

    def has(self, name: str) -> bool:
        return self.run_folder(name).is_dir()

    def outcome(self, name: str) -> dict[str, Any]:
        """Return a run's summary, or what stands in for it."""
        return self.summary(self.run_folder(name))

    def summary(self, folder: Path) -> dict[str, Any]:
        path = folder / "summary.json"
        return read_summary(path) if path.exists() else {"status": "pending"}

    def summaries(self) -> Iterator[tuple[Path, dict[str, Any]]]:
        """Yield every run's folder and summary, also of those that were set aside."""
        for pattern in ("runs/[!.]*/summary.json", f"runs/{_ASIDE}/*/summary.json"):
            for path in sorted(self.folder.glob(pattern)):
                yield path.parent, read_summary(path)

    def add(
        self,
        name: str,
        finished: JobResult,
        facts: Mapping[str, Any],
        scenario: Mapping[str, Any],
        streams: Iterable[Path] = (),
    ) -> dict[str, Any]:
        """Store a run, with `streams` that it shares with another, and return its summary."""
        draft = self.run_folder(f".{name}")
        shutil.rmtree(draft, ignore_errors=True)
        draft.mkdir()
        write_files(draft, finished.files)
        for path in streams:
            (draft / "streams").mkdir(exist_ok=True)
            try:
                os.link(path, draft / "streams" / path.name)
            except OSError:  # the file system has no hard links
                shutil.copyfile(path, draft / "streams" / path.name)
        summary: dict[str, Any] = json.loads(finished.files.get("summary.json", "{}"))
        summary |= {"format": FORMAT, "status": finished.status, "cause": finished.cause, **facts}
        summary.setdefault("federates", {})
        summary.setdefault("timing", {})["worker_s"] = finished.busy_s
        _describe(draft, summary, scenario)
        draft.rename(self.run_folder(name))
        return summary

    def relabel(self, folder: Path, facts: Mapping[str, Any], scenario: Mapping[str, Any]) -> None:
        """Bring a run's name and paths up to date."""
        _describe(folder, self.summary(folder) | dict(facts), scenario)

    def set_aside(self, folder: Path) -> Path:
        self.run_folder(_ASIDE).mkdir(exist_ok=True)
        return folder.rename(self.run_folder(_ASIDE) / uuid.uuid4().hex[:12])

    def remove(self, folder: Path) -> None:
        # Renamed first, so that an interruption leaves no half of a run.
        doomed = self.run_folder(".removed")
        shutil.rmtree(doomed, ignore_errors=True)
        shutil.rmtree(folder.rename(doomed), ignore_errors=True)

    def sweep_up(self) -> None:
        """Remove what interruptions left half written."""
        for folder in self.folder.glob("runs/.*"):
            if folder.name != _ASIDE or not any(folder.iterdir()):
                shutil.rmtree(folder, ignore_errors=True)

    def drop_tables(self) -> None:
        """Remove the tables and the report, which the runs no longer agree with."""
        for name in _DERIVED:
            (self.folder / name).unlink(missing_ok=True)

    def save(self) -> None:
        write_json(self.folder / INDEX, self.index)


def _describe(folder: Path, summary: Mapping[str, Any], scenario: Mapping[str, Any]) -> None:
    # Copied, or YAML would write the settings that two federates share as aliases.
    text = documents.dump(documents.from_python(scenario, "").data)
    (folder / "scenario.yaml").write_text(text, encoding="utf-8")
    write_json(folder / "summary.json", summary)


@contextmanager
def opened(
    out: str | Path | None, name: str, inputs: Iterable[Path], overwrite: bool
) -> Iterator[Store]:
    """Start a study's folder, or take up an earlier one. `inputs` are never overwritten."""
    with folders.held(out, name) as place:
        folder = place.resolve()
        if (folder / INDEX).is_file():
            if not overwrite:
                yield Store(folder, read_summary(folder / INDEX))
                return
            for path in inputs:
                if any(path.is_relative_to(folder / part) for part in _PARTS):
                    message = f"holds {path.name}, which this study reads. Choose another folder."
                    raise InputError(Problem(message, str(place)))
        folders.claim(place, name, _PARTS, overwrite)
        store = Store(folder, {"format": FORMAT, "versions": versions(), "thresholds": {}})
        store.save()
        yield store
