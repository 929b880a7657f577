"""Checks a search, and turns the settings of one attack into runs that a study's workers make."""

from collections.abc import Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any

from cosim import scenario
from cosim.errors import InputError, KeyPath, suggest
from cosim.federate import Role
from cosim.formats import limits
from cosim.runtime.progress import Progress
from cosim.scenario import documents, registry
from cosim.scenario.documents import Document, key_path
from cosim.scenario.file import Scenario, Wiring
from cosim.scenario.plan import Plan
from cosim.scenario.validation import Validator
from cosim.scoring.impact import MEASURES, base_mva, vital_channels
from cosim.search.evolution import crude
from cosim.search.file import SearchFile, Waveforms
from cosim.search.optimiser import Optimiser
from cosim.search.space import Space, check_leader
from cosim.search.surface import Surface, attacker_of
from cosim.streams import plain
from cosim.study.design.draws import Draws
from cosim.study.design.point_builder import PointBuilder
from cosim.study.design.points import Point, hashed
from cosim.study.storage.run_spec import RunSpec

_ATTEMPTS = 8  # at an attack that can be set up, after the middle of the ranges
# The keys that may change while a search goes on in its folder.
_EXTENDABLE = {"description", "trials", "meters", "confirm", "timeout"}

Values = Mapping[str, Any]


