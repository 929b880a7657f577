"""Puts an ANDES system back as it was, which is far quicker than loading it again."""

from typing import Any

import numpy as np

from grids.dynamics.systems import System

_FOLLOWED = ("andes.", "grids.")  # the packages whose objects hold a system's state


class Snapshot:
    """Every array, list, set, dictionary and attribute that can be reached from a system.

    They are restored in place, since ANDES's variables are views of each other, and the compiled
    engine holds their addresses.
    """

    def __init__(self, system: System, *others: object) -> None:
        self._arrays: list[tuple[Any, Any]] = []
        self._lists: list[tuple[list[Any], list[Any]]] = []
        self._tables: list[tuple[Any, Any]] = []
        seen = {id(model) for model in system.models.values() if not model.n}
        pending: list[Any] = [system, *others]
        while pending:
            if id(item := pending.pop()) not in seen:
                seen.add(id(item))
                pending += self._save(item)

    def restore(self) -> None:
        for array, values in self._arrays:
            array[...] = values
        for items, saved in self._lists:
            items[:] = saved
        for table, saved in self._tables:
            table.clear()
            table.update(saved)

    def _save(self, item: Any) -> Any:
        """Save one object, and return those that it holds."""
        if isinstance(item, np.ndarray):
            if item.size and item.flags.writeable:
                self._arrays.append((item, item.copy()))
        elif isinstance(item, list):
            self._lists.append((item, list(item)))
            return item
        elif isinstance(item, dict):
            self._tables.append((item, dict(item)))
            return item.values()
        elif isinstance(item, set):
            self._tables.append((item, set(item)))
        elif isinstance(item, tuple):
            return item
        elif type(item).__module__.startswith(_FOLLOWED) and hasattr(item, "__dict__"):
            return [] if isinstance(item, type) else [vars(item)]
        return []
