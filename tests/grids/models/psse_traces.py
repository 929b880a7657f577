"""PSS/E's own results, and how far ours are from them. Run this file for the manual's table."""

import sys
import tempfile
from dataclasses import dataclass, field
from pathlib import Path

import numpy as np

import cosim

OPERATOR = """
from cosim import Channel, Federate, Output, Stream
class Operator(Federate):
    orders = Output()
    def setup(self):
        self.orders = Stream([Channel({channel!r})])
    def step(self):
        return self.orders.block(self.window.end, [{value}])
"""
SVC_UNIT = "3, '1', 0.0, 0.0, 999.0, -999.0, 1.015, 0, 500.0, 0.0, 9999.0\n"
SVC_RECORD = "\n3 'CSVGN1' 1 20 0 1 0.154833 1 0.005167 0 1 0 60 /\n"


@dataclass
class Trace:
    folder: str
    columns: dict[int, str]
    event: dict = field(default_factory=lambda: {"trip": {"line": [101, 102]}})
    variant: str = ""  # how its files' names end, where a folder has several
    at: float = 1.0
    settings: dict = field(default_factory=dict)

    def file(self, data, suffix):
        return next(path for path in (data / self.folder).iterdir() if self._is(path, suffix))

    def _is(self, path, suffix):
        return path.name.endswith(suffix if suffix == ".raw" else self.variant + suffix)


RENA = {"trip": {"line": [101, 103]}}
TRACES = {
    "GENCLS": Trace("Test01", {1: "gen102_1.delta"}, {"trip": {"line": [101, 102, 1]}}),
    "GENROU": Trace("GENROU", {1: "gen102_1.delta"}),
    "GENROE": Trace("GENROE", {1: "gen102_1.delta"}),
    "GENSAL": Trace("GENSAL", {1: "gen102_1.delta"}),
    "ESAC1A": Trace("AC1A", {1: "gen102_1.delta", 2: "bus102.vm"}),
    "HYGOV": Trace("HYGOV", {1: "bus102.vm", 2: "gen102_1.delta", 3: "gen102_1.omega"}),
    "IEEEST": Trace("IEEEST", {2: "bus102.vm"}),
    "EXST1": Trace(
        "EXST1", {2: "bus2.vm", 3: "bus3.vm", 5: "gen2_1.omega"}, {"trip": {"line": [1, 4, 1]}}
    ),
    "Nine units": Trace(
        "MultiGen",
        {48: "bus102.vm", 52: "bus104.vm", 9: "gen102_EG.omega", 34: "gen102_SH.omega"},
        {"trip": {"generator": "gen102_SW"}},
    ),
    "REECB1": Trace("RENA", {2: "bus103.vm"}, RENA, "REF_FLAG"),
    "REECB1, QFLAG = 1": Trace("RENA", {2: "bus103.vm"}, RENA, "Q_FLAG"),
    # The RAW file says 50 Hz, but the trace's rotor angle turns at 60 Hz times its speed.
    "STAB1": Trace(
        "STAB1",
        {1: "bus1.vm", 2: "gen1_1.omega"},
        {"gen1_1.voltage": 0.0273},
        settings={"frequency": 60},
    ),
    "CSVGN1": Trace(
        "CSVGN1",
        {1: "bus1.vm", 2: "bus2.vm", 3: "bus3.vm"},
        {"load": {"bus": 2, "change": "-55 MW"}},
        at=0.005,
    ),
}


def errors(trace, data, work, engine, most=np.inf, **settings):
    """Return each channel's largest error as a share of its swing, from its least to its most."""
    text = trace.file(data, ".csv").read_text().splitlines()
    expected = np.loadtxt(text[text[0].startswith("t") :], delimiter=",")
    case, dynamics = trace.file(data, ".raw"), trace.file(data, ".dyr")
    if trace.folder == "CSVGN1":
        case, dynamics = _with_compensator(case, dynamics, work)
    grid = {"use": "andes", "case": str(case), "dynamics": str(dynamics), "engine": engine}
    duration = min(round(expected[-1, 0], 2), most)
    scenario = {"duration": duration, "federates": {"grid": grid | trace.settings | settings}}
    ((kind, value),) = trace.event.items()
    if "." in kind:
        # The first exchange ends at 1 s, and the command acts from there.
        (work / "orders.py").write_text(OPERATOR.format(channel=kind, value=value))
        scenario["federates"]["operator"] = {"use": f"{work / 'orders.py'}:Operator"}
        scenario["federates"]["grid"]["inputs"] = {"commands": "operator"}
        scenario["exchange"] = trace.at
    else:
        scenario["federates"]["grid"]["events"] = [{"at": trace.at} | trace.event]
    result = cosim.run(scenario, out=tempfile.mkdtemp(dir=work), report=False)
    assert result.status == "completed"
    found = {}
    for column, channel in trace.columns.items():
        ours = result["grid.buses" if channel.startswith("bus") else "grid.machines"][channel]
        ours = np.degrees(ours) if "delta" in channel else ours - ("omega" in channel)
        # At the instant of the event PSS/E has two values, and we have the first.
        ours = ours[np.abs(ours.index - trace.at) > 1e-6]
        theirs = np.interp(ours.index, expected[:, 0], expected[:, column])
        found[channel] = np.abs(ours - theirs).max() / np.ptp(expected[:, column])
    return found


def _with_compensator(case, dynamics, work):
    """The public files lack the device, whose data come from the test that they belong to."""
    lines = case.read_text().splitlines(keepends=True)
    last = next(i for i, line in enumerate(lines) if "666.600" in line)
    (work / "svc.raw").write_text("".join([*lines[: last + 1], SVC_UNIT, *lines[last + 1 :]]))
    (work / "svc.dyr").write_text(dynamics.read_text() + SVC_RECORD)
    return work / "svc.raw", work / "svc.dyr"


if __name__ == "__main__":
    RUNS = [("compiled", "standard"), ("andes", "standard"), ("compiled", "psse")]
    print("| Case | Signal | Compiled (%) | ANDES's engine (%) | `swing: psse` (%) |")
    print("|---|---|---|---|---|")
    for name, trace in TRACES.items():
        with tempfile.TemporaryDirectory() as folder:
            data, work = Path(sys.argv[1]), Path(folder)
            found = [errors(trace, data, work, engine, swing=swing) for engine, swing in RUNS]
        for channel in found[0]:
            cells = " | ".join(f"{100 * each[channel]:.1f}" for each in found)
            print(f"| {name} | `{channel}` | {cells} |", flush=True)
