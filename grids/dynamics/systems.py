"""Creates ANDES systems: quietly, with default settings, and safely beside other processes."""

import atexit
import gc
import json
import logging
import os
import shutil
import tempfile
from collections.abc import Callable
from contextlib import suppress
from functools import cache
from importlib.metadata import version
from pathlib import Path
from typing import Any

from filelock import FileLock

System = Any
Announce = Callable[[str], None]


def cache_folder() -> Path:
    """Return where generated code is kept: `COSIM_CACHE`, or the user's cache folder.

    If that cannot be written, a temporary folder serves this process.
    """
    default = Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache") / "grid-cosim"
    return _writable(Path(os.environ.get("COSIM_CACHE") or default) / f"andes-{version('andes')}")


@cache
def _writable(folder: Path) -> Path:
    try:
        folder.mkdir(parents=True, exist_ok=True)
        tempfile.TemporaryFile(dir=folder).close()
    except OSError:
        private = Path(tempfile.mkdtemp(prefix="grid-cosim-"))
        atexit.register(shutil.rmtree, private, ignore_errors=True)
        # What an administrator has put there, to be read by all, need not be made again.
        with suppress(OSError):
            shutil.copytree(folder, private, dirs_exist_ok=True, copy_function=shutil.copyfile)
        for part in (private, *private.rglob("*")):
            part.chmod(0o700)
        return private
    return folder


def generate_code(announce: Announce = lambda text: None) -> Path:
    """Return the folder of the models' code, and say so if it is still empty.

    A model's code is generated when a system first uses it.
    """
    folder = cache_folder() / "pycode"
    if not any(folder.glob("Bus_*.py")):
        announce("First run: ANDES is generating its models' code. This happens once.")
    return folder


def new_system(case: Path | None = None, dynamics: Path | None = None) -> System:
    """Return an empty system with our models, which knows the files that it is to be read from."""
    _andes()
    from grids.dynamics.models import registry

    files = {"addfile": str(dynamics)} if dynamics else {}
    flags = dict.fromkeys(("default_config", "no_output", "no_undill"), True)
    folder = str(cache_folder() / "pycode")
    return registry.System(case and str(case), pycode_path=folder, **flags, **files)


def shipped(name: str, dynamics: str | None = None) -> System:
    """Return a case that ships with ANDES."""
    andes = _andes()
    case = _as_json(name) if name.endswith(".xlsx") else andes.get_case(name)
    system = new_system(case, andes.get_case(dynamics) if dynamics else None)
    andes.io.parse(system)
    return system


def _as_json(name: str) -> Path:
    """Return a copy of a shipped workbook in ANDES's other format, which is far quicker to read."""
    path = (cache_folder() / "cases" / name).with_suffix(".json")
    if not path.exists():
        import pandas

        sheets = pandas.read_excel(_andes().get_case(name), sheet_name=None)
        rows = {
            model: sheet.dropna(how="all").to_dict("records") for model, sheet in sheets.items()
        }
        path.parent.mkdir(parents=True, exist_ok=True)
        with FileLock(path.with_suffix(".lock")):
            path.with_suffix(".part").write_text(json.dumps(rows))
            path.with_suffix(".part").replace(path)
    return path


@cache
def _andes() -> Any:
    # What ANDES would only log, the callers here check and report themselves.
    logging.getLogger("andes").addHandler(logging.NullHandler())
    logging.getLogger("andes").propagate = False
    collecting = gc.isenabled()
    gc.disable()
    try:
        import andes
    finally:
        # A system is a web of cycles, so making one sets off full collections. Each would take
        # longer than the system itself if it had to go through all these modules too.
        gc.freeze()
        if collecting:
            gc.enable()
    return andes
