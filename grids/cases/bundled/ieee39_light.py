"""The IEEE 39-bus system with slower governors and weaker damper windings, so that it rings.

The stock case damps its swings at 15% or more. Published oscillation studies have 4 to 6%.
"""

from typing import Any

from grids.cases.bundled import ieee39


def build() -> Any:
    system = ieee39.build()
    governors, machines = system.TGOV1N, system.GENROU
    for name, seconds in (("T1", 0.5), ("T2", 2.1), ("T3", 7.0)):
        getattr(governors, name).v[:] = [seconds] * governors.n
    machines.xd2.v[:] = machines.xq2.v[:] = [0.8 * transient for transient in machines.xd1.v]
    return system