class SearchDesign(Validator):
    """A search that is ready to run. Raises `InputError` with the problems that it finds."""

    def __init__(self, document: Document, progress: Progress) -> None:
        super().__init__(document)
        self.name = Path(document.places[()][0]).stem
        search = self.validate(SearchFile, document.data)
        if search is None:
            raise InputError(*self.problems)
        self.search = search
        self.builder = PointBuilder((), False, progress.announce)
        self._scenario = self._read_scenario()
        self._check_size()
        self.surface = self._with_attackers(search.waveform) if search.waveform else None
        self._check_ranges()
        self._stop_at_problems()
        example, plan = self._example()
        self._example_values = example
        self.base_mva = base_mva(plan.streams.values())
        self._check_plan(plan)
        self._undefending = self._changes_without_defences(plan)
        self._points = {side: self._point(example, side) for side in (True, False)}
        self._twins: dict[str, Point] = {}
        self._check_meters(example)
        self._stop_at_problems()

    @property
    def inputs(self) -> list[Path]:
        return [*self._points[True].files, *self._points[False].files]

    @property
    def detectors(self) -> list[str]:
        return self._points[True].detectors

    def definition(self) -> dict[str, str]:
        """Return a hash of each part that decides what is tried, and how it fares."""
        keys = self.search.model_dump(exclude={"scenario", "set", "undefended", *_EXTENDABLE})
        parts = {key: hashed(plain(value)) for key, value in keys.items()}
        for key, defended in (("scenario", True), ("undefended", False)):
            parts[key] = hashed(self._points[defended].definition)
        return parts

    def twin(self, values: Values, defended: bool, seed: int) -> RunSpec:
        """Return the run with no attack, and with the same length and real events."""
        point, name = self._points[defended], "defended" if defended else "undefended"
        if shared := {
            k: v for k, v in values.items() if not {*key_path(k)[1:2]} & {*point.attackers}
        }:
            name += f"-{hashed(plain(shared))[:10]}"
            if name not in self._twins:
                self._twins[name] = self._point({**self._example_values, **shared}, defended, False)
            point = self._twins[name]
        return RunSpec(f"{name}-clean-seed{seed}", point, seed, "twin", clean=True)

    def specs(self, values: Values, defended: bool, seeds: list[int]) -> list[RunSpec]:
        """Return an attack's runs, whose names follow from it, so that none is made twice."""
        point = self._point(values, defended, set_up=False)
        name = f"{'defended' if defended else 'undefended'}-{hashed(plain(values))[:10]}"
        return [RunSpec(f"{name}-seed{seed}", point, seed) for seed in seeds]

    def as_scenario(self, values: Values, description: str) -> dict[str, Any]:
        """Return an attack as a scenario that needs no other, with the variants that size it."""
        point = self._point(values, True, set_up=False)
        clean = {f"federates.{name}.enabled": False for name in point.attackers}
        compare: dict[str, Any] = {"clean": clean}
        if self._undefending:
            compare["undefended"] = {key: plain(part.data) for key, part in self._undefending}
        header = {"description": description, "seed": self.search.confirm[0]}
        return point.scenario | header | {"compare": compare}

    def _stop_at_problems(self) -> None:
        if self.problems:
            raise InputError(*self.problems)

    def _read_scenario(self) -> Document:
        source = self.document.placed_part("scenario").data
        try:
            if not isinstance(source, dict):
                source = documents.locate(source, registry.bundled(), "scenario")
        except ValueError as error:
            raise InputError(self.document.problem(("scenario",), str(error))) from None
        document = scenario.read(source)
        if isinstance(source, dict):
            document.places |= self.document.placed_part("scenario").places
        for key in self.search.set:
            if key == "seed":
                self.complain(("set", key), "give the seeds under `seeds` and `confirm`.")
            scenario.override(document, key_path(key), self.document.placed_part("set", key))
        return document

    def _with_attackers(self, keys: Waveforms) -> Surface:
        """Put an attacker ahead of everything else on each stream, in place of the scenario's."""
        document, place = self._scenario, self.document.place(("waveform",))
        for name, entry in Scenario(document).entries.items():
            if entry.role == Role.ATTACK:
                scenario.override(
                    document, ("federates", name, "enabled"), Document(False, {(): place})
                )
        surface = Surface(Plan(self._varied({})), keys, self.search.optimiser_seed, self.complain)
        others = list(document.data["federates"])
        for stream in surface.streams:
            attacker = Document({"use": "attacker", "intercept": stream}, {(): place})
            scenario.override(document, ("federates", attacker_of(stream)), attacker)
        for name in others:
            document.data["federates"][name] = document.data["federates"].pop(name)
        return surface

    def _check_ranges(self) -> None:
        search, entries = self.search, Scenario(self._scenario).entries
        attackers = [n for n, e in entries.items() if e.role == Role.ATTACK and e.wiring.enabled]
        # An entry that is broken may be an attacker, and says what is wrong with it later.
        possible = [*attackers, *(name for name, entry in entries.items() if entry.cls is None)]
        seen: dict[KeyPath, str] = {key_path(key): "under `set`" for key in search.set}
        for key in search.vary:
            path = key_path(key)
            try:
                if len(path) < 3 or path[0] != "federates" or path[2] in Wiring.model_fields:
                    raise ValueError("expected a setting, as in federates.NAME.attacks[0].size.")
                if path[1] not in possible:
                    hint = suggest(path[1], attackers)
                    raise ValueError(f'"{path[1]}" is not an attacker that is switched on.{hint}')
                if path in seen:
                    raise ValueError(f"this is {seen[path]} too. Remove one of the two.")
                check_leader(search.vary, key)
            except ValueError as error:
                self.complain(("vary", key), str(error))
            seen[path] = f'varied as "{key}"'

    def _check_size(self) -> None:
        search = self.search
        runs = len(search.limits) * (search.trials * len(search.seeds) + 3 * len(search.confirm))
        if runs > limits.STUDY_RUNS:
            message = f"this makes over {runs:,} runs. The limit is {limits.STUDY_RUNS:,}."
            self.complain(("trials",), message)

    def _example(self) -> tuple[Values, Plan]:
        """Return an attack that can be set up. A kind of attack may refuse some in the ranges."""
        if self.surface:
            values = crude(self.surface, self.surface.handles[:1])
            return values, Plan(self._varied(values))
        space = Space(self.search.vary, None)
        # A value that its setting never takes is a slip, and not an attack that fails.
        most = max(len(one.choice or ()) for one in self.search.vary.values())
        for share in (0.0, 1.0, *((i + 0.5) / most for i in range(most))):
            found = Scenario(self._varied(space.values(space.along(share)))).problems
            self.problems += [p for p in found if p.path in map(key_path, self.search.vary)]
        self._stop_at_problems()
        errors, attackers = [], {key_path(key)[1:2] for key in self.search.vary}
        for point in [space.along(0.5), *Optimiser(space.dimensions, "random", 0).ask(_ATTEMPTS)]:
            try:
                return space.values(point), Plan(self._varied(space.values(point)))
            except InputError as error:
                errors.append(error)
                if not any(p.path[1:2] in attackers for p in error.problems):
                    break
        raise errors[0]

    def _check_plan(self, plan: Plan) -> None:
        search = self.search
        roles = {name: federate.role for name, federate in plan.federates.items()}
        truth = {s: d for s, d in plan.streams.items() if roles[s.partition(".")[0]] == "grid"}
        known = [key for key, one in MEASURES.items() if one.vital in vital_channels(truth)]
        if search.maximise not in known:
            hint = f"It has {', '.join(known)}." if known else "It needs a simulated grid."
            self.complain(("maximise",), f"this scenario does not measure that. {hint}")
        if search.harm not in ("all", "added") and "detection" not in roles.values():
            message = (
                "this scenario has no detector to raise an alarm. Add one, or say `harm: all`."
            )
            self.complain(("harm",), message)

    def _check_meters(self, example: Values) -> None:
        """Set every meter of a `some_of` up once, or a misspelt one would only fail its trials."""
        ranges = self.search.vary
        if whole := {key: one.some_of for key, one in ranges.items() if one.some_of}:
            try:
                Plan(self._varied({**example, **whole}))
            except InputError as error:
                paths = list(map(key_path, whole))
                self.problems += [p for p in error.problems if p.path in paths]

    def _changes_without_defences(self, plan: Plan) -> list[tuple[str, Document]]:
        if self.search.undefended is not None:
            return [
                (key, self.document.placed_part("undefended", key))
                for key in self.search.undefended
            ]
        if variant := Scenario(self._scenario).header.compare.get("undefended"):
            present = self._scenario.data["federates"]
            return [
                (key, self._scenario.part(("compare", "undefended", key)))
                for key in variant
                if (path := key_path(key))[0] != "federates" or not path[2:] or path[1] in present
            ]
        off = Document(False, {(): self.document.places[()]})
        detectors = plan.with_role(Role.DETECTION)
        return [(f"federates.{name}.enabled", off) for name in detectors]

    def _varied(self, values: Values, defended: bool = True) -> Document:
        document = self._scenario.copy()
        document.data.pop("compare", None)
        for key, part in () if defended else self._undefending:
            scenario.override(document, key_path(key), part)
        for key in sorted(values, key=lambda key: len(key_path(key))):
            written = ("waveform",) if self.search.waveform else ("vary", key)
            place = self.document.placed_part(*written).places[()]
            scenario.override(document, key_path(key), Document(values[key], {(): place}))
        return document

    def _point(self, values: Values, defended: bool, set_up: bool = True) -> Point:
        """To set a scenario up is slow, so all attacks but the first leave that to the workers."""
        document = self._varied(values, defended)
        if set_up:
            try:
                return self.builder.make(document, {}, self.name, Draws({}, ""), {}, ())
            except InputError as error:
                off = ", ".join(key for key, _ in self._undefending)
                message = (
                    f"the search also runs the scenario without its defences, by changing {off}. "
                    "That gives the problems above. Say here what to change, as in "
                    "`undefended: {federates.NAME.enabled: false}`."
                )
                hint = self.document.problem(("undefended",), message)
                raise InputError(*error.problems, *[hint] * (not defended)) from None
        checked, like = Scenario(document), self._points[defended]
        if checked.problems:
            raise InputError(*checked.problems)
        point = replace(like, scenario=checked.resolved(), contents=dict(like.contents))
        point.name_files(checked.files, self.builder.read)
        return point
