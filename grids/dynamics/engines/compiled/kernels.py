"""Writes a model's kernel: the code that ANDES generated for it, as loops over its devices.

A kernel reads parameters, and writes flags and services, in ANDES's own arrays, which it gets as a
table of pointers called its columns. So a changed set-point needs no copying. Names that begin with
an underscore are the kernel's, and the others are the model's.
"""

import ast
import inspect
import re
from dataclasses import dataclass
from functools import cache
from typing import Any

import numpy as np

from grids.dynamics.engines.compiled import blocks
from grids.dynamics.engines.compiled.blocks import Unsupported
from grids.dynamics.engines.compiled.layout import (
    EQUATIONS,
    FROZEN,
    JACOBIAN,
    REMEMBER,
    SHARED,
    TIME,
)
from grids.dynamics.engines.consistent_steps import freezing

_CONSTANTS = {"__zeros": "0.0", "__ones": "1.0", "__falses": "False", "__trues": "True"}
_COMPARISONS = {"less": "<", "less_equal": "<=", "greater": ">", "greater_equal": ">="}
_NUMPY = [
    "nan",
    "inf",
    "pi",
    "sin",
    "cos",
    "tan",
    "sqrt",
    "exp",
    "log",
    "real",
    "imag",
    "conj",
    "arcsin",
    "arccos",
    "arctan",
    "arctan2",
]
_NAME = re.compile(r"(?<![\w.])[A-Za-z_]\w*")


@dataclass(frozen=True)
class Kernel:
    source: str
    # After the shared ones and the Jacobian's entries: the name of one of the model's inputs, or
    # the path of an attribute, with whether the kernel gets a copy of it to keep.
    columns: list[tuple[str, bool]]
    variables: list[str]

    def function(self) -> Any:
        names = {name: getattr(np, name) for name in _NUMPY}
        exec(self.source, names)
        return names["kernel"]


def write(model: Any) -> Kernel | None:
    """Return a model's kernel, or None if it has no equations. Raises Unsupported."""
    for part in (model, *model.blocks.values()):
        if any(getattr(part.flags, f"{kind}_num", False) for kind in ("f", "g", "j", "sv")):
            raise Unsupported(f"{model.class_name} has equations that are written in Python")
    if model._all_replaced or not (model.calls.f or model.calls.g):
        return None
    return Writer(model).kernel()


class Writer:
    """Collects the statements for one device, in the order in which ANDES evaluates them."""

    def __init__(self, model: Any) -> None:
        self.model, self.name = model, model.class_name
        self._inputs = model.get_inputs()
        self._variables: dict[str, int] = {}
        self._columns: dict[str, tuple[int, str, bool]] = {}
        self._lines: list[str] = []
        self._remembered: list[str] = []

    def add(self, line: str) -> None:
        self._lines.append(line)

    def store(self, name: str, value: str) -> None:
        """Set a flag or a service, for the statements that follow and in ANDES."""
        column = self._column(name)
        if self._is_complex(name):
            self.add(f"{name} = 0j + ({value})")
            self.add(f"{column}[2 * _i], {column}[2 * _i + 1] = {name}.real, {name}.imag")
        else:
            self.add(f"{name} = {column}[_i] = {value}")

    def operand(self, block: Any, role: str) -> str:
        """Return the name or the number that stands for one of a block's inputs."""
        source = getattr(block, role)
        name = str(source.name)
        if type(source).__name__ == "ApplyFunc" and not source.cache:
            # ANDES calls a Python function whenever this is read. Its models only change a sign.
            probe = np.array([-2.0, 0.5, 3.0])
            if not np.array_equal(source.func(probe), -probe):
                raise Unsupported(f"{self.name} computes {name} in Python")
            self.store(name, f"-{self.operand(source, 'u')}")
        if name in self._inputs and source is getattr(self.model, name, ...):
            return name
        if isinstance(source.v, int | float):
            return f"({float(source.v)!r})"
        return self._attribute(f"{block.name}.{role}.v", own=False)

    def memory(self, path: str) -> str:
        """Return the name of a value that the kernel keeps, and that starts as this attribute."""
        return self._attribute(path, own=True)

    def remember(self, name: str, value: str) -> None:
        """Set a memory whenever a step has converged."""
        self._remembered.append(f"{self._column(name)}[_i] = {value}")

    def kernel(self) -> Kernel:
        self._equations()
        derivatives = [e for f in self.model.calls.j.values() for e in self._expressions(f)]
        jacobian = [f"_entries[{k} * _count + _i] = {e}" for k, e in enumerate(derivatives)]
        lines = ["def kernel(_task, _count, _columns, _variables):"]
        lines += [f"    _{name} = _columns[{k}]" for k, name in enumerate((*SHARED, "entries"))]
        lines += [f"    dae_t = _status[{TIME}]", f"    _frozen = _status[{FROZEN}]"]
        tasks = {EQUATIONS: self._lines, JACOBIAN: jacobian, REMEMBER: self._remembered}
        for task, body in tasks.items():
            if body:
                lines += [f"    if _task == {task}:", "        for _i in range(_count):"]
                lines += [" " * 12 + line for line in (*self._loads(body), *body)]
        columns = [(path, own) for _, path, own in self._columns.values()]
        return Kernel("\n".join([*lines, "    return 0\n"]), columns, list(self._variables))

    def _equations(self) -> None:
        model, calls = self.model, self.model.calls
        for name, service in model.services_var_seq.items():
            if service.v_str is not None and callable(calls.s[name]):
                self._service(name, *self._expressions(calls.s[name]))
        if together := self._expressions(calls.sns):
            self.add(f"_together = ({', '.join(together)},)")
            for position, name in enumerate(model.services_var_nonseq):
                self._service(name, f"_together[{position}]")
        for service in model.services_var.values():
            if service.v_numeric is not None:
                blocks.service(self, service)
        for block in model.discrete.values():
            blocks.before_equations(self, block)
        for variable, block in freezing(model):
            blocks.freeze(self, variable, block)
        rates = dict(zip(model.cache.states_and_ext, self._expressions(calls.f), strict=False))
        limited = {block.u.name for block in model.discrete.values() if block.has_check_eq}
        for name in sorted(limited):
            self.add(f"_f_{name} = 0.0 + ({rates.get(name, 0)})")
            rates[name] = f"_f_{name}"
        for stage in (blocks.release, blocks.after_equations):
            for block in model.discrete.values():
                stage(self, block)
        balances = zip(model.cache.algebs_and_ext, self._expressions(calls.g), strict=False)
        for name, value in (*rates.items(), *balances):
            if value != "0":
                self.add(f"_fg[_at_{name}] += {value}")

    def _service(self, name: str, value: str) -> None:
        self.store(name, value if self._is_complex(name) else f"(0.0 + ({value})).real")

    def _expressions(self, function: Any) -> tuple[str, ...]:
        try:
            return _expressions(function) if callable(function) else ()
        except Unsupported as error:
            raise Unsupported(f"{self.name} {error}") from None

    def _loads(self, body: list[str]) -> list[str]:
        """Return the statements that fetch what these ones use."""
        names = dict.fromkeys(_NAME.findall("\n".join(body)))
        lines = []
        for name in self.model.cache.all_vars:
            if name in names or f"_at_{name}" in names:
                row = self._variables.setdefault(name, len(self._variables))
                lines.append(f"_at_{name} = _variables[{row} * _count + _i]")
                lines += [f"{name} = _xy[_at_{name}]"] * (name in names)
        for name in names:
            known = name in self._inputs or name in self._columns
            if known and name != "dae_t" and name not in self.model.cache.all_vars:
                column = self._column(name)
                pair = f"complex({column}[2 * _i], {column}[2 * _i + 1])"
                lines.append(f"{name} = {pair if self._is_complex(name) else f'{column}[_i]'}")
        return lines

    def _attribute(self, path: str, own: bool) -> str:
        name = "_" + path.replace(".", "_")
        self._column(name, path, own)
        return name

    def _column(self, name: str, path: str = "", own: bool = False) -> str:
        position = len(SHARED) + 1 + len(self._columns)
        return f"_columns[{self._columns.setdefault(name, (position, path or name, own))[0]}]"

    def _is_complex(self, name: str) -> bool:
        return np.iscomplexobj(self._inputs.get(name))


