"""What runs beside a scenario: the variants that it lists under `compare`, and its twin."""

import json
import textwrap
from pathlib import Path
from typing import Any

from cosim.errors import InputError
from cosim.federate import Role
from cosim.results import Run
from cosim.scenario import documents
from cosim.scenario.documents import Document
from cosim.scenario.file import override
from cosim.scenario.plan import Plan
from cosim.streams import plain

FOLDER = "variants"


def variants(plan: Plan) -> dict[str, Document]:
    """Return each variant as a scenario of its own. Raises `InputError` if any is invalid."""
    original, found, problems = plan.scenario.document, {}, []
    for name, changes in plan.header.compare.items():
        document = found[name] = original.copy()
        del document.data["compare"]
        told = ", ".join(
            f"{key.removeprefix('federates.')} = {_brief(value)}" for key, value in changes.items()
        )
        document.data["description"] = f'The variant "{name}", with {told or "no change"}'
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


def _brief(value: Any) -> str:
    text = json.dumps(plain(value), ensure_ascii=False).replace('"', "")
    return textwrap.shorten(text, 60, placeholder=" …")


def attacks_a_recording(plan: Plan) -> bool:
    """Return whether a detector reads both an attacker and data from outside with no labels."""
    roles = {name: federate.role for name, federate in plan.federates.items()}
    for detector in (name for name, role in roles.items() if role == Role.DETECTION):
        upstream = [plan.federates[name] for name in plan.graph.upstream(detector) if name in roles]
        attacked = any(federate.role == Role.ATTACK for federate in upstream)
        if attacked and any(federate.summary.get("unlabelled") for federate in upstream):
            return True
    return False


def without_attackers(plan: Plan) -> Document:
    """Return the scenario's twin, which records its detectors' scores and alarms alone."""
    document = plan.scenario.document.copy()
    document.data.pop("compare", None)
    document.data["record"] = []
    for name, federate in plan.federates.items():
        if federate.role == Role.ATTACK:
            entry = document.data["federates"][name]
            document.data["federates"][name] = entry | {"enabled": False}
    return document


def finished(run: Run) -> dict[str, Run]:
    """Return the variants of a run that have results, in the scenario's order."""
    listed: Any = run.summary.get("variants", [])
    folders = {name: Path(run.folder, FOLDER, name) for name in listed}
    return {name: Run(path) for name, path in folders.items() if (path / "summary.json").exists()}
