"""YAML files read into plain data that remembers the file and line of every key."""

import io
import re
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from ruamel.yaml import YAML
from ruamel.yaml.error import YAMLError
from ruamel.yaml.nodes import MappingNode, Node, SequenceNode

from cosim.errors import InputError, KeyPath, Problem, dotted, suggest
from cosim.formats import limits
from cosim.formats.text import read_text
from cosim.settings import Text

Place = tuple[str, int | None]
_PLAIN_TAGS = tuple(f"tag:yaml.org,2002:{kind}" for kind in ("int", "float", "bool", "null"))


@dataclass
class Document:
    """Nested dictionaries and lists, with the place where each key was written."""

    data: Any
    places: dict[KeyPath, Place] = field(default_factory=dict)
    # Found while reading, but no reason to stop looking for more.
    problems: list[Problem] = field(default_factory=list)
    # Of a study: the values that `--set` has put in place of its file's, by path.
    changes: dict[str, Any] = field(default_factory=dict)

    def problem(self, path: KeyPath, message: str) -> Problem:
        """Describe a problem at a key, or at the nearest enclosing key that was written."""
        return Problem(message, *self.place(path), path)

    def place(self, path: KeyPath) -> Place:
        known = next((path[:n] for n in range(len(path), 0, -1) if path[:n] in self.places), ())
        return self.places.get(known, ("", None))

    def copy(self) -> "Document":
        return Document(_copied(self.data), dict(self.places), list(self.problems))

    def part(self, path: KeyPath) -> "Document":
        """Return what stands under a key as a document of its own."""
        value = self.data
        for key in path:
            value = value[key]
        size = len(path)
        places = {key[size:]: place for key, place in self.places.items() if key[:size] == path}
        return Document(_copied(value), places)

    def placed_part(self, *path: str | int) -> "Document":
        """Return a part that has a place. One given in Python takes that of what encloses it."""
        part = self.part(path)
        part.places.setdefault((), self.place(path))
        return part

    def put(self, path: KeyPath, value: "Document") -> None:
        """Replace what stands under a key, creating the mappings above it."""
        parent = self.data
        for depth, key in enumerate(path):
            if isinstance(parent, list) and isinstance(key, int) and key < len(parent):
                pass
            elif isinstance(parent, dict):
                key = key if key in parent or str(key) not in parent else str(key)
                if parent.get(key) is None:
                    parent[key] = {}
                    self.places[path[: depth + 1]] = value.places.get((), ("", None))
            else:
                message = f"{dotted(path[:depth])} has no entry {key!r}."
                raise InputError(Problem(message, *value.places.get((), ("", None)), path))
            if depth == len(path) - 1:
                parent[key] = _copied(value.data)
            parent = parent[key]
        self.places = {key: at for key, at in self.places.items() if key[: len(path)] != path}
        self.places.update({path + key: place for key, place in value.places.items()})
        self.problems += value.problems


def key_path(text: str) -> KeyPath:
    """Read `attacks[0].goal` or `attacks.0.goal` as a key path."""
    keys = re.findall(r"[^.\[\]]+", text.strip())
    return tuple(int(key) if key.isdecimal() else key for key in keys)


def locate(written: str | Path, known: Mapping[str, Path], kind: str) -> Path:
    """Return the file that a path or a bundled name stands for. The user's own file wins."""
    path = Path(getattr(written, "folder", ""), Path(written).expanduser())
    if path.is_file():
        return path
    if str(written) in known:
        return known[str(written)]
    if (path / f"{kind}.yaml").is_file():
        return path / f"{kind}.yaml"
    nearby = [other.name for other in path.parent.glob("*.y*ml")] + list(known)
    raise ValueError(
        f'there is no {kind} file or bundled {kind} "{written}".' + suggest(path.name, nearby)
    )


def read(path: Path) -> Document:
    """Read a YAML file that holds a mapping."""
    document = parse(read_text(path, limits.FILE_BYTES), str(path), path.resolve().parent)
    if not isinstance(document.data, dict):
        raise InputError(Problem("expected lines of `key: value`.", str(path), 1))
    return document


def parse(text: str, label: str, folder: Path, *, lines: bool = True) -> Document:
    """Read YAML text. `label` names it in errors, and its paths start from `folder`."""
    yaml = YAML(typ="safe", pure=True)
    reader = _Reader(yaml, label, folder, lines)
    # Web pages and word processors put in spaces that YAML does not know.
    text = text.replace("\u00a0", " ").replace("\u202f", " ").rstrip("\x1a")
    try:
        _refuse_deep_nesting(text, label)
        root = yaml.compose(text)
    except YAMLError as error:
        raise InputError(_syntax_problem(error, text, label, lines)) from error
    reader.document.places[()] = (label, 1 if lines else None)
    reader.document.data = None if root is None else reader.value(root, ())
    return reader.document


