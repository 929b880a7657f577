"""Exciters with an alternator and a rectifier: TE dVE/dt = VR - VFE, and EFD = VE FEX."""

from grids.dynamics.models.curves import rectified
from grids.dynamics.models.diagram import UNLIMITED
from grids.dynamics.models.exciters.base import SATURATION, Exciter

_ALTERNATOR = SATURATION | {"TR": 0.01, "TA": 0.04, "TE": 0.8, "KC": 0.1, "KD": 0, "KE": 1}
_AC1 = _ALTERNATOR | {"TB": 1, "TC": 1, "KA": 80, "VRMAX": 8, "VRMIN": 0, "KF": 0.1, "TF": 1}


class _Alternator(Exciter):
    def regulator(self) -> str:
        """Return VR, which starts at `vfe`, the exciter's field current."""
        raise NotImplementedError

    def limits(self) -> tuple[str, str]:
        """Return the limits of VE."""
        return "0", ""

    def field_voltage(self) -> str:
        self.state("ve", "TE", "rectifier_source(vf0, KC * ifd)")
        self.signal("vfe", f"KE * ve + {self.saturation('ve')} + KD * ifd")
        self.drive("ve", f"{self.regulator()} - vfe")
        self.hold_within("ve", *self.limits())
        return rectified("ve", "KC * ifd")

    def amplifier(self, start: str, lower: str, upper: str) -> str:
        """KA (1 + s TC) / ((1 + s TB) (1 + s TA)) of the error, less a rate feedback from VFE."""
        error = f"{self.error(f'{start} / KA')} - {self.washout('rate', 'vfe', 'KF', 'TF')}"
        compensated = self.lead_lag("compensator", error, "TC", "TB")
        return self.limited_lag("va", f"KA * {compensated}", "TA", lower, upper)


class EXAC1(_Alternator):
    DEFAULTS, NON_ZERO = _AC1, ("KA", "TF")

    def regulator(self) -> str:
        return self.amplifier("vfe", "VRMIN", "VRMAX")


class ESAC1A(_Alternator):
    DEFAULTS = _AC1 | {"VAMAX": 999, "VAMIN": -999, "VRMAX": 7.3, "VRMIN": -7.3, "Switch": 0}
    NON_ZERO = ("KA", "TF")

    def regulator(self) -> str:
        return self.limit("vr", self.amplifier("vfe", "VAMIN", "VAMAX"), "VRMIN", "VRMAX")


class EXAC2(_Alternator):
    """VR = KB min(VA - KH VFE, KL (VLR - VFE))."""

    DEFAULTS = _AC1 | {"VAMAX": 8, "VAMIN": 0, "VLR": 0, "KL": 1, "KH": 1, "KB": 1}
    NON_ZERO = ("KA", "KB", "TF")

    def regulator(self) -> str:
        amplified = self.amplifier("(vfe / KB + KH * vfe)", "VAMIN", "VAMAX")
        self.remark("VLR is ignored where KL = 0", "KL == 0")
        self.constant("unlimited", f"{UNLIMITED} * (KL == 0)")
        gated = self.limit("gate", f"{amplified} - KH * vfe", upper="(VLR - vfe) * KL + unlimited")
        return self.limit("vr", f"KB * {gated}", "VRMIN", "VRMAX")


class ESAC6A(_Alternator):
    """VR = KA (1 + s TK) (1 + s TC) / ((1 + s TA) (1 + s TB)) of the error, less a limiter's."""

    DEFAULTS = _ALTERNATOR | {"KA": 536, "TA": 0.086, "TK": 0.18, "TB": 9, "TC": 3}
    DEFAULTS |= {"VAMAX": 75, "VAMIN": -75, "VRMAX": 44, "VRMIN": -36}
    DEFAULTS |= {"VFELIM": 19, "KH": 92, "VHMAX": 75, "TH": 0.08, "TJ": 0.02}
    NON_ZERO = ("KA",)

    def regulator(self) -> str:
        excess = self.saturate("vh", "KH * (vfe - VFELIM)", "0", "VHMAX")
        feedback = self.lead_lag("limiter", excess, "TJ", "TH")
        error = self.error(f"(vfe + {feedback}) / KA")
        amplified = self.lead_lag("gain", f"KA * {error}", "TK", "TA")
        compensated = self.limited_lead_lag("compensator", amplified, "TC", "TB", "VAMIN", "VAMAX")
        limited = self.limit("va", compensated, "VAMIN", "VAMAX")
        return self.limit("vr", f"{limited} - {feedback}", "VRMIN * v", "VRMAX * v")


class AC8B(_Alternator):
    """A PID regulator, and a limit on VE that keeps the exciter's field current under VFEMAX."""

    DEFAULTS = _ALTERNATOR | {"kP": 10, "kI": 10, "kD": 10, "Td": 0.2, "VPMAX": 999, "VPMIN": -999}
    DEFAULTS |= {"KA": 40, "VRMAX": 7.3, "VRMIN": 1, "VFEMAX": 999, "VEMIN": -999}
    NON_ZERO = ("KA",)

    def regulator(self) -> str:
        error = self.error("where((kI == 0) & (kP != 0), vfe / KA / kP, 0)")
        self.replace("Td", "(Td == 0) & (kD != 0)", "0.01", "cannot be 0 with a kD, and is 0.01 s")
        derivative = self.washout("derivative", error, "kD", "Td")
        pid = self.pi("pid", error, ("kP", "kI"), ("VPMIN", "VPMAX"), "vfe / KA", added=derivative)
        return self.limited_lag("vr", f"KA * {pid}", "TA", "VRMIN", "VRMAX")

    def limits(self) -> tuple[str, str]:
        """The VE at which KE VE + SE(VE) VE + KD IFD = VFEMAX, below the knee or above it."""
        self.replace("VFEMAX", "VFEMAX == 0", str(UNLIMITED), "of 0 is taken as no limit")
        self.widen("VFEMAX", "vfe", upper=True)
        self.constant("slope", "maximum(KE, 1e-6)")
        room = "(VFEMAX - KD * ifd - slope * knee)"
        beyond = f"Piecewise(({room}, {room} > 0), (0, True))"
        root = f"sqrt(slope**2 + 4 * steepness * {beyond})"
        return "VEMIN", self.signal("ve_most", f"knee + 2 * {room} / (slope + {root})")
