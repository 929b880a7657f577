"""The base of every settings model, and the field types that scenario files share."""

from collections.abc import Container, Iterable
from pathlib import Path
from typing import Annotated, Any, TypeVar, get_args, get_origin

from pydantic import (
    BaseModel,
    BeforeValidator,
    ConfigDict,
    ValidationInfo,
    WithJsonSchema,
    model_serializer,
)

from cosim.errors import suggest
from cosim.units import Quantity, readable

T = TypeVar("T")
_MOST_LISTED = 6


class Model(BaseModel):
    """Settings as a user writes them: an unknown key is an error."""

    model_config = ConfigDict(extra="forbid", frozen=True, allow_inf_nan=False, defer_build=True)

    @model_serializer(mode="wrap")
    def _without_blanks(self, dump: Any) -> Any:
        """Leave out the optional keys that were not given, so that a resolved file reads well."""
        optional = {key for key, field in type(self).model_fields.items() if field.default is None}
        return {k: v for k, v in dump(self).items() if v is not None or k not in optional}


def in_words(settings: BaseModel, skipped: Container[str] = ()) -> str:
    """List the settings that differ from their defaults, as in "goal 100 µs, over 20 s"."""
    parts = []
    for key, field in type(settings).model_fields.items():
        if key not in skipped and (value := getattr(settings, key)) != field.default:
            text = (
                ""
                if value is True
                else _worded(value, _unit_of([field.annotation, *field.metadata]))
            )
            parts.append(f"{key.replace('_', ' ')} {text}".strip())
    return ", ".join(parts)


def _unit_of(annotations: Iterable[Any]) -> str:
    for one in annotations:
        if isinstance(one, WithJsonSchema):
            return str((one.json_schema or {}).get("unit", ""))
        if get_origin(one) is not tuple and (unit := _unit_of(get_args(one))):
            return unit
    return ""


def _worded(value: Any, unit: str) -> str:
    if isinstance(value, Quantity):
        return readable(value.value, value.unit)
    if isinstance(value, float):
        return readable(value, unit if " " not in unit else "")
    if isinstance(value, list | tuple):
        shown = [_worded(item, unit) for item in value[:_MOST_LISTED]]
        text = " ".join(shown + ["…"] * (len(value) > _MOST_LISTED))
        return f"({text})" if isinstance(value, tuple) else text or "none"
    return in_words(value) if isinstance(value, BaseModel) else str(value)


class Text(str):
    """A string that remembers the folder of the file in which it was written."""

    folder: Path


def beside(written: str | Path) -> Path:
    """Return the path that the user means, starting from the file that names it."""
    folder = getattr(written, "folder", Path.cwd())
    return Path(folder, Path(written).expanduser()).resolve()


def existing_path(written: Any, info: ValidationInfo) -> Path:
    """Resolve a path setting, and register it so that studies send it to their workers."""
    if not isinstance(written, str | Path):
        raise ValueError("expected the path of a file.")
    path = beside(written)
    if not path.exists():
        siblings = [p.name for p in path.parent.iterdir()] if path.parent.is_dir() else []
        raise ValueError(f'there is no file "{path}".{suggest(path.name, siblings)}')
    if info.context is not None:
        info.context["files"].add(path)
    return path


def _name_or_path(written: Any, info: ValidationInfo) -> Any:
    if isinstance(written, Path) or (isinstance(written, str) and set(written) & set("./\\")):
        return str(existing_path(written, info))
    return written


def _as_list(given: Any) -> Any:
    return given if isinstance(given, list | tuple) else [given]


def _list_schema(schema: dict[str, Any]) -> dict[str, Any]:
    return {"anyOf": [schema["items"], schema]}


class _AlsoSingle:
    def __get_pydantic_json_schema__(self, core_schema: Any, handler: Any) -> dict[str, Any]:
        return _list_schema(handler(core_schema))


ExistingPath = Annotated[Path, BeforeValidator(existing_path)]
# A bundled name, or a path if it holds a dot or a slash.
NameOrPath = Annotated[str, BeforeValidator(_name_or_path)]
OneOrMore = Annotated[list[T], BeforeValidator(_as_list), _AlsoSingle()]
