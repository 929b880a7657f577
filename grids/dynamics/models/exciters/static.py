# ruff: noqa: RUF012
"""Exciters whose field voltage comes from a controlled rectifier."""

from grids.dynamics.models.curves import rectified
from grids.dynamics.models.diagram import UNLIMITED
from grids.dynamics.models.exciters.base import SATURATION, Exciter

_ST1 = {"TR": 0.01, "TC": 1, "TB": 1, "KA": 80, "TA": 0.04, "VRMAX": 8, "KC": 0.1, "VIMIN": -0.1}
_SUPPLY = {"KP": 4, "KI": 0.1, "VBMAX": 18, "KC": 0.1, "XL": 0.01, "THETAP": 0}
_INNER_LOOP = _SUPPLY | {"TR": 0.01, "TA": 0.1, "VRMAX": 8, "VRMIN": 0, "KG": 1}
# pu of voltage for each pu of current, by which a bridge gives way as its current nears zero.
_BLOCKING = 100


class SEXS(Exciter):
    """K (1 + s TA) / ((1 + s TB) (1 + s TE))."""

    DEFAULTS = {"TATB": 0.4, "TB": 5, "K": 20, "TE": 1, "EMIN": -99, "EMAX": 99}
    NON_ZERO = ("K",)

    def field_voltage(self) -> str:
        return self.regulator("vf0")

    def regulator(self, start: str) -> str:
        error = self.lead_lag("compensator", self.error(f"{start} / K"), "TATB * TB", "TB")
        return self.limited_lag("efd", f"K * {error}", "TE", "EMIN", "EMAX")


class SCRX(SEXS):
    """SEXS, fed from the bus if CSWITCH = 0. With rc/rfd > 0 a crowbar takes negative current."""

    DEFAULTS = SEXS.DEFAULTS | {"CSWITCH": 0, "rcrfd": 0}
    CHOICES = {"CSWITCH": (0, 1)}

    def field_voltage(self) -> str:
        supply = "(CSWITCH + (1 - CSWITCH) * v)"
        bridge = f"{supply} * {self.regulator(f'vf0 / {supply}')}"
        self.constant("crowbar", "rcrfd > 0")
        blocked = f"Piecewise((-rcrfd * ifd, ifd < 0), (-{_BLOCKING} * ifd, True))"
        least = self.signal("least", f"crowbar * {blocked} - (1 - crowbar) * {UNLIMITED}")
        return self.limit("bridge", bridge, least)


class EXAC4(Exciter):
    """KA (1 + s TC) / ((1 + s TB) (1 + s TA)), from an alternator at a constant voltage."""

    DEFAULTS = _ST1 | {"VIMAX": 5, "VRMIN": 0, "KC": 0}
    NON_ZERO = ("KA",)

    def field_voltage(self) -> str:
        error = self.limit("input", self.error("vf0 / KA"), "VIMIN", "VIMAX")
        regulated = self.lag("vr", f"KA * {self.lead_lag('compensator', error, 'TC', 'TB')}", "TA")
        return self.limit("efd", regulated, "VRMIN - KC * ifd", "VRMAX - KC * ifd")


class EXST1(Exciter):
    """EXAC4 with a rate feedback, and fed from the terminals, so its limits fall with them."""

    DEFAULTS = _ST1 | {"VIMAX": 0.2, "VIMIN": 0, "TA": 0.05, "VRMIN": -3, "KC": 0.2}
    DEFAULTS |= {"KF": 0.1, "TF": 1}
    NON_ZERO = ("KA", "TF")

    def field_voltage(self) -> str:
        self.state("vr", "TA", "vf0")
        error = f"{self.error('vf0 / KA')} - {self.washout('rate', 'vr', 'KF', 'TF')}"
        error = self.limit("input", error, "VIMIN", "VIMAX")
        self.drive("vr", f"KA * {self.lead_lag('compensator', error, 'TC', 'TB')} - vr")
        return self.limit("efd", "vr", "VRMIN * v - KC * ifd", "VRMAX * v - KC * ifd")


