"""Reads the labelled runs of a dataset one at a time, from an export or from the runs' folders."""

from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from cosim.errors import InputError, Problem, suggest
from cosim.formats import large_json, stream_files
from cosim.results import export
from cosim.results.run import FORMAT, Run
from cosim.streams import Array, Block, Stream

DESCRIPTION = "dataset.json"


@dataclass(slots=True)
class LabelledRun:
    """One stream of one run. It keeps only what it needs to find the rest."""

    name: str
    seed: int
    split: str | None
    output: str  # such as "frames"
    samples: int

    def describe(self) -> Stream:
        """Return the channels, with the run's own line data in `meta`."""
        raise NotImplementedError

    def read(self) -> tuple[Block, Array]:
        """Return every sample, and a mask of the values that were under attack."""
        raise NotImplementedError

    def facts(self) -> dict[str, Any]:
        """Return the text of its `scenario`, and what was `drawn`."""
        raise NotImplementedError


@dataclass(slots=True)
class _InFolder(LabelledRun):
    folder: str
    stage: str

    def describe(self) -> Stream:
        return Run(Path(self.folder)).describe(self.stage)

    def read(self) -> tuple[Block, Array]:
        run = Run(Path(self.folder))
        block = run.block(self.stage)
        return block, export.Labeller(run, self.stage).labels(block)[0]

    def facts(self) -> dict[str, Any]:
        scenario = Path(self.folder, "scenario.yaml").read_text("utf-8")
        return {"scenario": scenario, "drawn": Run(Path(self.folder)).summary.get("drawn", {})}


@dataclass(slots=True)
class _Exported(LabelledRun):
    number: int
    file: Path
    groups: slice
    description: Path
    place: large_json.Place
    meta: large_json.Place | None

    def describe(self) -> Stream:
        labelled = stream_files.read_description(self.file)
        meta = large_json.value_at(self.description, self.meta) if self.meta else labelled.meta
        return Stream(labelled.channels[: len(labelled) // 2 - 1], labelled.rate, meta)

    def read(self) -> tuple[Block, Array]:
        blocks = stream_files.read_blocks(self.file, groups=self.groups)
        whole = Block.join([block.rows(block["run"] == self.number) for block in blocks])
        count = len(stream := self.describe())
        values, quality = whole.values[:, :count].copy(), whole.quality[:, :count].copy()
        labels = whole.values[:, count : 2 * count] > 0
        return Block(stream, whole.time, values, quality, whole.delivered), labels

    def facts(self) -> dict[str, Any]:
        return dict(large_json.value_at(self.description, self.place))


def of_folders(folders: Sequence[Path], stream: str | None, place: Path) -> list[LabelledRun]:
    found: list[LabelledRun] = []
    for run in map(Run, folders):
        kept = {export.chain_of(run, s)[0]: s for s in export.seen_streams(run) if s in run.streams}
        if stream and (stage := export.stage_of(run, stream)) in run.streams:
            kept = {stream: stage}
        if kept:
            stage = kept[name := _chosen(list(kept), stream, place)]
            samples = sum(map(len, run.blocks(stage, [])))
            about = run.folder.name, run.summary["seed"], export.split_of(run), _output(name)
            found.append(_InFolder(*about, samples, str(run.folder), stage))
    if not found:
        message = "it kept no streams. Use `dataset` or `keep: seen` in a study."
        raise InputError(Problem(message, str(place)))
    return found


def of_export(description: Path, stream: str | None) -> list[LabelledRun]:
    try:
        return _of_export(description, stream)
    except (OSError, ValueError, LookupError, TypeError, AttributeError) as error:
        if isinstance(error, InputError):
            raise
        message = f"is damaged, or a file beside it is: {error}. Export the dataset again."
        raise InputError(Problem(message, str(description))) from error


def _of_export(description: Path, stream: str | None) -> list[LabelledRun]:
    places: dict[str, list[large_json.Place]] = {"meta": []}
    for key, place in large_json.members(description):
        places.setdefault(key, []).append(place)
    version, files = (large_json.value_at(description, places[k][0]) for k in ("format", "files"))
    if version > FORMAT:
        raise InputError(Problem("is from a later release. Upgrade grid-cosim.", str(description)))
    if not all(name.lower().endswith(".parquet") for name in files):
        raise InputError(Problem("export it with --format parquet.", str(description)))
    # The runs on a second grid are in "pmu.frames.1".
    names = {file: ".".join(about["stream"].split(".")[:2]) for file, about in files.items()}
    name = _chosen(list(dict.fromkeys(names.values())), stream, description)
    found: dict[int, LabelledRun] = {}
    for file in (file for file in files if names[file] == name):
        path = description.parent / Path(file).name
        for number, (first, last, samples) in _extents(path).items():
            run = large_json.value_at(description, place := places["runs"][number])
            meta = run.get("meta", {}).get(files[file]["stream"])
            about = run["name"], run["seed"], run.get("split"), _output(name), samples
            where = path, slice(first, last + 1), description, place
            own = None if meta is None else places["meta"][meta]
            found.setdefault(number, _Exported(*about, number, *where, own))
    return [found[number] for number in sorted(found)]


def _extents(path: Path) -> dict[int, tuple[int, int, int]]:
    """Return each run's first and last row group, and its number of samples."""
    found: dict[int, tuple[int, int, int]] = {}
    for group, block in enumerate(stream_files.read_blocks(path, ["run"])):
        for number, count in np.transpose(np.unique(block.values, return_counts=True)).astype(int):
            first, _, before = found.get(number, (group, group, 0))
            found[int(number)] = first, group, before + int(count)
    return found


def _output(stream: str) -> str:
    return stream.partition("@")[0].partition(".")[2]


def _chosen(names: list[str], wanted: str | None, place: Path) -> str:
    """Return the stream that is named, in full or by its output, or else the PMUs' frames."""
    fitting = [name for name in names if (wanted or "frames") in (name, _output(name))]
    if wanted and not fitting:
        message = f'it has no stream "{wanted}", only {", ".join(names)}.{suggest(wanted, names)}'
        raise InputError(Problem(message, str(place)))
    return (fitting or names)[0]