def _expressions(function: Any) -> tuple[str, ...]:
    return _translate(function.__code__)


@cache
def _translate(code: Any) -> tuple[str, ...]:
    """Return what one of ANDES's generated functions returns, for scalars."""
    match ast.parse(inspect.getsource(code)).body:
        case [ast.FunctionDef(body=[ast.Return(value=ast.expr() as value)])]:
            parts = value.elts if isinstance(value, ast.Tuple) else [value]
            return tuple(ast.unparse(_Scalar().visit(part)) for part in parts)
    raise Unsupported(f"has generated code of an unknown form in {code.co_name}")


class _Scalar(ast.NodeTransformer):
    def visit_Name(self, node: ast.Name) -> ast.expr:
        return _parse(_CONSTANTS[node.id]) if node.id in _CONSTANTS else node

    def visit_BinOp(self, node: ast.BinOp) -> ast.AST:
        self.generic_visit(node)
        match node:
            case ast.BinOp(base, ast.Pow(), ast.UnaryOp(ast.USub(), ast.Constant() as power)):
                # numba would raise on a zero base, where NumPy gives infinity.
                return ast.BinOp(ast.Constant(1.0), ast.Div(), ast.BinOp(base, ast.Pow(), power))
            case ast.BinOp(ast.Compare() as left, ast.Add(), ast.Compare() as right):
                return ast.BinOp(left, ast.BitOr(), right)  # as NumPy adds booleans
        return node

    def visit_Call(self, node: ast.Call) -> ast.expr:
        self.generic_visit(node)
        name = ast.unparse(node.func)
        match name, node.args:
            case "select", [ast.List(conditions), ast.List(values)]:
                result = node.keywords[0].value
                for condition, value in reversed(list(zip(conditions, values, strict=True))):
                    result = ast.IfExp(condition, value, result)
                return result
            case "logical_or.reduce", [ast.Tuple(conditions)]:
                return ast.BoolOp(ast.Or(), conditions)
            case "logical_and.reduce", [ast.Tuple(conditions)]:
                return ast.BoolOp(ast.And(), conditions)
            case _, [left, right] if name in _COMPARISONS:
                return _parse(f"({ast.unparse(left)}) {_COMPARISONS[name]} ({ast.unparse(right)})")
        if name != "abs" and name not in _NUMPY:
            raise Unsupported(f"calls {name}")
        return node


def _parse(text: str) -> ast.expr:
    return ast.parse(text, mode="eval").body
