"""Marks the runs of a study whose attacks no detector could see."""

from collections.abc import Sequence
from pathlib import Path

from cosim.errors import InputError
from cosim.results import WHOLE, Run
from cosim.runtime.progress import Progress
from cosim.scenario import registry
from cosim.study.storage.run_spec import RunSpec
from cosim.study.storage.store import Store, clean_name

_GROUP = "cosim.visibility"


def mark(store: Store, specs: Sequence[RunSpec], progress: Progress) -> None:
    """Fill the index's `visible`, by the hash of each simulation, where that is not known yet."""
    known = store.index.setdefault("visible", {})
    pairs: dict[str, tuple[Path, Path]] = {}
    for spec in (spec for spec in specs if spec.point.attackers):
        names = spec.name, clean_name(spec.point.clean, spec.seed)
        own, twin = map(store.outcome, names)
        if own["status"] in WHOLE and twin["status"] in WHOLE:
            pairs[own["recipe"]["simulation"]] = (
                store.run_folder(names[0]),
                store.run_folder(names[1]),
            )
    if not (left := [simulation for simulation in pairs if simulation not in known]):
        return
    if not (point := registry.registered(_GROUP).get("grid")):
        raise InputError("`assess` is not installed. Install grid-cosim again.")
    can_be_seen = registry.load_entry(point)
    progress.begin(len(left), "Assessing attacks")
    try:
        for done, simulation in enumerate(left, 1):
            known[simulation] = can_be_seen(*map(Run, pairs[simulation]))
            progress.advance(done)
    finally:
        store.save()
