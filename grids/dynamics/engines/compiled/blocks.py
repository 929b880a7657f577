"""ANDES's discrete blocks and stateful services, as statements about one device.

ANDES generates code for equations only, so these few building blocks are restated here.
"""

from typing import Any, Protocol

from grids.dynamics.engines.compiled.layout import FREE, FROZEN, PINNED, RAMPING, STEP, TIME

_FROZEN = f"_status[{FROZEN}] != 0"
_LIMITERS = ("Limiter", "HardLimiter", "DeadBand", "DeadBandRT")


class Unsupported(Exception):
    """The compiled engine cannot run a model. The message names it and says why."""


class Statements(Protocol):
    """Where one device's statements are collected. `kernels.Writer` says what each method does."""

    model: Any
    name: str

    def add(self, line: str) -> None: ...
    def store(self, name: str, value: str) -> None: ...
    def operand(self, block: Any, role: str) -> str: ...
    def memory(self, path: str) -> str: ...
    def remember(self, name: str, value: str) -> None: ...


def service(w: Statements, block: Any) -> None:
    """Update a service that ANDES computes with a method of its own."""
    name, kind = block.name, type(block).__name__
    if kind == "EventFlag":
        w.store(name, w.operand(block, "u"))
    elif kind == "VarHold":
        held = w.memory(f"{name}.v")
        w.store(name, f"{held} if {w.operand(block, 'hold')} == 1 else {w.operand(block, 'u')}")
        w.remember(held, name)
    elif kind == "ExtendedEvent":
        _extended_event(w, block)
    else:
        raise Unsupported(f"{w.name} computes {name} in Python")


def before_equations(w: Statements, block: Any) -> None:
    """Set the flags that depend on the variables."""
    name, kind = block.name, type(block).__name__
    if not block.has_check_var or not getattr(block, "enable", True):
        return
    if getattr(block, "cache", False):
        return  # It depends on parameters alone, and ANDES has evaluated it.
    if kind in _LIMITERS:
        value, equal = w.operand(block, "u"), "=" * bool(block.equal)
        sides = _sides(w, block)
        for flag, beyond, bound in sides:
            _flag(w, flag, f"{value} {beyond}{equal} {bound}")
        _inside(w, block, sides)
    elif kind == "LessThan":
        less = "<=" if block.equal else "<"
        _flag(w, f"{name}_z1", f"{w.operand(block, 'u')} {less} {w.operand(block, 'bound')}")
        w.store(f"{name}_z0", f"1 - {name}_z1")
    elif kind == "IsEqual":
        _flag(w, f"{name}_z1", f"{w.operand(block, 'u')} == {w.operand(block, 'bound')}")
    elif kind == "Switcher":
        for number, option in enumerate(block.options):
            _flag(w, f"{name}_s{number}", f"{w.operand(block, 'u')} == {option}")
    elif kind == "Derivative":
        value = w.operand(block, "u")
        before = w.memory(f"{name}.u.v")
        w.add(f"_slope = ({value} - {before}) / _status[{STEP}]")
        w.store(f"{name}_v", "_slope * (abs(_slope) >= 1e-8)")
        w.remember(before, value)
    else:
        raise Unsupported(f"{w.name} has a {kind} block")


def after_equations(w: Statements, block: Any) -> None:
    """Limit a state's rate, which `_f_STATE` holds, and then its value."""
    kind = type(block).__name__
    if not block.has_check_eq:
        return
    state = block.u.name
    known = kind in ("AntiWindup", "AntiWindupRate", "RateLimiter")
    if not known or state not in w.model.states or getattr(block, "state", block.u) is not block.u:
        raise Unsupported(f"{w.name} has a {kind} block on {state}")
    if kind != "AntiWindup" and block.enable:
        _rate_limiter(w, block, state)
    if kind != "RateLimiter":
        _anti_windup(w, block, state)


def freeze(w: Statements, variable: Any, block: Any) -> None:
    """Keep a variable where the last step left it, while its block is frozen."""
    at = f"_at_{variable.name}"
    w.add(f"_mode[{at}] = {PINNED}.0 * ({w.operand(block, 'freeze')} != 0)")
    w.add(f"_limit[{at}] = _start[{at}]")


