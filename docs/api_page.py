"""Writes api.md from the signatures and docstrings of the public names."""

import ast
import dataclasses
import enum
import inspect
import itertools
import re
import textwrap
from collections.abc import Iterator
from functools import cached_property
from typing import Any, get_origin, is_typeddict

from pydantic import BaseModel

import cosim
from cosim import meta
from cosim.api.windows import Graph, Windows
from cosim.results import Run
from cosim.results.assessment import Assessment
from cosim.study.results import Study
from federates import toolkit
from federates.estimation.accuracy import errors

# The framework's own business, though it has no underscore.
INTERNAL = {
    *("Settings", "declare_outputs", "load_model", "diagnose", "locate", "to_json", "from_json"),
    *("alarm_intervals", "attack_intervals", "run_folders", "decode", "places"),
    *("equations", "write_tables"),
}
TYPES = {
    "Field": "pydantic's `Field`: a setting's default, limits and description.",
    "ExistingPath": "A file that a setting names. It starts from the scenario's folder, and "
    "studies send it to their workers.",
}
QUANTITY = "A setting that may be written with a unit. Your code gets a float."


def signature(name: str, function: Any) -> str:
    """Return a call with its defaults. The types would double its length."""
    found = inspect.signature(function)
    kept = [p.replace(annotation=p.empty) for p in found.parameters.values() if p.name != "self"]
    return f"{name}{found.replace(parameters=kept, return_annotation=found.empty)}"


def sentence(text: str | None) -> str:
    return " ".join((text or "").split())


def attributes(cls: type) -> dict[str, str]:
    """Return the attributes that have a string below them, or a field's description."""
    body = ast.parse(textwrap.dedent(inspect.getsource(cls))).body[0].body
    found = {
        ast.unparse(getattr(first, "target", None) or first.targets[0]): second.value.value
        for first, second in itertools.pairwise(body)
        if isinstance(first, ast.AnnAssign | ast.Assign) and isinstance(second, ast.Expr)
    }
    if issubclass(cls, BaseModel):
        own = {n: f for n, f in cls.model_fields.items() if n in inspect.get_annotations(cls)}
        found |= {name: f"{field.description}." for name, field in own.items()}
    return found


def members(cls: type) -> Iterator[tuple[str, str]]:
    yield from attributes(cls).items()
    for name, member in vars(cls).items():
        if name.startswith("_") or name in INTERNAL or (name == "graph" and cls is not Windows):
            continue
        if isinstance(member, property | cached_property) and member.__doc__:
            yield name, member.__doc__
        elif inspect.isroutine(member) and getattr(cls, name).__doc__:
            yield signature(name, getattr(cls, name)), getattr(cls, name).__doc__


def entry(name: str, thing: Any) -> str:
    if name in TYPES or get_origin(thing):
        return f"### {name}\n\n{TYPES.get(name, QUANTITY)}"
    parts, is_class = [f"### {name}"], inspect.isclass(thing)
    made_for_users = (cosim.Federate, BaseModel, Exception, enum.Enum, Run, Study, toolkit.Site)
    made_for_users += (Assessment, Windows, Graph)
    if not (is_class and issubclass(thing, made_for_users)):
        parts.append("`" + signature(name, thing).replace("<factory>", "...") + "`")
    text = inspect.cleandoc(thing.__doc__ or "")
    if not (dataclasses.is_dataclass(thing) and re.match(rf"{name}\(", text)):
        parts.append(text)
    if is_class:
        parts.append(table(("Member", "Is or does"), dict(members(thing))))
    return "\n\n".join(filter(None, parts))


def table(columns: tuple[str, ...], rows: dict[str, str]) -> str:
    lines = [f"| `{key}` | {sentence(text)} |" for key, text in rows.items()]
    heading = [f"| {' | '.join(cells)} |" for cells in (columns, ["---"] * len(columns))]
    return "\n".join([*heading, *lines]) if rows else ""


def page() -> str:
    parts = [
        "# Python API",
        "Generated from the code by `make docs`. Later releases keep everything on this page "
        "working. [Writing a federate](federates.md) shows it in use.",
        "## cosim",
        *(entry(name, getattr(cosim, name)) for name in cosim.__all__),
        "## Results",
        "The functions above return these.",
        entry("Run", Run),
        entry("Study", Study),
        entry("Assessment", Assessment),
        entry("Windows", Windows),
        entry("Graph", Graph),
        "## federates.toolkit",
        toolkit.__doc__,
        *(entry(name, getattr(toolkit, name)) for name in toolkit.__all__),
        "## federates.estimation.accuracy",
        entry("errors", errors),
        "## The keys of meta",
        "`stream.meta` holds fixed facts about a stream. One that is made from another, as a "
        "PMU's frames are from the grid's buses, usually keeps its keys.",
    ]
    for group in filter(is_typeddict, vars(meta).values()):
        types = {
            key: inspect.formatannotation(kind).replace("typing.", "")
            for key, kind in group.__annotations__.items()
        }
        if rows := {key: f"`{types[key]}` | {text}" for key, text in attributes(group).items()}:
            parts += [f"### {group.__doc__.rstrip('.')}", table(("Key", "Type", "Means"), rows)]
    return "\n\n".join(parts) + "\n"


if __name__ == "__main__":
    print(page(), end="")
