# ruff: noqa: RUF012
"""The mechanical side of WECC's generic wind turbine, in pu of the converter's rating."""

from math import pi
from typing import Any

import numpy as np

from grids.dynamics.models.diagram import Diagram

_POWERS, _SPEEDS = ([f"{name}{k}" for k in range(1, 5)] for name in ("p", "sp"))


class _DriveTrain(Diagram):
    """`Pm` is the wind's power, and `wt` and `wg` are the turbine's and the generator's speeds."""

    GROUP, PARENT, NON_ZERO = "RenGovernor", ("ree", "RenExciter"), ("H",)

    def masses(self, torque: str) -> None:
        """Define `wt` and `wg`, from the generator's torque."""
        raise NotImplementedError

    def define(self) -> None:
        self.inherit("reg", "RenExciter", "ree")
        self.inherit("Sn", "RenGen", "reg")
        power = f"{self.link('Pe', 'RenGen', 'reg')} * sys_mva / Sn"
        self.signal("Pm", self.constant("Pe0", power))
        self.constant("wg0", self._first_speed)
        self.masses(f"{power} / wg")
        self.contribute(self.link("speed", "RenExciter", "ree", "wg"), "wg / wg0 - 1")

    def _first_speed(self) -> Any:
        """A torque control's curve sets the speed, if there is one."""
        speeds, control = self.w0.v.copy(), self.system.WTTQA1
        for k in range(control.n):
            if (i := self.uid.get(control.rego.v[k])) is not None:
                scale = self.Sn.v[i] / control.Tn.v[k] if control.Tn.v[k] > 0 else 1.0
                xs, ys = ([getattr(control, x).v[k] for x in axis] for axis in (_POWERS, _SPEEDS))
                speeds[i] = np.interp(self.Pe0.v[i] * scale, xs, ys)
        return speeds


class WTDTA1(_DriveTrain):
    """Two masses on a shaft that rings at Freq1 Hz, or one mass if Htfrac is 0."""

    DEFAULTS = {"H": 3, "DAMP": 0, "Htfrac": 0.5, "Freq1": 1, "Dshaft": 1, "w0": 1}

    def masses(self, torque: str) -> None:
        self.constant("two", "(Htfrac > 0) & (Htfrac < 1) & (Freq1 > 0)")
        self.constant("Ht", "two * Htfrac * H")
        self.constant("stiffness", f"2 * Ht * (H - Ht) / H * ({2 * pi} * Freq1)**2")
        self.state("wt", "2 * Ht", "wg0")
        self.state("wg", "2 * (H - Ht)", "wg0")
        self.state("twist", "1", "Pm / wg0", "stiffness * (wt - wg)")
        shaft = "(twist + Dshaft * (wt - wg))"
        self.drive("wt", f"two * (Pm / wt - {shaft}) + (1 - two) * (wg - wt)")
        self.drive("wg", f"two * {shaft} + (1 - two) * Pm / wg - {torque} - DAMP * (wg - wg0)")


class WTDS(_DriveTrain):
    """ANDES's drive train of one mass."""

    DEFAULTS = {"H": 3, "D": 1, "w0": 1}

    def masses(self, torque: str) -> None:
        self.state("wg", "2 * H", "wg0", f"Pm / wg - {torque} - D * (wg - wg0)")
        self.lag("wt", "wg", "0")


class WTARA1(Diagram):
    """Pm = Pm0 - Ka θ (θ - θ0), with the pitch θ in degrees."""

    GROUP, PARENT = "RenAerodynamics", ("rego", "RenGovernor")
    DEFAULTS = {"Ka": 1, "theta0": 0}

    def define(self) -> None:
        self.signal("theta", "theta0")
        self.contribute(self.link("Pm", "RenGovernor", "rego"), "-Ka * theta * (theta - theta0)")


