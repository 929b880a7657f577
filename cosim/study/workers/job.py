"""One run of a study, as a worker carries it out."""

import gc
import json
import pickle
import tempfile
import time
from collections.abc import Mapping
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from cosim.errors import RunError, explain
from cosim.federate import Inputs
from cosim.learning import Arrays, Learner
from cosim.results import WHOLE, Run
from cosim.runtime import runner
from cosim.runtime.progress import Progress
from cosim.runtime.threads import Hung
from cosim.scenario import documents
from cosim.scenario.documents import Document
from cosim.scenario.plan import Plan
from cosim.scoring.detection import exposure
from cosim.streams import Block, Stream, plain
from cosim.study import digest
from cosim.study.transfer.file_bundle import FileBundle
from cosim.study.workers import causality, offline
from cosim.study.workers.cpu_time import CpuTime
from cosim.study.workers.shared_grid import SharedGrid

_ALWAYS_KEPT = (".scores", ".alarms", ".labels")
# Beside kept streams: the description of the grid that a detector is given.
GRID_FILE = "grid.json"
_LONG_RUN = 600.0  # s


@dataclass
class Job:
    name: str
    scenario: dict[str, Any]
    bundle: FileBundle
    kept: list[str] = field(default_factory=list)
    # The detectors for which it gathers examples.
    learners: list[str] = field(default_factory=list)
    # Pickled classes, by federate, that a worker could not import.
    classes: dict[str, bytes] = field(default_factory=dict)
    # By detector, how many probes test its causality, and the streams that it reads.
    probes: dict[str, int] = field(default_factory=dict)
    reads: dict[str, list[str]] = field(default_factory=dict)
    # The stream that `context.grid` describes.
    grid: str | None = None
    # Detectors that are left out, because their results are known.
    skipped: list[str] = field(default_factory=list)
    # Files of an earlier run, over which the `rescored` detectors are stepped with no simulation.
    stored: dict[str, bytes] = field(default_factory=dict)
    rescored: list[str] = field(default_factory=list)
    # Whether the next job may well have the same grid.
    # If the next jobs may have the same grid: a hash of the seed and the scenario's header.
    shared_header: str = ""


@dataclass
class JobResult:
    """The files of a run's folder, by relative path. A run that left none has only a cause."""

    status: str
    cause: str | None = None
    files: dict[str, bytes] = field(default_factory=dict)
    busy_s: float | None = None


def run_job(job: Job, scratch: Path) -> JobResult:
    """Run a job in a worker's scratch folder, and bring back what the study keeps."""
    began = time.perf_counter()
    try:
        scratch.mkdir(exist_ok=True)
        scenario, root = job.bundle.unpack(job.scenario, scratch)
        document, finished = _document(job, scenario), None
        if job.rescored:
            try:
                with _temporary(scratch) as folder:
                    finished = _rescore(job, document, Path(folder))
            except Hung:
                raise
            except (Exception, SystemExit):
                pass  # a real run will say when and why it fails
        if finished is None:
            with _temporary(scratch) as folder:
                finished = _simulate(job, document, Path(folder))
        # What the user reads should name the user's files, not the worker's copies.
        finished.cause = finished.cause and finished.cause.replace(str(root), "")
        spelled = json.dumps(str(root))[1:-1].encode()
        finished.files["summary.json"] = finished.files["summary.json"].replace(spelled, b"")
    except Exception as error:
        cause = str(error) if isinstance(error, RunError | Hung) else explain(error)
        finished = JobResult("failed", cause)
    gc.collect(1)
    finished.busy_s = time.perf_counter() - began
    return finished


def write_files(folder: Path, files: Mapping[str, bytes]) -> None:
    for name, data in files.items():
        (folder / name).parent.mkdir(exist_ok=True)
        (folder / name).write_bytes(data)


def _temporary(scratch: Path) -> tempfile.TemporaryDirectory[str]:
    # Windows keeps a file that a failed federate left open.
    return tempfile.TemporaryDirectory(dir=scratch, ignore_cleanup_errors=True)


