"""What all exciters share. Their signals are in pu of the machine's rating."""

from grids.dynamics.models.curves import rectified
from grids.dynamics.models.diagram import Diagram

SATURATION = {"E1": 0.0, "SE1": 0.0, "E2": 1.0, "SE2": 1.0}


class Exciter(Diagram):
    GROUP, PARENT = "Exciter", ("syn", "SynGen")

    def field_voltage(self) -> str:
        """Write the diagram, and return its output. It starts at `vf0`."""
        raise NotImplementedError

    def define(self) -> None:
        self.inherit("bus", "SynGen", "syn")
        self.link("v", "Bus", "bus")
        self.link("ifd", "SynGen", "syn", "XadIfd")
        self.constant("vf0", self.link("vf", "SynGen", "syn"))
        # A stabiliser adds its output to the equation of this name.
        self.signal("vi", "0")
        if "Switch" in self.DEFAULTS:
            self.remark("Switch is ignored, as in PSS/E", "Switch != 0")
        self.contribute("vf", f"{self.field_voltage()} - vf0")

    def error(self, steady: str, stabiliser: str = "vi") -> str:
        """Return Vref - V / (1 + s TR) + Vs, with the Vref that starts it at `steady`."""
        self.setpoint("vref", f"v + {steady}")
        sensed = self.lag("sensed", "v", "TR") if "TR" in self.DEFAULTS else "v"
        return f"(vref0 - {sensed} + {stabiliser})"

    def saturation(self, voltage: str) -> str:
        """Return SE(E) E, which is quadratic above a knee."""
        points = "E1, SE1, E2, SE2"
        given = "(E1 * SE1 != 0) | (E1 * SE2 != 0) & (E2 != 1)"
        text = "saturation is ignored, as E1, SE1, E2 and SE2 give no rising curve"
        self.remark(text, f"({given}) & ~saturates({points})")
        self.constant("knee", f"saturation_knee({points})")
        self.constant("steepness", f"saturation_gain({points})")
        return f"Piecewise((steepness * ({voltage} - knee)**2, {voltage} > knee), (0, True))"

    def compound_source(self, angle: str = "0", reactance: str = "0") -> str:
        """Return |KP V + j (KI + KP XL) I|, where KP is turned by `angle` degrees."""
        self.inherit("Sn", "SynGen", "syn")
        for name in ("vd", "vq", "Id", "Iq"):
            self.link(name, "SynGen", "syn")
        self.constant("kp_re", f"KP * cos(radians({angle}))")
        self.constant("kp_im", f"KP * sin(radians({angle}))")
        self.constant("ki_re", f"-kp_im * {reactance} * sys_mva / Sn")
        self.constant("ki_im", f"(KI + kp_re * {reactance}) * sys_mva / Sn")
        real = "kp_re * vd - kp_im * vq + ki_re * Id - ki_im * Iq"
        imaginary = "kp_re * vq + kp_im * vd + ki_re * Iq + ki_im * Id"
        # The small term keeps the derivative finite once the machine has tripped.
        return self.signal("source", f"sqrt(({real})**2 + ({imaginary})**2 + 1e-12)")

    def supply(self) -> str:
        """Return VB of the ST3 and ST4 types: a compound source, rectified and limited."""
        source = self.compound_source("THETAP", "XL")
        return self.saturate("vb", rectified(source, "KC * ifd"), upper="VBMAX")
