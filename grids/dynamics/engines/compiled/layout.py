"""What Python, the integrator and the kernels share: structures of sizes and pointers."""

from typing import Annotated, Any, NamedTuple

import numpy as np

# Arrays in Python, and bare pointers to them in machine code.
Floats = Annotated[Any, "float64"]
Integers = Annotated[Any, "int64"]
Indices = Annotated[Any, "int32"]

# What a kernel is asked for.
EQUATIONS, JACOBIAN, REMEMBER = range(3)
# What governs a variable: its equation, a limit on its rate, or a limit on its value.
FREE, RAMPING, PINNED = range(3)
# The entries of `Work.status`.
TIME, STEP, FROZEN, TOLERANCE, FACTORED_STEP, FEWEST, WASTED, ABRUPT = range(8)
ITERATIONS, FACTORISATIONS, HALVINGS = range(8, 11)
STATUS_SIZE = 11
# The fields of `Work` that every kernel finds at the head of its columns.
SHARED = ("xy", "fg", "start", "rate", "mass", "mode", "limit", "status")
OUT_OF_ROOM = -1


class Matrix(NamedTuple):
    """A sparse matrix by columns, and its factors L D U as lists of entries."""

    size: int
    room: int  # for the entries of each factor
    starts: Indices
    rows: Indices
    values: Floats
    order: Indices  # the column that each stage eliminates
    preferred: Indices  # the row that it would like as its pivot
    pivots: Indices  # the row that it took
    stages: Indices  # by row, the stage that took it
    inverse: Floats  # of D
    lower_starts: Indices
    lower_rows: Indices
    lower_columns: Indices
    lower: Floats
    upper_count: Integers
    upper_rows: Indices
    upper_columns: Indices
    upper: Floats
    # Scratch, each of the matrix's size.
    scale: Floats
    dense: Floats
    seen: Indices
    path: Indices
    resume: Indices
    reached: Indices


class Work(NamedTuple):
    """A system under integration. Vectors list the states, then the algebraic variables."""

    size: int
    states: int
    status: Floats
    kernel_count: int
    kernels: Integers  # for each: its address, its devices, its columns and its variables
    xy: Floats
    fg: Floats
    start: Floats  # xy when the step began
    rate: Floats  # f when the step began
    mass: Floats
    mode: Floats
    limit: Floats  # where a pinned variable is held
    factored_mode: Floats
    residual: Floats
    increment: Floats
    increment_bits: Integers  # the same memory
    entry_count: int
    entries: Floats  # of the Jacobian, as the kernels write them
    slots: Indices  # where each goes in the matrix
    diagonal: Indices
    bus_count: int
    buses: Integers  # for each: its angle, its voltage, and the slots of dP/dv and dQ/da
    # ANDES's own arrays.
    x: Floats
    y: Floats
    g: Floats
    t: Floats
    copy_count: int
    copies: Integers  # for each copy that a model keeps of a variable: its address, its index
    load_count: int
    load_voltage: Floats
    loads: Integers  # the addresses of P and Q, as power, as current and as admittance


def pack(structure: Matrix | Work) -> Any:
    """Return the structure as machine code reads it. Its arrays must outlive the result."""
    words = []
    value: Any
    for value, kind in zip(structure, type(structure).__annotations__.values(), strict=True):
        if kind is not int and not (value.dtype == kind.__metadata__[0] and value.flags.contiguous):
            raise TypeError(f"expected a contiguous array of {kind.__metadata__[0]}")
        words.append(value if kind is int else value.ctypes.data)
    return np.array(words, dtype=np.int64)
