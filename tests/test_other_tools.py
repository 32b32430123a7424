"""Grids of pandapower, CGMES and PyPSA, against those tools' own libraries."""

import importlib.util
import io
import json
import zipfile
from functools import partial

import numpy as np
import pytest
from other_tools import cgmes_grid, furthest_pu, pandapower_grid, powsybl_solved, pypsa_grid

from planners import Greedy
from restore_env import InputError, import_case, play
from restore_env._importing.building.network import read_network
from restore_env._importing.checks.balance import balance
from restore_env._importing.formats.libraries import cgmes_files
from restore_env._importing.formats.libraries.sketch import Pi, Sketch
from restore_env._importing.notes import Notes

pytestmark = [pytest.mark.slow, pytest.mark.filterwarnings("ignore")]


def noted(made, words):
    return " ".join(note for note in made.notes if words in note)


def multivoltage(folder, wards):
    from pandapower.networks import example_multivoltage

    net = example_multivoltage()
    net.xward["in_service"] = wards
    return pandapower_grid(net, folder)


@pytest.mark.parametrize(
    ("make", "name"),
    [
        *(
            (pandapower_grid, x)
            for x in ("case14", "case39", "example_simple", "mv_oberrhein", "create_cigre_network_mv")
        ),
        (lambda _, folder: multivoltage(folder, False), "multivoltage"),
        *((cgmes_grid, x) for x in ("ieee9", "ieee57", "eurostag_tutorial_example1_network")),
        *((pypsa_grid, x) for x in ("case9", "case39", "case57")),
    ],
)
def test_load_capacity_and_voltages_are_the_librarys(make, name, tmp_path):
    known = make(name, tmp_path)
    made = import_case(known.source, voltage=True, **known.options)
    capacity_mw = sum(unit.max_mw for unit in made.case.generators if not unit.name.startswith("N"))
    assert sum(load.mw for load in made.case.loads) == pytest.approx(known.load_mw)
    assert capacity_mw == pytest.approx(known.capacity_mw) or (
        known.capacity_mw % 9999 == 0 and noted(made, "placeholder")
    )
    assert furthest_pu(known, made.case) < 1e-4
    assert noted(made, "The file is solved")


@pytest.mark.parametrize(
    ("make", "dropped"),
    [(partial(multivoltage, wards=True), "[2]"), (partial(cgmes_grid, "micro_grid_be_network"), "[5]")],
)
def test_where_the_voltages_differ_a_note_says_why(make, dropped, tmp_path):
    known = make(tmp_path)
    made = import_case(known.source, voltage=True, **known.options)
    assert sum(load.mw for load in made.case.loads) == pytest.approx(known.load_mw)
    assert sum(x.max_mw for x in made.case.generators if x.name[0] == "G") == pytest.approx(known.capacity_mw)
    assert furthest_pu(known, made.case) > 1e-4
    assert dropped in noted(made, "Dropped equivalents of outside grids")
    assert noted(made, "Three-winding")
    assert noted(made, "The file is solved")


def test_a_distribution_grid_from_python_is_restored_from_its_neighbour():
    """Its transformers shift the phase by 30 degrees, and one here by 150."""
    import pandapower.networks

    net = pandapower.networks.create_cigre_network_mv(with_der="all")
    net.trafo["shift_degree"], net.load["scaling"], before = [150.0, 30.0], 0.8, net.sn_mva
    with pytest.raises(InputError, match="--neighbour"):
        import_case(net)
    made = import_case(net, voltage=True, neighbours=[(0, 60, 0)])
    summary = play(made.case, Greedy()).summary
    assert (summary.completed, summary.insecure_steps, made.case.frequency_hz) == (True, 0, 50)
    assert (net.sn_mva, len(net.res_bus), len(made.case.storage)) == (before, 0, len(net.storage))


@pytest.mark.parametrize(("stated", "mw"), [({"min_p_mw": -3, "sn_mva": 5}, 3), ({"max_p_mw": 2}, 2), ({}, 4)])
def test_a_battery_has_the_power_that_it_states(stated, mw):
    import pandapower.networks

    pandapower.create_storage(net := pandapower.networks.case9(), 4, p_mw=0, max_e_mwh=4, **stated)
    assert [(x.max_mw, x.capacity_mwh) for x in import_case(net).case.storage] == [(mw, 4)]