class ESST1A(Exciter):
    """Two lead-lags and a field current limit. The stabiliser enters after them if VOS = 2."""

    DEFAULTS = _ST1 | {"VIMAX": 0.8, "TB1": 1, "TC1": 1, "VAMAX": 999, "VAMIN": -999, "ILR": 1}
    DEFAULTS |= {"KLR": 1, "VRMAX": 7.3, "VRMIN": -7.3, "KF": 0.1, "TF": 1, "UELc": 1, "VOSc": 1}
    NON_ZERO, CHOICES = ("KA",), {"VOSc": (0, 1, 2)}

    def field_voltage(self) -> str:
        self.remark("UEL is ignored, as no under-excitation limiter is simulated", "UELc != 1")
        self.remark("KF is ignored where TF = 0", "(TF == 0) & (KF != 0)")
        late = self.constant("late", "VOSc == 2")
        excess = self.saturate("overload", "KLR * (ifd - ILR)", "0")
        self.signal("demand", start="vf0")
        error = self.error(f"(vf0 + {excess}) / KA", f"(1 - {late}) * vi")
        error = f"{error} - {self.washout('rate', 'demand', 'KF', 'TF')}"
        error = self.lead_lag("first", self.limit("input", error, "VIMIN", "VIMAX"), "TC", "TB")
        error = self.lead_lag("second", error, "TC1", "TB1")
        amplified = self.limited_lag("va", f"KA * {error}", "TA", "VAMIN", "VAMAX")
        self.drive("demand", f"{amplified} + {late} * vi - {excess}")
        return self.limit("efd", "demand", "VRMIN * v", "VRMAX * v - KC * ifd")


class ESST3A(Exciter):
    """A lead-lag regulator round an inner loop on the field voltage. EFD = VM VB."""

    DEFAULTS = _INNER_LOOP | {"VIMAX": 0.8, "VIMIN": -0.1, "KM": 500, "TC": 3, "TB": 15, "KA": 50}
    DEFAULTS |= {"VGMAX": 4, "TM": 0.1, "VMMAX": 1, "VMMIN": 0.1}
    NON_ZERO = ("KA", "KM")

    def field_voltage(self) -> str:
        supply, feedback = self.supply(), self.saturate("vg", "KG * vf", upper="VGMAX")
        error = self.error(f"(vf0 / {supply} / KM + {feedback}) / KA")
        error = self.lead_lag(
            "compensator", self.limit("input", error, "VIMIN", "VIMAX"), "TC", "TB"
        )
        outer = self.limited_lag("vr", f"KA * {error}", "TA", "VRMIN", "VRMAX")
        inner = self.limited_lag("vm", f"KM * ({outer} - {feedback})", "TM", "VMMIN", "VMMAX")
        return f"{supply} * {inner}"


class ESST4B(Exciter):
    """A PI regulator round an inner PI loop on the field voltage. EFD = VM VB."""

    DEFAULTS = _INNER_LOOP | {"KPR": 1, "KIR": 0, "KPM": 1, "KIM": 0}
    DEFAULTS |= {"VMMAX": 8, "VMMIN": 0, "VGMAX": 20}

    def field_voltage(self) -> str:
        supply, feedback = self.supply(), self.saturate("vg", "KG * vf", upper="VGMAX")
        # A loop with no integral gain needs an error to hold its output.
        self.constant("vm0", f"vf0 / {supply}")
        self.constant("vr0", f"{feedback} + where((KIM == 0) & (KPM != 0), vm0 / KPM, 0)")
        error = self.error("where((KIR == 0) & (KPR != 0), vr0 / KPR, 0)")
        outer = self.lag(
            "va", self.pi("vr", error, ("KPR", "KIR"), ("VRMIN", "VRMAX"), "vr0"), "TA"
        )
        inner = self.pi("vm", f"{outer} - {feedback}", ("KPM", "KIM"), ("VMMIN", "VMMAX"), "vm0")
        return f"{supply} * {inner}"


