"""The kinds of attack. Each `Attack` with a literal `kind` in a module here is offered to users."""

from importlib import import_module
from pkgutil import iter_modules

from federates.attack.base import Attack


def all_kinds() -> list[type[Attack]]:
    modules = [import_module(f"{__name__}.{module.name}") for module in iter_modules(__path__)]
    members = (member for module in modules for member in vars(module).values())
    classes = (m for m in members if isinstance(m, type) and issubclass(m, Attack))
    return list(dict.fromkeys(cls for cls in classes if "kind" in cls.model_fields))
