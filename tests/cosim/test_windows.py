"""`cosim.windows`, against pandas on the same files."""

import json
import pickle
import shutil

import numpy as np
import pandas as pd
import pytest
from sklearn.linear_model import LogisticRegression
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler

import cosim
from cosim.formats import large_json
from cosim.results.export import export

BIAS = {"kind": "bias", "target": 7, "channels": "vm", "size": 0.02, "start": 3.25, "duration": 0.5}
SCENARIO = {
    "duration": 6,
    "exchange": 0.7,
    "federates": {
        "grid": {"use": "andes", "case": "kundur", "rate": 10, "model_error": 0.03},
        "pmu": {"use": "pmu", "buses": [5, 7, 8, 9], "inputs": {"grid": "grid"}},
        "liar": {"use": "attacker", "intercept": "pmu.frames", "attacks": [BIAS]},
        "link": {"use": "link", "intercept": "pmu.frames", "loss": 0.05},
        "detector": {"use": "pmu-consensus", "inputs": {"frames": "pmu.frames"}},
    },
}
STUDY = {
    "scenario": SCENARIO,
    "seeds": 0,
    "sweep": {"federates.liar.attacks[0].size": [0.02, -0.02]},
    "draw": {"federates.liar.attacks[0].target": [5, 7, 8, 9]},
    "dataset": {"train": 5, "test": 1, "pooled": True},
}


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    folder = tmp_path_factory.mktemp("windows")
    study = cosim.batch(STUDY, out=folder / "study", workers=1)
    export(study.folder, study.dataset_folders(), "parquet", folder / "export")
    return folder


def test_every_run_has_its_own_seed_and_line_data(folder):
    data = cosim.windows(folder / "export", 60)
    graphs = list(map(data.graph, range(len(data))))
    assert len({g.seed for g in graphs}) == len({g.lines.tobytes() for g in graphs}) == 6
    assert [g.split for g in graphs] == ["train"] * 5 + ["test"]
    assert {g.case for g in graphs} == {"kundur"}
    graph = graphs[0]
    edge = graph.branches.index("line7_8")
    assert [graph.targets[bus] for bus in graph.edge_index[:, edge]] == ["bus7", "bus8"]
    assert graph.lines[edge, 1] == pytest.approx(0.22, rel=0.04)


def test_windows_hold_the_files_values_and_labels(folder):
    data = cosim.windows(folder / "export", "1 s", step=5, split="test")
    table = pd.read_parquet(folder / "export" / "test.pmu.frames.parquet")
    graph = data.graph(0)
    assert len(data) == (len(table) - 10) // 5 + 1
    assert table["bus7.vm"].isna().any()
    for index, (x, y) in enumerate(data):
        part, own = table[5 * index :][:10], x[graph.targets.index("bus7")]
        assert own[:, 0] == pytest.approx(part["bus7.vm"].ffill().bfill().to_numpy())
        assert own[:, -1].tolist() == part["bus7.vm"].isna().tolist()
        hit = {name.split(".")[0] for name in part.filter(like=".label") if part[name].any()}
        assert {graph.targets[bus] for bus in np.flatnonzero(y)} == hit
        current = data.edges(index)[graph.branches.index("line7_8"), :, 0]
        assert current == pytest.approx(part["bus7.line7_8.im"].ffill().bfill().to_numpy())
        assert x[graph.targets.index("bus1"), :, -1].all() and np.isfinite(x).all()
    assert data.arrays()[1].any()


def test_a_study_reads_like_its_export_in_any_order(folder):
    exported, direct = (cosim.windows(folder / n, 7, relative=True) for n in ("export", "study"))
    order = exported.shuffled(1)
    assert sorted(order) == list(range(len(direct))) != order
    direct = pickle.loads(pickle.dumps(direct))
    for index in order[::5]:
        assert all(map(np.array_equal, exported[index], direct[index]))
    assert np.array_equal(np.concatenate([x for x, _ in direct.batches(7)]), exported.arrays()[0])


def test_a_saved_classifier_scores_a_run_as_it_does_the_same_windows(folder, run, tmp_path):
    options = {"length": 4, "step": 3, "quantities": "vm"}
    train = cosim.windows(folder / "export", split="train", **options)
    x, y = train.arrays()
    fitted = make_pipeline(StandardScaler(), LogisticRegression()).fit(x, y)
    train.save_model(tmp_path / "mine.npz", fitted)
    mine = {"use": "window-model", "model": str(tmp_path / "mine.npz")}
    result = run(SCENARIO, set={"federates.mine": mine | {"inputs": {"frames": "pmu.frames"}}})
    expected = fitted.predict_proba(cosim.windows(result.folder, **options).arrays()[0])[:, 1]
    assert result["mine.scores"].to_numpy().ravel() == pytest.approx(expected, abs=1e-6)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"length": 0}, "whole number"),
        ({"length": "3 MW"}, "whole number"),
        ({"length": 999}, "only 6"),
        ({"split": "validation"}, "It has test, train"),
        ({"case": "wecc"}, "It has kundur"),
        ({"stream": "rtu.scans"}, "only pmu.frames"),
        ({"quantities": ["frq"]}, 'Did you mean "freq"'),
    ],
)
def test_a_wrong_choice_says_what_there_is(folder, options, message):
    with pytest.raises(cosim.InputError, match=message):
        cosim.windows(folder / "export", **options)


def test_a_description_is_read_however_it_was_saved_again(folder, tmp_path, monkeypatch):
    monkeypatch.setattr(large_json, "_CHUNK", 7)
    path = shutil.copytree(folder / "export", tmp_path / "copy") / "dataset.json"
    about = json.loads(path.read_text("utf-8"))
    about["runs"][0]["name"] = "Zürich"
    path.write_text(json.dumps(about, ensure_ascii=False, separators=",:"), "utf-8-sig")
    assert cosim.windows(path.parent).graph(0).run == "Zürich"
    path.write_bytes(path.read_bytes()[:-500])
    with pytest.raises(cosim.InputError, match="is damaged"):
        cosim.windows(path.parent)


def test_a_dataset_of_the_last_release_opens(root):
    data = cosim.windows(root / "tests" / "released" / "0.2.0" / "dataset", 5)
    x, y = data.arrays()
    assert len(x) == len(y) > len(data) and 0 < y.mean() < 1
