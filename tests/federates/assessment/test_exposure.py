"""The bounds and indices against brute force on dense matrices, and against the real estimator."""

from functools import cache
from itertools import combinations

import numpy as np
import pytest
from scipy.optimize import linprog

from cosim import scenario
from cosim.scenario.plan import Plan
from federates.assessment.control_room import ControlRoom, OperatingPoint
from grids.exposure import planning, worst_sets
from grids.network.least_squares import StateEstimator
from grids.network.placement import place_within_budget, reach
from grids.network.ratings import ratings

METERS = {
    "scada": {"rtu": {}},
    "few-rtus": {"rtu": {"buses": [1, 2, 6, 7, 8, 9], "errors": "field"}},
    "pmus": {"pmu": {"buses": [5, 6, 7, 9, 10], "errors": "field"}},
    "mixed": {"rtu": {"buses": [1, 2, 5, 6, 7, 9, 10]}, "pmu": {"buses": [3, 7, 8]}},
    "no-currents": {"rtu": {}, "pmu": {"buses": [1, 7, 8], "currents": False}},
}


@cache
def point_of(case, meters):
    federates = {"grid": {"use": "andes", "case": case}}
    for use, settings in METERS[meters].items():
        federates[use] = {"use": use, "inputs": {"grid": "grid"}} | settings
    room = ControlRoom(Plan(scenario.read({"duration": 1, "federates": federates})))
    return OperatingPoint(room.estimator, room.states[0])


def left_free(point, held):
    """Return which flows the honest rows leave free, by the singular values of those rows."""
    rows = point.jacobian.toarray()[~np.isin(point.stations, held)]
    rows /= np.linalg.norm(rows, axis=1, keepdims=True)
    _, values, vectors = (
        np.linalg.svd(rows) if len(rows) else (0, np.zeros(0), np.eye(rows.shape[1]))
    )
    null, slopes = vectors[(values > 1e-9).sum() :], point.slopes.toarray()
    return np.linalg.norm(slopes @ null.T, axis=1) > 1e-7 * np.linalg.norm(slopes, axis=1)


@pytest.mark.parametrize("meters", METERS)
@pytest.mark.parametrize("protected", [(), (6,)])
def test_security_indices_equal_those_of_brute_force(meters, protected):
    point = point_of("kundur", meters)
    stations = sorted(set(point.stations.tolist()) - set(protected))
    expected = np.full(len(point.closed), np.inf)
    for size in range(len(stations), -1, -1):
        for held in combinations(stations, size):
            expected[left_free(point, held)] = size
    found = point.exposure(3, protected)
    assert [len(cut.held) if cut else np.inf for cut in found.cuts] == expected.tolist()
    assert (np.isinf(found.bounds) == (expected <= np.arange(4)[:, None])).all()
    assert (found.bounds[1:] >= found.bounds[:-1]).all()


@pytest.mark.parametrize("meters", ["scada", "mixed"])
def test_a_bound_lies_just_above_the_linear_programme(meters):
    point = point_of("kundur", meters)
    model, jacobian, found = point.model, point.jacobian.toarray(), point.exposure(2, ())
    inverse = np.linalg.pinv(jacobian, rcond=1e-10)
    residuals, flows = np.eye(len(jacobian)) - jacobian @ inverse, point.slopes @ inverse
    tested = residuals.diagonal() > 1e-4
    normalised = residuals[tested] / np.sqrt(residuals.diagonal()[tested, None])
    checked = 0
    for (branch, held), bound in found.tried.items():
        rows = np.isin(point.stations, held)
        if np.isfinite(bound):
            pull, block = flows[branch, rows], residuals[np.ix_(rows, rows)]
            sensitivity = np.sqrt(pull @ np.linalg.pinv(block, 1e-10, hermitian=True) @ pull)
            assert model.sensitivity(held)[branch] == pytest.approx(sensitivity, rel=1e-4)
            limits = np.vstack([normalised[:, rows], -normalised[:, rows]])
            best = linprog(
                -pull, limits, np.full(len(limits), model.limits.residual), bounds=(None, None)
            )
            room = model.limits.chi_square - model.redundancy.sum()
            passing = -best.fun * min(1, np.sqrt(room / (best.x @ block @ best.x)))
            assert passing < bound < -1.05 * best.fun + 3 * sensitivity
            checked += 1
    assert checked > 10


