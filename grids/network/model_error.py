"""A network as a control room knows it: with errors in its branch data."""

from dataclasses import replace

import numpy as np

from grids.network.elements import Array, Network
from grids.network.errors import CaseError

_MOST_ITERATIONS = 30
_SOLVED = 1e-10  # pu and rad


def with_model_error(network: Network, accuracy: float, random: np.random.Generator) -> Network:
    """Return the network with each r, x and b off by a share that is uniform within ±`accuracy`.

    Its voltages are the power flow of the wrong data. The true ones, with the loads beside them,
    would give the true impedances away.
    """
    factors = 1 + random.uniform(-accuracy, accuracy, (len(network.branches), 3))
    branches = [
        replace(branch, r=branch.r * r, x=branch.x * x, b=branch.b * b)
        for branch, (r, x, b) in zip(network.branches, factors.tolist(), strict=True)
    ]
    return solved_like(replace(network, branches=branches), network)


def solved_like(network: Network, solved: Network) -> Network:
    """Solve a network that differs from a solved one, with that one's generator voltages.

    This is Newton's method in polar coordinates. Each island's largest unit is its slack.
    """
    from scipy import sparse
    from scipy.sparse.linalg import splu

    index = network.bus_index
    vm, va = np.array([(bus.vm, bus.va) for bus in solved.buses]).T.copy()
    islands = network.islands({b.name for b in network.branches if not b.closed})
    running = sorted((g for g in network.generators if g.closed), key=lambda g: g.rating)
    slacks = {islands[index[unit.bus]]: unit for unit in running}
    free_angle = np.isin(islands, list(slacks)) & (vm > 0)
    free_voltage = free_angle.copy()
    free_angle[[index[unit.bus] for unit in slacks.values()]] = False
    free_voltage[[index[unit.bus] for unit in running]] = False
    free = np.flatnonzero(np.concatenate([free_angle, free_voltage]))

    scheduled = _scheduled(network)
    # A network lists no shunts, so they are what is left of each bus's balance in the solution.
    voltage = vm * np.exp(1j * va)
    left = _scheduled(solved) - voltage * (_bus_admittance(solved) @ voltage).conj()
    shunts = left.conj() / np.where(vm > 0, vm, 1) ** 2
    admittance = _bus_admittance(network) + sparse.diags_array(shunts)

    for _ in range(_MOST_ITERATIONS):
        direction = np.exp(1j * va)
        voltage, turn = sparse.diags_array(vm * direction), sparse.diags_array(direction)
        current = sparse.diags_array(admittance @ voltage.diagonal())
        mismatch = (voltage @ current.conj()).diagonal() - scheduled
        by_angle = 1j * voltage @ (current - admittance @ voltage).conj()
        by_magnitude = voltage @ (admittance @ turn).conj() + current.conj() @ turn
        both = sparse.hstack([by_angle, by_magnitude], format="csr")
        jacobian = sparse.vstack([both.real, both.imag], format="csr")[free][:, free]
        change = np.zeros(2 * len(vm))
        try:
            change[free] = splu(jacobian.tocsc()).solve(_stacked(mismatch)[free])
        except RuntimeError:
            break
        va, vm = va - change[: len(vm)], vm - change[len(vm) :]
        if np.abs(change).max() < _SOLVED:
            extra = {unit.name: float(mismatch[index[unit.bus]].real) for unit in slacks.values()}
            states = zip(network.buses, vm.tolist(), va.tolist(), strict=True)
            return replace(
                network,
                buses=[replace(bus, vm=v, va=a) for bus, v, a in states],
                generators=[replace(g, p=g.p + extra.get(g.name, 0.0)) for g in network.generators],
            )
    raise CaseError("with errors this large, the network's data have no power flow. Lower it.")


def _scheduled(network: Network) -> Array:
    power = np.zeros(len(network.buses), complex)
    for load in network.loads:
        power[network.bus_index[load.bus]] -= complex(load.p, load.q)
    for unit in sorted((g for g in network.generators if g.closed), key=lambda g: g.rating):
        power[network.bus_index[unit.bus]] += unit.p
    return power


def _stacked(power: Array) -> Array:
    return np.concatenate([power.real, power.imag])


def _bus_admittance(network: Network) -> Array:
    from scipy import sparse

    entries = network.admittances * [branch.closed for branch in network.branches]
    rows, columns = np.broadcast_arrays(network.ends[:, None], network.ends[None])
    shape = (len(network.buses),) * 2
    matrix: Array = sparse.csr_array((entries.ravel(), (rows.ravel(), columns.ravel())), shape)
    return matrix
