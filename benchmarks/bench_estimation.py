"""What the cluster observer spends on a change of topology, and on a sample, by size of grid."""

import time

import numpy as np
from threadpoolctl import threadpool_limits

from federates.estimation.clusters import Clusters
from federates.estimation.observer import Observer, swing_model
from grids.cases.loading import Case, load_case

CASES = ("rts24", "ieee39", "wecc")
RATE = 30


def least_time(work, repeats):
    """Return the shortest CPU time of several calls, in ms."""
    times = []
    for _ in range(repeats):
        start = time.process_time()
        work()
        times.append(time.process_time() - start)
    return 1e3 * min(times)


def measure(case):
    network = load_case(Case(case)).network
    model, buses = swing_model(network), len(network.buses)
    noise = np.select([model.quantities == "freq", model.quantities == "p"], [1e-3, 1e-2], np.nan)
    observer = Observer(model, 1 / RATE, noise, cut=Clusters.by_coverage)
    distrusted = model.topology.hops(0).argsort().argsort() < 0.4 * buses
    trusted = np.isfinite(noise) & ~distrusted[model.output_buses]
    tripped = model.topology.closed.copy()
    tripped[2] = False

    def rebuild():
        _, tree, chosen = observer.rebuild(tripped)
        tree.surrogates(tree.by_coverage(trusted[chosen]), trusted[chosen])

    def two_seconds(closed):
        rows = (np.where(trusted, model.offset, np.nan), closed, distrusted)
        observer.run(*(np.tile(row, (2 * RATE, 1)) for row in rows))

    repeats = 7 if buses < 100 else 1
    rebuilding = least_time(rebuild, repeats)
    two_seconds(model.topology.closed)
    steady = least_time(lambda: two_seconds(model.topology.closed), repeats) / (2 * RATE)
    switching = least_time(lambda: two_seconds(tripped), 1)
    print(
        f"{case:<8}{buses:>6}{len(model.dynamics):>8}{rebuilding:>13.1f}{switching:>17.0f}"
        f"{steady:>12.3f}{rebuilding / steady:>18.0f}"
    )


if __name__ == "__main__":
    print(
        "A rebuild is the model, its discretisation, the Gramian, the clusters and the surrogates."
    )
    print("The whole switch adds the filters' new gains, over the two seconds after it.")
    print("case     buses  states  rebuild, ms  whole switch, ms  sample, ms  rebuild / sample")
    with threadpool_limits(1):
        for name in CASES:
            measure(name)
