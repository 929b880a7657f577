from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from grids.linear.swing import Parameters, SwingModel
from grids.linear.swing_simulation import SwingSimulation
from grids.network import Branch, Bus, Generator, Load, Network
from grids.network.events import Switch
from grids.network.topology import Topology

REACTANCES = [0.0, 0.3]


def chain():
    """Four buses in a row with a machine at each end, and 1 pu flowing from first to last."""
    angles = -np.arcsin(0.1) * np.arange(4)
    buses = [Bus(f"bus{i}", "", 1.0, "1", 1.0, angle) for i, angle in enumerate(angles)]
    lines = [Branch(f"line{i}", f"bus{i}", f"bus{i + 1}", 0.0, 0.1) for i in range(3)]
    machines = [Generator("a", "bus0", 4.0, 1.0, 32.0), Generator("b", "bus3", 6.0, 2.0, 48.0)]
    return Network(60.0, 100.0, buses, lines, machines, [Load("bus3", 3.0, 0.0)])


def settled(network, reactance, switches=(), demand=(0, 0, 0, 0)):
    simulation = SwingSimulation(network, Parameters(reactance=reactance), 1.0, switches)
    outputs = simulation.advance(np.tile(demand, (3000, 1)))[0][-1]
    return dict(zip(simulation.model.names, outputs, strict=True))


def stiffness(rating, empty_buses, load=0.0):
    """Governors of 5% and damping of 2, in pu per Hz. A bus with no load counts as 0.1 pu."""
    return (22 * rating + 2 * (0.1 * empty_buses + load)) / 60


def test_a_load_step_settles_at_the_droop_frequency():
    state = settled(chain(), 0.0, demand=(0, 0.5, 0, 0))
    fall = 0.5 / stiffness(10, 2)
    assert state["bus2.freq"] == pytest.approx(60 - fall)
    assert state["bus0.pm"] == pytest.approx(1 + 4 * 20 * fall / 60)
    assert sum(state[f"bus{i}.p"] for i in range(4)) == pytest.approx(0, abs=1e-9)


@pytest.mark.parametrize("reactance", REACTANCES)
def test_each_island_takes_its_own_frequency(reactance):
    state = settled(chain(), reactance, [Switch(1.0, "line1", False)])
    behind = bool(reactance)
    assert state["bus1.freq"] == pytest.approx(60 + 1 / stiffness(4, 1 + behind))
    assert state["bus2.freq"] == pytest.approx(60 - 1 / stiffness(6, 1, 3.0 * behind))


@pytest.mark.parametrize("reactance", REACTANCES)
def test_a_dead_bus_has_no_frequency_and_comes_back(reactance):
    cut = [Switch(1.0, "line0", False), Switch(1.0, "line2", False)]
    dead = settled(chain(), reactance, cut)
    assert np.isnan(dead["bus1.freq"]) and dead["bus1.p"] == 0
    back = settled(
        chain(), reactance, [*cut, Switch(9.0, "line0", True), Switch(9.0, "line2", True)]
    )
    assert back == pytest.approx(settled(chain(), reactance))


@pytest.mark.parametrize("reactance", REACTANCES)
def test_a_tripped_machine_leaves_its_load_to_the_other(reactance):
    state = settled(chain(), reactance, [Switch(1.0, "a", False)])
    assert state["bus0.pm"] == pytest.approx(0, abs=1e-9)
    assert state["bus0.freq"] == pytest.approx(60 - 1 / stiffness(6, 3, 3.0 * bool(reactance)))


def test_a_trip_takes_the_lines_flow_from_its_two_ends_alone():
    network = chain()
    network = replace(network, branches=[*network.branches, Branch("x", "bus0", "bus2", 0.0, 0.4)])
    before = SwingModel(Topology(network), Parameters())
    after = SwingModel(Topology(network, [1, 1, 1, 0, 1, 1]), Parameters())
    # 0.3 pu more from bus 0 to bus 2 splits two to one between the chain and the new line.
    state = np.zeros(len(before.dynamics))
    state[[4, 6]] = 0.3, -0.3
    assert (after.carried_from(before) @ state)[4:8] == pytest.approx([0.2, 0, -0.2, 0])


def test_a_series_capacitor_leaves_the_model_stable():
    network = chain()
    lines = [network.branches[0], replace(network.branches[1], x=-0.03), network.branches[2]]
    model = SwingModel(Topology(replace(network, branches=lines)), Parameters())
    assert np.linalg.eigvals(model.stable_dynamics).real.max() < 0


@given(st.lists(st.booleans(), min_size=5, max_size=5), st.sampled_from(REACTANCES))
def test_any_breaker_state_gives_scipys_islands_and_a_stable_model(closed, reactance):
    network = chain()
    topology = Topology(network, closed)
    opened = [line.name for line, on in zip(network.branches, closed, strict=False) if not on]
    assert (topology.islands == network.islands(opened)).all()
    model = SwingModel(topology, Parameters(reactance=reactance))
    assert np.linalg.eigvals(model.stable_dynamics).real.max() < -1e-3


def test_what_is_observable():
    first = np.array([True, False, False, False])
    split = Topology(chain(), [1, 0, 1, 1, 1])
    assert split.observable(first).tolist() == [True, True, False, False]
    whole = Topology(chain())
    assert whole.observable(first).all()
    flows = np.array([True, False, True])
    assert whole.observable_islands(first, flows).tolist() == [0, 0, -1, -1]
    assert whole.observable_islands(first | first[::-1], flows).tolist() == [0, 0, 1, 1]
