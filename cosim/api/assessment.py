"""`cosim.assess`."""

from pathlib import Path

from cosim import scenario
from cosim.errors import InputError, Problem
from cosim.report.assessment_page import write_report
from cosim.results import folders
from cosim.results.assessment import INDEX, Assessment
from cosim.runtime.progress import Progress
from cosim.scenario import documents, registry
from cosim.scenario.plan import Plan

_GROUP = "cosim.assessment"
_SCENARIOS = ("attack.yaml", "unbounded.yaml", "protected.yaml", "placed.yaml")
_OF_PROPOSALS = ("exposure-protected.csv", "exposure-placed.csv")


def assess(
    source: scenario.Source,
    /,
    *,
    out: str | Path | None = None,
    set: scenario.Overrides = (),
    substations: int | None = None,
    protect: int = 0,
    place: int = 0,
    overwrite: bool = False,
) -> Assessment:
    """Bound the false flow that up to three substations can get past a scenario's estimator.

    The result has the tables `exposure`, `branches` and `coverage`. With `protect` or `place`,
    its attribute of that name has the proposed `buses`, and whether they are `optimal`.
    """
    return assess_with(Progress(), source, out, set, substations, protect, place, overwrite)


def assess_with(
    progress: Progress,
    source: scenario.Source,
    out: str | Path | None,
    overrides: scenario.Overrides,
    substations: int | None,
    protect: int,
    place: int,
    overwrite: bool,
) -> Assessment:
    if substations not in (None, 1, 2, 3):
        raise InputError(Problem("give 1, 2 or 3.", "substations"))
    for name, count in (("protect", protect), ("place", place)):
        if not hasattr(count, "__index__") or count < 0:
            raise InputError(Problem("give a whole number of substations.", name))
    if "bounds" not in registry.registered(_GROUP):
        raise InputError("nothing that is installed can assess a scenario. Is grid-cosim whole?")
    document = scenario.read(source, overrides)
    if out is not None:
        _refuse_used(Path(out).expanduser(), overwrite)
    plan = Plan(document, progress.announce)
    work = registry.load_entry(registry.registered(_GROUP)["bounds"])
    found: Assessment = work(plan, substations, protect, place, progress)
    with folders.held(out, f"{found.name}-assessment") as folder:
        found.folder = folder.resolve()
        read = {Path(file).resolve() for file, _ in document.places.values()}
        stale = [found.folder / name for name in (*_SCENARIOS, *_OF_PROPOSALS)]
        if kept := read.intersection(stale):
            message = (
                "is the scenario that is assessed, and would be replaced. Choose another --out."
            )
            raise InputError(Problem(message, str(kept.pop())))
        for path in stale:
            path.unlink(missing_ok=True)
        found.write_tables()
        for name, data in found.scenarios.items():
            text = documents.dump(documents.from_python(data, "").data)
            (folder / name).write_text(text, encoding="utf-8")
        write_report(found)
    return found


def _refuse_used(folder: Path, overwrite: bool) -> None:
    earlier = (folder / INDEX).is_file()
    if (
        folder.exists()
        and not (earlier and overwrite)
        and (folder.is_file() or any(folder.iterdir()))
    ):
        message = "already exists and is not an empty folder. Choose another"
        message += ", or replace its results with --overwrite." if earlier else "."
        raise InputError(Problem(message, str(folder)))