def release(w: Statements, block: Any) -> None:
    """Free a state before its limiters, of which it may have several, look at it again."""
    if block.has_check_eq:
        w.add(f"_mode[_at_{block.u.name}] = {FREE}.0")


def _rate_limiter(w: Statements, block: Any, state: str) -> None:
    for side, flag, beyond in (("lower", "zlr", "<"), ("upper", "zur", ">")):
        if not getattr(block, f"rate_no_{side}"):
            flag, bound = f"{block.name}_{flag}", w.operand(block, f"rate_{side}")
            active = getattr(block, f"rate_{side}_cond")
            active = (
                "1" if active is None or active.v is None else w.operand(block, f"rate_{side}_cond")
            )
            w.store(flag, f"1.0 * (_f_{state} {beyond} {bound}) * {active}")
            w.add(f"if {flag} != 0:")
            w.add(f"    _f_{state} = {bound}")
            w.add(f"    _mode[_at_{state}] = {RAMPING}.0 * (_mass[_at_{state}] != 0)")


def _anti_windup(w: Statements, block: Any, state: str) -> None:
    """Pin a state that is on its limit and pushed outwards.

    ANDES pins any iterate that is. Here the step must also be able to reach the limit, so that the
    result does not depend on the iterates. A state with no time constant has no rate to go by.
    """
    at, sides = f"_at_{state}", _sides(w, block)
    w.add(f"_push = _status[{STEP}] / 2 * (_f_{state} + _rate[{at}])")
    for flag, beyond, bound in sides:
        there = f"(({flag} != 0) | ({state} {beyond}= {bound}))"
        reaches = f"(_push {beyond}= _mass[{at}] * ({bound} - _start[{at}]))"
        instant = f"(_mass[{at}] == 0) & ({state} {beyond} {bound}) & ({flag} == 0)"
        pushed = f"{there} & (_f_{state} {beyond}= 0) & {reaches}"
        w.store(flag, f"1.0 * ({pushed} | {instant} | ({_FROZEN}) & ({flag} != 0))")
        w.add(f"if {flag} != 0:")
        w.add(f"    _mode[{at}] = {PINNED}.0")
        w.add(f"    _limit[{at}] = {bound}")
    _inside(w, block, sides)


def _extended_event(w: Statements, block: Any) -> None:
    """Hold an event's value for `t_ext` after it ends."""
    value, enable = w.operand(block, "u"), w.operand(block, "enable")
    last, held, final = (w.memory(f"{block.name}.{n}") for n in ("u_last", "v_event", "t_final"))
    ends = f"{value} - {last} == {-1 if block.trig == 'rise' else 1}"
    until = f"(_status[{TIME}] + {w.operand(block, 't_ext')} if {ends} else {final})"
    kept = f"({last} if {ends} else {held})"
    if block.extend_only:
        begins = f"{value} - {last} == {1 if block.trig == 'rise' else -1}"
        until = f"(inf if {begins} else {until})"
    output = f"{kept} if {until} > _status[{TIME}] else {value}"
    w.store(block.name, f"{enable} * ({output}) + (1 - {enable}) * {block.v_disabled}")
    for memory, latest in ((last, value), (held, kept), (final, until)):
        w.remember(memory, latest)


def _sides(w: Statements, block: Any) -> list[tuple[str, str, str]]:
    """Return the flag, the comparison and the bound of each side that a limiter has."""
    return [
        (f"{block.name}_{flag}", beyond, "-" * (sign.v == -1) + w.operand(block, side))
        for side, flag, beyond, sign in (
            ("upper", "zu", ">", block.sign_upper),
            ("lower", "zl", "<", block.sign_lower),
        )
        if not getattr(block, f"no_{side}")
    ]


def _inside(w: Statements, block: Any, sides: list[tuple[str, str, str]]) -> None:
    w.store(f"{block.name}_zi", " * ".join(f"(1 - {flag})" for flag, _, _ in sides) or "1.0")


def _flag(w: Statements, flag: str, condition: str) -> None:
    w.store(flag, f"_frozen * {flag} + (1 - _frozen) * ({condition})")
