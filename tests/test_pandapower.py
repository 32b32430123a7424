"""pandapower's nets, in the columns and objects that are easily passed over."""

import json

import pytest
from builders import FAULTS, MORE_GRIDS, needs_grids

from restore_env import InputError
from restore_env._importing.building.network import read_network
from restore_env._importing.checks.balance import balance
from restore_env._importing.formats.libraries.fuels import Kind, kind_of
from restore_env._importing.formats.table import read_grid
from restore_env._importing.notes import Notes

pytestmark = [pytest.mark.slow, pytest.mark.filterwarnings("ignore")]


def read(source):
    return read_grid(source, notes := Notes()), " ".join(notes.lines())


def opened(fault):
    """pandapower itself loads the objects of these files, which are the tests' own."""
    import pandapower

    return pandapower.from_json(str(FAULTS / f"pandapower-{fault}.json"))


def saved(net, folder):
    import pandapower

    pandapower.to_json(net, str(path := folder / "net.json"))
    return path


def test_an_older_net_is_read_without_its_controller():
    grid, notes = read(FAULTS / "pandapower-older-with-controller.json")
    assert (sum(load.mw for load in grid.demands), "DiscreteTapControl" in notes) == (43, True)


@needs_grids
@pytest.mark.parametrize("version", ["2.1.0", "2.14.11", "3.1.2"])
def test_pandapowers_own_examples_of_older_versions_are_read(version):
    network = read_network(MORE_GRIDS / f"pandapower-example_{version}.json", Notes(), voltage=True)
    assert sum(mw for mw, _ in network.loads.values()) == pytest.approx(216.61, abs=0.005)
    assert (balance(network).checked > 20, balance(network).unexplained) == (True, {})


@pytest.mark.parametrize("spline", [None, "interp1d", "Pchip"])
def test_an_impedance_that_follows_the_tap_gives_pandapowers_voltages(spline, tmp_path):
    import pandapower
    from pandapower.control import Characteristic, SplineCharacteristic

    net, points = opened("older-with-controller"), ([-9, 0, 9], [10, 12, 30])
    curve = SplineCharacteristic(net, *points, interpolator_kind=spline) if spline else Characteristic(net, *points)
    net.trafo = net.trafo.drop(columns="tap_dependency_table", errors="ignore")
    net.trafo = net.trafo.assign(tap_pos=4, tap_dependent_impedance=True, vk_percent_characteristic=curve.index)
    grid, _ = read(saved(net, tmp_path))
    pandapower.runpp(net, numba=False)
    assert [abs(voltage) for voltage in grid.voltages.values()] == pytest.approx(list(net.res_bus.vm_pu))
    net.trafo["tap_dependent_impedance"] = False
    assert abs(read(net)[0].voltages["2"]) > abs(grid.voltages["2"]) + 1e-3


@pytest.mark.parametrize("without", [None, "q_capability_characteristic", "q_capability_curve_table"])
def test_a_capability_curve_gives_the_limits_at_the_files_output(without, tmp_path):
    net = opened("q-curve")
    net.pop(without, None)
    net.user_pf_options["enforce_q_lims"] = True
    for source in (net, saved(net, tmp_path)):
        (unit,) = read(source)[0].machines
        assert (unit.min_mvar, unit.max_mvar) == (-22.5, 55)
    net.gen["id_q_capability_characteristic"] = 7
    with pytest.raises(InputError, match="gen 0 has a reactive capability curve that is not in"):
        read(net)


@pytest.mark.parametrize(
    ("kind", "texts"),
    [
        (
            Kind.PLANT,
            [
                "PV",
                "WP",
                "onwind",
                "offwind-dc",
                "WindFarm_03",
                "solar rooftop",
                "H2 Fuel Cell",
                "PV1",
                "Las Vegas solar",
                "PV shed",
            ],
        ),
        (Kind.MACHINE, ["solar thermal", "Wind River coal", "OCGT", "ror", "H2 turbine", "Pumped storage", "sync"]),
        (Kind.BATTERY, ["battery discharger", "BESS 2"]),
        (Kind.SHEDDING, ["unserved energy", "VOLL", "load_shedding", "LoadShed", "Energy not served"]),
        (None, ["Windsor", "Swindon 2", "Solaris", "base load", "slack", "Watershed", "PV bus 2", "wye", "", None]),
    ],
)
def test_a_word_tells_the_kind_of_a_source(kind, texts):
    assert {text: kind_of(text) for text in texts} == dict.fromkeys(texts, kind)


