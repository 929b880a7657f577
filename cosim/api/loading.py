"""`cosim.load`."""

from pathlib import Path
from typing import Any

from cosim.results import Run
from cosim.search.results import INDEX, Search
from cosim.study.results import Study


def load(folder: str | Path) -> Any:
    """Open the folder of a run, a study or a search, finished or not."""
    path = Path(folder).expanduser()
    if (path / INDEX).exists():
        return Search(path)
    return Study(path) if (path / "study.json").exists() else Run(path)