def from_python(value: Any, label: str) -> Document:
    """Wrap data that a program passed in place of a file."""
    return Document(_copied(value), {(): (label, None)})


def dump(data: Any) -> str:
    """Write plain data as YAML."""
    yaml = YAML(typ="safe", pure=True)
    yaml.default_flow_style = None
    yaml.representer.sort_base_mapping_type_on_output = False
    yaml.width = 100
    text = io.StringIO()
    yaml.dump(data, text)
    return text.getvalue()


def _copied(value: Any) -> Any:
    if isinstance(value, Mapping):
        return {key: _copied(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [_copied(item) for item in value]
    return value.tolist() if hasattr(value, "tolist") and not isinstance(value, type) else value


def _refuse_deep_nesting(text: str, label: str) -> None:
    """Look at the flat events first, because building the tree recurses."""
    depth = 0
    for count, event in enumerate(YAML(typ="safe", pure=True).parse(text)):
        kind = type(event).__name__
        depth += kind.endswith("StartEvent") - kind.endswith("EndEvent")
        if depth > limits.NESTING or count > 2 * limits.VALUES:
            raise InputError(_too_much(label, event.start_mark.line + 1))


def _too_much(label: str, line: int | None) -> Problem:
    message = (
        f"the file nests deeper than {limits.NESTING} levels or, with its aliases expanded, "
        f"holds more than {limits.VALUES:,} values."
    )
    return Problem(message, label, line)


def _syntax_problem(error: YAMLError, text: str, label: str, lines: bool) -> Problem:
    mark = getattr(error, "problem_mark", None)
    line = mark.line + 1 if mark else text.count("\n", 0, getattr(error, "position", 0)) + 1
    cause = getattr(error, "problem", None) or str(error).splitlines()[0]
    if "'\\t'" in cause:
        cause = "there is a tab. Indent with spaces"
    elif (context := getattr(error, "context_mark", None)) and context.line + 1 != line:
        cause += f", in what starts on line {context.line + 1}"
    return Problem(f"this is not valid YAML: {cause}.", label, line if lines else None)


class _Reader:
    def __init__(self, yaml: YAML, label: str, folder: Path, lines: bool) -> None:
        self.yaml, self.label, self.folder, self.lines = yaml, label, folder, lines
        self.document = Document(None)
        self.count = 0

    def place(self, node: Node) -> Place:
        return self.label, node.start_mark.line + 1 if self.lines else None

    def visit(self, node: Node, depth: int) -> None:
        self.count += 1
        if depth > limits.NESTING or self.count > limits.VALUES:
            raise InputError(_too_much(*self.place(node)))

    def value(self, node: Node, path: KeyPath) -> Any:
        self.visit(node, len(path))
        if isinstance(node, MappingNode):
            mapping = {}
            for key, key_node, item in self.entries(node, path, len(path)):
                self.document.places[(*path, key)] = self.place(key_node)
                mapping[key] = self.value(item, (*path, key))
            return mapping
        if isinstance(node, SequenceNode):
            for position, item in enumerate(node.value):
                self.document.places[(*path, position)] = self.place(item)
            return [self.value(item, (*path, i)) for i, item in enumerate(node.value)]
        return self.scalar(node, path)

    def scalar(self, node: Node, path: KeyPath) -> Any:
        if node.tag in _PLAIN_TAGS:
            try:
                return self.yaml.constructor.construct_object(node)
            except (ValueError, KeyError, IndexError, YAMLError) as error:
                message = f'cannot read "{node.value[:40]}".'
                raise InputError(Problem(message, *self.place(node), path)) from error
        text = Text(node.value)
        text.folder = self.folder
        return text

    def entries(self, node: Node, path: KeyPath, depth: int) -> Iterator[tuple[Any, Node, Node]]:
        """Yield a mapping's entries, those merged in with `<<` first so that its own win."""
        self.visit(node, depth)
        if not isinstance(node, MappingNode):
            raise InputError(Problem("`<<` needs a mapping.", *self.place(node), path))
        seen: dict[Any, Node] = {}
        for key_node, item in sorted(node.value, key=lambda entry: entry[0].value != "<<"):
            if not isinstance(key_node.value, str):
                raise InputError(Problem("a key must be a word.", *self.place(key_node), path))
            if key_node.value == "<<":
                for merged in item.value[::-1] if isinstance(item, SequenceNode) else [item]:
                    yield from self.entries(merged, path, depth + 1)
                continue
            key = self.scalar(key_node, path)
            key = key if type(key) is int else key_node.value
            if key in seen:
                message = f"this key is already set on line {seen[key].start_mark.line + 1}."
                self.document.problems.append(Problem(message, *self.place(key_node), (*path, key)))
            seen[key] = key_node
            yield key, key_node, item
