"""The vote on tie flows: its weights by brute force, its promise at random, and in the loop."""

from itertools import combinations

import numpy as np
import pytest

from federates.measurement.vote import Vote


def witnesses(random):
    return [set(random.choice(9, random.integers(1, 4)).tolist()) for _ in range(9)]


def fewest_meters(chosen):
    sets = (set(held) for size in range(10) for held in combinations(range(9), size))
    return next(len(held) for held in sets if all(own & held for own in chosen))


@pytest.mark.parametrize("seed", range(10))
def test_no_minority_of_meters_takes_a_median_beyond_the_honest_witnesses(seed):
    random = np.random.default_rng(seed)
    meters = witnesses(random)
    vote, strength = Vote(meters), fewest_meters(meters)
    assert vote.weight(np.ones(9, dtype=bool)) == strength
    for held in combinations(range(9), (strength - 1) // 2):
        false = np.array([bool(own & set(held)) for own in meters])
        values = np.where(
            false, random.choice([-1e3, 1e3, np.nan], (20, 9)), random.random((20, 9))
        )
        values[0, false] = 1e3
        least, most = vote.medians(values, values)
        assert (least >= 0).all() and (most <= 1).all()


SHORT = {
    "compare": None,
    "duration": 16,
    "federates.grid.events": [],
    "record": ["grid.areas", "telemetry"],
}
SHORT |= {
    f"federates.{n}.enabled": False for n in ("spoofer", "masquerade", "integrity", "load-shift")
}
LARGE = {"target": 16, "channels": "line16_17.im", "size": "30 pu", "start": 3}


@pytest.mark.parametrize(
    "attacks",
    [
        [LARGE | {"kind": "pulse", "width": 0.9, "period": 2}],
        [LARGE | {"kind": "bias", "duration": 0.9}, {"kind": "drop", "target": 16, "start": 3.9}],
        [{"kind": "stealth", "target": 39, "angle": "50 mrad", "keep": ["frequency"]}],
        [{"kind": "false-status", "target": [16, 17], "match_flows": True, "start": 3}],
    ],
    ids=["pulses", "then silence", "from the start", "open"],
)
def test_a_few_pmus_move_no_frame_of_the_ties_beyond_the_stated_bound(run, attacks):
    fixed = SHORT | {"federates.agc.enabled": False}
    clean, attacked, plain = (
        run("coordinated-field", set=fixed | {"federates.injection.attacks": own} | more)
        for own, more in (
            ([], {}),
            (attacks, {}),
            (attacks, {"federates.telemetry.both_ends": False}),
        )
    )

    def moved(result):
        change = (result["telemetry.areas"] - clean["telemetry.areas"]).filter(like=".p")
        return 100 * change.loc[2:].abs().max(axis=None)

    held = attacked.attacks["target"].nunique()
    bound = max(
        own[held - 1] or np.inf for own in clean.federates["telemetry"]["bound_mw"].values()
    )
    assert moved(attacked) < min(2 * bound, 15 if held == 1 else 60) and moved(plain) > 100
    assert attacked["telemetry.areas"].loc[2:].notna().all(axis=None)


@pytest.mark.parametrize(("bus", "far"), [(1, 39), (16, 17)])
def test_one_pmu_cannot_give_a_tripped_line_a_flow(run, bus, far):
    lie = {"kind": "waveform", "target": bus, "start": 3}
    line = f"line{bus}_{far}"
    attacks = [
        lie | {"channels": f"{line}.closed", "value": 1},
        lie | {"channels": f"{line}.im", "add": 10},
    ]
    changes = SHORT | {"federates.grid.events": [{"at": 3, "trip": {"line": line}}]}
    clean, attacked = (
        run("coordinated-field", set=changes | {"federates.injection.attacks": own})["grid.areas"]
        for own in ([], attacks)
    )
    assert 100 * (attacked - clean).filter(like=".p").abs().max(axis=None) < 4
