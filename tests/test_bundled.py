"""Every bundled scenario runs: here, or where the manual says so. Its studies run in test_docs."""

import re
from pathlib import Path

import pytest

from cosim.cli import reference
from cosim.scenario import registry

PAGES = (Path(__file__).parent.parent / "docs").glob("*.md")
IN_THE_MANUAL = {
    n for page in PAGES for n in re.findall(r"(?m)^cosim run (\S+)", page.read_text("utf-8"))
}


@pytest.mark.parametrize("name", sorted(set(registry.bundled()) - IN_THE_MANUAL))
def test_a_scenario_runs_to_a_report(run, name):
    paced = name.startswith("lab-")
    result = run(name, set={"duration": 2 if paced else 40}, report=True)
    assert result.status == "completed" and result.summary["description"]
    assert "Plotly.newPlot" in (result.folder / "report.html").read_text()


def test_the_reference_page_is_up_to_date(root):
    assert (root / "docs" / "reference.md").read_text("utf-8") == reference.page() + "\n", (
        "make docs"
    )
