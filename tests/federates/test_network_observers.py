"""The observers under `variant: network`."""

from dataclasses import replace

import numpy as np
import pytest
from scipy import sparse

import cosim
from federates.estimation.accuracy import compare, errors
from federates.estimation.estimates import Status
from federates.estimation.network.flows import Expected, Flows, Sensors, case_power
from federates.estimation.network.modes import Modes, SwingFilter
from federates.estimation.observer import swing_model
from federates.measurement.data_sheet import SteadyErrors
from grids.cases.loading import Case, load_case
from grids.network.sparse_inverse import positive_factors, quadratic_forms
from grids.network.topology import Topology

FRAMES = {"measurements": "pmu.frames"}


@pytest.fixture(scope="module")
def network():
    return load_case(Case("rts24")).network


@pytest.fixture(scope="module")
def field(tmp_path_factory):
    out = tmp_path_factory.mktemp("field") / "run"
    changes = {"duration": 46, "federates.cluster-paper.enabled": False}
    return cosim.run("estimation-field", set=changes, seed=3, out=out, report=False)


def scenario(duration, events=(), pmu=(), **federates):
    grid = {
        "use": "andes",
        "case": "rts24",
        "rate": 10,
        "load_noise": 0.005,
        "events": list(events),
    }
    sensors = {"use": "pmu", "inputs": {"grid": "grid"}} | dict(pmu)
    return {"duration": duration, "federates": {"grid": grid, "pmu": sensors} | federates}


def observer(kind="trusted", inputs=FRAMES, **settings):
    return {"use": f"{kind}-observer", "variant": "network", "inputs": inputs} | settings


def opened(result, name):
    closed = result[f"{name}.topology"].filter(like="closed")
    return [(time, set(closed.columns[row == 0])) for time, row in closed.iterrows()]


def test_the_sparse_variances_are_those_of_the_dense_inverse():
    random, size = np.random.default_rng(0), 800
    some = sparse.random_array((size, size), density=2 / size, rng=random, dtype=complex)
    rows = sparse.vstack([some, sparse.eye_array(size)], format="csr")
    gain, dense = rows.conj().T @ rows, rows.toarray()
    expected = (dense @ np.linalg.inv(gain.toarray()) * dense.conj()).sum(axis=1).real
    assert quadratic_forms(rows, positive_factors(gain)) == pytest.approx(expected)


@pytest.mark.parametrize("seed", range(3))
def test_the_stated_variance_of_a_hidden_bus_is_its_variance(network, seed):
    """The buses draw currents as the prior has it, and Ohm's law alone gives the phasors."""
    random, topology, buses = np.random.default_rng(seed), Topology(network), len(network.buses)
    nodal = np.zeros((buses, buses), complex)
    for i in range(2):
        for j in range(2):
            np.add.at(nodal, (network.ends[i], network.ends[j]), network.admittances[i, j])
    case = np.array([bus.vm * np.exp(1j * bus.va) for bus in network.buses])
    power, seen = case_power(network), random.permutation(buses)[:5]
    end, branch = np.nonzero(np.isin(network.ends, seen))
    places = np.hstack([[seen, -1 + 0 * seen, 0 * seen], [network.ends[end, branch], branch, end]])
    sensors = Sensors(places, np.full(places.shape[1], 1e-3), SteadyErrors(0, 0, 0))

    def phasors(voltage):
        currents = np.array(network.currents(voltage, topology.branches))
        return np.append(voltage[seen], currents[end, branch])

    flows = Flows(network, topology, sensors, Expected(power, np.full(buses, 0.1)), phasors(case))
    exact = flows.fit(phasors(case * 1j), case * 1j, power.real)
    assert exact.power == pytest.approx(power.real, abs=1e-4)
    balance, free, scores = nodal - np.diag(power.conj() / np.abs(case) ** 2), np.arange(buses), []
    free = free != seen[0]
    for _ in range(100):
        voltage, drawn = case.copy(), 0.1 * random.standard_normal((buses - 1, 2)) @ [1, 1j]
        voltage[free] += np.linalg.solve(balance[np.ix_(free, free)], drawn)
        frame = phasors(voltage) + 1e-3 * random.standard_normal((places.shape[1], 2)) @ [1, 1j]
        true = (voltage * (nodal @ voltage).conj()).real
        scores.append((flows.rough(frame)[1] - true) / np.sqrt(exact.variance))
    assert 0.8 < np.std(np.delete(scores, seen, axis=1)) < 1.25


def test_the_modes_are_the_swing_models_own_and_a_swing_is_found_from_three_buses(network):
    model = swing_model(network)
    modes = Modes(model)
    lossless = replace(model.parameters, damping=0, droop=1e9, load_inertia=1e-6)
    speeds = np.linalg.eigvals(swing_model(network, lossless).dynamics).imag
    assert modes.speeds[1:] == pytest.approx(
        np.sort(speeds[speeds > 1])[: len(modes.speeds) - 1], 0.01
    )
    swings, misses = SwingFilter(modes, 1 / 30), []
    for time in np.arange(120) / 30:
        true = -0.2 + 0.05 * modes.shapes[:, 1] * np.sin(modes.speeds[1] * time)
        measured = np.where(np.isin(np.arange(24), [0, 12, 21]), true, np.nan)
        misses.append(swings.update(measured, np.full(24, 1e-6))[0] - true)
    assert np.std(misses[60:]) < 0.5 * np.std(0.05 * modes.shapes[:, 1]) / np.sqrt(2)


