"""One snapshot of scada-estimator against pandapower's estimator, on the same scans."""

import statistics
import time
import warnings
from typing import Any

import numpy as np

from cosim import Block, scenario
from cosim.scenario.plan import Plan
from cosim.streams import Window

CASES = ("case24_ieee_rts", "case118")


def control_room(case: str, snapshots: int, load_noise: float = 0.0) -> tuple[Block, Any]:
    """Return the scans of a pandapower grid, a row per snapshot, and an estimator for them."""
    federates = {
        "grid": {"use": "pandapower", "case": case, "load_noise": load_noise},
        "rtu": {"use": "rtu", "scan": 0.001, "inputs": {"grid": "grid"}},
        "estimator": {"use": "scada-estimator", "period": 1, "inputs": {"scans": "rtu"}},
    }
    plan = Plan(scenario.read({"duration": snapshots, "federates": federates}))
    grid, rtu, estimator = plan.federates.values()
    grid.window = rtu.window = estimator.window = Window(0, snapshots - 1)
    estimator.start()
    return rtu.step(**grid.step()), estimator


def judge(case: str, scans: Block) -> Any:
    """Return pandapower's own net with the first scan as its measurements."""
    import pandapower

    from grids.cases.pandapower_grid import PowerFlow, open_net

    net = open_net(case)[0]
    flow, stream, read = PowerFlow(net), scans.stream, scans.rows(slice(1))
    base, noise = net.sn_mva, stream.meta["power_noise"]
    # An RTU's injection is what enters the branches, so a shunt's power is part of it.
    net.shunt["in_service"] = False
    buses = dict(zip(flow.network.bus_index, net.bus.index, strict=True))
    ends = {branch.name: branch.from_bus for branch in flow.network.branches}
    for channel, value in zip(stream.channels, read.values[0], strict=True):
        bus, *line, quantity = channel.name.split(".")
        if quantity == "vm":
            deviation = stream.meta["voltage_noise"]
            pandapower.create_measurement(net, "v", "bus", value, deviation, buses[bus])
        elif quantity in "pq" and not line:
            size = (-base * value, base * noise)
            pandapower.create_measurement(net, quantity, "bus", *size, buses[bus])
        elif quantity in "pq":
            kind, index = flow.elements[line[0]]
            side = {"line": ("to", "from"), "trafo": ("lv", "hv")}[kind][ends[line[0]] == bus]
            size = (base * value, base * noise)
            pandapower.create_measurement(net, quantity, kind, *size, index, side)
    return net


def their_voltages(net: Any, tolerance: float = 1e-6) -> Any:
    from pandapower.estimation import estimate

    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        estimate(net, init="results", tolerance=tolerance, zero_injection=None)
    return net.res_bus_est.vm_pu.to_numpy() * np.exp(1j * np.radians(net.res_bus_est.va_degree))


def seconds(work: Any, *arguments: Any) -> float:
    began = time.process_time()
    work(*arguments)
    return time.process_time() - began


def main(snapshots: int = 30) -> None:
    print("Ours includes its tests for bad data, and pandapower's does not. CPU time, five runs.")
    for case in CASES:
        scans, estimator = control_room(case, snapshots, load_noise=0.01)
        net, frames = judge(case, scans), estimator.frames.empty()
        their_voltages(net)
        pairs = [
            (seconds(estimator.step, scans, frames) / snapshots, seconds(their_voltages, net))
            for _ in range(5)
        ]
        ratios = [theirs / ours for ours, theirs in pairs]
        ours, theirs = (1e3 * statistics.median(times) for times in zip(*pairs, strict=True))
        print(
            f"{case}: {ours:.1f} ms against {theirs:.0f} ms, {statistics.median(ratios):.0f} times "
            f"faster ({min(ratios):.0f} to {max(ratios):.0f})"
        )


if __name__ == "__main__":
    main()
