"""Sets a point up, and checks it with what the seeds draw."""

import hashlib
import inspect
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import replace
from functools import cache, partial
from pathlib import Path
from typing import Any

from cosim import scenario
from cosim.detector import Detector
from cosim.errors import InputError, KeyPath, dotted
from cosim.federate import Federate, Role, state_of
from cosim.learning import Learner
from cosim.scenario.comparison import attacks_a_recording
from cosim.scenario.documents import Document, Place
from cosim.scenario.file import Scenario
from cosim.scenario.plan import Plan, set_up
from cosim.scoring.impact import vital_channels
from cosim.study.design.draws import Drawn, Draws, applies
from cosim.study.design.imported_code import ImportedCode, models_in
from cosim.study.design.points import Point, Variation, enabled, hashed, material
from cosim.study.transfer import file_bundle, packed_class
from cosim.study.transfer.packed_class import PackedClass

_SEEN = "seen"


class PointBuilder:
    """Sets points up. It reads each file and packs each class once, so a later edit stays out.

    The draws of a `proven` study are known to be good, and are not set up one by one.
    """

    def __init__(
        self,
        keep: Sequence[str],
        training: bool,
        announce: Callable[[str], None],
        proven: bool = False,
    ) -> None:
        self._proven = proven
        self._keep, self._training, self._announce = keep, training, announce
        self._tried: dict[str, set[int]] = {}
        self.read = cache(Path.read_bytes)
        self._pack: Callable[[type], PackedClass] = cache(PackedClass.pack)
        self._imported = ImportedCode(self.read)
        self.bundle = cache(partial(file_bundle.FileBundle.pack, read=self.read))

    def make(
        self,
        document: Document,
        labels: dict[str, Any],
        source: str,
        draws: Draws,
        places: Mapping[KeyPath, tuple[str, Place]],
        seeds: Sequence[int],
    ) -> Point:
        """`places` has each drawn path as the user spelled it, and where it was written."""

        def drawn_by(seed: int | None) -> tuple[Document, dict[KeyPath, Drawn]]:
            varied, values = document.copy(), {}
            for path in sorted(draws.by_path, key=len):
                if applies(path, varied.data):
                    values[path] = draws.value(path, seed)
                    value = Document(values[path].written, {(): places[path][1]})
                    scenario.override(varied, path, value)
            return varied, values

        median, paths = drawn_by(None)
        plan = Plan(median, self._announce, training=self._training)
        point = self._described(plan, labels, source)
        self._note_code(point, plan, median)
        point.name_files(plan.scenario.files, self.read)
        values: dict[int, dict[KeyPath, Drawn]] = {}
        for seed in seeds if paths else ():
            varied, values[seed] = drawn_by(seed)
            named = {places[path][0]: value for path, value in values[seed].items()}
            point.variations[seed] = self._variation(point, varied, named, seed)
        # Each choice counts, also one that no seed has drawn yet, so that seeds can be added.
        scenarios = [plan.scenario]
        for path in paths:
            for choice in draws.kinds(path):
                varied = median.copy()
                scenario.override(varied, path, Document(choice, {(): places[path][1]}))
                scenarios.append(Scenario(varied))
        definitions = {path: draws.definition(path) for path in sorted(paths, key=dotted)}
        _define(point, plan, definitions)
        point.former_definition = point.definition
        point.imports = self._imports(scenarios)
        _define(point, plan, definitions)
        if self._proven:
            return point
        # To set a grid up is slow, so attackers are tried by themselves, and the rest only once.
        of_attackers = {path for path in paths if set(path[1:2]).intersection(point.attackers)}
        doubtful = [
            seed
            for seed in _telling_seeds(values, of_attackers, draws)
            if not _can_set_up(point.attackers, drawn_by(seed)[0], plan)
        ]
        tried = self._tried.setdefault(point.clean_key, set())
        fresh = {seed: drawn for seed, drawn in values.items() if seed not in tried}
        doubtful += _telling_seeds(fresh, paths.keys() - of_attackers, draws)
        tried.update(fresh)
        for seed in dict.fromkeys(doubtful):
            try:
                Plan(drawn_by(seed)[0], training=self._training)
            except InputError as error:
                raise _as_drawn(error, seed) from None
        return point

    def _described(self, plan: Plan, labels: dict[str, Any], source: str) -> Point:
        federates, nodes = plan.federates, plan.graph.nodes
        detectors = [name for name, one in federates.items() if isinstance(one, Detector)]
        seen = {stream for name in detectors for stream in nodes[name].sources(feedback=False)}
        reads = {
            name: [w.source for wires in nodes[name].wires.values() for w in wires]
            for name, one in federates.items()
            if _can_repeat(one)
        }
        heard = {writer for node in nodes.values() for writer in node.writers(feedback=True)}
        grids = {name for name, one in federates.items() if one.role == Role.GRID}
        truth = {s: d for s, d in plan.streams.items() if s.partition(".")[0] in grids}
        return Point(
            labels,
            source,
            {key: value for key, value in plan.scenario.resolved().items() if key != "compare"},
            order=list(federates),
            attackers=[name for name, one in federates.items() if one.role == Role.ATTACK],
            stages={name: before for name, (before, _) in plan.labelled().items()},
            detectors=detectors,
            reads={name: [s for s in found if s in plan.streams] for name, found in reads.items()},
            watchers=[name for name in reads if name not in heard and not nodes[name].spliced],
            untrained=[
                name
                for name, one in federates.items()
                if isinstance(one, Learner) and not one.model
            ],
            matches={
                pattern: sorted(seen if pattern == _SEEN else plan.matching(pattern))
                for pattern in self._keep
            },
            seen=sorted(seen),
            vitals=sorted({stream for stream, _ in vital_channels(truth).values()}),
            grid=next(iter(truth), None),
            attacks_a_recording=attacks_a_recording(plan),
        )

    def _note_code(self, point: Point, plan: Plan, document: Document) -> None:
        """Hash the code that neither a named file nor the version of grid-cosim stands for."""
        for name, entry in plan.scenario.entries.items():
            assert entry.cls
            if entry.cls.__module__.startswith(("federates.", "_cosim_user_")):
                continue
            if not packed_class.is_homeless(entry.cls):
                source = self.read(Path(inspect.getfile(entry.cls)))
                point.code[name] = hashlib.sha256(source).hexdigest()
                continue
            try:
                point.classes[name] = self._pack(entry.cls)
            except ValueError as error:
                raise InputError(document.problem(("federates", name, "use"), str(error))) from None
            point.code[name] = point.classes[name].digest

    def _imports(self, scenarios: Iterable[Scenario]) -> dict[str, str]:
        imports: dict[str, set[str]] = {}
        for name, entry in (pair for checked in scenarios for pair in checked.entries.items()):
            parts = frozenset(models_in(entry.settings))
            if entry.cls and (digest := self._imported.digest(entry.cls, parts)):
                imports.setdefault(name, set()).add(digest)
        return {name: hashed(sorted(found)) for name, found in imports.items()}

    def _variation(
        self, point: Point, document: Document, drawn: dict[str, Drawn], seed: int
    ) -> Variation:
        checked = Scenario(document)
        if checked.problems:
            raise _as_drawn(InputError(*checked.problems), seed)
        point.name_files(checked.files, self.read)
        resolved, usual = checked.resolved(), point.scenario
        return Variation(
            drawn,
            {k: v for k, v in material(resolved).items() if k in usual and usual[k] != v},
            {k: v for k, v in resolved["federates"].items() if usual["federates"][k] != v},
        )