def test_a_tap_on_the_low_side_has_pandapowers_ratio_and_impedance_at_each_position():
    import pandapower.networks

    def line_at(position):
        net = pandapower.networks.example_simple()
        net.trafo["tap_side"], net.trafo["tap_pos"] = "lv", position
        return next(x for x in import_case(net, voltage=True).case.lines if x.tap_step)

    middle, top = line_at(0), line_at(9)
    assert (top.tap_ratio, top.tap_ratio) == pytest.approx(
        (middle.max_tap_ratio, middle.tap_ratio + 9 * middle.tap_step)
    )
    assert (top.from_bus, top.reactance_pu) == ("3", pytest.approx(middle.reactance_pu))


@pytest.mark.parametrize("seed", range(3))
def test_a_branch_that_is_turned_round_has_the_same_admittances(seed):
    def matrix(pi):
        y, tap = 1 / pi.series, pi.ratio * np.exp(1j * np.radians(pi.shift_deg))
        return np.array([[(y + pi.from_earth) / abs(tap) ** 2, -y / tap.conj()], [-y / tap, y + pi.to_earth]])

    random = np.random.default_rng(seed)
    series, one, other = random.normal(size=3) + 1j * random.normal(size=3)
    pi = Pi(from_bus="a", to_bus="b", series=series, from_earth=one, to_earth=other, ratio=1.1, shift_deg=20)
    assert matrix(pi.turned())[::-1, ::-1] == pytest.approx(matrix(pi))


def test_bus_names_end_up_plain_and_unlike():
    sketch = Sketch(100, None, Notes())
    names = ["North", "NORTH", "North_2", "a:b\x1b", "Plant-1", "x" * 99, "x" * 98, "", "star1"]
    found = [sketch.add_bus(at, name, 1, 0) for at, name in enumerate(names)] + [sketch.add_own_bus("star")]
    assert found == [
        "North",
        "NORTH_2",
        "North_2_2",
        "a_b",
        "Plant_1",
        "x" * 40,
        "x" * 40 + "_2",
        "bus",
        "star1",
        "star1_2",
    ]


def test_pandapowers_json_loads_no_class_and_no_other_file(tmp_path, monkeypatch):
    path = pandapower_grid("case9", tmp_path).source
    (tmp_path / "trap.py").write_text(f"open({str(tmp_path / 'sprung')!r}, 'w')\nclass Trap: ...")
    monkeypatch.syspath_prepend(tmp_path)
    trap, whole = {"_module": "trap", "_class": "Trap", "_object": "{}"}, json.loads(path.read_text())
    buses = json.loads(whole["_object"]["bus"]["_object"])
    buses["data"][0][0] = trap
    buses["data"][1][0] = {key + "\ud800" * (key == "_module"): x for key, x in trap.items()}  # pandas drops that
    whole["_object"]["bus"] |= {"_object": json.dumps(buses), "index_name": trap}
    whole["_object"] |= {"name": trap, "std_types": {"line": {"mine": [trap]}}}
    path.write_text(json.dumps(whole), "utf-16")
    assert "trap.Trap" in noted(import_case(path), "were not loaded")
    whole["_object"]["load"]["_object"] = str(path)
    for content, words in ((whole, "'load' is damaged"), (trap, "not a pandapower net"), ([], "not a pandapower net")):
        path.write_text(json.dumps(content))
        with pytest.raises(InputError, match=words):
            import_case(path)
    assert not (tmp_path / "sprung").exists()


def test_the_tie_lines_and_switches_of_cgmes(tmp_path, monkeypatch):
    """pypowsybl writes no model with tie lines that it can read without ENTSO-E's boundary files."""
    from pypowsybl import network

    known = cgmes_grid("four_substations_node_breaker_network", tmp_path)
    made = import_case(known.source)
    assert (len(made.case.buses), sum(load.mw for load in made.case.loads)) == (5, pytest.approx(known.load_mw))
    assert sum(unit.max_mw for unit in made.case.generators) == known.capacity_mw
    assert "[4]" in noted(made, "Dropped HVDC links")
    both = network.create_micro_grid_be_network()
    both.merge([network.create_micro_grid_nl_network()])
    monkeypatch.setattr(network, "load_from_binary_buffer", lambda _: powsybl_solved(both))
    found = balance(read_network(known.source, Notes(), voltage=True))
    assert (found.checked, found.unexplained) == (16, {})


