"""How much each branch may carry: what the case says, or else a typical figure."""

from collections.abc import Mapping
from dataclasses import replace

import numpy as np

from grids.network.elements import Array, Network
from grids.network.errors import listed

# The continuous rating in MVA of a typical overhead circuit, by its voltage in kV.
_LINE_KV = (11.0, 33.0, 69.0, 138.0, 230.0, 345.0, 500.0, 765.0)
_LINE_MVA = (6.0, 25.0, 70.0, 175.0, 500.0, 1200.0, 2500.0, 4000.0)
_TRANSFORMER_IMPEDANCE = 0.12  # pu on its own rating
HEADROOM = 1.5  # a typical rating is at least this many times the case's own flow
_STEPS_PER_DECADE = 10


def initial_currents(network: Network) -> Array:
    """Return the larger of each branch's two currents in the power flow."""
    voltage = np.array([bus.vm * np.exp(1j * bus.va) for bus in network.buses])
    closed = np.array([branch.closed for branch in network.branches], dtype=bool)
    return np.asarray(np.abs(network.currents(voltage, closed)).max(axis=0))


def ratings(network: Network) -> Array:
    """Return each branch's rating in pu. Its loading is the larger of its currents over this.

    A typical rating is rounded up to one of ten steps in a decade, so that it tells a detector
    next to nothing about the exact impedance or flow that it came from.
    """
    kv = np.array([bus.kv for bus in network.buses])[network.ends]
    lines = np.interp(kv[0], _LINE_KV, _LINE_MVA) / network.base_mva
    impedance = np.array([abs(complex(branch.r, branch.x)) for branch in network.branches])
    # Cases in per-unit alone give 1 kV for every bus.
    is_line = np.isclose(kv[0], kv[1], rtol=0.1) & (kv[0] > 1)
    typical = np.where(is_line, lines, _TRANSFORMER_IMPEDANCE / impedance)
    typical = np.maximum(typical, HEADROOM * initial_currents(network))
    steps = np.ceil(_STEPS_PER_DECADE * np.log10(typical * network.base_mva))
    typical = 10 ** (steps / _STEPS_PER_DECADE) / network.base_mva
    given = np.array([branch.rating for branch in network.branches])
    return np.where(given > 0, given, typical)


def rated(network: Network, given: Mapping[str, float]) -> Network:
    """Return the network with every branch rated: as given, as in the case, or typically."""
    branches = [
        replace(
            branch,
            rating=given.get(branch.name, rating),
            typical_rating=branch.rating <= 0 and branch.name not in given,
        )
        for branch, rating in zip(network.branches, ratings(network).tolist(), strict=True)
    ]
    return replace(network, branches=branches)


def typical_note(network: Network) -> list[str]:
    """Return the note that says which ratings are not the case's own, if any are not."""
    names = [branch.name for branch in network.branches if branch.typical_rating]
    text = (
        f"The case gives no rating for {len(names)} of {len(network.branches)} branches, so theirs "
        f"are typical, and at least {HEADROOM:g} times their first flow: {listed(names, 4)}."
    )
    return [text] * bool(names)