class WTPTA1(Diagram):
    """Pitches the blades by one PI control of the speed and one of the power order."""

    GROUP, PARENT = "RenPitch", ("rea", "RenAerodynamics")
    DEFAULTS = {"Kiw": 0.1, "Kpw": 0, "Kic": 0.1, "Kpc": 0, "Kcc": 0, "Tp": 0.3, "thmax": 30}
    DEFAULTS |= {"thmin": 0, "dthmax": 5, "dthmin": -5}

    def define(self) -> None:
        self.inherit("rego", "RenAerodynamics", "rea")
        self.inherit("ree", "RenGovernor", "rego")
        self.at_least_shortest("Tp")
        self.constant("theta0", self.link("theta", "RenAerodynamics", "rea"))
        self.link("wt", "RenGovernor", "rego", state=True)
        self.link("Pord", "RenExciter", "ree", state=True)
        excess = f"(Pord - {self.link('Pref', 'RenExciter', 'ree')})"
        self.signal("wref", self.constant("wref0", "wt"))
        self.state("pitch", "1", "theta0")
        self.hold_within("pitch", "thmin", "thmax")
        error = f"(wt - wref + Kcc * {excess})"
        self.constant("least", "minimum(thmin, 0)")
        self.state("by_speed", "1", "theta0", f"Kiw * {error}")
        self.hold_within("by_speed", "thmin", "thmax")
        self.state("by_power", "1", "0", f"Kic * {excess}")
        self.hold_within("by_power", "least", "thmax")
        order = f"Kpw * {error} + by_speed + Kpc * {excess} + by_power"
        self.drive("pitch", self.limit("rate", f"({order} - pitch) / Tp", "dthmin", "dthmax"))
        self.contribute("theta", "pitch - theta0")


class WTTQA1(Diagram):
    """Sets the torque so as to hold the speed on a curve of the power, or with Tflag the power."""

    GROUP, PARENT, CHOICES = "RenTorque", ("rep", "RenPitch"), {"Tflag": (0, 1)}
    DEFAULTS = {"Tflag": None, "Kip": 0.1, "Kpp": 0, "Tp": 0.05, "Twref": 30, "Temax": 1.2}
    DEFAULTS |= {"Temin": 0, "Tn": 0} | dict(zip(_POWERS, (0.2, 0.4, 0.6, 0.8), strict=True))
    DEFAULTS |= dict(zip(_SPEEDS, (0.58, 0.72, 0.86, 1), strict=True))

    def define(self) -> None:
        self.inherit("rea", "RenPitch", "rep")
        self.inherit("rego", "RenAerodynamics", "rea")
        self.inherit("ree", "RenGovernor", "rego")
        self.inherit("reg", "RenExciter", "ree")
        self.inherit("Sn", "RenGen", "reg")
        self.link("wg", "RenGovernor", "rego", state=True)
        self.link("Pref", "RenExciter", "ree")
        self.constant("scale", "where(Tn > 0, Sn / Tn, 1)")
        power = self.lag(
            "power", f"{self.link('Pe', 'RenGen', 'reg')} * sys_mva / Sn * scale", "Tp"
        )
        self.lag("speed", self.table("curve", power, _POWERS, _SPEEDS), "Twref")
        self.constant("speed0", "speed")
        self.contribute(self.link("wref", "RenPitch", "rep"), "speed - speed0")
        # The converter may give less than its order, at a low voltage.
        self.constant("loss", f"Pref * scale - {power}")
        error = f"Tflag * (Pref * scale - loss - {power}) / wg + (1 - Tflag) * (wg - speed)"
        self.inherit("bus", "RenGen", "reg")
        for name in ("Vdip", "Vup"):
            self.constant(name, lambda x=name: self.system.RenExciter.get(x, self.ree.v))  # type: ignore[misc]
        normal = self.cut_off("normal", self.link("v", "Bus", "bus"), "Vdip", "Vup")
        limits, start = ("Temin", "Temax"), "Pref * scale / wg"
        torque = self.pi("torque", error, ("Kpp", "Kip"), limits, start, normal)
        self.contribute(self.link("Pin", "RenExciter", "ree"), f"{torque} * wg / scale - Pref")
