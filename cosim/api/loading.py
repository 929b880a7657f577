"""`cosim.load`."""

from pathlib import Path
from typing import Any

from cosim.results import Run
from cosim.study.results import Study


def load(folder: str | Path) -> Any:
    """Open the folder of a run or of a study, finished or not."""
    path = Path(folder).expanduser()
    return Study(path) if (path / "study.json").exists() else Run(path)
