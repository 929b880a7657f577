"""`cosim new`: a starter scenario or federate."""

import json
from pathlib import Path
from typing import Annotated

import typer

from cosim.cli.terminal import app, say
from cosim.errors import InputError, Problem

_STARTERS = Path(__file__).parent.parent / "starters"
_SCHEMA = "scenario.schema.json"


@app.command()
def new(
    file: Annotated[
        Path,
        typer.Argument(metavar="FILE", help="NAME.yaml for a scenario, NAME.py for a detector."),
    ] = Path("scenario.yaml"),
) -> None:
    """Write a starter scenario or federate."""
    from cosim import registry
    from cosim.schema import scenario_schema

    file = file if file.suffix else file.with_suffix(".yaml")
    if file.suffix == ".py":
        _create(file, (_STARTERS / "detector.py").read_text("utf-8"))
        where = file if file.is_absolute() else f"./{file}"
        say(f"Wrote {file}. Try it: cosim run --set federates.detector.use={where}:FrequencyBand")
    elif file.suffix in (".yaml", ".yml"):
        text = registry.bundled()["demo"].read_text("utf-8")
        _create(file, f"# yaml-language-server: $schema={_SCHEMA}\n{text}")
        file.with_name(_SCHEMA).write_text(json.dumps(scenario_schema()), encoding="utf-8")
        say(f"Wrote {file}, and {_SCHEMA} for your editor. Try it: cosim run {file}")
    else:
        raise InputError(
            Problem("end the name in .yaml for a scenario or .py for a detector.", str(file))
        )


def _create(file: Path, text: str) -> None:
    try:
        file.parent.mkdir(parents=True, exist_ok=True)
        with file.open("x", encoding="utf-8") as out:
            out.write(text)
    except OSError as error:
        raise InputError(Problem(f"cannot be created: {error.strerror}.", str(file))) from error
