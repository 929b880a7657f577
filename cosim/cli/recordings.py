"""`cosim import`."""

from pathlib import Path
from typing import Annotated, Any

import typer

from cosim.cli.terminal import app, say
from cosim.errors import InputError, Problem, SettingError


def _option(metavar: str, help: str) -> Any:
    return typer.Option(metavar=metavar, help=help, rich_help_panel="If the file does not say")


@app.command("import")
def import_recording(
    source: Annotated[
        Path, typer.Argument(metavar="RECORDING", help="pcap, pcapng, COMTRADE, CSV or PTP log.")
    ],
    out: Annotated[
        Path | None, typer.Option(metavar="FILE.parquet", help="If left out, only describe it.")
    ] = None,
    angles: Annotated[str | None, _option("deg|rad", "The unit of a table's angles.")] = None,
    time_column: Annotated[
        str | None, _option("HEADING|NUMBER", "The column that gives a table's time.")
    ] = None,
    time_unit: Annotated[
        str | None, _option("UNIT", "ns, ticks, us, ms, s, min, h, days, or as in 20ms or 1/30s.")
    ] = None,
    epoch: Annotated[
        str | None, _option("NAME|DATE", "What the times count from: unix, gps, ntp and others.")
    ] = None,
    date_order: Annotated[
        str | None, _option("ORDER", "day-first, month-first or year-first.")
    ] = None,
    utc_offset: Annotated[
        str | None, _option("HOURS", "How far its clock is ahead of UTC, as in -5 or +05:30.")
    ] = None,
    encoding: Annotated[
        str | None, _option("NAME", "Its code page, such as gbk or cp1251.")
    ] = None,
    clock: Annotated[str | None, _option("NAME", "The one clock to read from a log.")] = None,
    overwrite: Annotated[bool, typer.Option("--overwrite", help="Replace --out.")] = False,
) -> None:
    """Read a capture, log or table as a stream, one row per sample."""
    from cosim.formats.recordings import read_recording
    from cosim.formats.stream_files import write_parquet

    if out and out.suffix.lower() != ".parquet":
        raise InputError(Problem("the name must end in .parquet.", str(out)))
    if out and out.exists() and not overwrite:
        raise InputError(Problem("already exists. Replace it with --overwrite.", str(out)))
    try:
        recording = read_recording(
            source,
            angles,
            time_column=time_column,
            time_unit=time_unit,
            epoch=epoch,
            date_order=date_order,
            utc_offset=utc_offset,
            encoding=encoding,
            clock=clock,
        )
    except SettingError as error:
        raise InputError(Problem(error.message, f"--{error.setting.replace('_', '-')}")) from None
    block, stream = recording.block, recording.block.stream
    for sentence in recording.reading:
        say(sentence)
    for note in recording.notes:
        say(note, "yellow")
    shown = stream.channels[:12] if out else stream.channels
    names = [f"{channel.name} ({channel.unit})".removesuffix(" ()") for channel in shown]
    say(", ".join(names + ["..."] * (len(shown) < len(stream))), "dim")
    pace = f"{stream.rate:g} a second" if stream.rate else "at no steady rate"
    start = f", from {stream.meta['start_utc']}" if "start_utc" in stream.meta else ""
    say(f"{len(block)} samples of {len(stream)} channels, {pace}, {block.time.max():g} s{start}.")
    if out:
        try:
            out.parent.mkdir(parents=True, exist_ok=True)
            write_parquet(out, stream, [block])
        except OSError as error:
            message = f"cannot be written: {error.strerror or error}."
            raise InputError(Problem(message, str(out))) from error
        say(f"Written: {out}")
