"""`cosim search`, on a loop where a bias b on some meters does harm of b times their weight."""

import json
import shutil
from pathlib import Path

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import cosim
from cosim.report import search_page
from cosim.runtime.progress import Progress
from cosim.scenario import registry
from cosim.scoring.impact import impact, vitals
from cosim.search import objective
from cosim.search.design import SearchDesign
from cosim.search.driver import run_search
from cosim.search.file import BUNDLED, SearchFile, read
from cosim.search.optimiser import Optimiser
from cosim.search.space import Range, Space

TOYS = Path(__file__).with_name("toy_grid.py")
WEIGHTS = {"bus1": 0.05, "bus2": 0.1, "bus3": 0.5, "bus4": 0.1, "bus5": 0.25}
ATTACK = "federates.attacker.attacks[0]"
SIZE, TARGET = f"{ATTACK}.size", f"{ATTACK}.target"
BIAS = {"kind": "bias", "target": 1, "channels": "p", "start": 1, "size": 0}
READS = {"inputs": {"readings": "meters.readings"}}
SCENARIO = {
    "duration": 3,
    "federates": {
        "grid": {"use": f"{TOYS}:Plant", "inputs": {"commands": "controller.commands"}},
        "meters": {"use": f"{TOYS}:Meters", "inputs": {"state": "grid.state"}},
        "attacker": {"use": "attacker", "intercept": "meters.readings", "attacks": [BIAS]},
        "limit": {"use": f"{TOYS}:Limit"} | READS,
        "controller": {"use": f"{TOYS}:Controller"} | READS,
    },
}
SEARCH = {
    "description": "<script>alert(1)</script>",
    "scenario": SCENARIO,
    "vary": {SIZE: {"uniform": ["0 pu", "2 pu"]}, TARGET: {"some_of": [1, 2, 3, 4, 5]}},
    "maximise": "frequency_hz",
    "meters": [1, 3],
    "trials": 16,
    "batch": 4,
    "confirm": 2,
}


@pytest.fixture(scope="module")
def found(tmp_path_factory):
    return cosim.worst_case(SEARCH, out=tmp_path_factory.mktemp("search") / "found", workers=1)


def results(folder):
    names = ("trials.csv", "confirmation.csv", "worst.yaml")
    return [(folder / name).read_text() for name in names]


def test_every_trial_is_judged_as_the_closed_form_says(found):
    trials = found.trials
    weights = trials["held"].map(lambda held: sum(WEIGHTS[bus] for bus in held.split()))
    assert trials["impact"].to_numpy() == pytest.approx(trials[SIZE] * weights)
    assert (trials["meters"] <= trials["limit"]).all()
    defended = trials[trials["defended"]]
    clear = defended[((defended[SIZE] - 1).abs() > 0.01) & ((defended[SIZE] - 0.9).abs() > 0.01)]
    assert (clear["alarm_s"].notna() == (clear[SIZE] > 1)).all()
    assert (clear["counts"] == (clear[SIZE] < 0.9)).all()
    assert (clear["harm"] == clear["impact"].where(clear[SIZE] < 1, 0)).all()
    assert trials[~trials["defended"]]["alarm_s"].isna().all()


def test_the_winners_bound_the_known_worst_case_from_below_and_hold_on_fresh_seeds(found):
    for winner, most in zip(found.winners, (0.5, 0.85), strict=True):
        table = found.trials.query("defended and counts and meters <= @winner.limit")
        assert 0 < winner.defended.harm == pytest.approx(table["harm"].max())
        assert winner.defended.harm <= 0.903 * most
        assert not winner.defended.noticed
        assert winner.same.harm == pytest.approx(winner.defended.harm)
    assert found.winners[1].undefended.harm > found.winners[1].defended.harm
    assert not set(found.confirmation["seed"]) & set(found.trials["seed"])


