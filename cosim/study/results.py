"""Opens the folder of a study."""

import tempfile
from pathlib import Path
from typing import TYPE_CHECKING

from cosim.formats.text import spreadsheet_original
from cosim.results import Run, read_summary

if TYPE_CHECKING:
    import pandas as pd


class Study:
    """The results of a study. `study["point0-seed1"]` opens one of its runs."""

    def __init__(self, folder: Path) -> None:
        self.folder = folder
        self.summary = read_summary(folder / "study.json")

    def __repr__(self) -> str:
        return f"<Study in {self.folder}>"

    @property
    def runs(self) -> "pd.DataFrame":
        """A row per run: its status, seed, swept values and scores."""
        return self._table("runs.csv")

    @property
    def scores(self) -> "pd.DataFrame":
        """A row per point and detector, with confidence intervals. A blank point pools them."""
        return self._table("scores.csv")

    def __getitem__(self, run: str) -> Run:
        return Run(self.folder / "runs" / run)

    def run_folders(self) -> list[Path]:
        return sorted((self.folder / "runs").glob("[!.]*"))

    def _table(self, name: str) -> "pd.DataFrame":
        import pandas as pd

        from cosim.study.store import Store
        from cosim.study.tables import Scores

        # A study that was stopped has no tables yet, so they are made from the runs that it has.
        with tempfile.TemporaryDirectory() as scratch:
            folder = self.folder if (self.folder / name).exists() else Path(scratch)
            if folder != self.folder:
                Scores(Store(self.folder, self.summary)).write(folder)
            options = {"keep_default_na": False, "na_values": [""], "float_precision": "round_trip"}
            table = pd.read_csv(folder / name, **options)
        return table.map(spreadsheet_original).rename(columns=spreadsheet_original)
