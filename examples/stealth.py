import numpy as np

from cosim import Radians
from federates.toolkit import Attack, Phasors


class Stealth(Attack):
    """Turns the target's voltage, and alters the currents around it to match: a = H c."""

    angle: Radians

    def prepare(self, site):
        phasors, buses = Phasors(site.stream), site.channels.targets
        voltages = [phasors.names.index(bus) for bus in buses]
        matrix = phasors.matrix[:, [phasors.network.bus_index[bus] for bus in buses]]

        def alter(block):
            z, rows = phasors.read(block), self.active(block.time)
            c = z[rows][:, voltages] * (np.exp(1j * self.angle) - 1)
            z[rows] += (matrix @ c.T).T * phasors.closed(block)[rows]
            phasors.write(block, z)

        return alter
