"""`cosim run --live`."""

import signal
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from cosim.cli.terminal import Bar, complain, say
from cosim.errors import InputError, RunError
from cosim.live.episode import Episode
from cosim.live.server import Server
from cosim.live.session import Session
from cosim.report.verdict import verdict
from cosim.results import Run, folders
from cosim.scenario.documents import Document

_PARTS = ("streams", "summary.json")


def run_live(
    document: Document, out: Path | None, *, overwrite: bool, report: bool, paused: bool
) -> tuple[Run, bool]:
    """Serve a scenario's page while it runs. Return its result, and whether Ctrl-C ended it."""
    with Session(document, paused=paused) as session:
        folder = _folder(out, session.episode.plan.scenario.name, overwrite)
        with Server(session) as server, _gently(session.finish) as signals:
            say(f"Live view: {server.url}", "bold")
            say("Finish on the page, or press Ctrl-C here, to end early and keep the results.")
            with Bar("Simulated seconds") as bar, suppress(KeyboardInterrupt):
                bar.begin(session.episode.plan.header.duration)
                try:
                    session.run(bar.advance)
                except RunError as error:
                    if not session.episode.time:
                        raise RunError(str(error), folder) from error
            result = _save(session.episode, folder, overwrite, report)
            server.report = result.folder / "report.html" if report else None
            text, tone = verdict(result)
            session.ending = {"text": text, "tone": tone, "folder": str(result.folder)}
    return result, bool(signals)


def _folder(out: Path | None, name: str, overwrite: bool) -> Path:
    """Find out now, and not after an hour's work, whether the results can be kept."""
    if out and overwrite and all((out.expanduser() / part).exists() for part in _PARTS):
        return out
    folder = folders.claim(out, name, _PARTS)
    (folder / _PARTS[0]).rmdir()
    return folder


def _save(episode: Episode, folder: Path, overwrite: bool, report: bool) -> Run:
    try:
        return episode.save(folder, overwrite=overwrite, report=report)
    except InputError as error:
        if not episode.time:
            raise
        complain(f"{error}\nThe results go to a new folder instead.")
        return episode.save(report=report)


@contextmanager
def _gently(finish: Callable[[], None]) -> Iterator[list[int]]:
    """Let the first Ctrl-C end the run between two exchanges. A second one does not wait."""
    received: list[int] = []

    def handle(number: int, frame: object) -> None:
        if received:
            raise KeyboardInterrupt
        received.append(number)
        finish()

    stops = [s for s in signal.Signals if signal.getsignal(s) is signal.default_int_handler]
    for stop in stops:
        signal.signal(stop, handle)
    try:
        yield received
    finally:
        for stop in stops:
            signal.signal(stop, signal.default_int_handler)
