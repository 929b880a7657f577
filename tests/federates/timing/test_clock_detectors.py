import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

import cosim
from cosim.results.storage import Spools
from federates.detection.timing import correlation, learned
from federates.detection.timing.kalman import ClockFilter, SignatureSearch
from federates.detection.timing.signals import Signals
from federates.timing.servo import DisciplinedClocks, Oscillator, Servo
from scenarios.papers.timing import bench, trials


def simulate(count, steps, oscillator, servo, phase_noise, jitter=0.0, interval=1.0):
    random = np.random.default_rng(0)
    clocks = DisciplinedClocks(count, interval, oscillator, servo)
    rows, adjustment = [], np.zeros(count)
    for kick, phase, received in random.standard_normal((steps, 3, count)):
        lag = clocks.run(adjustment, kick) * interval + phase_noise * np.sqrt(interval) * phase
        error = clocks.offset - jitter * received
        rows.append((error, adjustment * interval, lag))
        adjustment, _ = clocks.adjust(error)
    return Signals(*np.array(rows).transpose(1, 0, 2))


# Values of an independent implementation: σ*, θ, Kp, Ki, equation (8) corrected, and exact.
@pytest.mark.parametrize(
    ("ratio", "reversion", "gain", "integral_gain", "corrected", "exact"),
    [
        (0.1, 1, 0.1, 0, -0.1566, -0.15656),
        (1, 1, 0.1, 0, -0.0913, -0.09129),
        (10, 1, 0.1, 0, -0.0112, -0.01115),
        (1, 1, 0.5, 0, -0.2041, -0.20412),
        (1, 0.01, 0.1, 0, -0.0143, -0.01433),
        (1, 0.1, 0.1, 0, -0.0426, -0.04256),
        (1, 1, 0.1, 0.001, -0.0913, -0.10467),
        (1, 0.01, 0.1, 0.001, -0.0143, -0.15443),
        (22, 1e-6, 0.1, 0, 0.0048, 0.00481),
        (22, 1e-6, 0.1, 0.001, 0.0048, -0.00531),
        (220, 1e-6, 0.1, 0.001, 0.0005, -0.00053),
    ],
)
def test_predicted_correlations(ratio, reversion, gain, integral_gain, corrected, exact):
    assert correlation.closed_form(ratio, reversion, gain) == pytest.approx(corrected, abs=1e-4)
    assert correlation.exact(ratio, reversion, gain, integral_gain) == pytest.approx(
        exact, abs=1e-5
    )


@given(st.floats(0, 100), st.floats(0, 1), st.floats(0.01, 1), st.integers(3, 300))
def test_the_closed_form_is_exact_without_an_integrator(ratio, reversion, gain, t):
    expected = correlation.exact(ratio, reversion, gain, 0, t)
    assert correlation.closed_form(ratio, reversion, gain, t) == pytest.approx(expected, abs=1e-6)


def test_the_exact_correlation_is_that_of_simulated_clocks():
    signals = simulate(20_000, 60, Oscillator(0, 1e-8, 0.05), Servo(0.3, 0.05), 1e-8)
    measured = np.corrcoef(signals.steered[-1], signals.lag[-1])[0, 1]
    assert measured == pytest.approx(correlation.exact(1, 0.05, 0.3, 0.05, 60), abs=0.02)