def _document(job: Job, scenario: dict[str, Any]) -> Document:
    document = documents.from_python(scenario, job.name)
    federates = document.data["federates"]
    for name, pickled in job.classes.items():
        federates[name]["use"] = pickle.loads(pickled)
    for name in job.skipped:
        federates[name]["enabled"] = False
    needed = [stream for name in (*job.probes, *job.learners) for stream in job.reads[name]]
    whole = sorted({*job.kept, *needed})
    # Of the others, only the description and the impact are read.
    others = {*scenario["record"], *([job.grid] if job.grid and whole else [])}
    sparse = {"streams": sorted(others), "every": scenario["duration"], "before": 0, "around": []}
    is_long = others and scenario["duration"] > _LONG_RUN
    document.data["record"] = [sparse, *whole] if is_long else sorted({*others, *whole})
    return document


class _Discreet(Progress):
    """Takes the scenario, which says when attacks come, out of the folder that federates know."""

    def __init__(self, folder: Path) -> None:
        self._folder = folder

    def begin(self, total: float, label: str = "") -> None:
        (self._folder / "scenario.yaml").unlink(missing_ok=True)


def _simulate(job: Job, document: Document, folder: Path) -> JobResult:
    training, cpu = bool(job.learners), CpuTime()
    watchers = [cpu, *[SharedGrid(job.shared_header)] * bool(job.shared_header)]
    # The study runs its own twins.
    run = runner.execute(
        document,
        folder,
        training=training,
        progress=_Discreet(folder),
        watchers=watchers,
        twin=False,
    )
    run.summary["cpu_s"] = cpu.seconds
    if run.status not in WHOLE:
        return _gathered(job, run, None)
    grid = run.describe(job.grid) if job.grid and job.grid in run.streams else None
    again = dict.fromkeys([*job.learners, *job.probes])
    plan = offline.DetectorPlan(document, run, again, grid, training) if again else None
    finished = _gathered(job, run, plan)
    if job.kept:
        finished.files[GRID_FILE] = json.dumps(grid and grid.to_json()).encode()
    return finished


def _rescore(job: Job, document: Document, folder: Path) -> JobResult:
    write_files(folder, job.stored)
    (folder / "logs").mkdir()
    run, described = Run(folder), json.loads(job.stored[GRID_FILE])
    grid = Stream.from_json(described) if described else None
    plan = offline.DetectorPlan(document, run, job.rescored, grid, bool(job.learners))
    cpu = CpuTime()
    cpu.prepare(plan, None)
    run = offline.score(plan, run)
    run.summary["cpu_s"] = cpu.seconds
    finished = _gathered(job, run, plan)
    for name in job.stored:
        if name.startswith("streams/"):
            finished.files.pop(name, None)
    return finished


def _gathered(job: Job, run: Run, plan: Plan | None) -> JobResult:
    folder, whole = run.folder, run.status in WHOLE
    paths = [folder / name for name in ("alarms.csv", "attacks.csv")]
    paths += [] if whole else list((folder / "logs").iterdir())
    if job.kept:
        streams = (folder / "streams").iterdir()
        paths += [p for p in streams if p.stem in job.kept or p.stem.endswith(_ALWAYS_KEPT)]
    files = {path.relative_to(folder).as_posix(): path.read_bytes() for path in paths}
    summary = {key: value for key, value in run.summary.items() if key != "causality"}
    if whole:
        examples = {name: _examples(plan, name, run) for name in job.learners if plan}
        files[digest.FILE] = digest.pack(run, examples)
    if plan and job.probes:
        summary["causality"] = {
            name: causality.check(plan, run, name, count) for name, count in job.probes.items()
        }
    files["summary.json"] = json.dumps(plain(summary)).encode()
    return JobResult(run.status, run.summary["cause"], files)


def _examples(plan: Plan, name: str, run: Run) -> Arrays:
    learner, node = plan.federates[name], plan.graph.nodes[name]
    assert isinstance(learner, Learner)
    inputs: dict[str, Block | list[Block]] = {}
    for port, streams in learner.inputs.items():
        sources = [wire.source for wire in node.wires[port] if wire.source in plan.streams]
        blocks = [run.block(s, d.names) for s, d in zip(sources, streams, strict=False)]
        many = isinstance(node.ports[port], Inputs)
        inputs[port] = blocks if many else blocks[0] if blocks else streams[0].empty()
    return learner.examples(exposure(run, name), **inputs)