def test_cgmes_as_people_keep_it(tmp_path, monkeypatch):
    path, folder = cgmes_grid("eurostag_tutorial_example1_network", tmp_path).source, tmp_path / "model"
    folder.mkdir()
    with zipfile.ZipFile(path) as whole:
        *others, first = sorted(whole.namelist())
        with zipfile.ZipFile(folder / "one.ZIP", "w") as own:
            own.writestr(f"deep/{first}", whole.read(first))
        for name in others:
            (folder / name.upper()).write_bytes(b"\xef\xbb\xbf" + whole.read(name).replace(b"\n", b"\r\n"))
    assert import_case(folder, voltage=True).case == import_case(path, voltage=True).case
    inverter = '<cim:PowerElectronicsConnection rdf:ID="_pv"/></rdf:RDF>'
    (equipment,) = (name for name in folder.iterdir() if "_EQ" in name.name)
    equipment.write_text(equipment.read_text("utf-8").replace("</rdf:RDF>", inverter), "utf-8")
    assert noted(import_case(folder), "file's 1 PowerElectronicsConnection")
    for content, words in ((b'<!DOCTYPE a [<!ENTITY b "c">]><a>&b;</a>', "DOCTYPE"), (b"<a>", "not whole XML")):
        (folder / "more.xml").write_bytes(content)
        with pytest.raises(InputError, match=f"more.xml: .*{words}"):
            import_case(folder)
    with zipfile.ZipFile(packed := io.BytesIO(), "w", zipfile.ZIP_DEFLATED) as swollen:
        swollen.writestr("a.xml", " " * 10**6)
    path.write_bytes(packed.getvalue())
    monkeypatch.setattr(cgmes_files, "MAX_XML_BYTES", 10**5)
    with pytest.raises(InputError, match="past the limit"):
        import_case(path)


def pypsa_sectors():
    import pypsa

    network = pypsa.Network(name="two towns", snapshots=range(3))
    network.add("Bus", ["North", "South", "Low"], v_nom=[110, 110, 20])
    network.add("Bus", "Heat", carrier="heat")
    network.add("Line", "a", bus0="North", bus1="South", r=1, x=8, b=1e-4, s_nom=100, s_max_pu=0.7)
    network.add(
        "Transformer", "t", bus0="South", bus1="Low", x=0.1, s_nom=60, tap_ratio=1.04, tap_side=1, phase_shift=30
    )
    network.add("Generator", "gas", bus="North", p_nom=120, control="Slack")
    network.add("Generator", "park", bus="South", p_nom=30, p_set=10, carrier="onwind", p_max_pu=[0.1, 0.5, 0.2])
    network.add("Generator", "shedding", bus="Low", p_nom=1e9, carrier="load")
    network.add("StorageUnit", "cells", bus="Low", p_nom=5, max_hours=4, p_set=-2)
    network.add("StorageUnit", ["idea", "blank"], bus="Low", p_nom_extendable=[True, False], capital_cost=1e6)
    network.add("Generator", "export", bus="North", p_nom=500, p_max_pu=0, p_min_pu=-1)
    network.add("Load", "town", bus="Low", p_set=[20, 40, 30], q_set=8)
    network.add("Load", "warmth", bus="Heat", p_set=[90, 1, 1])
    network.add("Link", "pump", bus0="South", bus1="Heat", p_set=3)
    return network


