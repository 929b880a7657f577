"""Has ANDES turn a model's equations into Python, and keeps the result by a digest of them."""

import hashlib
import py_compile
from contextlib import suppress
from functools import cache
from importlib.metadata import version
from importlib.util import module_from_spec, spec_from_file_location
from pathlib import Path
from tempfile import TemporaryDirectory
from types import ModuleType
from typing import Any

from filelock import FileLock


def path_of(model: Any, folder: Path) -> Path:
    """Return where a model's code is kept. Any change to what it is made from changes the name."""
    variables = [
        (name, type(v).__name__, v.v_str, v.v_iter, v.e_str, v.diag_eps, v.deps)
        for name, v in model.cache.all_vars.items()
    ]
    content = (
        _sympy(),
        variables,
        model.cache.all_params_names,
        [(name, s.v_str, s.sequential, s.vtype.__name__) for name, s in model.services.items()],
        [(name, observable.e_str) for name, observable in model.observables.items()],
        [[str(source.name) for source in block.input_list] for block in model.discrete.values()],
        list(model.config.as_dict()),
    )
    digest = hashlib.sha256(repr(content).encode()).hexdigest()[:20]
    return folder / f"{model.class_name}_{digest}.py"


def generated(model: Any, folder: Path) -> ModuleType:
    """Return a model's code, which is generated now if this machine has not got it."""
    path = path_of(model, folder)
    if not path.exists():
        folder.mkdir(parents=True, exist_ok=True)
        with FileLock(path.with_suffix(".lock")):
            if not path.exists():
                _generate(model, path)
    return _load(path)


def _generate(model: Any, path: Path) -> None:
    # Generating leaves a model holding functions that have no source, so a spare one does it.
    spare = type(model)(system=None, config=None)
    getattr(spare, "complete", lambda: None)()
    with TemporaryDirectory(dir=path.parent) as draft:
        spare.prepare(quick=True, pycode_path=draft)
        (Path(draft) / f"{model.class_name}.py").replace(path)
    # Python may have been told not to write bytecode, and would then compile this every time.
    with suppress(OSError):
        py_compile.compile(str(path))


@cache
def _load(path: Path) -> ModuleType:
    spec = spec_from_file_location(path.stem, path)
    assert spec and spec.loader
    module = module_from_spec(spec)
    spec.loader.exec_module(module)
    return module


@cache
def _sympy() -> str:
    return version("sympy")