@given(st.integers(3, 30), st.lists(st.integers(0, 90), max_size=5), st.sampled_from([0, 0.1]))
def test_the_sliding_correlation_is_pandas_however_it_is_cut(window, cuts, loss):
    random = np.random.default_rng(window)
    x, y = random.standard_normal((2, 90, 1))
    x[random.random(90) < loss] = np.nan
    rolling = pd.Series(x[:, 0]).rolling(window, min_periods=window // 2 + 1)
    sliding = correlation.SlidingCorrelation(window, 1)
    parts = [sliding.extend(x[rows], y[rows]) for rows in np.split(np.arange(90), sorted(cuts))]
    expected = rolling.corr(pd.Series(y[:, 0]))[window - 1 :]
    np.testing.assert_allclose(np.concatenate(parts)[:, 0], expected, atol=1e-6)


@pytest.mark.parametrize(("interval", "phase_noise"), [(1.0, 2e-6), (0.25, 2e-7), (1.0, None)])
def test_innovations_are_white_also_at_the_start_and_after_gaps(interval, phase_noise):
    signals = simulate(
        400, 600, Oscillator(1e-6, 1e-7), Servo(0.1, 0.001), phase_noise or 0, 1e-6, interval
    )
    signals.error[450:500, :200] = np.nan
    white = ClockFilter(400, interval, 1e-7, 1e-6, phase_noise).innovations(signals)
    assert np.isnan(white[450:501, :, :200]).all()
    for rows in (white[3:30], white[410:450], white[502:530]):
        assert rows.std(axis=(0, 2)) == pytest.approx(1, abs=0.03)
        assert np.abs(np.mean(rows[1:] * rows[:-1], axis=(0, 2))).max() < 0.03


def test_the_search_is_a_convolution_whether_fed_by_row_or_at_once():
    random = np.random.default_rng(3)
    signatures = [random.standard_normal((length, 2)) for length in (5, 40)]
    values = random.standard_normal((100, 2, 20))
    matches = [
        sum(np.convolve(values[:, i, 17], signature[::-1, i])[:100] for i in range(2))
        for signature in signatures
    ]
    for cuts in ([], [3, 50, 51]):
        search = SignatureSearch(signatures, 20)
        found = np.concatenate([search.extend(part) for part in np.split(values, cuts)])
        np.testing.assert_allclose(found[:, 17], np.abs(matches).max(axis=0))


def test_the_forward_passes_are_scikit_learns():
    from sklearn.ensemble import RandomForestClassifier
    from sklearn.neural_network import MLPRegressor

    rows, fresh = np.random.default_rng(4).standard_normal((2, 300, 6))
    forest = RandomForestClassifier(5, max_depth=4, random_state=0)
    forest.fit(rows, rows[:, 0] * rows[:, 1] > 0)
    votes = learned.forest_vote(learned.forest_arrays(forest.estimators_), fresh)
    np.testing.assert_allclose(votes, forest.predict_proba(fresh)[:, 1])
    network = MLPRegressor(hidden_layer_sizes=[3], activation="logistic").partial_fit(rows, rows)
    names = ["encoder", "decoder", "encoder_bias", "decoder_bias", "mean", "deviation"]
    model = dict(zip(names, [*network.coefs_, *network.intercepts_, 0, 1], strict=True))
    expected = np.sqrt(np.mean((network.predict(fresh) - fresh) ** 2, axis=1))
    np.testing.assert_allclose(learned.reconstruction_error(model, fresh), expected)


@pytest.mark.slow
def test_every_detector_finds_a_fast_spoof_through_losses_at_any_exchange(run, tmp_path):
    attack = trials.Attack("rectangular", 1e-3, 100)
    trials.train(("A", [attack], 60, 1, tmp_path))
    federates = bench.clocks(3) | bench.pmus() | bench.attacker(attack._asdict() | {"target": 2})
    loss = {"kind": "drop", "target": 3, "start": 450, "probability": 0.02}
    federates["loss"] = {"use": "attacker", "intercept": "pmu.frames", "attacks": [loss]}
    for name, detector in (trials.PAPERS | trials.OURS).items():
        model = tmp_path / f"A-{name}.npz"
        federates[name] = detector | ({"model": str(model)} if model.exists() else {})
    whole, cut = (
        run({"duration": 900, "exchange": exchange, "record": [], "federates": federates})
        for exchange in (900, 17.5)
    )
    for name in trials.PAPERS | trials.OURS:
        scores = whole[f"{name}.scores"]
        assert scores.max().idxmax() == "bus2.score", name
        pd.testing.assert_frame_equal(cut[f"{name}.scores"], scores, rtol=1e-6)
    adjustment = bench.table(
        bench.listen(federates, 0, ["clock.servo"])[1]["clock.servo"], "adjustment"
    )
    early = adjustment[:201, 0]
    expected = abs((adjustment[:901, 0] - early.mean()).sum()) / early.std()
    assert whole["cusum.scores"]["bus1.score"][900] == pytest.approx(expected)


@pytest.mark.parametrize(
    ("detector", "message"),
    [
        ({"use": "clock-cusum", "inputs": {"servo": "pmu.frames"}}, "a clock's `servo` stream"),
        (trials.PAPERS["model-based"] | {"window": 1}, "at least 3 servo updates"),
        (trials.PAPERS["forest"], "this detector learns"),
        ({"use": "time-error", "intercept": "pmu.frames"}, "with a network"),
    ],
)
def test_a_detector_that_cannot_work_says_why(run, detector, message):
    with pytest.raises(cosim.InputError, match=message):
        run({"duration": 5, "federates": bench.clocks(2) | bench.pmus() | {"detector": detector}})


def test_listening_writes_no_streams_into_the_folder_that_it_removes(monkeypatch):
    begun = []
    monkeypatch.setattr(Spools, "begin_finish", lambda spools: begun.append(spools.folder))
    federates = bench.clocks(2) | bench.attacker({"goal": 1e-4, "duration": 100})
    assert len(bench.listen(federates, 0, ["clock.servo"])[1]["clock.servo"]) > 1000
    assert not begun
