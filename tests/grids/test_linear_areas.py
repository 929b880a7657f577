import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.integrate import solve_ivp
from scipy.linalg import expm, solve_continuous_lyapunov

from federates.grid.area_systems import BUNDLED, AreaSystem
from grids.linear.areas import Plant, noise_covariance


def model(name, load_noise=0.0):
    return AreaSystem.model_validate(BUNDLED[name]).model(load_noise)


def test_steps_match_the_differential_equations_with_false_data_and_a_load_ramp():
    def equations(t, x):
        f, ref, tie, valve, shaft = x[:2], x[2:4], x[4], x[5:7], x[7:9]
        export, load = np.array([tie, -tie]), np.array([0.01 * t, 0])
        error = [20.6, 16.9] * (f + np.array([1e-3, 0])) + export + [0.02, -0.02]
        return [
            *(shaft - [0.6, 0.9] * f - export - load) / [10, 8],
            *-0.3 * error,
            2 * (f[0] - f[1]),
            *(ref + np.array([0, 0.03]) - f / [0.05, 0.0625] - valve) / [0.2, 0.3],
            *(valve - shaft) / [0.5, 0.6],
        ]

    times = np.arange(11.0)
    inputs = np.array([[1e-3, 0, 0, 0.03, 0.02, 0.01 * t, 0] for t in times])
    ours = Plant(model("two-area"), 1.0, np.random.default_rng(0)).advance(inputs[:-1], inputs[1:])
    theirs = solve_ivp(equations, (0, 10), np.zeros(9), t_eval=times[1:], rtol=1e-10, atol=1e-13)
    assert np.allclose(ours[:, :9], theirs.y.T, rtol=0, atol=1e-9)


@given(st.floats(0.01, 100))
def test_the_noise_of_a_step_keeps_the_stationary_covariance(step):
    system = model("three-area", 0.05)
    drift = system.drift()
    stationary = solve_continuous_lyapunov(drift, -system.diffusion())
    transition = expm(step * drift)
    kept = transition @ stationary @ transition.T + noise_covariance(
        drift, system.diffusion(), step
    )
    assert np.allclose(kept, stationary, rtol=0, atol=1e-12)


@pytest.mark.parametrize("step", [5, 200])
def test_loads_have_their_deviation_and_memory_at_any_step(step):
    plant = Plant(model("two-area", 0.05), step, np.random.default_rng(1))
    load = plant.advance(np.zeros((60_000, 7)))[:, -1]
    assert load.std() == pytest.approx(0.05, rel=0.06)
    assert np.corrcoef(load[1:], load[:-1])[0, 1] == pytest.approx(np.exp(-step / 200), abs=0.012)


def test_a_ring_of_ties_starts_stationary_with_no_flow_around_it():
    ties = [{"between": pair, "stiffness": 1} for pair in ([1, 2], [2, 3], [3, 1])]
    ring = AreaSystem.model_validate(BUNDLED["three-area"] | {"ties": ties}).model(0.05)
    plant, starts = Plant(ring, 0.2, np.random.default_rng(2)), []
    for _ in range(100):
        plant.settle()
        starts.append(plant.state)
    assert np.std(np.array(starts)[:, -3:]) == pytest.approx(0.05, rel=0.15)
    assert np.abs(np.array(starts)[:, 6:9].sum(axis=1)).max() < 1e-6
