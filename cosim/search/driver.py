"""Runs a search: batches of trials under each limit on meters, and then the winners afresh."""

import math
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import asdict, replace
from importlib.metadata import version
from pathlib import Path

import numpy as np

from cosim.errors import InputError, Problem, RunError
from cosim.formats.text import write_json
from cosim.results import FORMAT, WHOLE, folders, read_summary
from cosim.runtime.progress import Progress
from cosim.runtime.runner import versions
from cosim.scenario import documents
from cosim.search import objective
from cosim.search.design import SearchDesign
from cosim.search.evolution import Evolution, crude
from cosim.search.objective import Trial
from cosim.search.optimiser import Optimiser, RangeProposer
from cosim.search.results import INDEX, TABLES, WINNERS, WORST, Search
from cosim.search.screening import screen
from cosim.search.space import Space
from cosim.search.surface import Handle
from cosim.streams import Array
from cosim.study.storage.run_cache import RunCache
from cosim.study.storage.run_spec import RunSpec
from cosim.study.storage.store import Store
from cosim.study.workers.dispatch import Workers

_DERIVED = (WORST, *TABLES, "report.html")
_PARTS = ("runs", INDEX, WINNERS, "figures", *_DERIVED)
# With no alarm to avoid, the worst attack is far easier to find.
_UNDEFENDED_SHARE = 0.25


def run_search(
    design: SearchDesign,
    out: str | Path | None,
    workers: int | None,
    scheduler: str | None,
    overwrite: bool,
    progress: Progress,
) -> Search:
    """Replay the search, make the runs that the folder does not hold yet, and write the results."""
    with (
        Workers(workers, scheduler, design.search.timeout, progress) as pool,
        _opened(out, design, overwrite) as store,
    ):
        cache = RunCache(store, pool, design.builder.bundle, Progress())
        _Rounds(design, store, cache, progress).run()
        found = Search(store.folder)
        found.write_tables()
    return found


class _Rounds:
    def __init__(
        self, design: SearchDesign, store: Store, cache: RunCache, progress: Progress
    ) -> None:
        self._design, self._search = design, design.search
        self._store, self._cache, self._progress = store, cache, progress
        self._trials: list[Trial] = []
        self._done = 0.0

    def run(self) -> None:
        search = self._search
        batches = math.ceil(_UNDEFENDED_SHARE * search.trials / search.batch)
        budgets = {True: search.trials, False: min(batches * search.batch, search.trials)}
        if search.harm == "added":  # each trial runs without the defences too
            del budgets[False]
        weights = self._screened()
        optimisers = {
            (defended, limit): self._proposer(defended, limit, weights)
            for defended in budgets
            for limit in search.limits
        }
        self._begin(len(search.limits) * sum(budgets.values()), "Trials")
        # All optimisers take their turns together, which keeps more workers busy.
        for first in range(0, search.trials, search.batch):
            asked = {
                (defended, limit): [
                    Trial(defended, limit, number, values)
                    for number, values in enumerate(optimiser.ask(count), first + 1)
                ]
                for (defended, limit), optimiser in optimisers.items()
                if (count := min(search.batch, budgets[defended] - first)) > 0
            }
            batch = [trial for trials in asked.values() for trial in trials]
            self._carry_out(batch, search.seeds)
            for key, trials in asked.items():
                optimisers[key].tell([trial.merit(search.harm, trial.limit) for trial in trials])
            self._trials += batch
            # A replay that is cut short must not lose what an earlier search had found.
            if len(self._trials) > len(self._store.index["trials"]):
                self._save([])
        self._save(self._confirmed())
        self._store.sweep_up()

    def _screened(self) -> Array:
        """Return how much each handle of a free search moves the undefended grid."""
        surface, keys = self._design.surface, self._search.waveform
        if not (surface and keys):
            return np.empty(0)

        def probe(groups: list[list[Handle]]) -> list[float]:
            trials = [Trial(False, None, 0, crude(surface, group)) for group in groups]
            self._carry_out(trials, self._search.seeds[:1])
            return [sum(one.impact or 0.0 for one in trial.outcomes) for trial in trials]

        self._begin(keys.screening, "Screening")
        return screen(surface.handles, probe, keys.screening, self._search.batch)

    def _proposer(
        self, defended: bool, limit: int | None, weights: Array
    ) -> Evolution | RangeProposer:
        search = self._search
        seed = (search.optimiser_seed + 1009 * (limit or 0)) % 2**31
        if surface := self._design.surface:
            return Evolution(surface, weights, limit, seed, learning=search.optimiser != "random")
        space, probing = Space(search.vary, limit), defended and search.harm == "unnoticed"
        return RangeProposer(space, Optimiser(space.dimensions, search.optimiser, seed, probing))

    def _confirmed(self) -> list[dict[str, object]]:
        """Run each limit's winners on fresh seeds, the defended one also without defences."""
        search, rows = self._search, []
        for limit in search.limits:
            row: dict[str, Trial] = {}
            for defended, roles in ((True, ("defended", "same")), (False, ("undefended",))):
                tried = (trial for trial in self._trials if trial.defended == defended)
                if best := objective.worst(tried, search.harm, limit):
                    row |= {
                        r: Trial(r == "defended", limit, best.number, best.values) for r in roles
                    }
            rows.append(row)
        again = [trial for row in rows for trial in row.values()]
        self._begin(len(again), "Winners on fresh seeds")
        self._carry_out(again, search.confirm)
        return [
            {"limit": limit} | {role: asdict(trial) for role, trial in row.items()}
            for limit, row in zip(search.limits, rows, strict=True)
        ]

    def _begin(self, total: int, label: str) -> None:
        self._done = 0
        self._progress.begin(total, label)

    def _carry_out(self, trials: Sequence[Trial], seeds: list[int]) -> None:
        """Give each trial its outcomes, or the cause why it has none."""
        weighed = [trial for trial in trials if trial.defended and self._search.harm == "added"]
        others = [replace(trial, defended=False) for trial in weighed]
        wanted = []
        for trial in (*trials, *others):
            try:
                specs = self._design.specs(trial.values, trial.defended, seeds)
                twins = [self._design.twin(trial.values, trial.defended, seed) for seed in seeds]
                wanted.append((trial, list(zip(specs, twins, strict=True))))
            except InputError as error:
                trial.refusal = str(error)
        self._make([twin for _, pairs in wanted for _, twin in pairs], 0)
        for trial, pairs in wanted:
            for _, twin in pairs:
                trial.refusal = trial.refusal or self._failure(trial, twin)
        wanted = [(trial, pairs) for trial, pairs in wanted if not trial.refusal]
        self._make([spec for _, pairs in wanted for spec, _ in pairs], len(trials))
        folder = self._store.run_folder
        for trial, pairs in wanted:
            trial.outcomes = [
                objective.evaluate(folder(spec.name), folder(twin.name), self._search)
                for spec, twin in pairs
            ]
        for trial, other in zip(weighed, others, strict=True):
            trial.deduct(other)

    def _failure(self, trial: Trial, twin: RunSpec) -> str | None:
        """Return why a twin failed. Unless a drawn event may be the cause, that ends the search."""
        if (summary := self._store.outcome(twin.name))["status"] in WHOLE:
            return None
        cause = f"with no attack, seed {twin.seed} failed: {summary['cause']}"
        surface = self._design.surface
        if surface and any(one in trial.values.values() for one in surface.events[1:]):
            return cause
        self._store.remove(self._store.run_folder(twin.name))
        raise RunError(cause, self._store.folder)

    def _make(self, specs: Sequence[RunSpec], worth: int) -> None:
        """Make the runs that are missing, which moves the progress on by `worth` in all."""
        specs = list({spec.name: spec for spec in specs}.values())
        self._cache.arrange(specs)
        left, end = sum(not self._store.has(spec.name) for spec in specs), self._done + worth

        def added(_: RunSpec) -> None:
            self._done += worth / left
            self._progress.advance(int(self._done))

        self._cache.complete(specs, "", added)
        self._done = end
        self._progress.advance(end)

    def _save(self, winners: list[dict[str, object]]) -> None:
        design, folder, index = self._design, self._store.folder, self._store.index
        for path in [*(folder / name for name in _DERIVED), *folder.glob(f"{WINNERS}/*.yaml")]:
            path.unlink(missing_ok=True)
        index |= _described(design) | {
            "trials": list(map(asdict, self._trials)),
            "winners": winners,
        }
        write_json(folder / INDEX, index)
        found = Search(folder)
        for winner in found.winners:
            if trial := winner.defended:
                description = f"The worst attack that the search {design.name} found"
                description += f" within its limit of {winner.limit} on meters" * bool(winner.limit)
                written = design.as_scenario(trial.values, description)
                text = documents.dump(documents.from_python(written, "").data)
                (folder / WINNERS).mkdir(exist_ok=True)
                for name in [winner.file, *[WORST] * (winner is found.overall)]:
                    (folder / name).write_text(text, encoding="utf-8")


