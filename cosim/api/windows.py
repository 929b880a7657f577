"""`cosim.windows`."""

import operator
from collections.abc import Iterator, Sequence
from dataclasses import asdict, dataclass, field
from pathlib import Path
from typing import Any

import numpy as np

from cosim import learning, units
from cosim.api.loading import load
from cosim.errors import InputError, Problem, suggest
from cosim.learning.layout import Layout, WindowSettings, own_quantities
from cosim.results import Run, datasets
from cosim.results.datasets import LabelledRun
from cosim.scenario import documents
from cosim.streams import Array, Block, Stream
from cosim.study.results import Study

_DETECTOR = "WindowModel"


@dataclass(frozen=True)
class Graph:
    """The run that a window is from, and its grid as that run's control room knows it.

    `edge_index` has a column for each end of each branch, with positions in `targets`. `lines` has
    that branch's r, x and b in per unit, and `branches` its name.
    """

    run: str
    seed: int
    split: str | None
    case: str | None
    targets: list[str] = field(repr=False)
    edge_index: Array = field(repr=False)
    lines: Array = field(repr=False)
    branches: list[str] = field(repr=False)
    drawn: dict[str, Any] = field(repr=False)


class Windows:
    """A sequence of windows `(x, y)`, which PyTorch's `DataLoader` takes as it is.

    `x` is shaped (targets, samples, features). `y` is 1 for each target that had a value under
    attack in the window. The targets are all the grid's buses. The last of the `features` is 1
    where nothing was measured, and the others then hold their last value. One run at a time is in
    memory, so go through them in the order of `shuffled`, and not at random.
    """

    def __init__(self, runs: list[LabelledRun], settings: WindowSettings, step: int) -> None:
        self._runs, self._settings, self._step = runs, settings, step
        counts = [max((run.samples - settings.length) // step + 1, 0) for run in runs]
        self._ends = np.cumsum(counts)
        self._open: tuple[int, Layout, Block, Array, Array] | None = None
        self.features = [*settings.quantities, "missing"]

    def __repr__(self) -> str:
        return f"<{len(self):,} windows of {self._settings.length} samples, {len(self._runs)} runs>"

    def __len__(self) -> int:
        return int(self._ends[-1])

    def __getitem__(self, index: int) -> tuple[Array, Array]:
        layout, _, values, labels = self._window(index)
        return layout.of_targets(values), layout.labels(labels)

    def __iter__(self) -> Iterator[tuple[Array, Array]]:
        return map(self.__getitem__, range(len(self)))

    def edges(self, index: int) -> Array:
        """Return what is measured on branches, shaped (edges, samples, features) like `x`."""
        layout, _, values, _ = self._window(index)
        return layout.of_edges(values)

    def times(self, index: int) -> Array:
        """Return the time of each of a window's samples."""
        return self._window(index)[1]

    def graph(self, index: int) -> Graph:
        """Return a window's run, case, split and network."""
        run, layout = self._runs[self._place(index)[0]], self._window(index)[0]
        facts, both = run.facts(), 2 * layout.branches
        lines = np.array([[branch[key] for key in "rxb"] for branch in both]).reshape(-1, 3)
        about = run.name, run.seed, run.split, _case(run), layout.targets, layout.edge_index
        return Graph(*about, lines, [branch["name"] for branch in both], facts.get("drawn", {}))

    def shuffled(self, seed: int = 0) -> list[int]:
        """Return every index, with the runs and the windows within each in a random order."""
        random, parts = np.random.default_rng(seed), np.split(np.arange(len(self)), self._ends[:-1])
        order = [random.permutation(parts[number]) for number in random.permutation(len(parts))]
        return list(np.concatenate(order).tolist())

    def batches(self, size: int = 256, seed: int | None = None) -> Iterator[tuple[Array, Array]]:
        """Yield `arrays` for so many windows at a time, for `partial_fit`. A `seed` shuffles."""
        order = range(len(self)) if seed is None else self.shuffled(seed)
        size = _samples(size, None, "size")
        for first in range(0, len(order), size):
            rows, labels = [], []
            for index in order[first : first + size]:
                (x, y), layout = self[index], self._window(index)[0]
                rows.append(layout.rows(x))
                labels.append(y[layout.measured])
            yield np.concatenate(rows), np.concatenate(labels)

    def arrays(self) -> tuple[Array, Array]:
        """Return scikit-learn's `X` and `y`, with a row for each measured target in each window."""
        return next(self.batches(len(self)))

    def save_model(self, path: str | Path, classifier: Any) -> None:
        """Write a classifier that was fitted on `arrays`, for the detector `window-model`."""
        if not any(hasattr(classifier, name) for name in ("predict_proba", "decision_function")):
            raise InputError(Problem("give a fitted scikit-learn classifier.", "classifier"))
        about = {"seeds": sorted({run.seed for run in self._runs})}
        model = asdict(self._settings) | {"classifier": classifier, "step": self._step}
        model["rate"] = self._runs[0].describe().rate or 0.0
        learning.write_model(Path(path).expanduser(), _DETECTOR, model, about)

    def _place(self, index: int) -> tuple[int, int]:
        """Return the position of a window's run, and of its first sample there."""
        index = range(len(self))[operator.index(index)]
        number = int(np.searchsorted(self._ends, index, side="right"))
        return number, (index - int(self._ends[number - 1]) * bool(number)) * self._step

    def _window(self, index: int) -> tuple[Layout, Array, Array, Array]:
        number, first = self._place(index)
        if not self._open or self._open[0] != number:
            self._open = None
            block, labels = self._runs[number].read()
            self._open = number, Layout(block.stream, self._settings), block, block.usable, labels
        _, layout, block, values, labels = self._open
        rows = slice(first, first + self._settings.length)
        return layout, block.time[rows], values[rows], labels[rows]


def windows(
    folder: str | Path,
    length: int | str = 10,
    *,
    step: int | str | None = None,
    split: str | None = None,
    case: str | None = None,
    stream: str | None = None,
    quantities: Sequence[str] | None = None,
    relative: bool = False,
) -> Windows:
    """Open a dataset as labelled windows. `folder` is an export in Parquet, a study or a run.

    `length` and `step` are counts of samples, or times such as "2 s". Windows do not overlap unless
    `step` says so. `split` and `case` choose runs, and `stream` is the PMUs' frames if left out.
    With `relative`, each value is its change since the window began, and angles and frequencies
    count against the median target's. A model then carries over to other grids.
    """
    path = Path(folder).expanduser()
    runs = _runs(path, stream)
    for key, wanted, of in (("split", split, lambda run: run.split), ("case", case, _case)):
        if wanted is not None:
            found = [str(of(run)) for run in runs]
            if wanted not in found:
                known = sorted(set(found) - {"None"})
                message = f'no run has "{wanted}". It has {", ".join(known) or "none"}.'
                raise InputError(Problem(message, key))
            runs = [run for run, own in zip(runs, found, strict=True) if own == wanted]
    first = runs[0].describe()
    known = own_quantities(first)
    chosen = [quantities] if isinstance(quantities, str) else list(quantities or known)
    if stray := [quantity for quantity in chosen if quantity not in known]:
        message = f'targets have {", ".join(known)}, and no "{stray[0]}".{suggest(stray[0], known)}'
        raise InputError(Problem(message, "quantities"))
    count = _samples(length, first, "length")
    if count > (longest := max(run.samples for run in runs)):
        raise InputError(Problem(f"the longest run has only {longest:,} samples.", "length"))
    settings = WindowSettings(runs[0].output, count, tuple(chosen), bool(relative))
    return Windows(runs, settings, count if step is None else _samples(step, first, "step"))


def _runs(path: Path, stream: str | None) -> list[LabelledRun]:
    beside = path.with_name(f"{path.name}.json") if path.name else path
    for description in (path / datasets.DESCRIPTION, beside, path):
        if description.suffix == ".json" and description.is_file():
            return datasets.of_export(description, stream)
    found = load(path)
    if isinstance(found, Study):
        return datasets.of_folders(found.dataset_folders() or found.scored_folders(), stream, path)
    return datasets.of_folders([found.folder] * isinstance(found, Run), stream, path)


def _case(run: LabelledRun) -> str | None:
    entries = documents.parse(run.facts()["scenario"], run.name, Path()).data["federates"].values()
    return next((str(e["case"]) for e in entries if "case" in e and e.get("enabled", True)), None)


def _samples(given: Any, stream: Stream | None, key: str) -> int:
    try:
        if isinstance(given, str) and stream and (time := units.parse(given)).unit:
            count = round(time.to("s") * (stream.rate or 0.0))
        else:
            count = int(given) if isinstance(given, str) else operator.index(given)
    except (TypeError, ValueError):
        count = 0
    if count < 1:
        raise InputError(Problem('give a whole number from 1 up, or a time such as "2 s".', key))
    return count