def test_a_gen_or_sgen_is_what_its_type_or_name_says():
    import pandapower

    grid, notes = read(FAULTS / "pandapower-plant-as-machine.json")
    assert [(unit.fuel, unit.inverter) for unit in grid.machines] == [("", False), ("PV", True)]
    assert "gen 1 ('PV', 200 MW)" in notes
    net = opened("plant-as-machine")
    net.gen.loc[1, ["type", "name"]] = None, "North wind farm"
    for kind, name in (("WP", None), ("wye", None), ("wye", "load shedding")):
        pandapower.create_sgen(net, 0, 5, type=kind, name=name, controllable=True)
    found = [(unit.fuel, unit.inverter) for unit in read(net)[0].machines]
    assert found == [("", False), ("", True), ("WP", True), ("", False)]


def test_buses_have_their_names_and_an_external_grid_the_output_of_a_solution():
    import pandapower

    net = opened("q-curve")
    net.bus["name"], net.bus["substation"] = [" Mill ", 1, 17], ["Town", None, "Town"]
    pandapower.create_ext_grid(net, 1)
    grid, _ = read(net)
    assert (grid.bus_names, grid.stations) == ({"0": "Mill", "2": "17"}, {"0": "Town", "2": "Town"})
    assert [unit.output_stated for unit in grid.machines] == [True, True]
    net.load["p_mw"] = 1e5
    assert [unit.output_stated for unit in read(net)[0].machines] == [False, True]


def test_a_switch_limits_its_line_and_a_line_of_no_circuits_carries_nothing():
    import pandapower

    net = opened("plant-as-machine")
    pandapower.create_switch(net, 0, 0, "l", in_ka=0.3)
    for keys in ({"parallel": 0}, {"df": 0}):
        pandapower.create_line_from_parameters(net, 0, 1, 1, 0.1, 0.4, 0, 1, **keys)
    grid, _ = read(net)
    assert [branch.in_service for branch in grid.branches] == [True, False, False]
    net.line = net.line[:1]
    pandapower.runpp(net, numba=False)
    full_mva = 3**0.5 * net.bus.vn_kv[0] * net.res_switch.i_ka[0] / net.res_switch.loading_percent[0] * 100
    assert grid.branches[0].ratings_mva[0] == pytest.approx(full_mva)


def test_a_battery_holds_what_it_can_give_and_unread_columns_are_noted_with_their_size():
    import pandapower

    net = opened("plant-as-machine")
    pandapower.create_storage(net, 1, 0, max_e_mwh=10, min_e_mwh=2, sn_mva=4, soc_percent=90)
    pandapower.create_load(net, 1, 3, controllable=True, max_p_mw=12)
    pandapower.create_load_dc(net, pandapower.create_bus_dc(net, 1), 6)
    grid, notes = read(net)
    assert grid.machines[-1].energy_mwh == 8
    assert [words for words in ("90% of 10 MWh", "3 of 12 MW", "load_dc 0 (6 MW)") if words not in notes] == []


@pytest.mark.parametrize("digits", [400, 5000])
def test_a_number_of_too_many_digits_gets_one_message(digits, tmp_path):
    whole = json.loads((FAULTS / "pandapower-q-curve.json").read_text())
    in_table = json.dumps(whole).replace("20.0", "9" * digits, 1)
    whole["_object"]["f_hz"] = "here"
    for text, place in ((in_table, r"the table '\w+': "), (json.dumps(whole).replace('"here"', "9" * digits), "")):
        (tmp_path / "a.json").write_text(text)
        with pytest.raises(InputError, match=rf"^{place}the number 9+\.\.\. has {digits} digits"):
            read(tmp_path / "a.json")
