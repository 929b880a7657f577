"""The least change of generation and load that relieves overloads, as a linear programme."""

from collections.abc import Sequence

import numpy as np
import scipy.sparse as sparse
from scipy.optimize import linprog

from grids.network import Array, Generator, Network

# For each pu, against 1 for moving a generator: load is shed only if generators cannot do it, and
# an overload is left only if nothing can.
_SHEDDING_COST, _OVERLOAD_COST = 1e2, 1e5
_IDLE = 1e-3  # pu


def power_limits(units: Sequence[Generator]) -> Array:
    """Return two rows: the least and the most that each unit can give.

    Where the case states no limit it is the rating, unless the unit gives no power either. That is
    a synchronous condenser, which has no turbine.
    """
    limits = [(u.p_min, u.p_max or u.rating * (u.p > _IDLE)) for u in units]
    return np.reshape(limits, (-1, 2)).T


def redispatch(
    network: Network,
    closed: Array,
    flows: Array,
    limits: Array,
    units: Array,
    room: Array,
    sheddable: Array,
) -> tuple[Array, Array]:
    """Return the change of each unit's power, and the load to shed at each bus.

    `units` are the buses of the generators that can move, and `room` has two rows: how far each can
    go up, and down. With the DC model of the closed branches, flow f = f0 + A Δθ / x:

        minimise  Σ (up + down) + c1 Σ shed + c2 Σ excess
        so that   Aᵀ (f - f0) = up - down + shed  at each bus,  and  |f| ≤ limit + excess
    """
    buses, branches = len(network.buses), len(network.branches)
    own = sparse.eye_array(buses, format="csr")
    incidence = own[network.ends[0]] - own[network.ends[1]]
    reactance = np.array([branch.x * branch.tap or branch.r for branch in network.branches])
    moved = sparse.diags_array(closed / reactance) @ incidence
    placed, excess = own[units].T, sparse.eye_array(branches)
    # The unknowns are up, down, shed, Δθ and excess.
    sizes = [len(units), len(units), buses, buses, branches]
    balance = [placed, -placed, own, -incidence.T @ moved, sparse.csr_array((buses, branches))]
    idle = sparse.csr_array((branches, sum(sizes[:3])))
    highest = np.concatenate([*room, sheddable, np.full(buses + branches, np.inf)])
    bounds = np.column_stack([np.repeat([0, 0, 0, -np.inf, 0], sizes), highest])
    # Each island needs a reference angle, or the solver may take the programme for unbounded.
    islands = network.islands({network.branches[i].name for i in np.flatnonzero(~closed)})
    bounds[sum(sizes[:3]) + np.unique(islands, return_index=True)[1]] = 0
    result = linprog(
        np.repeat([1, 1, _SHEDDING_COST, 0, _OVERLOAD_COST], sizes),
        A_ub=sparse.block_array([[idle, moved, -excess], [idle, -moved, -excess]]),
        b_ub=np.concatenate([limits - flows, limits + flows]),
        A_eq=sparse.hstack(balance),
        b_eq=np.zeros(buses),
        bounds=bounds,
    )
    if not result.success:
        raise ArithmeticError(f"the linear programme of the redispatch failed: {result.message}")
    up, down, shed, *_ = np.split(result.x, np.cumsum(sizes))
    return up - down, shed
