"""The bundled cases. Each module here has a `build()` that returns an ANDES system, not yet set up.

A case's name is its module's, with hyphens for underscores.
"""

from importlib import import_module
from pkgutil import iter_modules
from typing import Any


def names() -> list[str]:
    found = (module.name for module in iter_modules(__path__))
    return [name.replace("_", "-") for name in found if not name.startswith("_")]


def build(name: str) -> Any:
    return import_module(f"{__name__}.{name.replace('-', '_')}").build()
