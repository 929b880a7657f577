"""Creates ANDES systems: quietly, with default settings, and safely beside other processes."""

import logging
import os
from collections.abc import Callable
from functools import cache
from importlib.metadata import version
from pathlib import Path
from typing import Any

from filelock import FileLock

System = Any
Announce = Callable[[str], None]


def cache_folder() -> Path:
    """Return where generated code is kept: `COSIM_CACHE`, or the user's cache folder."""
    default = Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache") / "grid-cosim"
    return Path(os.environ.get("COSIM_CACHE") or default) / f"andes-{version('andes')}"


def generate_code(announce: Announce = lambda text: None) -> Path:
    """Have ANDES turn its models into Python, once for a machine, and return that folder."""
    folder = cache_folder() / "pycode"
    done = folder / ".complete"
    if not done.exists():
        announce("First run: ANDES is generating its models' code. This happens once.")
        folder.mkdir(parents=True, exist_ok=True)
        with FileLock(folder.with_suffix(".lock")):
            if not done.exists():
                system = _andes().System(**_options(folder), no_undill=True)
                # In one process, because a Dask worker may not start others.
                system.prepare(quick=True, nomp=True)
                done.touch()
    return folder


def new_system(case: Path | None = None, dynamics: Path | None = None) -> System:
    """Return an empty system, which knows the files that it is to be read from."""
    files = {"addfile": str(dynamics)} if dynamics else {}
    return _andes().System(case and str(case), **_options(generate_code()), **files)


def shipped(name: str, dynamics: str | None = None) -> System:
    """Return a case that ships with ANDES."""
    andes = _andes()
    system = new_system(andes.get_case(name), andes.get_case(dynamics) if dynamics else None)
    andes.io.parse(system)
    return system


@cache
def _andes() -> Any:
    # What ANDES would only log, the callers here check and report themselves.
    logging.getLogger("andes").addHandler(logging.NullHandler())
    logging.getLogger("andes").propagate = False
    import andes

    return andes


def _options(pycode: Path) -> dict[str, Any]:
    return {"default_config": True, "no_output": True, "pycode_path": str(pycode)}
