"""Writes what detectors saw as a dataset, with labels per sample and channel."""

import json
import tempfile
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np

from cosim.errors import InputError, Problem, suggest
from cosim.federate import Role
from cosim.formats import stream_files
from cosim.formats.text import spreadsheet_safe, write_json
from cosim.results.intervals import Interval, covered
from cosim.results.run import FORMAT, Run
from cosim.results.traffic import Capture, frame_chains
from cosim.streams import Array, Block, Channel, Stream

SUFFIXES = {"csv": ".csv", "parquet": ".parquet", "comtrade": ".cfg", "pcap": ".pcap"}
_LABELS = (
    "Model-labelled, from the simulation. CHANNEL.label is 1 where an attacker on this stream "
    "altered that value, or where the channel's target was under attack further up the chain; an "
    "attack on a clock marks angles and frequencies alone. `attacked` is 1 while any attack that "
    "can reach the stream is on. `run` is a position in `runs`. A run's `meta` has, by stream, a "
    "position in the list `meta`: its own line data and other facts. A Parquet file repeats those "
    "of its first run."
)
NOT_FOR_TRAINING = (
    "Studies score detectors on seeds such as these, and a detector that was trained on a seed has "
    "seen its noise. For data to train on, export a study that has the key `dataset`."
)


@dataclass
class _Dataset:
    """One stream of one or more runs. Its labelled blocks can be gone through more than once."""

    name: str
    source: Stream
    split: str | None = None
    parts: list[tuple[int, Path, str]] = field(default_factory=list)  # number, folder, stage

    @property
    def title(self) -> str:
        return f"{self.split}.{self.name}" if self.split else self.name

    @property
    def stream(self) -> Stream:
        labels = [Channel(f"{name}.label") for name in self.source.names]
        channels = [*self.source.channels, *labels, Channel("attacked"), Channel("run")]
        return Stream(channels, self.source.rate, self.source.meta)

    def __iter__(self) -> Iterator[Block]:
        stream = self.stream
        for number, folder, stage in self.parts:
            labeller = Labeller(Run(folder), stage)
            for block in labeller.run.blocks(stage):
                labels, attacked = labeller.labels(block)
                values = np.column_stack(
                    [block.values, labels, attacked, np.full(len(block), number)]
                )
                quality = np.pad(block.quality, ((0, 0), (0, len(self.source) + 2)))
                yield stream.block(block.time, values, quality, delivered=block.delivered)


class Labeller:
    def __init__(self, run: Run, stage: str) -> None:
        self.run = run
        writer = stage.partition(".")[0]
        reach = [writer, *run.federates[writer]["upstream"]]
        self._attacks = [attack for attack in run.attack_intervals if attack.federate in reach]
        # An attacker that alters this stream may send commands as well.
        self._commanded = [
            Interval(name, span["target"], span["start"], span["end"])
            for name in reach
            for span in run.federates[name].get("attacks", [])
        ]
        chain = chain_of(run, stage)
        earlier = {name.partition(".")[0] for name in chain[1 : chain.index(stage) + 1]}
        self._direct = {
            name: _Rows(run.blocks(f"{name}.labels"))
            for name in earlier
            if f"{name}.labels" in run.streams
        }

    def labels(self, block: Block) -> tuple[Array, Array]:
        labels = np.zeros(block.values.shape, dtype=bool)
        for rows in self._direct.values():
            labels |= rows.at(block)
        channels, last = block.stream.channels, self.run.summary["simulated_s"]
        for attack in self._attacks:
            if attack.federate not in self._direct:
                timed = self._attacks_clock(attack.federate)
                hit = [
                    c.target == attack.target
                    and (not timed or c.unit in ("rad", "Hz", "Hz/s", "s", "s/s"))
                    for c in channels
                ]
                labels |= np.outer(covered(block.time, [attack], 0, last), hit)
        indirect = [attack for attack in self._attacks if attack.federate not in self._direct]
        return labels, labels.any(axis=1) | covered(block.time, indirect + self._commanded, 0, last)

    def _attacks_clock(self, attacker: str) -> bool:
        stream = self.run.federates[attacker]["intercepts"]
        writer = stream and chain_of(self.run, stream)[0].partition(".")[0]
        return bool(writer and self.run.federates[writer]["role"] == Role.TIMING)


