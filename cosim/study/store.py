"""A study's folder, to which finished runs are added one whole run at a time."""

import json
import shutil
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from filelock import FileLock, Timeout

from cosim.errors import InputError, Problem
from cosim.formats.text import write_json
from cosim.results import FORMAT, folders, read_summary
from cosim.runtime.runner import versions
from cosim.scenario import documents
from cosim.study.design import Design
from cosim.study.job import Finished, Job

INDEX = "study.json"
_PARTS = ("runs", INDEX, "runs.csv", "other_runs.csv", "scores.csv", "models", "report.html")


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
        path = self.run_folder(name) / "summary.json"
        return dict(json.loads(path.read_bytes())) if path.exists() else {"status": "pending"}

    def add(self, job: Job, finished: Finished) -> None:
        draft = self.run_folder(f".{job.name}")
        shutil.rmtree(draft, ignore_errors=True)
        draft.mkdir()
        for name, data in finished.files.items():
            (draft / name).parent.mkdir(exist_ok=True)
            (draft / name).write_bytes(data)
        summary = json.loads(finished.files.get("summary.json", "{}"))
        summary |= {"format": FORMAT, "status": finished.status, "cause": finished.cause}
        summary.setdefault("federates", {})
        summary.setdefault("timing", {})["worker_s"] = finished.busy_s
        write_json(draft / "summary.json", summary)
        (draft / "scenario.yaml").write_text(documents.dump(job.scenario), encoding="utf-8")
        draft.rename(self.run_folder(job.name))

    def save(self) -> None:
        write_json(self.folder / INDEX, self.index)


@contextmanager
def opened(out: str | Path | None, design: Design, overwrite: bool) -> Iterator[Store]:
    """Start a study's folder, or take up an earlier one of the very same study."""
    identity = {"fingerprint": design.fingerprint(), "versions": versions()}
    earlier = Path(out).expanduser() if out else None
    if earlier and (earlier / INDEX).is_file():
        with _locked(earlier):
            index = read_summary(earlier / INDEX)
        if not overwrite:
            _refuse_if_changed(earlier, index, identity)
            with _locked(earlier):
                yield Store(earlier.resolve(), index)
            return
        inside = (
            p for point in design.points for p in point.files if earlier.resolve() in p.parents
        )
        if needed := next(
            (p for p in inside if p.relative_to(earlier.resolve()).parts[0] in _PARTS), None
        ):
            raise InputError(
                Problem(
                    f"holds {needed.name}, which this study reads. Choose another folder.",
                    str(earlier),
                )
            )
    folder = folders.claim(out, design.name, _PARTS, overwrite)
    store = Store(folder, {"format": FORMAT, **identity, "thresholds": {}})
    with _locked(folder):
        store.save()
        yield store


def _refuse_if_changed(folder: Path, index: dict[str, Any], identity: dict[str, Any]) -> None:
    if index["fingerprint"] != identity["fingerprint"]:
        what = "The study, its scenario or a file that they name has changed"
    elif changed := [
        k for k, v in identity["versions"].items() if index["versions"].get(k, v) != v
    ]:
        what = f"The version of {', '.join(changed)} has changed"
    else:
        return
    message = f"holds other results. {what}. Choose another folder, or start over with --overwrite."
    raise InputError(Problem(message, str(folder)))


@contextmanager
def _locked(folder: Path) -> Iterator[None]:
    try:
        lock = FileLock(folder / ".lock").acquire(timeout=0)
    except Timeout:
        raise InputError(Problem("another command is running this study.", str(folder))) from None
    with lock:
        yield
