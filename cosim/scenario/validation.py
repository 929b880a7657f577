"""Validates part of a document against a settings model, and words what is wrong."""

import re
from pathlib import Path
from typing import Any, TypeVar

from pydantic import BaseModel, ValidationError
from pydantic_core import ErrorDetails

from cosim.errors import KeyPath, Problem, suggest
from cosim.scenario.documents import Document

M = TypeVar("M", bound=BaseModel)


class Validator:
    """Collects the problems of one document, and the user's files that it names."""

    def __init__(self, document: Document) -> None:
        self.document = document
        self.problems: list[Problem] = list(document.problems)
        self.files: set[Path] = set()

    def complain(self, path: KeyPath, message: str) -> None:
        self.problems.append(self.document.problem(path, message))

    def validate(
        self, model: type[M], data: Any, path: KeyPath = (), other_keys: tuple[str, ...] = ()
    ) -> M | None:
        """Return the model, or None if it is invalid. Unknown keys are reported and skipped."""
        try:
            return model.model_validate(data, context={"files": self.files})
        except ValidationError as error:
            details = error.errors()
        keys = [*_keys(model), *other_keys]
        reported = set()
        for detail in details:
            where = _written_path(detail, data)
            if where not in reported:  # each branch of a union complains about the same value
                reported.add(where)
                self.complain(path + where, _message(detail, keys))
        if all(d["type"] == "extra_forbidden" and len(d["loc"]) == 1 for d in details):
            known = {key: value for key, value in data.items() if (key,) not in reported}
            return self.validate(model, known, path) if len(known) < len(data) else None
        return None


def _keys(model: type[BaseModel]) -> list[str]:
    try:
        schema = model.model_json_schema()
    except Exception:  # a user's field may have no JSON form
        return list(model.model_fields)
    parts = [schema, *schema.get("$defs", {}).values()]
    return [key for part in parts for key in part.get("properties", {})]


def _written_path(detail: ErrorDetails, data: Any) -> KeyPath:
    """Drop the union tags that pydantic puts in a location, which are no keys of the file."""
    path: list[str | int] = []
    for key in detail["loc"]:
        in_list = isinstance(data, list) and isinstance(key, int) and key < len(data)
        is_tag = isinstance(data, dict) and data.get("kind") == key
        if in_list or (isinstance(data, dict) and key in data and not is_tag):
            path.append(key)
            data = data[key]
    if detail["type"] == "missing":
        path.append(detail["loc"][-1])
    elif detail["type"].startswith("union_tag"):
        path.append(detail["ctx"]["discriminator"].strip("'"))
    return tuple(path)


def _message(detail: ErrorDetails, keys: list[str]) -> str:
    kind, context, given = detail["type"], detail.get("ctx", {}), detail["input"]
    if kind == "extra_forbidden":
        return f"unknown key.{suggest(detail['loc'][-1], keys)}"
    if kind in ("missing", "union_tag_not_found"):
        return "this key is required."
    if kind in ("literal_error", "union_tag_invalid"):
        expected = context.get("expected") or context["expected_tags"]
        word = context.get("tag", given)
        choices = re.findall(r"'([^']*)'", expected) or [expected]
        return f'"{word}" is not a choice.{suggest(word, choices)}'
    if kind == "value_error":
        return str(context["error"])
    if kind in ("model_type", "dict_type", "model_attributes_type"):
        return "expected keys with values, as in {key: value}."
    shown = "" if isinstance(given, dict | list) else f', not "{str(given)[:60]}"'
    return f"{detail['msg'].removeprefix('Input ')}{shown}."
