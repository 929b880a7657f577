import numpy as np
from hypothesis import given
from hypothesis import strategies as st

from grids.network import Branch, Bus, Network
from grids.network.placement import place_pmus

ends = st.tuples(st.integers(0, 14), st.integers(0, 14)).filter(lambda pair: pair[0] != pair[1])


@given(st.lists(ends, min_size=1, max_size=30))
def test_the_grid_stays_observable_without_any_one_pmu_and_none_is_spare(pairs):
    buses = [Bus(str(i), "", 1.0, "1", 1.0, 0.0) for i in range(15)]
    branches = [Branch("", str(i), str(j), 0.0, 0.1) for i, j in pairs]
    pmus = set(map(int, place_pmus(Network(60, 100, buses, branches, [], []))))
    unit, connected = np.eye(15), len(set(np.ravel(pairs)))

    def observable(chosen):
        rows = [unit[i] for i in chosen]
        rows += [unit[i] - unit[j] for i, j in pairs if chosen & {i, j}]
        return bool(rows) and np.linalg.matrix_rank(np.array(rows)) == connected

    def robust(chosen):
        return bool(chosen) and all(observable(chosen - {lost}) for lost in chosen)

    assert robust(pmus) and not any(robust(pmus - {spare}) for spare in pmus)
