import json

import numpy as np
import pandapower
import pandapower.networks
import pytest

from grids.cases.loading import Case, load_case


def substation():
    """Three windings, a phase shift, switches, wards, and several kinds of unit on one bus."""
    net = pandapower.networks.example_multivoltage()
    unit = net.gen.iloc[0]
    pandapower.create_sgen(net, unit.bus, 20, q_mvar=3, max_p_mw=30)
    net.xward.in_service = False
    return net


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize("make", [substation, pandapower.networks.case24_ieee_rts])
def test_voltages_are_those_of_pandapowers_power_flow(tmp_path, make):
    net = make()
    net.bus.name = [str(1000 + 7 * index) for index in net.bus.index]
    pandapower.to_json(net, tmp_path / "net.json")
    pandapower.runpp(net, numba=False, calculate_voltage_angles=True)
    case = load_case(Case(str(tmp_path / "net.json"), "typical"))
    theirs = net.res_bus.vm_pu * np.exp(1j * np.radians(net.res_bus.va_degree))
    theirs = dict(zip("bus" + net.bus.name, theirs, strict=True))
    ours = {b.name: b.vm * np.exp(1j * b.va) for b in case.network.buses if b.name in theirs}
    assert len(ours) >= 24 and ours == pytest.approx({b: theirs[b] for b in ours}, abs=1e-5)
    assert case.network.nominal_hz == net.f_hz
    made = sum(g.p for g in case.network.generators) - sum(load.p for load in case.network.loads)
    shunts = net.res_shunt.p_mw.sum() + (net.ward.pz_mw * net.res_ward.vm_pu**2).sum()
    assert made * net.sn_mva == pytest.approx(shunts - net.res_bus.p_mw.sum(), abs=1e-3)


@pytest.mark.filterwarnings("ignore")
def test_a_dc_line_keeps_its_flow_and_objects_in_the_file_are_never_built(tmp_path):
    net = pandapower.networks.case9()
    pandapower.create_dcline(net, 3, 7, 20, 1, 0, 1.0, 1.0)
    data = json.loads(pandapower.to_json(net))
    data["_object"]["extra"] = {"_module": "no_such_module", "_class": "Thing", "_object": "{}"}
    (tmp_path / "net.json").write_text(json.dumps(data))
    case = load_case(Case(str(tmp_path / "net.json"), "typical"))
    assert len(case.network.generators) == 3 and any("DC lines" in note for note in case.notes)
    pandapower.runpp(net, numba=False)
    assert [bus.vm for bus in case.network.buses] == pytest.approx(list(net.res_bus.vm_pu))
    angles = np.degrees([bus.va for bus in case.network.buses])
    assert angles == pytest.approx(list(net.res_bus.va_degree), abs=1e-4)
