"""PTP over a simulated network: the packets that it sends, and the reference that they give."""

from collections.abc import Sequence
from itertools import pairwise
from typing import Literal

import numpy as np

from cosim import Block, Federate, Quality, SettingError
from cosim.streams import Array
from federates.communication.interference import interference_of
from federates.communication.topology import Topology
from federates.communication.traffic import Fates, Flow, Traffic
from federates.grid.streams import interleaved
from federates.timing.domain import Domain, Master
from federates.timing.ptp4l import DelayFilter, syncs_per_request

Switches = Literal["plain", "transparent", "boundary"]

# The kinds of packet by which an attacker tells them apart, and the action of a rogue master.
SYNC, REQUEST, ROGUE = "ptp-sync", "ptp-request", "rogue-master"
_SIZE = 44  # bytes in a Sync, and in a Delay_Req
_LONGEST_QUIET_CHAIN = 15  # boundary clocks


class NetworkedPtp:
    """Books a time source's messages with its network, and turns their fates into a reference.

    `grandmasters` gives the offset (s) of the grandmaster at each node, with the best first.
    """

    def __init__(
        self,
        source: Federate,
        clocks: Sequence[str],
        grandmasters: dict[str, float],
        switches: Switches,
        *,
        rate: float,
        delay_rate: float,
        filter_length: int,
    ) -> None:
        network = source.inputs["network"][0]
        self._source, self._switches, self._rate = source, switches, rate
        self._topology, self._sources = Topology.of(network), len(grandmasters)
        self._every = syncs_per_request(1 / rate, delay_rate)
        rogues = [attack for attack in interference_of(network) if attack.action == ROGUE]
        rogue_nodes = [node for rogue in rogues for node in rogue.nodes]
        if switches == "boundary":
            masters = place = self._topology.node_index
            flows, paths = self._hop_by_hop()
            self._clocks, self._count = np.array([place[c] for c in clocks]), len(place)
            delays = DelayFilter(self._count, 1 / rate, filter_length, delay_rate)
            self._noisy = np.arange(self._count)
        else:
            # A master is a device of its own, also where a clock shares its node.
            nodes = list(dict.fromkeys([*grandmasters, *rogue_nodes]))
            masters = {node: position for position, node in enumerate(nodes, len(clocks))}
            flows, paths = self._end_to_end(clocks, nodes)
            self._clocks = self._noisy = np.arange(len(clocks))
            self._count, delays = len(clocks) + len(nodes), None
        self._domain = Domain(
            self._count,
            paths,
            [Master(masters[node], offset) for node, offset in grandmasters.items()],
            [
                Master(masters[node], rogue.details["offset"], rogue.start, rogue.end, rogue.over)
                for rogue in rogues
                for node in rogue.nodes
            ],
            1 / rate,
            delays,
        )
        self._check_reach(clocks)
        routes = self._topology.routes(next(iter(grandmasters)))
        source.summary["time_path"] = list(map(list, _hops(routes, clocks)))
        self._flows, self._traffic = flows, Traffic(source, "network", flows)
        self._grandmaster, self._delay = np.full((2, len(clocks)), np.nan)

    def read(self, packets: Block, time: Array, jitter: float) -> tuple[Array, Array]:
        """Return the values and flags of each clock's `offset`, `delay` and `grandmaster`."""
        fates = self._traffic.read(packets)
        down, requested = (self._delays(fates, kind) for kind in (SYNC, REQUEST))
        up = np.full(down.shape, np.nan)
        up[np.rint(time * self._rate).astype(int) % self._every == 0] = requested
        noise = np.zeros((len(time), 4, self._count))
        shape = (len(time), 2, len(self._noisy))
        noise[:, :2, self._noisy] = jitter * self._source.random().standard_normal(shape)
        if self._switches == "boundary":
            noise[:, 2:] = self._source.random("switches").standard_normal(shape)
        offset, delay, grandmaster = np.empty((3, len(time), len(self._clocks)))
        stale = np.empty(offset.shape, dtype=bool)
        for row, now in enumerate(time.tolist()):
            received = self._domain.advance(now, down[row], up[row], noise[row])
            sync, measured, master, rank = (values[self._clocks] for values in received)
            stale[row] = np.isnan(measured)
            # The last delay stands. Until a master has one, it is that of its Sync.
            known = np.where(rank == self._grandmaster, self._delay, np.nan)
            known = np.where(np.isnan(known), sync + master, known)
            delay[row] = self._delay = np.where(stale[row], known, measured)
            offset[row], grandmaster[row], self._grandmaster = self._delay - sync, rank, rank
        untraceable = np.uint16(Quality.UNSYNCHRONISED) * (grandmaster >= self._sources)
        flags = [untraceable, np.uint16(Quality.SUBSTITUTED) * stale, np.zeros_like(untraceable)]
        grandmaster[np.isinf(grandmaster)] = self._sources
        return interleaved([offset, delay, grandmaster]), interleaved(flags)

    def _delays(self, fates: dict[str, Fates], kind: str) -> Array:
        """Return the delays that the time stamps show, with a column for each path.

        A stamp is taken as the packet leaves its sender's queue. A transparent clock reports the
        wait in its own queue, so that only plain switches leave any wait in the delay.
        """
        own = [fates[flow.name] for flow in self._flows if flow.name.startswith(kind)]
        plain = self._switches == "plain"
        return np.hstack([f.delay - (f.first_queued if plain else f.queued) for f in own])

    def _request(self, name: str, paths: list[tuple[str, str]], **options: bool) -> Flow:
        back, rate = [(far, near) for near, far in paths], self._rate / self._every
        return Flow(name, back, rate, _SIZE, REQUEST, spread=1 / self._rate, **options)

    def _hop_by_hop(self) -> tuple[list[Flow], Array]:
        """Either end of a link may come to be its master, so each way carries both messages."""
        ways, place = list(self._topology.ports), self._topology.node_index
        syncs = Flow(SYNC, ways, self._rate, _SIZE, SYNC, direct=True)
        paths = np.array([(place[near], place[far]) for near, far in ways])
        return [syncs, self._request(REQUEST, ways, direct=True)], paths

    def _end_to_end(self, clocks: Sequence[str], masters: list[str]) -> tuple[list[Flow], Array]:
        """A Sync is multicast, so its load is one packet on each link, and not one a clock."""
        routes, ends = self._topology.routes(masters[0]), [*clocks, *masters]
        if cut_off := [node for node in ends if node not in routes]:
            message = f"no route leads from the grandmaster {masters[0]} to {cut_off[0]}."
            raise SettingError("inputs.network", message)
        tree = _hops(routes, clocks)
        interval = 1 / self._rate
        flows = [Flow("multicast", tree, self._rate, _SIZE, SYNC, spread=interval, direct=True)]
        paths: list[tuple[int, int]] = []
        for sender, master in enumerate(masters, len(clocks)):
            peers = [peer for peer in range(len(clocks), len(ends)) if peer != sender]
            # A rogue adds only flows of probes, and so leaves the other packets as they are.
            for group, receivers in (("clocks", range(len(clocks))), ("masters", peers)):
                name, ways = f" from {master} to {group}", [(master, ends[i]) for i in receivers]
                flows.append(Flow(SYNC + name, ways, self._rate, _SIZE, SYNC, probe=True))
                flows.append(self._request(REQUEST + name, ways, probe=bool(paths)))
                paths += [(sender, receiver) for receiver in receivers]
        return [flow for flow in flows if flow.paths], np.array(paths)

    def _check_reach(self, clocks: Sequence[str]) -> None:
        election = self._domain.election
        for clock, rank in zip(clocks, election.grandmaster[self._clocks], strict=True):
            if rank >= self._sources:
                raise SettingError("grandmasters", f"no route leads from any of these to {clock}.")
        if (chain := int(election.steps[self._clocks].max()) - 1) > _LONGEST_QUIET_CHAIN:
            self._source.notes.append(
                f"a clock is behind {chain} boundary clocks. Under ptp4l's gains each amplifies "
                "the noise of the one before, so expect large errors with no attack."
            )


def _hops(routes: dict[str, list[str]], clocks: Sequence[str]) -> list[tuple[str, str]]:
    return list(dict.fromkeys(hop for clock in clocks for hop in pairwise(routes.get(clock, []))))
