"""Finds federates and bundled files by name."""

import importlib
import importlib.util
import sys
import tomllib
from collections.abc import Iterable
from functools import cache
from importlib.machinery import PathFinder
from importlib.metadata import EntryPoint, entry_points
from pathlib import Path
from typing import Any, TypeVar

from cosim.errors import explain, suggest
from cosim.federate import Federate, Role
from cosim.scenario import scripts
from cosim.settings import beside

FEDERATES = "cosim.federates"
_INSTALLED_IN = Path(__file__).resolve().parents[2]
SCENARIOS = _INSTALLED_IN / "scenarios"
STUDIES = SCENARIOS / "studies"

Found = TypeVar("Found")


@cache
def registered(group: str = FEDERATES) -> dict[str, EntryPoint]:
    """Return the installed entry points of a group, by name."""
    return {point.name: point for point in entry_points(group=group)}


def bundled(folder: Path = SCENARIOS) -> dict[str, Path]:
    """Return the bundled scenarios or studies, by name."""
    return {path.stem: path for path in sorted(folder.glob("*.yaml"))}


def load_entry(point: EntryPoint) -> Any:
    """Import what an entry point names, even from a folder that has packages called like ours."""
    for package in ("federates", "grids"):
        if package not in sys.modules:
            scripts.execute(PathFinder.find_spec(package, [str(_INSTALLED_IN)]))
    # `scenarios` has no __init__.py, so that it hides no module of that name which a user has.
    if point.module.startswith("scenarios.papers.") and "scenarios.papers" not in sys.modules:
        scripts.execute(PathFinder.find_spec("scenarios.papers", [str(SCENARIOS)]))
    return point.load()


def find_federate(use: Any) -> tuple[type[Federate], str, Path | None]:
    """Resolve a `use` value as `find_class` does."""
    return find_class(use, Federate, FEDERATES, "federate")


def find_class(
    use: Any, base: type[Found], group: str, noun: str
) -> tuple[type[Found], str, Path | None]:
    """Resolve a name to a subclass of `base`, a spelling that works from any folder, and its file.

    The file is given where it is the user's own and not part of an installed package.
    """
    if isinstance(use, type):
        return _checked(use, use.__name__, base), f"{use.__module__}:{use.__qualname__}", None
    if not isinstance(use, str):
        raise ValueError("expected a name, my_package.module:Class or ./my_file.py:Class.")
    if use.endswith(".py"):
        raise ValueError(f'name the class too, as in "{use}:MyClass".')
    source, _, name = use.rpartition(":")
    if not source and use not in registered(group):
        use = use.lower()
    if not source and use not in registered(group):
        raise ValueError(f'there is no {noun} "{use}".{suggest(use, registered(group))}')
    folder = getattr(use, "folder", Path.cwd())
    file = beside(Path(folder, Path(source).expanduser())) if source.endswith(".py") else None
    if file and not file.is_file():
        nearby = (path.name for path in file.parent.glob("*.py"))
        raise ValueError(f'there is no file "{file}".{suggest(file.name, nearby)}')
    try:
        if not source:
            return _checked(load_entry(registered(group)[use]), use, base), str(use), None
        module = scripts.load(file) if file else importlib.import_module(source)
    except (Exception, SystemExit) as error:
        raise ValueError(f'cannot load "{source or use}": {explain(error)}') from error
    if not hasattr(module, name):
        classes = [key for key, value in vars(module).items() if isinstance(value, type)]
        raise ValueError(f'"{source}" has no class "{name}".{suggest(name, classes)}')
    return _checked(getattr(module, name), name, base), f"{file or source}:{name}", file


def _checked(found: Any, name: str, base: type[Found]) -> type[Found]:
    if not (isinstance(found, type) and issubclass(found, base)):
        wanted = "cosim.Federate or cosim.Detector" if base is Federate else base.__name__
        raise ValueError(f'"{name}" must be a subclass of {wanted}.')
    return found


def installed_federates() -> dict[str, type[Federate]]:
    """Return the registered federates that load, ordered by role."""
    found = {}
    for name in sorted(registered()):
        try:
            found[name] = find_federate(name)[0]
        except ValueError:
            continue  # using it says why; one broken plug-in must not hide the others
    order: dict[str, int] = {role: position for position, role in enumerate(Role)}
    return dict(sorted(found.items(), key=lambda item: order.get(item[1].role, order[Role.OTHER])))


def by_purpose(kind: str, names: Iterable[str]) -> dict[str, list[str]]:
    """Group the scenarios, studies, searches or federates. The first of each is where to start."""
    known, groups = set(names), tomllib.loads((SCENARIOS / "purposes.toml").read_text("utf-8"))
    found = {title: [n for n in listed if n in known] for title, listed in groups[kind].items()}
    return {title: listed for title, listed in found.items() if listed}