def test_the_written_scenario_repeats_the_harm(found, run):
    again = run(found.worst)
    clean = cosim.load(again.folder / "variants" / "clean")
    moved = impact(vitals(again), vitals(clean))["frequency_hz"]
    assert moved == found.winners[-1].defended.outcomes[0].harm
    assert again.alarms.empty and (again.folder / "variants" / "undefended").is_dir()


def test_the_headline_and_the_scenario_are_the_worst_of_all_limits_on_fresh_seeds(found, tmp_path):
    index = json.loads((found.folder / "search.json").read_text())
    for outcome in index["winners"][0]["defended"]["outcomes"]:
        outcome["harm"] = 7.0
    (tmp_path / "search.json").write_text(json.dumps(index))
    page = search_page.page(cosim.load(tmp_path))
    assert cosim.load(tmp_path).overall.limit == 1
    assert (
        "holds 1 meter. It is bias on bus" in page.verdict
        and "from 1 s (channels p" in page.verdict
    )
    assert "is 7,000 mHz" in page.verdict and "It raised no alarm on 2 fresh seeds" in page.verdict


@pytest.mark.slow
def test_a_search_that_is_stopped_and_extended_on_two_workers_ends_the_same(found, tmp_path):
    class Stopping(Progress):
        def advance(self, done):
            if done > 19:
                raise KeyboardInterrupt

    out = tmp_path / "out"
    with pytest.raises(KeyboardInterrupt):
        run_search(
            SearchDesign(read(SEARCH, {"trials": 14}), Progress()), out, 2, None, False, Stopping()
        )
    stopped = cosim.load(out)
    assert len(stopped.trials) == 16 and stopped.worst is None
    assert "was stopped" in search_page.page(stopped).verdict
    made = {path: path.stat().st_mtime_ns for path in out.glob("runs/[!.]*/digest.npz")}
    cosim.worst_case(SEARCH, out=out, workers=2)
    assert results(out) == results(found.folder)
    assert made == {path: path.stat().st_mtime_ns for path in made}


@pytest.mark.parametrize(
    "change", [{"margin": 0}, {"trials": 4}, {"meters": 1}, {"federates.limit.threshold": 2}]
)
def test_another_search_is_refused_in_the_folder_and_loses_nothing(found, change):
    before = results(found.folder)
    with pytest.raises(cosim.InputError, match="another search"):
        cosim.worst_case(SEARCH, out=found.folder, set=change)
    assert results(found.folder) == before


@pytest.mark.slow
def test_harm_before_the_alarm_and_meters_that_were_really_altered(tmp_path):
    ramp = {"kind": "ramp", "target": 3, "channels": "p", "start": 1, "slope": "0.3 pu/s"}
    idle = BIAS | {"target": [1, 2]}
    keys = SEARCH | {
        "set": {"duration": 10, "federates.attacker.attacks": [ramp, idle]},
        "vary": {TARGET: [3, [3, 5], "nowhere"]},
        "harm": "before-alarm",
        "meters": 1,
        "trials": 8,
        "confirm": 1,
    }
    search = cosim.worst_case(keys, out=tmp_path / "out", workers=1)
    worst = search.winners[0].defended
    assert worst.held == ["bus3"]
    # The reading passes 1 at 5 s, and the plant follows it one exchange later.
    assert worst.outcomes[0].alarm_s == 5
    assert (worst.harm, worst.outcomes[0].impact) == pytest.approx((0.5 * 0.9, 0.5 * 2.4))
    assert {trial.harm for trial in search.tried if trial.defended} > {worst.harm}
    assert "nowhere" in search_page.failures(search).rows[0][1]