class _Rows:
    """An attacker's labels as bits, looked up by the times of a later stage of the same stream."""

    def __init__(self, blocks: Iterator[Block]) -> None:
        parts = [(block.time, np.packbits(block.values > 0, axis=1)) for block in blocks]
        self._row = {time: i for i, time in enumerate(t for times, _ in parts for t in times)}
        self._bits = np.concatenate([bits for _, bits in parts]) if parts else np.empty(0)

    def at(self, block: Block) -> Array | bool:
        rows = np.array([self._row.get(time, -1) for time in block.time])
        if not self._row:
            return False
        labels = np.unpackbits(self._bits[rows], axis=1, count=len(block.stream))
        return np.asarray((labels > 0) & (rows >= 0)[:, None])


def stage_of(run: Run, written: str) -> str:
    """Read a stream's name as `inputs` does: its last stage, unless `@` names another."""
    stream, _, after = written.partition("@")
    if after:
        return f"{after}.{stream.partition('.')[2]}"
    chain = chain_of(run, stream)
    return chain[-1] if stream == chain[0] else stream


def chain_of(run: Run, stage: str) -> list[str]:
    chains = (stages for facts in run.federates.values() for stages in facts["streams"].values())
    return next((stages for stages in chains if stage in stages), [stage])


def seen_streams(run: Run) -> list[str]:
    """Return the streams that detectors read or, with no detector, the last stage of each."""
    facts = run.federates.values()
    read = [
        s
        for f in facts
        if f["role"] == Role.DETECTION
        for names in f["inputs"].values()
        for s in names
    ]
    last = [
        stages[-1] for f in facts for name, stages in f["streams"].items() if name not in f["truth"]
    ]
    last = [name for name in last if not name.endswith(".breakers")]
    return list(dict.fromkeys(read or last or run.streams))


def export(
    folder: Path,
    folders: Sequence[Path],
    form: str,
    out: Path,
    streams: Sequence[str] = (),
    overwrite: bool = False,
) -> list[Path]:
    """Export the runs in `folders`, which `folder` is or holds, to a folder or a file `out`."""
    if form not in SUFFIXES:
        raise InputError(f'there is no format "{form}".{suggest(form, SUFFIXES)}')
    if form == "pcap":
        return _export_traffic(folder, folders, out, streams, overwrite)
    datasets, runs, metas = _gather(folders, streams, separate=form == "comtrade")
    if not datasets:
        wanted = ", ".join(streams) or "what its detectors saw"
        message = (
            f"it did not keep {wanted}. Use `record` in a scenario, or `keep: seen` in a study."
        )
        raise InputError(Problem(message, str(folder)))
    paths, about = _paths(out, SUFFIXES[form], [d.title for d in datasets], overwrite)
    for dataset, path in zip(datasets, paths, strict=True):
        _write(dataset, form, path)
    files = {
        path.name: {
            "stream": dataset.name,
            "split": dataset.split,
            "rate": dataset.source.rate,
            "units": {"time": "s"} | {c.name: c.unit for c in dataset.source.channels},
        }
        for dataset, path in zip(datasets, paths, strict=True)
    }
    contents = {"files": files, "runs": runs, "meta": metas}
    write_json(about, {"format": FORMAT, "labels": _LABELS, **_use(runs), **contents})
    return [*paths, about]


def _paths(out: Path, suffix: str, titles: list[str], overwrite: bool) -> tuple[list[Path], Path]:
    """Return a file for each title, and one for their description."""
    if out.suffix.lower() == suffix:
        paths = [out, *(out.with_name(f"{out.stem}.{title}{suffix}") for title in titles[1:])]
        about = out.with_name(f"{out.name}.json")
    else:
        paths, about = [out / f"{title}{suffix}" for title in titles], out / "dataset.json"
    for path in [*paths, about]:
        if path.exists() and not overwrite:
            raise InputError(Problem("already exists. Replace it with --overwrite.", str(path)))
    about.parent.mkdir(parents=True, exist_ok=True)
    return paths, about


def _export_traffic(
    folder: Path, folders: Sequence[Path], out: Path, streams: Sequence[str], overwrite: bool
) -> list[Path]:
    """Write a capture of each run."""
    captures, runs = [], []
    for run in map(Run, folders):
        chains = frame_chains(run)
        if streams:
            known = {stage: chain[: i + 1] for chain in chains for i, stage in enumerate(chain)}
            if stray := [written for written in streams if stage_of(run, written) not in known]:
                message = f'no PMU frames "{stray[0]}" were kept.{suggest(stray[0], known)}'
                raise InputError(Problem(message, "--stream"))
            chains = [known[stage] for stage in dict.fromkeys(stage_of(run, w) for w in streams)]
        if chains:
            captures.append(Capture(run, chains))
            runs.append(_facts(run, [chain[-1] for chain in chains]))
    if not captures:
        message = "it kept no PMU frames. Use `record` in a scenario, or `keep` in a study."
        raise InputError(Problem(message, str(folder)))
    titles = [".".join(filter(None, (run["split"], run["name"]))) for run in runs]
    paths, about = _paths(out, SUFFIXES["pcap"], titles, overwrite)
    files = {}
    for number, (capture, path) in enumerate(zip(captures, paths, strict=True)):
        capture.write(path)
        files[path.name] = {"run": number, **capture.describe()}
    write_json(about, {"format": FORMAT, **_use(runs), "files": files, "runs": runs})
    return [*paths, about]


