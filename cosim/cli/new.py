"""`cosim new`: a starter scenario or federate."""

import json
import tempfile
from pathlib import Path
from typing import Annotated, Any

import typer

from cosim.cli.terminal import app, say
from cosim.errors import InputError, Problem, RunError

_STARTERS = Path(__file__).parent / "starters"
_LONGEST_TRIAL = 120.0  # s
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
    attack: Annotated[
        str | None,
        typer.Option(
            metavar="spoof|scada", help="A spoofed PMU if left out, or a hidden overload."
        ),
    ] = None,
    day: Annotated[
        bool,
        typer.Option("--day", help="An ordinary day with no attack, as in the scenario `day`."),
    ] = False,
    pmus: Annotated[
        int | None, typer.Option(min=1, metavar="N", help="Place this many PMUs on it.")
    ] = None,
) -> None:
    """Write a starter scenario or federate."""
    from cosim.scenario import registry
    from cosim.scenario.schema import scenario_schema

    file = file if file.suffix else file.with_suffix(".yaml")
    if (dynamics or frequency or accept) and not case:
        raise InputError("--dynamics, --frequency and --accept go with --case.")
    if attack and day:
        raise InputError("give --attack or --day. You can add an attacker to the day's file.")
    if (attack or day or pmus) and not case:
        option = "--day" if day else "--attack" if attack else "--pmus"
        raise InputError(f"{option} goes with --case, which takes a file or a bundled grid's name.")
    if file.exists():
        raise InputError(Problem("exists already. Give another name.", str(file)))
    if file.suffix == ".py" and not case:
        _create(file, (_STARTERS / "detector.py").read_text("utf-8"))
        where = file if file.is_absolute() else f"./{file}"
        say(f"Wrote {file}. Try it: cosim run --set federates.detector.use={where}:FrequencyBand")
    elif file.suffix in (".yaml", ".yml"):
        if case:
            names = [name for given in accept or [] for name in given.replace(",", " ").split()]
            kind = "none" if day else (attack or "spoof").lower()
            text, findings = _starter_writer()(
                case, dynamics, frequency, names, file.parent, kind, pmus
            )
            say("\n".join(findings))
        else:
            text = registry.bundled()["demo"].read_text("utf-8")
        _create(file, f"# yaml-language-server: $schema={_SCHEMA}\n{text}")
        file.with_name(_SCHEMA).write_text(json.dumps(scenario_schema()), encoding="utf-8")
        if case and (trouble := _trouble(file)):
            raise InputError(
                Problem(f"is written, but does not run as it is: {trouble}", str(file))
            )
        say(f"Wrote {file}, and {_SCHEMA} for your editor. Try it: cosim run {file}")
    else:
        other = "" if case else " or .py for a detector"
        raise InputError(Problem(f"end the name in .yaml for a scenario{other}.", str(file)))


def _starter_writer() -> Any:
    """Return the `write_starter` of a federate that reads cases, since the core knows no grid."""
    from cosim.scenario import registry

    for federate in registry.installed_federates().values():
        if writer := getattr(federate, "write_starter", None):
            return writer
    raise InputError("no installed grid writes a scenario for a case. Is grid-cosim whole?")


def _trouble(file: Path) -> str | None:
    """Run a scenario, or the start of a long one, keeping nothing, and return what stops it."""
    from cosim import scenario
    from cosim.runtime import runner
    from cosim.scenario.file import Scenario

    say("Running it once, to be sure that it works.", "dim")
    with tempfile.TemporaryDirectory(ignore_cleanup_errors=True) as folder:
        try:
            # An attack may well bring the grid down, so a variant with none stands in for it.
            clean = scenario.read(file).data.get("compare", {}).get("clean", {})
            duration = min(Scenario(scenario.read(file)).header.duration, _LONGEST_TRIAL)
            document = scenario.read(file, {"record": [], "duration": duration} | clean)
            result = runner.execute(document, Path(folder, "trial"), twin=False)
        except (InputError, RunError) as error:
            return str(error)
    if result.status == "interrupted":
        raise KeyboardInterrupt
    if result.status == "collapsed":
        when = f"the grid collapses after {result.summary['simulated_s']:.3g} s with no attack"
        advice = "Mend its dynamics, or set `dynamics: typical`."
        return f"{when}, as {str(result.summary['cause']).rstrip('.')}. {advice}"
    for summary in result.federates.values():
        for done in summary.get("operations", []) if clean else []:
            what = f"{done['target']} is {done['action']} after {done['time']:.3g} s"
            return f"with no attack, {what} ({done['cause']}). Choose another line, or rating."
    return None if result.status == "completed" else str(result.summary["cause"])


def _create(file: Path, text: str) -> None:
    try:
        file.parent.mkdir(parents=True, exist_ok=True)
        with file.open("x", encoding="utf-8") as out:
            out.write(text)
    except OSError as error:
        raise InputError(Problem(f"cannot be created: {error.strerror}.", str(file))) from error
