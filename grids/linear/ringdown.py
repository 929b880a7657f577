"""Synthetic signals made of given modes, for grids whose own data are not public."""

from collections.abc import Sequence

import numpy as np

from grids.network import Array

# Frequency (Hz) and damping ratio, as Khalid and Peng give them. Everything else is a stand-in.
MODE_SETS = {
    "new-england": [(0.69, 0.039), (1.12, 0.0571), (1.17, 0.0562)],
    "new-zealand": [(0.61, 0.061), (0.75, 0.056)],
    "oman": [(0.64, 0.065), (0.75, 0.054), (0.85, 0.039)],
}


def poles(modes: Array) -> Array:
    """Return the eigenvalue, in 1/s, of each row of frequency and damping ratio."""
    frequency, damping = modes.T
    return np.asarray(2 * np.pi * frequency * (1j - damping / np.sqrt(1 - damping**2)))


class ModalSignals:
    """Each mode is a complex amplitude that turns, decays and is driven by noise.

    Undisturbed, its real part has an RMS of 1. Each of `kicks`, a time and a size, starts a
    ring-down in every mode. A bus sees a mode at 0.5 to 1, within 0.35 rad of 0 or π.
    """

    def __init__(
        self,
        modes: Array,
        buses: int,
        rate: float,
        kicks: Sequence[tuple[float, float]],
        random: np.random.Generator,
    ) -> None:
        self._roots, self._random = np.exp(poles(modes) / rate), random
        size = (len(modes), buses)
        phases = np.pi * random.integers(2, size=size) + random.uniform(-0.35, 0.35, size)
        self.shapes = random.uniform(0.5, 1, size) * np.exp(1j * phases)
        # As on a simulated grid, the sample at an event's own instant does not show it yet.
        self._kicks = [
            (
                int(time * rate + 1e-6) + 1,
                amplitude * np.exp(2j * np.pi * random.random(len(modes))),
            )
            for time, amplitude in kicks
        ]
        self._state, self._taken = self._noise(1)[0], 0

    def amplitudes(self, count: int) -> Array:
        """Return the next samples, with a column per mode. `(a @ shapes).real` is the buses'."""
        rows = self._noise(count) * np.sqrt(1 - np.abs(self._roots) ** 2)
        for sample, kick in self._kicks:
            if 0 <= sample - self._taken < count:
                rows[sample - self._taken] += kick
        for row in rows:
            row += self._roots * self._state
            self._state = row.copy()
        self._taken += count
        return np.asarray(rows)

    def _noise(self, count: int) -> Array:
        return self._random.standard_normal((count, len(self._roots), 2)).view(complex)[..., 0]
