"""The charts of a user's own federates, kept as data.

Opening a result must never run a file that it names. So such a federate is asked once, when its
run ends, and a report that is built later reads what it answered.
"""

import json
from collections.abc import Mapping
from typing import Any

from cosim.charts import Chart, Table
from cosim.errors import ContractError, InputError, Problem, explain
from cosim.federate import Federate
from cosim.formats.text import write_json
from cosim.results.run import Run

FILE = "charts.json"


def keep(run: Run, classes: Mapping[str, type[Federate]]) -> None:
    """Ask these federates for their charts. One that fails gets a note, and spoils no run."""
    kept = {}
    for name, cls in classes.items():
        try:
            if items := [_as_data(item) for item in cls.charts(run, name)]:
                kept[name] = items
        except Exception as error:
            run.federates[name]["notes"].append(f"its charts cannot be drawn: {explain(error)}")
    if kept:
        write_json(run.folder / FILE, kept)


def stored(run: Run, name: str) -> list[Any]:
    """Return the charts and tables that were kept for a federate."""
    path = run.folder / FILE
    try:
        items = json.loads(path.read_bytes()).get(name, []) if path.exists() else []
        return [_from_data(item) for item in items]
    except (ValueError, KeyError, TypeError, AttributeError) as error:
        raise InputError(Problem("is damaged, or was not written by cosim.", str(path))) from error


def _as_data(item: object) -> dict[str, Any]:
    if not isinstance(item, Chart | Table):
        raise ContractError(f"charts returned a {type(item).__name__}, and not a Chart or a Table.")
    return vars(item)


def _from_data(data: dict[str, Any]) -> Chart | Table:
    if "rows" in data:
        return Table(**data)
    chart = Chart(data["title"], caption=data["caption"])
    chart.traces, chart.layout = data["traces"], data["layout"]
    chart.section = data.get("section", "")
    return chart