def _use(runs: list[dict[str, Any]]) -> dict[str, Any]:
    """Return the seeds of each split, or a warning if these runs are no dataset."""
    seeds: dict[str, set[int]] = {}
    for run in runs:
        seeds.setdefault(run["split"], set()).add(run["seed"])
    splits = {split: sorted(found) for split, found in seeds.items()}
    return {"warning": NOT_FOR_TRAINING} if None in splits else {"splits": splits}


def split_of(run: Run) -> str | None:
    return run.summary.get("purpose", "").partition("dataset-")[2] or None


def _facts(run: Run, stages: list[str]) -> dict[str, Any]:
    facts: dict[str, Any] = {key: run.summary[key] for key in ("seed", "status", "versions")}
    facts |= {"split": split_of(run), "drawn": run.summary.get("drawn", {})}
    scenario = (run.folder / "scenario.yaml").read_text("utf-8")
    return {"name": run.folder.name, **facts, "streams": stages, "scenario": scenario}


def _gather(
    folders: Sequence[Path], streams: Sequence[str], separate: bool
) -> tuple[list[_Dataset], list[dict[str, Any]], list[Any]]:
    """Put runs with the same channels in one dataset, unless each needs a file of its own.

    Also return the runs, and each distinct `meta`: with model errors, every seed has its line data.
    """
    metas: dict[str, int] = {}
    datasets: dict[tuple[Any, ...], _Dataset] = {}
    runs: list[dict[str, Any]] = []
    unseen = set(streams)
    for folder in folders:
        run = Run(folder)
        split = split_of(run)
        named = {written: stage_of(run, written) for written in streams}
        unseen -= {written for written, stage in named.items() if stage in run.streams}
        stages = [stage for stage in named.values() or seen_streams(run) if stage in run.streams]
        own_meta = {}
        for stage in stages:
            source, name = run.describe(stage), chain_of(run, stage)[0]
            # Two stages of one stream in the same run are two datasets.
            rank = [other for other in stages if chain_of(run, other)[0] == name].index(stage)
            key = (name, split, rank, tuple(source.names), len(runs) * separate)
            if key not in datasets:
                taken = sum(other[:2] == key[:2] for other in datasets)
                datasets[key] = _Dataset(f"{name}.{taken}" if taken else name, source, split)
            datasets[key].parts.append((len(runs), folder, stage))
            own_meta[datasets[key].name] = metas.setdefault(json.dumps(source.meta), len(metas))
        if stages:
            runs.append(_facts(run, stages) | {"meta": own_meta})
    if unseen and folders:
        hint = suggest(min(unseen), run.streams)
        raise InputError(Problem(f'no stream "{min(unseen)}" was kept.{hint}', "--stream"))
    return list(datasets.values()), runs, list(map(json.loads, metas))


def _write(dataset: _Dataset, form: str, path: Path) -> None:
    if form == "comtrade":
        from cosim.formats.recordings.comtrade import write_comtrade

        write_comtrade(path, dataset.stream, dataset)
    elif form == "parquet":
        stream_files.write_parquet(path, dataset.stream, dataset)
    else:
        with tempfile.TemporaryDirectory(dir=path.parent) as scratch:
            stream_files.write_parquet(Path(scratch, "table"), dataset.stream, dataset)
            _parquet_to_csv(Path(scratch, "table"), path)


def _parquet_to_csv(source: Path, path: Path) -> None:
    import pyarrow as pa
    from pyarrow import csv, parquet

    with parquet.ParquetFile(source) as file:
        schema = pa.schema([f.with_name(spreadsheet_safe(f.name)) for f in file.schema_arrow])
        with csv.CSVWriter(path, schema) as writer:
            for group in range(file.num_row_groups):
                table = file.read_row_group(group)
                # A missing value is an empty cell.
                columns = [
                    pa.array(column.to_numpy(), from_pandas=True) for column in table.columns
                ]
                writer.write_table(pa.Table.from_arrays(columns, schema=schema))
