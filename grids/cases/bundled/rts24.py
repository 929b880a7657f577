"""The IEEE 24-bus Reliability Test System: 32 units and a condenser, with typical dynamics."""

import hashlib
import json
import os
from functools import cache
from importlib.metadata import version
from pathlib import Path
from typing import Any

from grids.cases.readers import pandapower as converter
from grids.cases.readers.tables import Tables
from grids.cases.typical import add_typical
from grids.dynamics.systems import cache_folder

POWER_FACTOR = 0.85  # a unit's size in MW over its rating in MVA
# MJ per MW by unit size, from RTS-GMLC. The 100 and 197 MW oil units are given the 12 MW one's.
STORED_ENERGY = {
    12: 2.8,
    20: 2.8,
    50: 3.5,
    76: 3.0,
    100: 2.8,
    155: 3.0,
    197: 2.8,
    350: 3.0,
    400: 5.0,
}
_CONDENSER = {"rating": 200.0, "inertia": 1.5}  # its reactive limit in Mvar, and an assumed H


def build() -> Any:
    system = Tables(100.0, 60.0, json.loads(_rows())).build()
    for model in (system.Slack, system.PV):
        for index, most in zip(model.idx.v, model.pmax.v, strict=True):
            if size := round(100 * most):
                inertia = STORED_ENERGY[size] * POWER_FACTOR
                add_typical(system, index, inertia=inertia, rating=size / POWER_FACTOR)
            else:
                add_typical(system, index, **_CONDENSER)
    return system


@cache
def _rows() -> str:
    """Return pandapower's network as JSON. It is kept, since importing pandapower takes seconds."""
    sources = [Path(converter.__file__).with_name(name) for name in ("pandapower.py", "tables.py")]
    digest = hashlib.sha256(b"".join(source.read_bytes() for source in sources)).hexdigest()
    path = cache_folder() / f"rts24-pandapower-{version('pandapower')}-{digest[:12]}.json"
    try:
        text = path.read_text("utf-8")
        json.loads(text)
    except (OSError, ValueError):
        from pandapower.networks import case24_ieee_rts

        text = json.dumps(converter.convert(case24_ieee_rts()).rows)
        path.parent.mkdir(parents=True, exist_ok=True)
        draft = path.with_suffix(f".{os.getpid()}")
        draft.write_text(text, "utf-8")
        draft.replace(path)
    return text
