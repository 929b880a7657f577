"""One run of a study, as a worker carries it out."""

import gc
import tempfile
import time
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from cosim.errors import RunError, explain
from cosim.federate import Inputs
from cosim.learning import Arrays, Learner
from cosim.results import WHOLE, Run
from cosim.runtime import runner
from cosim.scenario import documents
from cosim.scenario.plan import Plan
from cosim.scoring.detection import exposure
from cosim.streams import Block
from cosim.study import digest
from cosim.study.shipping import Parcel


@dataclass
class Job:
    name: str
    scenario: dict[str, Any]
    parcel: Parcel
    kept: list[str] = field(default_factory=list)
    # The detectors for which it gathers examples.
    learners: list[str] = field(default_factory=list)


@dataclass
class Finished:
    """The files of a run's folder, by relative path. A run that left none has only a cause."""

    status: str
    cause: str | None = None
    files: dict[str, bytes] = field(default_factory=dict)
    busy_s: float | None = None


def carry_out(job: Job) -> Finished:
    """Run a job in the worker's scratch folder, and bring back what the study keeps."""
    from distributed import get_worker

    began = time.perf_counter()
    scratch = Path(get_worker().local_directory, "cosim")
    try:
        scratch.mkdir(exist_ok=True)
        scenario, root = job.parcel.unpack(job.scenario, scratch)
        with tempfile.TemporaryDirectory(dir=scratch) as folder:
            finished = _run(job, scenario, Path(folder))
        # What the user reads should name the user's files, not the worker's copies.
        finished.cause = finished.cause and finished.cause.replace(str(root), "")
        summary = finished.files["summary.json"]
        finished.files["summary.json"] = summary.replace(bytes(root), b"")
    except Exception as error:
        cause = str(error) if isinstance(error, RunError) else explain(error)
        finished = Finished("failed", cause)
    gc.collect(1)
    finished.busy_s = time.perf_counter() - began
    return finished


def _run(job: Job, scenario: dict[str, Any], folder: Path) -> Finished:
    document = documents.from_python(scenario, job.name)
    run = runner.execute(document, folder, training=bool(job.learners))
    whole = run.status in WHOLE
    paths = [folder / name for name in ("summary.json", "alarms.csv", "attacks.csv")]
    paths += [] if whole else list((folder / "logs").iterdir())
    if job.kept:
        always = (".scores", ".alarms", ".labels")
        streams = (folder / "streams").iterdir()
        paths += [path for path in streams if path.stem in job.kept or path.stem.endswith(always)]
    files = {str(path.relative_to(folder)): path.read_bytes() for path in paths}
    if whole:
        plan = Plan(document, training=True) if job.learners else None
        examples = {name: _examples(plan, name, run) for name in job.learners if plan}
        files[digest.FILE] = digest.pack(run, examples)
    return Finished(run.status, run.summary["cause"], files)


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
