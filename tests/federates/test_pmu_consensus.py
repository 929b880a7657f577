import networkx as nx
import numpy as np
from hypothesis import given
from hypothesis import strategies as st

from federates.detection.pmu_consensus import consensus_scores


@given(st.integers(0, 2**32 - 1))
def test_all_but_the_largest_agreeing_group_of_each_part_is_blamed(seed):
    random = np.random.default_rng(seed)
    pairs = np.array(nx.gnm_random_graph(10, 13, seed=seed).edges).T
    mismatch = random.choice([0.2, 0.7, 3.0, np.nan], size=(13, 4))
    scores = consensus_scores(10, pairs, mismatch)
    for column, score in zip(mismatch.T, scores.T, strict=True):
        compared, agreeing = nx.empty_graph(10), nx.empty_graph(10)
        compared.add_edges_from(pairs.T[~np.isnan(column)].tolist())
        agreeing.add_edges_from(pairs.T[column <= 1].tolist())
        cleared = set()
        for part in nx.connected_components(compared):
            groups = nx.connected_components(agreeing.subgraph(part))
            cleared |= max(groups, key=lambda group: (len(group), -min(group)))
        assert set(np.flatnonzero(score <= 1)) == cleared


def test_a_region_with_one_time_shift_is_named_whole_and_switching_is_not(run):
    events = [{"at": 0.3, "fault": {"bus": 15}}, {"at": 0.4, "trip": {"line": [15, 24]}}]
    shift = {"kind": "time-shift", "target": ["bus[1-9]", 10], "start": 1, "goal": "300 us"}
    federates = {
        "grid": {"use": "andes", "case": "rts24", "events": events},
        "pmu": {"use": "pmu", "inputs": {"grid": "grid"}},
        "attacker": {"use": "attacker", "intercept": "pmu.frames", "attacks": [shift]},
        "detector": {"use": "pmu-consensus", "inputs": {"frames": "pmu.frames"}},
    }
    alarms = run(
        {"duration": 2, "exchange": 0.02, "record": "grid.breakers", "federates": federates}
    ).alarms
    # Bus 24 is honest, but after the trip only bus 3 could vouch for it.
    assert set(alarms.target) == {f"bus{bus}" for bus in [*range(1, 11), 24]}
    assert (alarms.start == 1).all()
