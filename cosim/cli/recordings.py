"""`cosim import`."""

from pathlib import Path
from typing import Annotated

import typer

from cosim.cli.terminal import app, say
from cosim.errors import InputError, Problem


@app.command("import")
def import_recording(
    source: Annotated[
        Path, typer.Argument(metavar="RECORDING", help="pcap, pcapng, COMTRADE, CSV or ptp4l log.")
    ],
    out: Annotated[
        Path | None, typer.Option(metavar="FILE.parquet", help="If left out, only describe it.")
    ] = None,
    angles: Annotated[
        str | None, typer.Option(metavar="deg|rad", help="For a table that does not say.")
    ] = None,
    overwrite: Annotated[bool, typer.Option("--overwrite", help="Replace --out.")] = False,
) -> None:
    """Read a capture, log or table as a stream, one row per sample."""
    from cosim.formats.recordings import read_recording
    from cosim.formats.stream_files import write_parquet

    if angles not in (None, "deg", "rad"):
        raise InputError(Problem(f'expected deg or rad, not "{angles}".', "--angles"))
    if out and out.suffix.lower() != ".parquet":
        raise InputError(Problem("the name must end in .parquet.", str(out)))
    if out and out.exists() and not overwrite:
        raise InputError(Problem("already exists. Replace it with --overwrite.", str(out)))
    recording = read_recording(source, angles)
    block, stream = recording.block, recording.block.stream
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