def _versions() -> dict[str, str]:
    return versions() | {"optuna": version("optuna")}


def _described(design: SearchDesign) -> dict[str, object]:
    keys = design.search.model_dump(exclude={"scenario", "set", "undefended"})
    return {
        "name": design.name,
        "keys": keys,
        "detectors": design.detectors,
        "base_mva": design.base_mva,
    }


@contextmanager
def _opened(out: str | Path | None, design: SearchDesign, overwrite: bool) -> Iterator[Store]:
    """Start a search's folder, or take up an earlier one of the same search."""
    with folders.held(out, design.name) as place:
        folder = place.resolve()
        if (folder / INDEX).is_file():
            if not overwrite:
                yield Store(folder, _continued(folder, design))
                return
            for path in design.inputs:
                if any(path.is_relative_to(folder / part) for part in _PARTS):
                    message = f"holds {path.name}, which this search reads. Choose another folder."
                    raise InputError(Problem(message, str(folder)))
        folders.claim(place, design.name, _PARTS, overwrite)
        index = {"format": FORMAT, "versions": _versions(), "definition": design.definition()}
        index |= _described(design) | {"trials": [], "winners": []}
        write_json(folder / INDEX, index)
        yield Store(folder, index)


def _continued(folder: Path, design: SearchDesign) -> dict[str, object]:
    """Return a folder's index, unless going on would mix its results or drop some."""
    had, search = read_summary(folder / INDEX), design.search
    changed = [
        key for key, part in design.definition().items() if had["definition"].get(key) != part
    ]
    changed += [
        f"the version of {k}" for k, v in _versions().items() if had["versions"].get(k) != v
    ]
    keys = had["keys"]
    kept = {
        "trials": keys["trials"] <= search.trials,
        "meters": {*(keys["meters"] or [None])} <= {*search.limits},
        "confirm": {*keys["confirm"]} <= {*search.confirm},
    }
    if changed := changed + [key for key, is_kept in kept.items() if not is_kept]:
        message = (
            f"holds the results of another search, which differs in {', '.join(changed)}. "
            "Choose another folder, or start over with --overwrite."
        )
        raise InputError(Problem(message, str(folder)))
    return had
