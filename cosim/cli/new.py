"""`cosim new`: a starter scenario or federate."""

import json
from pathlib import Path
from typing import Annotated, Any

import typer

from cosim.cli.terminal import app, say
from cosim.errors import InputError, Problem

_STARTERS = Path(__file__).parent / "starters"
_SCHEMA = "scenario.schema.json"


@app.command()
def new(
    file: Annotated[
        Path,
        typer.Argument(metavar="FILE", help="NAME.yaml for a scenario, NAME.py for a detector."),
    ] = Path("scenario.yaml"),
    case: Annotated[
        str | None, typer.Option(metavar="FILE", help="Write the scenario for this grid.")
    ] = None,
    dynamics: Annotated[
        str | None,
        typer.Option(metavar="FILE|typical", help="Its DYR file; one beside it if left out."),
    ] = None,
    frequency: Annotated[
        float | None, typer.Option(min=10, max=1000, metavar="HZ", help="Its nominal frequency.")
    ] = None,
    accept: Annotated[
        list[str] | None, typer.Option(metavar="NAME", help="Run it without this model.")
    ] = None,
) -> None:
    """Write a starter scenario or federate."""
    from cosim.scenario import registry
    from cosim.scenario.schema import scenario_schema

    file = file if file.suffix else file.with_suffix(".yaml")
    if (dynamics or frequency or accept) and not case:
        raise InputError("--dynamics, --frequency and --accept go with --case.")
    if file.exists():
        raise InputError(Problem("exists already. Give another name.", str(file)))
    if file.suffix == ".py" and not case:
        _create(file, (_STARTERS / "detector.py").read_text("utf-8"))
        where = file if file.is_absolute() else f"./{file}"
        say(f"Wrote {file}. Try it: cosim run --set federates.detector.use={where}:FrequencyBand")
    elif file.suffix in (".yaml", ".yml"):
        if case:
            grid: Any = registry.find_federate("andes")[0]
            names = [name for given in accept or [] for name in given.replace(",", " ").split()]
            text, findings = grid.write_starter(case, dynamics, frequency, names, file.parent)
            say("\n".join(findings))
        else:
            text = registry.bundled()["demo"].read_text("utf-8")
        _create(file, f"# yaml-language-server: $schema={_SCHEMA}\n{text}")
        file.with_name(_SCHEMA).write_text(json.dumps(scenario_schema()), encoding="utf-8")
        say(f"Wrote {file}, and {_SCHEMA} for your editor. Try it: cosim run {file}")
    else:
        other = "" if case else " or .py for a detector"
        raise InputError(Problem(f"end the name in .yaml for a scenario{other}.", str(file)))


def _create(file: Path, text: str) -> None:
    try:
        file.parent.mkdir(parents=True, exist_ok=True)
        with file.open("x", encoding="utf-8") as out:
            out.write(text)
    except OSError as error:
        raise InputError(Problem(f"cannot be created: {error.strerror}.", str(file))) from error