class IEEET3(Exciter):
    """(KE + s TE) EFD = VR + sqrt(VTHEV² - (0.78 IFD)²), where VTHEV is a compound source."""

    DEFAULTS = {"TR": 0.02, "KA": 5, "TA": 0.04, "VRMAX": 7.3, "VRMIN": -7.3, "VBMAX": 18}
    DEFAULTS |= {"KE": 1, "TE": 1, "KF": 0.1, "TF": 1, "KP": 4, "KI": 0.1}
    NON_ZERO = ("KA", "TF")

    def field_voltage(self) -> str:
        self.replace("VRMAX", "VRMAX == 0", str(UNLIMITED), "of 0 is taken as no limit")
        square = self.saturate("square", f"{self.compound_source()}**2 - (0.78 * ifd)**2", "0")
        # The small term keeps the derivative finite where the source gives out.
        compounding = f"sqrt({square} + 1e-6)"
        self.state("efd", "TE", "vf0")
        error = self.error(f"(KE * vf0 - {compounding}) / KA")
        error = f"{error} - {self.washout('rate', 'efd', 'KF', 'TF')}"
        regulated = self.limited_lag("vr", f"KA * ({error})", "TA", "VRMIN", "VRMAX")
        total = self.limit("vb", f"{regulated} + {compounding}", "0", "VBMAX")
        return self.drive("efd", f"{total} - KE * efd")


class EXPIC1(Exciter):
    """KA (1 + s TA1) / s, filtered, times a compound source. A DC exciter follows if TE > 0."""

    DEFAULTS = SATURATION | {"TR": 0, "KA": 3.15, "TA1": 1, "VR1": 1, "VR2": -0.87}
    DEFAULTS |= {"TA2": 0, "TA3": 0, "TA4": 0, "VRMAX": 1, "VRMIN": -0.87, "KF": 0, "TF1": 1}
    DEFAULTS |= {"TF2": 0, "EFDMAX": 8, "EFDMIN": -0.87, "KE": 0, "TE": 0, "KP": 6.5, "KI": 0}
    DEFAULTS |= {"KC": 0.08}

    def field_voltage(self) -> str:
        fed, rotating = self.constant("fed", "(KP != 0) | (KI != 0)"), self.constant("dc", "TE > 0")
        source = rectified(self.compound_source(), "KC * ifd")
        supply = self.signal("vb", f"1 - {fed} + {fed} * {source}")
        self.state("efd", "TE", "vf0")
        load = f"({rotating} * (KE * efd + {self.saturation('efd')}) + (1 - {rotating}) * efd)"
        self.signal("vr", start=f"{load} / {supply}")
        # Only the sum and the product of a pair of lags count.
        self.remark("KF is ignored where TF1 = TF2 = 0", "(TF1 + TF2 == 0) & (KF != 0)")
        self.second_order("rate", "vr", ("0", "0"), ("TF1 + TF2", "TF1 * TF2"))
        self.constant("kf", "KF * (TF1 + TF2 > 0)")
        error = f"{self.error('0')} - kf * rate_slope"
        regulated = self.pi("va", error, ("KA * TA1", "KA"), ("VR2", "VR1"), "vr")
        self.remark("TA3 is ignored where TA2 = TA4 = 0", "(TA2 + TA4 == 0) & (TA3 != 0)")
        filtered = self.second_order("filter", regulated, ("TA3", "0"), ("TA2 + TA4", "TA2 * TA4"))
        self.drive("vr", self.limit("filtered", filtered, "VRMIN", "VRMAX"))
        return self.drive(
            "efd", f"{self.limit('e0', f'vr * {supply}', 'EFDMIN', 'EFDMAX')} - {load}"
        )
