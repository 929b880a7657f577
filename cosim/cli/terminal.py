"""What the commands share: the application, its progress bar and its tables."""

from collections.abc import Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import rich.progress
import rich.table
import typer
from rich import box
from rich.cells import cell_len
from rich.console import Console

from cosim.runtime.progress import Progress

if TYPE_CHECKING:
    from cosim.charts import Table

FAILED, BAD_INPUT, INTERRUPTED = 1, 2, 130  # exit codes

app = typer.Typer(
    help="Co-simulation of power grids, clocks, PMUs, attackers and detectors.",
    no_args_is_help=True,
    add_completion=False,
    pretty_exceptions_enable=False,
    rich_markup_mode=None,
)
# Markup is off, so that users' text stays text.
console = Console(markup=False, highlight=False, emoji=False)
errors = Console(markup=False, highlight=False, emoji=False, stderr=True)

Seed = Annotated[int | None, typer.Option(metavar="N", help="Use this seed.")]
Overrides = Annotated[
    list[str] | None,
    typer.Option("--set", metavar="PATH=VALUE", help="Change a key: federates.grid.case=kundur."),
]
Out = Annotated[
    Path | None, typer.Option(metavar="DIR", help="Result folder; a new one in results/ if none.")
]
Workers = Annotated[
    int | None, typer.Option(min=1, metavar="N", help="One for each core if left out.")
]
Overwrite = Annotated[bool, typer.Option("--overwrite", help="Replace earlier results in --out.")]


def say(text: str, style: str | None = None) -> None:
    console.print(text, style=style, soft_wrap=True)


def complain(text: str) -> None:
    errors.print(text, style="red", soft_wrap=True)


def show_table(table: "Table") -> None:
    from cosim.report.page import cell

    rows = [table.columns, *([cell(value) for value in row] for row in table.rows)]
    for part in _parts(rows) if table.rows else ():
        grid = rich.table.Table(box=box.SIMPLE_HEAD, padding=(0, 1, 0, 0))
        for column, width in zip(part[0], _widths(part), strict=True):
            grid.add_column(column, overflow="fold", width=width)
        for row in part[1:]:
            grid.add_row(*row)
        console.print(grid)


def _parts(rows: Sequence[Sequence[str]]) -> list[list[list[str]]]:
    """Cut a table whose words cannot fit side by side into several, each with the first column."""
    words = _longest_words(rows)
    groups = [[0]]
    for column in range(1, len(words)):
        wider = [*groups[-1], column]
        if len(wider) > 2 and sum(words[i] for i in wider) > _room(len(wider)):
            groups.append([0])
        groups[-1].append(column)
    return [[[row[i] for i in group] for row in rows] for group in groups]


def _longest_words(rows: Sequence[Sequence[str]]) -> list[int]:
    columns = zip(*rows, strict=True)
    return [max(map(cell_len, " ".join(column).split()), default=0) for column in columns]


def _room(columns: int) -> int:
    return console.width - 2 * columns - 1


def _widths(rows: Sequence[Sequence[str]]) -> list[int]:
    """Fit the columns to the terminal. Left to itself, rich splits words while others have room."""
    columns = list(zip(*rows, strict=True))
    widths = [max(map(cell_len, column)) for column in columns]
    words = _longest_words(rows)
    for _ in range(sum(widths) - _room(len(columns))):
        spare = [(width > word, width) for width, word in zip(widths, words, strict=True)]
        widths[spare.index(max(spare))] -= 1
    return [max(width, 1) for width in widths]


class Bar(Progress):
    """A progress bar with the time remaining. Into a file or a pipe it writes a line per tenth."""

    def __init__(self, label: str) -> None:
        self._bar = rich.progress.Progress(
            rich.progress.TextColumn("{task.description}", markup=False),
            rich.progress.BarColumn(),
            rich.progress.TextColumn("{task.completed:g}/{task.total}"),
            rich.progress.TimeRemainingColumn(),
            console=errors,
            transient=True,
            refresh_per_second=4,
            disable=not errors.is_terminal,
        )
        self._label = label
        self._task = self._bar.add_task("Setting up", total=None, visible=False)
        self._tenths = 0

    def __enter__(self) -> "Bar":
        self._bar.start()
        return self

    def __exit__(self, *exception: Any) -> None:
        self._bar.stop()

    def announce(self, text: str) -> None:
        errors.print(text, style="dim", soft_wrap=True)

    def begin(self, total: float, label: str = "") -> None:
        whole = int(total) if total == int(total) else total
        self._bar.reset(self._task, total=whole, description=label or self._label, visible=True)
        self._tenths = 0

    def advance(self, done: float) -> None:
        self._bar.update(self._task, completed=round(done, 1))
        task = self._bar.tasks[0]
        tenths = int(task.percentage // 10)
        if not errors.is_terminal and tenths > self._tenths and (task.elapsed or 0) > 5:
            self._tenths = tenths
            left = f", about {task.time_remaining:.0f} s left" if task.time_remaining else ""
            self.announce(f"{task.description} {done:g}/{task.total}{left}")
