"""Imports a user's Python file, with the modules that lie beside it."""

import ast
import hashlib
import importlib.util
import sys
from pathlib import Path
from types import ModuleType
from typing import Any

# The folders that were put on the import path here.
_folders: list[str] = []


def with_helpers(script: Path) -> list[Path]:
    """Return a script and the modules of its folder that it imports, directly or not."""
    found, pending = {script}, [script]
    while pending:
        for name in _imported_names(pending.pop()):
            package = script.parent / name
            files = [script.parent / f"{name}.py"]
            files += package.rglob("*.py") if name not in ("cosim", "grids", "federates") else []
            new = {file for file in files if file.is_file()} - found
            found |= new
            pending += new
    return sorted(found)


def load(script: Path) -> ModuleType:
    """Import a script. In a long-lived process it is read again if it or a helper has changed."""
    contents = b"".join(bytes(file) + file.read_bytes() for file in with_helpers(script))
    name = f"_cosim_user_{hashlib.sha256(bytes(script) + contents).hexdigest()[:12]}"
    if name in sys.modules:
        return sys.modules[name]
    _switch_to(str(script.parent))
    return execute(importlib.util.spec_from_file_location(name, script))


def execute(spec: Any) -> ModuleType:
    module = importlib.util.module_from_spec(spec)
    sys.modules[spec.name] = module
    try:
        spec.loader.exec_module(module)
    except BaseException:
        del sys.modules[spec.name]
        raise
    return module


def _imported_names(file: Path) -> set[str]:
    try:
        nodes = list(ast.walk(ast.parse(file.read_bytes())))
    except (SyntaxError, ValueError):
        return set()  # importing it says what is wrong
    names = [a.name for node in nodes if isinstance(node, ast.Import) for a in node.names]
    names += [n.module for n in nodes if isinstance(n, ast.ImportFrom) and n.module and not n.level]
    return {name.partition(".")[0] for name in names}


def _switch_to(folder: str) -> None:
    """Forget the helpers of earlier scripts, which may have the same names as this one's."""
    for name, module in list(sys.modules.items()):
        file = getattr(module, "__dict__", {}).get("__file__")
        stems = [str(Path(earlier, *name.split("."))) for earlier in _folders]
        ours = name.partition(".")[0] in ("cosim", "grids", "federates")
        if not ours and any(file in (f"{s}.py", str(Path(s, "__init__.py"))) for s in stems):
            del sys.modules[name]
    if folder in _folders or folder not in sys.path:
        _folders[:] = [folder, *(other for other in _folders if other != folder)]
        # They go last, so that they hide no installed package.
        sys.path[:] = [entry for entry in sys.path if entry not in _folders] + _folders
    importlib.invalidate_caches()
