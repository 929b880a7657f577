"""Chooses result folders, and never overwrites one unasked."""

import itertools
import re
import shutil
import time
from collections.abc import Sequence
from pathlib import Path

from cosim.errors import InputError, Problem

RESULTS = Path("results")


def claim(out: str | Path | None, name: str, parts: Sequence[str], overwrite: bool = False) -> Path:
    """Create a folder for results, of which `parts[0]` is a subfolder that only one taker gets.

    With `overwrite`, the listed parts of an earlier result are removed, and nothing else is.
    """
    folder = Path(out or RESULTS).expanduser()
    try:
        folder.mkdir(parents=True, exist_ok=True)
        if out is None:
            folder = _fresh(folder, name)
        elif overwrite and (folder / parts[0]).is_dir() and (folder / parts[1]).is_file():
            for part in parts:
                _remove(folder / part)
        elif any(folder.iterdir()):
            raise FileExistsError
        (folder / parts[0]).mkdir()
    except FileExistsError:
        earlier = (folder / parts[1]).is_file()
        message = "already exists and is not an empty folder. Choose another"
        message += ", or replace its results with --overwrite." if earlier else "."
        raise InputError(Problem(message, str(folder))) from None
    except OSError as error:
        raise InputError(Problem(f"cannot be written: {error.strerror}.", str(folder))) from error
    return folder.resolve()


def _fresh(parent: Path, name: str) -> Path:
    stem = re.sub(r"[^\w-]", "_", name)[:60] + time.strftime("-%Y%m%d-%H%M%S")
    for attempt in itertools.count(1):
        folder = parent / (stem if attempt == 1 else f"{stem}-{attempt}")
        try:
            folder.mkdir()
        except FileExistsError:
            continue
        break
    return folder


def _remove(path: Path) -> None:
    if path.is_dir() and not path.is_symlink():
        shutil.rmtree(path)
    else:
        path.unlink(missing_ok=True)