def test_in_the_field_it_beats_the_papers_variant_and_knows_its_error(field):
    table = errors(field)
    assert (table["within"][["trusted", "cluster"]] > 0.99).all()
    assert table["p"]["trusted"] < min(0.4, table["p"]["trusted-paper"] / 2)
    found = compare(field, "trusted")
    scored = np.isin(found.quantities, ["freq", "p"])
    assert np.nanstd((found.misses / found.uncertainty)[:, scored]) > 0.4


def test_a_false_report_is_undone_when_the_detector_blames_it(field):
    *_, (lied, lie), (undone, truth) = opened(field, "trusted")
    assert lie == {"line14_16.closed"} and not truth and lied < undone < lied + 2
    assert opened(field, "trusted-paper")[-1][1] == lie


@pytest.mark.parametrize("really_open", [True, False])
def test_the_other_phasors_decide_a_breaker_whose_reports_were_false_all_along(run, really_open):
    lie = {"kind": "false-status", "target": [14, 16], "closed": really_open, "match_flows": True}
    attacker = {"use": "attacker", "intercept": "pmu.frames", "attacks": [lie]}
    events = [{"at": 1, "trip": {"line": [14, 16]}}] * really_open
    wary = observer(untrusted=[{"target": [14, 16], "channels": "*", "start": 12}])
    result = run(scenario(15, events, attacker=attacker, wary=wary))
    (_, before), (time, after) = opened(result, "wary")[-2:]
    assert 12 <= time < 14 and bool(after) == really_open
    assert before ^ after == {"line14_16.closed"}


def test_a_reported_tap_and_shunt_are_in_the_model(run):
    events = [
        {"at": 0.5, "tap": {"line": [3, 24], "steps": 6}},
        {"at": 0.5, "shunt": {"bus": 24, "change": "60 Mvar"}},
    ]
    result = run(
        scenario(
            10,
            events,
            {"buses": [1, 9, 15, 16, 21]},
            rtu={"use": "rtu", "positions": True, "inputs": {"grid": "grid"}},
            told=observer(inputs=FRAMES | {"breakers": "rtu.scans"}),
            untold=observer(),
        )
    )
    table = errors(result, 6)
    assert table["p"]["told"] < 0.8 * table["p"]["untold"] and table["within"]["told"] > 0.99


def test_untrusted_values_change_nothing_and_islands_have_stated_outcomes(run):
    trips = [{"at": 1, "trip": {"line": line}} for line in ([7, 8], [2, 6], [6, 10])]
    hidden = [{"target": [3, 24]}, {"target": 7, "start": 2}]
    hidden.append({"target": "*", "start": 3, "duration": 0.5})
    bias = {"kind": "bias", "target": [3, 24], "channels": "im", "size": 0.4}
    cluster = observer("cluster", untrusted=hidden, suspend=0)
    clean, attacked = (
        run(scenario(4, trips, cluster=cluster, attacker=attacker))
        for attacker in (
            {"use": "attacker", "intercept": "pmu.frames", "attacks": attacks}
            for attacks in ([], [bias])
        )
    )
    estimate, status = clean["cluster.estimate"], clean["cluster.status"]
    assert estimate.equals(attacked["cluster.estimate"])
    truth = clean["grid.buses"].loc[1.9]
    assert truth["bus7.freq"] - truth["bus8.freq"] > 0.2
    for channel in ("bus7.freq", "bus8.freq", "bus3.freq"):
        assert estimate[channel][1.9] == pytest.approx(truth[channel], abs=0.01)
    assert (status.loc[2.5, ["bus6.p", "bus7.freq"]] == Status.UNKNOWN).all()
    assert (status.loc[2.5, ["bus3.p", "bus3.freq"]] == Status.SUBSTITUTED).all()
    assert estimate.loc[3.0:3.4].isna().all(axis=None) and estimate.loc[3.8].notna().any()


def test_clusters_follow_a_load_that_nobody_announced(run):
    rise = [{"at": 0.5, "load": {"change": "-500 MW", "over": 8}}]
    few = {"buses": [1, 2, 9, 10, 12, 16, 21]}
    result = run(scenario(12, rise, few, trusted=observer(), cluster=observer("cluster")))
    table = errors(result, 8)
    assert table["p"]["cluster"] < 0.7 * table["p"]["trusted"]


def test_it_reads_bus_meters_too(run):
    changes = {"duration": 30, "federates.trusted.variant": "network"}
    changes |= {f"federates.{name}.enabled": False for name in ("trusted-plain", "cluster")}
    table = errors(run("estimation-light", set=changes))
    assert table["error"]["trusted"] < table["error"]["naive"] / 3
    assert table["within"]["trusted"] > 0.95
