"""The manual's notebooks run as they are, and show what their text says."""

from pathlib import Path

import pytest

FOLDER = Path(__file__).parent.parent / "docs" / "notebooks"
SAYS = {
    "own-detector": """
mine = run.alarms[run.alarms.federate == "mine"]
assert mine.start.between(20, 22).any() and ((mine.target == "bus16") & (mine.start > 25)).any()
assert (study.runs.status == "completed").all()""",
    "flooded-loop": """
away = (60 - frequency.loc[25:30].mean()).abs()
assert away["flooded"] > 2 * away["clean"] and abs(away["priority"] - away["clean"]) < 1e-3""",
    "learning": "assert study.runs['mine.detected'].mean() >= 0.8",
}


@pytest.mark.slow
@pytest.mark.parametrize("name", [path.stem for path in sorted(FOLDER.glob("*.ipynb"))])
def test_a_notebook_runs(name, tmp_path, monkeypatch):
    nbclient, nbformat = map(pytest.importorskip, ("nbclient", "nbformat"))
    monkeypatch.setenv("IPYTHONDIR", str(tmp_path / "ipython"))
    notebook = nbformat.read(FOLDER / f"{name}.ipynb", 4)
    notebook.cells.append(nbformat.v4.new_code_cell(SAYS[name]))
    nbclient.execute(notebook, cwd=str(tmp_path), timeout=600)
