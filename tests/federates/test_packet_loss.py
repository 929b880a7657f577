"""The quick ways of doing without lost packets, against the plain ones."""

import numpy as np
import pytest
from scipy.special import chdtri

import cosim
from federates.detection import compiled, residuals
from federates.detection.phasor_reader import PhasorReader
from federates.detection.residuals import ResidualTest
from federates.estimation.kalman import Plant
from federates.estimation.observer import expected_disturbances, swing_model
from federates.measurement.phasors import Phasors
from grids.cases.loading import Case, load_case


def least_squares(matrix, measured, used):
    """Return the sum of squared residuals, and the redundancy."""
    state, _, rank, _ = np.linalg.lstsq(matrix[used], measured[used], rcond=1e-9)
    return np.sum(np.abs(measured[used] - matrix[used] @ state) ** 2), used.sum() - rank


def lossy_samples(seed, loss):
    random, count = np.random.default_rng(seed), 14
    # Each group has its own state and the differences to some others. Two alone see the last.
    rows = [
        (own, other)
        for own in range(count)
        for other in [own, *random.choice(count, random.integers(1, 4)), *[count] * (own < 2)]
    ]
    matrix, group = np.zeros((len(rows), count + 1), complex), np.array(rows)[:, 0]
    for row, pair in zip(matrix, rows, strict=True):
        row[list(pair)] = random.normal(size=(2, 2)) @ [3, 3j]
    noise = random.normal(size=(60, len(rows), 2)) @ [1, 1j]
    measured = 1000 * random.normal(size=(60, count + 1)) @ matrix.T + noise
    measured[30:, group == 5] += 30
    usable = (random.random((60, count)) > loss)[:, group]
    usable[:, 7] = False  # as with an open branch
    usable[10:25, group == 3] = usable[40] = False  # a burst, and a whole frame
    return matrix, group, np.where(usable, measured, np.nan)


@pytest.mark.parametrize(
    ("seed", "loss", "tuning"),
    [
        (0, 0.02, {}),
        (1, 0.2, {}),
        (2, 0.6, {}),
        (3, 0.2, {"_CACHED_VALUES": 0, "_FIRST_CAPACITY": 1}),  # as on a large grid
        (4, 0.2, {"_WELL_CONDITIONED": 0}),
    ],
)
def test_scores_under_loss_are_those_of_a_fit_to_each_sample(seed, loss, tuning, monkeypatch):
    for name, value in tuning.items():
        monkeypatch.setattr(residuals, name, value)
    matrix, group, measured = lossy_samples(seed, loss)
    scores = ResidualTest(matrix, np.ones(len(group)), group, 1e-3).scores(measured, 1)
    for found, sample in zip(scores, measured, strict=True):
        used = np.isfinite(sample)
        total, redundancy = least_squares(matrix, sample, used)
        if not redundancy:
            assert not found.any()
            continue
        assert found.max() == pytest.approx(total / chdtri(2 * redundancy, 1e-3), rel=1e-7)
        left = [least_squares(matrix, sample, used & (group != g))[0] for g in range(len(found))]
        assert left[found.argmax()] == pytest.approx(min(left), rel=1e-5, abs=1e-9)


def test_a_gross_error_leaves_nothing_behind_once_it_is_set_aside():
    matrix, group, measured = lossy_samples(0, 0)
    test = ResidualTest(matrix, np.ones(len(group)), group, 1e-9)
    measured = measured[:10]
    without = test.scores(np.where(group == 9, np.nan, measured), 1)
    scores = test.scores(measured + 1e30 * (group == 9), 3)
    assert (scores[:, 9] > 1e50).all()
    assert np.delete(scores, 9, axis=1) == pytest.approx(np.delete(without, 9, axis=1))


def test_the_loops_give_the_same_scores_where_nothing_can_be_compiled(monkeypatch):
    matrix, group, measured = lossy_samples(1, 0.1)
    arguments = matrix, np.ones(len(group)), group, 1e-3
    test = ResidualTest(*arguments)
    assert test._loop._native is not None
    expected = test.scores(measured[28:42], 1)
    monkeypatch.setattr(compiled, "_native", lambda *_: None)
    assert ResidualTest(*arguments).scores(measured[28:42], 1) == pytest.approx(expected)


def test_the_compiled_reader_leaves_out_what_the_plain_one_does():
    federates = {
        "grid": {"use": "andes", "case": "kundur"},
        "pmu": {"use": "pmu", "buses": [5, 6, 7, 9], "inputs": {"grid": "grid"}},
    }
    with cosim.Simulation({"duration": 1, "federates": federates}) as simulation:
        frames = simulation.step()["pmu.frames"].copy()
    random = np.random.default_rng(0)
    for odd in (np.nan, 0.0):
        frames.values[random.random(frames.values.shape) < 0.2] = odd
    frames.quality[random.random(frames.values.shape) < 0.1] = cosim.Quality.INVALID
    model = Phasors(frames.stream)
    phasors, usable = model.equations(frames)
    found = PhasorReader(frames.stream, model).read(frames)
    assert found == pytest.approx(np.where(usable, phasors, np.nan), nan_ok=True)


def test_a_bridged_sample_gets_the_kalman_update_by_the_values_that_came():
    model = swing_model(load_case(Case("kundur")).network)
    noise, random = np.full(len(model.names), 1e-2), np.random.default_rng(0)
    plant = Plant(model, 1 / 30, expected_disturbances(model, 0.1, False), noise)
    everything, absent = np.ones(len(noise), bool), np.arange(len(noise)) % 5 == 1
    after = plant.steady(everything).covariance
    prior = plant.transition @ after @ plant.transition.T + plant.process
    whole, partial = plant.update(prior, everything), plant.update(prior, ~absent)
    gap, innovation = whole.without(absent[None])[0], random.normal(size=len(noise))
    whitened = whole.whiten @ innovation
    whitened -= gap.directions @ whitened @ gap.directions
    expected = partial.gain @ partial.whiten @ innovation[~absent]
    assert whole.gain @ whitened == pytest.approx(expected, rel=1e-6, abs=1e-8)
    assert whole.variance + gap.variance == pytest.approx(partial.variance, rel=1e-6)


@pytest.mark.parametrize("use", ["naive-observer", "trusted-observer", "cluster-observer"])
def test_bridging_stays_within_an_observers_uncertainty(use):
    observer = {"use": use, "inputs": {"measurements": "pmu.frames"}, "enabled": True}
    federates = {
        "grid": {"use": "andes", "case": "kundur", "load_noise": 0.01},
        "pmu": {"use": "pmu", "inputs": {"grid": "grid"}},
        "link": {"use": "link", "intercept": "pmu.frames", "loss": 0.02},
        "exact": observer,
        "bridged": observer | {"bridge": 1},
    }
    with cosim.Simulation({"duration": 6, "exchange": 6, "federates": federates}) as simulation:
        blocks = simulation.step()
    exact, bridged = (blocks[f"{name}.estimate"].values for name in ("exact", "bridged"))
    distance = (bridged - exact) / blocks["exact.uncertainty"].values
    assert 0 < np.sqrt(np.mean(distance**2)) < 0.3
    measured = [blocks[f"{name}.status"].values == 0 for name in ("exact", "bridged")]
    assert np.array_equal(*measured)