def test_pypsa_gives_its_ac_grid_at_the_peak_however_it_is_kept(tmp_path):
    network, folder = pypsa_sectors(), tmp_path / "two towns"
    (tmp_path / "units.csv").write_text("bus,H\nnorth,7\n")
    made = import_case(network, voltage=True, units=tmp_path / "units.csv")
    case = made.case
    assert (case.buses, sum(load.mw for load in case.loads)) == (("North", "South", "Low"), pytest.approx(40))
    assert [(x.name, x.max_mw, x.inertia_s) for x in case.generators] == [("GNorth", 120, 7), ("GSouth", 30, 0)]
    assert (case.storage[0].capacity_mwh, case.lines[0].rating_mva, case.loads[0].name) == (20, 70, "Low.A")
    assert (len(case.storage), case.shunts) == (1, ())
    assert noted(made, "The file is solved")
    assert "3 MW at bus South (pump," in noted(made, "Dropped links between the grid and other carriers")
    network.export_to_csv_folder(folder)
    network.export_to_netcdf(tmp_path / "two towns.nc")
    (folder / "loads.csv").write_text((folder / "loads.csv").read_text(), "utf-16")
    for source in (folder, tmp_path / "two towns.nc"):
        assert import_case(source, voltage=True, units=tmp_path / "units.csv").case == case
    text = (folder / "generators.csv").read_text()
    turned = "\n,,,\n".join(", ".join(row.split(",")[::-1]) for row in text.splitlines())
    for changed in (text.replace("p_nom", "P Nom"), turned):
        (folder / "generators.csv").write_text(changed)
        assert import_case(folder, voltage=True, units=tmp_path / "units.csv").case == case
    (folder / "generators.csv").write_text(text.replace(",30.0", ",", 1))
    assert "generators.csv row" in noted(import_case(folder), "Empty cells")
    for changed, words in (
        (text.replace(",", ";"), "semicolons"),
        (text.replace("120.0", "n/a"), "row 2, p_nom: 'n/a' is not a number"),
        (text.replace("North", "Nort"), "row 2, bus: 'Nort' is not in buses.csv"),
        ("Units\n" + text, "first row"),
    ):
        (folder / "generators.csv").write_text(changed)
        with pytest.raises(InputError, match=f"generators.csv: .*{words}"):
            import_case(folder)


def test_an_optimised_network_has_its_optimal_sizes_and_dispatch():
    network = pypsa_sectors()
    for table in (network.generators, network.links, network.storage_units):
        table["p_set"] = np.nan
    network.generators["marginal_cost"], network.links["p_nom"], network.lines["s_nom"] = [5, 0, 1e4, 0], 100.0, 300.0
    network.generators.loc["gas", ["p_nom_extendable", "capital_cost"]] = True, 1.0
    network.add("Generator", "coal", bus="Low", p_nom=300, p_nom_extendable=True, capital_cost=9, marginal_cost=9)
    network.optimize(log_to_console=False)
    made = import_case(network, voltage=True)
    assert made.case.generators[0].max_mw == pytest.approx(network.generators.p_nom_opt["gas"]) != 120
    assert noted(made, "The file is solved")
    assert ([x.name for x in made.case.generators], made.case.shunts) == (["GNorth", "GSouth"], ())
    assert network.model.solver_model is not None


@pytest.mark.parametrize(
    ("name", "extra"),
    [("a.nc", "pypsa"), ("a.json", "pandapower"), ("a.zip", "cgmes")],
)
def test_a_missing_extra_gets_one_line(name, extra, tmp_path, monkeypatch):
    monkeypatch.setattr(importlib.util, "find_spec", lambda _: None)
    with pytest.raises(InputError, match=rf'^[^\n]*pip install ".\[{extra}\]"$'):
        import_case(tmp_path / name)


@pytest.mark.parametrize(
    ("source", "words"), [("a.p", "pickle"), ("a.h5", "could run code"), ("a.xml", "folder"), (3, "Give a path")]
)
def test_what_is_not_read_gets_its_mend(source, words):
    with pytest.raises(InputError, match=words):
        import_case(source)


@pytest.mark.parametrize("name", ["a.aux", "A.AUX", "a.pwb", "a.epc", "a.Epc", "a.dyd", "a.DYD", "a.sav"])
def test_files_of_powerworld_and_pslf_get_one_line_on_saving_them_for_psse(name):
    with pytest.raises(InputError, match=rf"^{name}: [^\n]*not read. Save [^\n]*PSS/E [^\n]*\.raw[^\n]*$"):
        import_case(name)