def _can_repeat(federate: Federate) -> bool:
    """Say whether it is a detector that needs neither equipment nor a program started by hand."""
    by_hand = federate.open_ports and getattr(federate.settings, "command", ()) is None
    judged = federate.role == Role.DETECTION and {"scores", "alarms"} <= set(federate.outputs)
    return isinstance(federate, Learner) or (judged and not federate.realtime and not by_hand)


def _can_set_up(names: Iterable[str], document: Document, plan: Plan) -> bool:
    """Say whether these federates of a scenario accept the streams of a like one's plan."""
    entries = Scenario(document).entries
    try:
        made = [set_up(entries[n], plan.graph.nodes[n], plan.streams, plan.context) for n in names]
    except Exception:  # a whole plan will say what is wrong
        return False
    return not any(state_of(federate).problems for federate in made)


def _telling_seeds(
    values: Mapping[int, Mapping[KeyPath, Drawn]], paths: Iterable[KeyPath], draws: Draws
) -> list[int]:
    """Return seeds among which every choice that is drawn comes up, and both ends of each range."""
    chosen: set[int] = set()
    for path in sorted(paths, key=dotted):
        recorded = {seed: drawn[path].recorded for seed, drawn in values.items() if path in drawn}
        wanted = list(dict.fromkeys(recorded.values()))
        for value in wanted if draws.is_choice(path) or not wanted else (min(wanted), max(wanted)):
            seeds = [seed for seed in recorded if recorded[seed] == value]
            chosen.update([] if chosen.intersection(seeds) else seeds[:1])
    return sorted(chosen)


def _as_drawn(error: InputError, seed: int) -> InputError:
    return InputError(
        *(replace(p, message=f"with what seed {seed} draws, {p.message}") for p in error.problems)
    )


def _define(point: Point, plan: Plan, draws: Mapping[KeyPath, Any]) -> None:
    entries = enabled(point.scenario)
    parts = {
        f"federates.{name}": hashed(
            [
                point.federate_key(name, entry),
                point.by_contents([how for path, how in draws.items() if path[1:2] == (name,)]),
            ]
        )
        for name, entry in entries.items()
    }
    header = [material(point.scenario), [how for path, how in draws.items() if len(path) == 1]]
    # Interceptors act in the order in which they are written.
    spliced = [name for name in entries if plan.graph.nodes[name].spliced]
    point.definition = {"scenario": hashed([header, spliced])} | parts
    honest = [name for name in entries if name not in point.attackers]
    point.clean_key = hashed([header, [[name, parts[f"federates.{name}"]] for name in honest]])