@pytest.mark.slow
def test_the_commands_know_a_search(found, cli, tmp_path, browse):
    (tmp_path / "search.yaml").write_text(json.dumps(SEARCH))
    shutil.copytree(found.folder, tmp_path / "out")
    assert "16 trials" in cli("check", "search.yaml").stdout
    assert "cosim search" in cli("run", "search.yaml", code=2).stderr
    assert "lower bound" in cli("search", "search.yaml", "--out", "out").stdout
    (tmp_path / "out" / "report.html").unlink()
    cli("report", "out")
    text = browse(tmp_path / "out" / "report.html").inner_text("body")
    assert all(part in text for part in ("Harm against meters held", "lower bound", "<script>"))


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"maximise": "frequency"}, "Choose from frequency_hz"),
        ({"maximise": "tie_line_pu"}, "It has frequency_hz"),
        ({"confirm": [1]}, "cannot `confirm`"),
        ({"vary": {}}, "either the ranges to `vary`, or `waveform: true`"),
        ({"vary": {SIZE: {"uniform": [2, 1]}}}, "lowest value first"),
        ({"vary": {SIZE: {"uniform": ["1 s", "2 s"]}}}, "expected a value in pu"),
        ({"vary": {SIZE: {"same": TARGET}}}, "is not varied"),
        ({"vary": {SIZE: {"same": SIZE}}}, "follows a path itself"),
        ({"vary": {f"{ATTACK}.sise": [1]}}, 'Did you mean "size"'),
        ({"vary": {f"{ATTACK}.start": {"uniform": [-1, 2]}}}, "greater than or equal to 0"),
        ({"vary": {"federates.attacker.attacks[3].size": [1]}}, "has no entry 3"),
        ({"vary": {"federates.limit.threshold": [1]}}, "not an attacker"),
        ({"vary": {TARGET: {"some_of": [1, 2, 3, 4, 5, 66]}}, "meters": 1}, "66"),
        ({"set": {SIZE: 1}}, "under `set` too"),
        ({"set": {"federates.limit.enabled": False}}, "no detector"),
        ({"undefended": {"federates.meters.enabled": False}}, "without its defences"),
    ],
)
def test_a_slip_is_named_before_anything_runs(change, message, tmp_path):
    with pytest.raises(cosim.InputError, match=message):
        cosim.worst_case(SEARCH | change, out=tmp_path / "out")
    assert not (tmp_path / "out").exists()


def test_to_set_a_varied_path_fixes_it():
    keys = SearchFile(**read(SEARCH, ["federates.attacker.attacks.0.size=1", "duration=9"]).data)
    assert (keys.vary[SIZE].choice, keys.set) == ([1], {"duration": 9})


@given(st.lists(st.floats(0, 1), min_size=7, max_size=7), st.integers(1, 7))
def test_any_point_keeps_to_its_ranges_and_to_the_limit(shares, limit):
    ranges = {
        "a": Range(some_of=[1, 2, 3, 4, 5]),
        "b": Range(same="a"),
        "c": Range(uniform=[1, 2]),
        "d": Range(uniform=[10, -10], in_step_with="c"),
    }
    space = Space(ranges, limit)
    values = space.values(dict(zip(space.dimensions, shares, strict=True)))
    assert 1 <= len(set(values["a"])) == len(values["a"]) <= limit and values["b"] == values["a"]
    assert 1 <= values["c"] <= 2
    assert values["d"] == pytest.approx(30 - 20 * values["c"], abs=1e-6)


@pytest.mark.slow
def test_the_optimiser_beats_random_search_where_silence_is_rare():
    def best(method, seed):
        optimiser, most = Optimiser(dict.fromkeys("abc"), method, seed, probing=True), 0.0
        for _ in range(10):
            points = optimiser.ask(8)
            scores = [max(abs(p["b"] - 0.3), abs(p["c"] - 0.8)) / 0.04 for p in points]
            pairs = [
                (p["a"], (s > 1) * (1 + np.log(s))) for p, s in zip(points, scores, strict=True)
            ]
            optimiser.tell([objective.penalised_objective(*pair) for pair in pairs])
            most = max([most, *(harm for harm, exposure in pairs if not exposure)])
        return most

    guided, blind = ([best(method, seed) for seed in range(8)] for method in ("tpe", "random"))
    assert np.mean(guided) > 2 * np.mean(blind)


@pytest.mark.parametrize("name", registry.bundled(BUNDLED))
@pytest.mark.slow
def test_a_bundled_search_is_ready_to_run(name):
    assert SearchDesign(read(name), Progress()).detectors