def test_pruning_misses_no_set(monkeypatch):
    point = point_of("ieee39", "scada")
    monkeypatch.setattr(worst_sets, "_ALL_TRIED", 0)
    monkeypatch.setattr(worst_sets, "_MOST_KEPT", 4)
    stations = [*range(0, 39, 2), 1, 15]
    search = worst_sets._Search(point.model, sorted(stations))
    for size in (1, 2, 3):
        every = {
            held: point.model.sensitivity(held) for held in combinations(sorted(stations), size)
        }
        wanted = np.isfinite(np.max(list(every.values()), axis=0))
        leaders = search.most_sensitive(size, wanted)
        for branch in np.flatnonzero(wanted):
            above = {
                held for held, values in every.items() if values[branch] > leaders.floor[branch]
            }
            assert above <= {leaders.sets[number] for number in leaders.numbers[branch]}
    assert len(leaders._seen) < len(every)


@pytest.mark.parametrize("meters", ["scada", "mixed"])
def test_an_attacker_who_knows_the_noise_stays_under_the_bound(meters):
    """In each snapshot it grows its attack until the real, nonlinear estimator objects."""
    point, random = point_of("kundur", meters), np.random.default_rng(1)
    found, estimator = point.exposure(1, ()), StateEstimator(point.quantities, point.readings)
    branch = int(np.where(np.isfinite(found.bounds[1]), found.bounds[1], 0).argmax())
    change, flow = point.model.attack(branch, found.held[1][branch])
    reached = []
    for _ in range(10):
        honest = point.selection @ point.values + point.deviations * random.normal(size=len(change))
        true, low, high, shift = estimator.estimate(honest, point.deviations), 0.0, 4.0, 0.0
        for _ in range(7):
            size = (low + high) / 2
            false = estimator.estimate(honest + size * change * point.deviations, point.deviations)
            limits = point.estimator.limits(false.freedom, len(change))
            if false.chi_square <= limits[0] and false.normalised.max() ** 2 <= limits[1]:
                low, shift = size, point.quantities.part(false.values - true.values, "p")[branch]
            else:
                high = size
        reached.append(shift / found.bounds[1, branch])
    assert np.median(reached) > 0.55 and max(reached) < 1
    assert flow > 0.4 * found.bounds[1, branch]


@pytest.mark.parametrize("count", [1, 2])
def test_the_proposed_protection_is_the_best_of_all(count):
    point = point_of("kundur", "scada")
    rated, stations = ratings(point.state.network), list(point.model.rows)
    choice = planning.protect(
        lambda buses: point.exposure(2, buses), point.exposure(2, ()), rated, stations, count, 20
    )
    means = [
        planning.mean_exposure(point.exposure(2, b), rated) for b in combinations(stations, count)
    ]
    assert choice.is_optimal
    assert choice.least * 0.999 <= min(means) <= choice.mean <= 1.01 * min(means)


def test_a_budget_of_pmus_is_spent_as_well_as_by_brute_force():
    network = point_of("kundur", "scada").state.network
    seen = reach(network)

    def worth(buses):
        views = [sum(bus in seen[pmu] for pmu in buses) for bus in seen]
        return sum([0, 1, 1.75, 1.875][min(count, 3)] for count in views)

    for count in (1, 3, 5):
        buses, is_optimal = place_within_budget(network, count)
        assert is_optimal and len(buses) == count
        assert worth(buses) == max(map(worth, combinations(seen, count)))
