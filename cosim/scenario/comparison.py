"""The variants that a scenario lists under `compare`, which run beside it."""

from pathlib import Path
from typing import Any

from cosim.errors import InputError
from cosim.results import Run
from cosim.scenario import documents
from cosim.scenario.documents import Document
from cosim.scenario.file import override
from cosim.scenario.plan import Plan

FOLDER = "variants"


def variants(plan: Plan) -> dict[str, Document]:
    """Return each variant as a scenario of its own. Raises `InputError` if any is invalid."""
    original, found, problems = plan.scenario.document, {}, []
    for name, changes in plan.header.compare.items():
        document = found[name] = original.copy()
        del document.data["compare"]
        try:
            for key in changes:
                value = original.part(("compare", name, key))
                override(document, documents.key_path(key), value)
            Plan(document, plan.context.announce)
        except InputError as error:
            problems += error.problems
    if problems:
        raise InputError(*problems)
    return found


def finished(run: Run) -> dict[str, Run]:
    """Return the variants of a run that have results, in the scenario's order."""
    listed: Any = run.summary.get("variants", [])
    folders = {name: Path(run.folder, FOLDER, name) for name in listed}
    return {name: Run(path) for name, path in folders.items() if (path / "summary.json").exists()}
