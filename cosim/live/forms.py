"""Makes a form of an action's settings model, and reads it back as a scenario file is read."""

import inspect
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any, Literal, get_args, get_origin

from pydantic import WithJsonSchema
from pydantic.fields import FieldInfo

from cosim.errors import InputError, Problem, suggest
from cosim.live.actions import Action
from cosim.scenario import documents
from cosim.units import Quantity


def form(action: Action) -> dict[str, Any]:
    """Describe an action for the page."""
    about = " ".join(inspect.cleandoc(action.model.__doc__ or "").split()).replace("`", "")
    fields = [
        _described(name, field) | {"value": action.preset.get(name, "")}
        for name, field in _asked(action).items()
    ]
    names = {"key": action.key, "group": action.group, "title": action.title}
    return names | {"about": about, "fields": sorted(fields, key=lambda f: not f["required"])}


def read(action: Action, texts: Mapping[str, str]) -> dict[str, Any]:
    """Return the settings that were typed, each a YAML value. A blank one is left out."""
    asked, values = _asked(action), {}
    for name, text in texts.items():
        if name not in asked:
            raise InputError(Problem(f"unknown key.{suggest(name, asked)}", path=(name,)))
        try:
            value = _value(text.strip(), asked[name])
        except InputError as error:
            raise InputError(*(Problem(p.message, path=(name,)) for p in error.problems)) from None
        if value is not None:
            values[name] = value
    return values


def _value(text: str, field: FieldInfo) -> Any:
    """A list needs no brackets, and a pattern no quotes. A size needs its unit."""
    parts = list(_parts(field.annotation))
    items = [item.strip() for item in text.split(",") if item.strip()]
    if any(get_origin(part) is list for part in parts) and items[1:] and text[0] not in "[{\"'":
        return [_parsed(item) for item in items]
    value = _parsed(text)
    if Quantity in parts and type(value) in (int, float) and value:
        raise InputError(f"give a unit too, as in {text} MW, {text} pu or {text}%.")
    return value


def _parsed(text: str) -> Any:
    return text if text.startswith("*") else documents.parse(text, "", Path(), lines=False).data


def _asked(action: Action) -> dict[str, FieldInfo]:
    """A page may not name a file, whatever a model takes."""
    return {
        name: field
        for name, field in action.model.model_fields.items()
        if name not in action.fixed and Path not in _parts(field.annotation)
    }


def _described(name: str, field: FieldInfo) -> dict[str, Any]:
    parts = [*field.metadata, *_parts(field.annotation)]
    schemas = [part.json_schema or {} for part in parts if isinstance(part, WithJsonSchema)]
    choices = [word for part in parts if get_origin(part) is Literal for word in get_args(part)]
    default = None if field.is_required() else field.default
    if isinstance(default, float):
        default = f"{default:g}"
    return {
        "name": name,
        "about": (field.description or "").replace("`", ""),
        "required": field.is_required(),
        "unit": next((schema["unit"] for schema in schemas if "unit" in schema), ""),
        "choices": ["true", "false"] if bool in parts else list(dict.fromkeys(choices)),
        "default": "" if default in (None, []) else str(default).lower(),
    }


def _parts(annotation: Any) -> Iterator[Any]:
    """Yield a type and everything that it is made of."""
    yield annotation
    for argument in get_args(annotation):
        yield from _parts(argument)
