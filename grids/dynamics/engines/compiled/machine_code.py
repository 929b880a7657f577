"""Compiles functions with numba, and keeps the object code on disk.

Loading it takes only llvmlite. numba's own cache would need numba started in every process, which
takes longer than most runs, and it does not notice when a function that is called has changed.
"""

import hashlib
import threading
from collections.abc import Callable
from contextlib import suppress
from functools import cache
from importlib.metadata import version
from pathlib import Path
from typing import Any

import llvmlite.binding as llvm
from filelock import FileLock

from grids.dynamics.systems import cache_folder

_loaded: dict[str, int] = {}
_loading = threading.Lock()  # Two grids of a federation start at once.


def address(name: str, source: str, define: Callable[[], tuple[Any, Any]]) -> int:
    """Return where a function is in memory.

    `source` is all the text that it depends on. `define` returns the function and its numba
    signature, and is called only if it has to be compiled.
    """
    symbol = f"{name}_{hashlib.sha256((_target() + source).encode()).hexdigest()[:20]}"
    with _loading:
        if symbol not in _loaded:
            path = cache_folder() / "kernels" / f"{symbol}.bin"
            _loaded[symbol] = _load(symbol, _read(path) or _make(path, define))
    return _loaded[symbol]


def _make(path: Path, define: Callable[[], tuple[Any, Any]]) -> bytes:
    """Compile a function, unless another process has while this one waited for its turn."""
    path.parent.mkdir(parents=True, exist_ok=True)
    with FileLock(path.with_suffix(".lock")):
        content = _read(path)
        if content is None:
            content = _compile(path.stem, *define())
            # Without room to keep it, this run can still use it.
            with suppress(OSError):
                path.write_bytes(hashlib.sha256(content).digest() + content)
    return content


def _read(path: Path) -> bytes | None:
    """Return a file's content, unless it is missing, half written or damaged."""
    data = path.read_bytes() if path.exists() else b""
    return data[32:] if hashlib.sha256(data[32:]).digest() == data[:32] else None


def _compile(symbol: str, function: Any, signature: Any) -> bytes:
    """Return a line with the outside functions that the code calls, and then the code."""
    import numba

    compiled = numba.cfunc(signature, error_model="numpy")(function)
    module = llvm.parse_assembly(compiled.inspect_llvm())
    for part in (*module.functions, *module.global_variables):
        if part.name == compiled.native_name:
            part.name = symbol
        elif not part.is_declaration and not part.name.startswith("llvm."):
            part.linkage = "internal"
    # Nothing here raises. Once LLVM can see that, the calls into Python that would report it go.
    machine = _machine()
    passes = llvm.create_new_module_pass_manager()
    passes.add_ipsccp_pass()
    passes.add_simplify_cfg_pass()
    passes.add_global_dead_code_eliminate_pass()
    passes.run(module, llvm.create_pass_builder(machine, llvm.create_pipeline_tuning_options()))
    parts = (*module.functions, *module.global_variables)
    outside = [p.name for p in parts if p.is_declaration and not p.name.startswith("llvm.")]
    return " ".join(outside).encode() + b"\n" + bytes(machine.emit_object(module))


def _load(symbol: str, content: bytes) -> int:
    outside, _, code = content.partition(b"\n")
    linker = _linker()
    if not all(llvm.address_of_symbol(name) for name in outside.decode().split()):
        import numba

        # Compiling anything makes numba register its support library with LLVM.
        numba.njit(lambda: None)()
    linker.add_object_file(llvm.ObjectFileRef.from_data(code))
    linker.finalize_object()
    return int(linker.get_function_address(symbol))


@cache
def _target() -> str:
    features = llvm.get_host_cpu_features().flatten()
    return f"{version('numba')} {llvm.get_process_triple()} {llvm.get_host_cpu_name()} {features}"


def _machine() -> Any:
    llvm.initialize_native_target()
    llvm.initialize_native_asmprinter()
    return llvm.Target.from_triple(llvm.get_process_triple()).create_target_machine(
        llvm.get_host_cpu_name(), llvm.get_host_cpu_features().flatten(), jit=True
    )


@cache
def _linker() -> Any:
    return llvm.create_mcjit_compiler(llvm.parse_assembly(""), _machine())
