# mypy: disable-error-code="misc"
"""Synchronous machines, on ANDES's stator and network equations and so on the system's base."""

from typing import Any

from andes.core import Algeb, NumParam, State
from andes.core.service import ConstService
from andes.models import synchronous
from andes.models.synchronous.genbase import Flux0, GENBase, GENBaseData

# S(x) = S10 x^n through S(1.2) = S12. The small terms keep it finite for a machine with none.
_EXPONENT = "log((S12 + 1e-12) / (S10 + 1e-12)) / log(1.2) * Indicator(S10 * S12 > 0)"
_EXPONENTIAL = "Indicator(S12 > 0) * S10 * (({0})**2 + 1e-12)**(exponent / 2)"


def _swing(machine: Any) -> None:
    """M dω/dt = (Pm - D Δω) / ω - Te as in PSS/E, or with `by_power` 0 as in ANDES, without / ω."""
    machine.by_power = NumParam(default=0)
    machine.omega.e_str = "ue * ((tm - D * (omega - 1)) / (1 + by_power * (omega - 1)) - te)"


def _unwrapped(phasor: str) -> str:
    """Return a phasor's angle within half a turn of its bus's, which may be beyond ±180°."""
    return f"(a + arg({phasor} * exp(-1j * a)))"


class GENCLS(synchronous.GENCLS):
    def __init__(self, system: Any, config: Any) -> None:
        super().__init__(system, config)
        self.delta0.v_str = f"u * {_unwrapped('_E')}"


class GENROU(synchronous.GENROU):
    def __init__(self, system: Any, config: Any) -> None:
        super().__init__(system, config)
        _swing(self)
        self.psi20_arg.v_str = _unwrapped("psi20")


class GENROE(GENROU):
    """GENROU with exponential saturation."""

    def __init__(self, system: Any, config: Any) -> None:
        super().__init__(system, config)
        self.exponent = ConstService(_EXPONENT)
        self.services.move_to_end("exponent", last=False)
        self.Se0.v_str = _EXPONENTIAL.format("psi20_abs")
        self.Se.e_str = f"{_EXPONENTIAL.format('psi2')} - Se"


class _SalientPole(GENBaseData, GENBase, Flux0):
    """A field winding and a damper on the d axis, a damper on the q axis, and X''q = X''d."""

    def __init__(self, system: Any, config: Any) -> None:
        GENBaseData.__init__(self)
        for name, default in {"xd": 1.0, "xq": 0.7, "xd2": 0.25}.items():
            setattr(self, name, NumParam(default=default, z=True))
        for name, default in {"Td10": 6.0, "Td20": 0.05, "Tq20": 0.1}.items():
            setattr(self, name, NumParam(default=default))
        GENBase.__init__(self, system, config)
        Flux0.__init__(self)
        _swing(self)
        self._constants(gd1="(xd2 - xl) / (xd1 - xl)", gd2="(xd1 - xd2) / (xd1 - xl)**2")
        self._current = ConstService("(p0 - 1j * q0) / v * exp(1j * a)", vtype=complex)
        self._flux = ConstService("v * exp(1j * a) + (ra + 1j * xd2) * _current", vtype=complex)

    def _constants(self, **constants: str) -> None:
        for name, value in constants.items():
            setattr(self, name, ConstService(value))

    def _rotor(self, d_start: str, d_axis: str, q_start: str, q_axis: str) -> None:
        """Saturation adds `d_axis` to the field current, and `q_axis` ψ''q to the q damper's."""
        self._constants(xq_gap=f"(xq - xd2) / (1 + {q_start})")
        self._constants(delta0=_unwrapped("(_flux + 1j * xq_gap * _current)"))
        self._constants(vd0="v * sin(delta0 - a)", vq0="v * cos(delta0 - a)")
        self._constants(Id0="(p0 * vd0 + q0 * vq0) / v**2", Iq0="(p0 * vq0 - q0 * vd0) / v**2")
        self._constants(psid0="vq0 + ra * Iq0", psiq0="-vd0 - ra * Id0")
        self._constants(tm0="u * (psid0 * Iq0 - psiq0 * Id0)", e1q0="psid0 + xd1 * Id0")
        self._constants(psi2d0="psid0 + xd2 * Id0", vf0=f"e1q0 + (xd - xd1) * Id0 + {d_start}")
        damper = "(e1q - e2d - (xd1 - xl) * Id)"
        self.e1q = State(v_str="e1q0", e_str="vf - XadIfd", t_const=self.Td10)
        self.e2d = State(v_str="e1q0 - (xd1 - xl) * Id0", e_str=damper, t_const=self.Td20)
        rate = f"(xq - xd2) * Iq - (1 + {q_axis}) * psi2q"
        self.psi2q = State(v_str="xq_gap * Iq0", e_str=rate, t_const=self.Tq20)
        self.psi2d = Algeb(v_str="psi2d0", e_str="gd1 * e1q + (1 - gd1) * e2d - psi2d")
        self.XadIfd.e_str = f"ue * (e1q + (xd - xd1) * (Id + gd2 * {damper}) + {d_axis}) - XadIfd"
        self.Id.e_str += "+ xd2 * Id - psi2d"
        self.Iq.e_str += "+ xd2 * Iq + psi2q"


class GENSAL(_SalientPole):
    """Quadratic saturation of E'q, on the d axis alone."""

    def __init__(self, system: Any, config: Any) -> None:
        super().__init__(system, config)
        self._constants(curved="Indicator(S10 > 0) * Indicator(1.2 * S12 > S10)")
        self._constants(ratio="curved * sqrt(curved * S10 / (1.2 * S12 + 1 - curved))")
        self._constants(knee="(1 - 1.2 * ratio) / (1 - ratio)")
        self._constants(steepness="curved * 1.2 * S12 / (1.2 - knee)**2")
        excess = "Piecewise((steepness * ({0} - knee)**2, {0} > knee), (0, True))"
        self._rotor(excess.format("e1q0"), excess.format("e1q"), "0", "0")


class GENSAE(_SalientPole):
    """Exponential saturation of the air-gap flux, on both axes."""

    def __init__(self, system: Any, config: Any) -> None:
        super().__init__(system, config)
        self._constants(exponent=_EXPONENT, gqd="(xq - xl) / (xd - xl)")
        self._constants(Se0=_EXPONENTIAL.format("abs(_flux)"))
        self._rotor("Se0 * psi2d0", "Se * psi2d", "Se0 * gqd", "Se * gqd")
        flux = "sqrt(psi2d**2 + psi2q**2)"
        self.Se = Algeb(v_str="Se0", e_str=f"{_EXPONENTIAL.format(flux)} - Se")
