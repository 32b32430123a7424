"""PyPSA's networks as modellers build them, and its CSV files as people edit them."""

import shutil

import pytest
from builders import FAULTS

from restore_env import InputError
from restore_env._importing.building.network import read_network
from restore_env._importing.checks.balance import balance
from restore_env._importing.formats.table import read_grid
from restore_env._importing.notes import Notes

pytestmark = [pytest.mark.slow, pytest.mark.filterwarnings("ignore")]


def read(source):
    return read_grid(source, notes := Notes()), " ".join(notes.lines())


def totals(grid):
    """The MW of load and of synchronous units that are in service."""
    units = [unit for unit in grid.machines if unit.in_service and not unit.inverter]
    return sum(load.mw for load in grid.demands if load.in_service), sum(unit.max_mw for unit in units)


def two_buses(snapshots=1):
    import pypsa

    network = pypsa.Network(snapshots=range(snapshots))
    network.add("Bus", ["a", "b"], v_nom=220)
    network.add("Line", "ab", bus0="a", bus1="b", r=1, x=10, s_nom=900)
    network.add("Generator", "main", bus="a", p_nom=200, carrier="coal", marginal_cost=30)
    network.add("Load", "town", bus="b", p_set=100)
    return network


@pytest.fixture
def folder(tmp_path):
    def folder(**texts):
        shutil.copytree(FAULTS / "pypsa-empty-active", tmp_path, dirs_exist_ok=True)
        for name, text in texts.items():
            (tmp_path / f"{name.replace('__', '-')}.csv").write_text(text)
        return tmp_path

    return folder


@pytest.mark.parametrize(
    ("fault", "load_mw", "units_mw", "ratings"),
    [
        ("bus-01", 80, 200, [200, 200]),
        ("empty-active", 80, 200, [200, 200]),
        ("empty-carrier", 80, 200, [200, 200]),
        ("plant-as-machine.nc", 130, 280, [300, 300]),
        ("shedding-as-machine.nc", 130, 280, [300, 300]),
        ("extended-transformer.nc", 190, 280, [300, 300, 60]),
        ("line-limit-zero.nc", 130, 280, [300, 300]),
        ("no-circuits.nc", 100, 300, [1700, 1700]),
        ("low-voltage-load.nc", 130, 280, [300, 300]),
        ("bus-carrier.nc", 130, 280, [300, 300]),
        ("plant-as-link.nc", 400, 500, [1700, 1700]),
    ],
)
def test_load_units_and_ratings_are_right_and_pypsas_power_flow_balances(fault, load_mw, units_mw, ratings):
    network = read_network(FAULTS / f"pypsa-{fault}", Notes(), voltage=True)
    units = [unit for unit in network.machines if unit.in_service and not unit.inverter]
    assert (sum(mw for mw, _ in network.loads.values()), sum(unit.max_mw for unit in units)) == (load_mw, units_mw)
    assert [line.rating_mva for line in network.lines] == ratings
    found = balance(network)
    assert (found.checked, found.unexplained) == (len(network.buses), {})


def test_names_that_look_like_numbers_or_gaps_stay_as_written_in_tables_and_series(folder):
    grid, notes = read(
        folder(
            buses="name,v_nom\n1.10,110\n1.1,110\nNA,110\nx:y,110\n",
            lines="name,bus0,bus1,x\n1,1.10,1.1,9\n01,1.1,NA,9\n2,NA,x:y,9\n",
            generators="name,bus,p_nom\n007,NA,90\n",
            loads="name,bus,p_set\n01,1.10,1\n1,1.1,2\n",
            snapshots=",snapshot\n0,0\n1,1\n",
            loads__p_set=",01,1,typo\n0,10,20,5\n1,40,,6\n",
        )
    )
    assert [(load.bus, load.mw) for load in grid.demands] == [("1.10", 40), ("1.1", 2)]
    assert (grid.machines[0].bus, grid.machines[0].label, grid.bus_names) == ("NA", "007", {"x_y": "x:y"})
    assert "typo in loads-p_set.csv (up to 6)" in notes


@pytest.mark.parametrize(
    ("texts", "words"),
    [
        ({"loads": "name,bus,p_set,active\nd,b,5,off\n"}, "loads.csv: row 2, active: 'off' is neither"),
        ({"loads": "name,bus,p_set\nd,b,5,5\n"}, "loads.csv: row 2: it has more cells"),
        ({"loads": "name,bus,p_set\nd,b,5\nd,c,6\n"}, "loads.csv: row 3: the name 'd' is there twice"),
        ({"loads": f"name,bus,p_set\nd,b,{'9' * 5000}\n"}, r"loads.csv: row 2, p_set: 9{12}\.\.\. is too large"),
        ({"loads__p_set": ",d\n0,5 MW\n"}, "loads-p_set.csv: row 2, d: '5 MW' is not a number"),
        ({"loads__p_set": ",d\n0,5\n1,6\n"}, "2 rows for 1 snapshots"),
        ({"links": "name,bus0,bus1\nk,a,z\n"}, "links.csv: row 2, bus1: 'z' is not in buses.csv"),
    ],
)
def test_a_cell_that_cannot_be_read_is_named(texts, words, folder):
    with pytest.raises(InputError, match=words):
        read(folder(**texts))


def test_a_generator_is_known_by_its_carrier_its_name_its_series_or_its_cost():
    network = two_buses(snapshots=2)
    network.add("Load", "peak", bus="b", p_set=[0, 1])
    network.add("Generator", "Windsor", bus="b", p_nom=10, marginal_cost=80, p_set=4)
    network.add("Generator", "g1", bus="b", p_nom=20, p_max_pu=[0.2, 0.6])
    network.add("Generator", "SolarPark", bus="b", p_nom=30)
    network.add("Generator", "weir", bus="b", p_nom=40, carrier="ror", p_max_pu=[0.2, 0.5], p_min_pu=[0, 0.25])
    network.add("Generator", "outage", bus="b", p_nom=50, p_max_pu=[1, 0])
    network.add("Generator", "backstop", bus="b", p_nom=9000, marginal_cost=3000)
    grid, notes = read(network)
    assert [(x.label, x.fuel, x.inverter, x.min_mw, x.max_mw) for x in grid.machines if x.in_service] == [
        ("main", "coal", False, 0, 200),
        ("Windsor", "", False, 0, 10),
        ("g1", "", True, 0, 20),
        ("SolarPark", "", True, 0, 30),
        ("weir", "ror", False, 10, 20),
    ]
    assert [unit.output_stated for unit in grid.machines[:3]] == [False, True, False]
    assert "backstop (9000 MW) counts as load that is not served by its cost" in notes


def test_the_sources_of_a_coupled_network_give_what_pypsas_optimisation_can_get_of_them(tmp_path):
    network = two_buses()
    for bus, carrier in (("gas", "gas"), ("heat", "heat"), ("cells", "battery"), ("mv", "MV"), ("lv", "low voltage")):
        network.add("Bus", bus, carrier=carrier)
    network.add("Generator", "well", bus="gas", p_nom=300, carrier="gas")
    network.add("Generator", "roofs", bus="lv", p_nom=7, carrier="solar rooftop")
    network.add("Generator", "vent", bus="heat", p_nom=999, p_min_pu=-1, p_max_pu=0)
    network.add("Generator", "lost", bus="b", p_nom=999, carrier="load", marginal_cost=1e4)
    network.add("Store", "pack", bus="cells", e_nom=100, e_initial=100)
    network.add("Link", "chp", bus0="gas", bus1="heat", bus2="b", p_nom=500, efficiency=0.5, efficiency2=0.3)
    network.add("Link", "out", bus0="cells", bus1="b", p_nom=20, efficiency=0.9)
    network.add("Link", "in", bus0="b", bus1="cells", p_nom=20)
    network.add("Link", ["down", "further"], bus0=["b", "mv"], bus1=["mv", "lv"], p_nom=900)
    network.add("Load", ["homes", "warmth"], bus=["lv", "heat"], p_set=[400, 60])
    network.optimize(log_to_console=False)
    network.export_to_csv_folder(tmp_path)
    grid, notes = read(tmp_path)
    found = [(x.label, x.bus, x.inverter, x.max_mw, x.energy_mwh) for x in grid.machines[1:]]
    assert found == [("roofs", "b", True, 7, 0), ("chp", "b", False, 90, 0), ("out", "b", True, 18, 90)]
    assert totals(grid)[0] - sum(x.max_mw for x in grid.machines) == pytest.approx(network.generators_t.p.lost[0])
    assert ("60 MW on 'heat'" in notes, "HVDC" in notes) == (True, False)
    assert balance(read_network(network, Notes(), voltage=True)).unexplained == {}


def test_a_process_is_a_source_too_and_a_link_to_direct_current_is_not():
    network = two_buses()
    network.add("Bus", ["gas", "far"], carrier=["gas", "DC"])
    network.add("Generator", ["well", "abroad"], bus=["gas", "far"], p_nom_extendable=[True, False], p_nom=[0, 70])
    network.add("Process", "turbine", bus0="gas", bus1="b", rate0=-2.5, rate1=1, p_nom=80, p_set=30)
    network.add("Link", "cable", bus0="far", bus1="b", p_nom=60, p_set=10)
    grid, notes = read(network)
    assert [(x.label, x.max_mw, x.output_stated) for x in grid.machines] == [("main", 200, True), ("turbine", 80, True)]
    assert grid.machines[0].output_mw == pytest.approx(60, abs=0.5)
    assert ([x.draw for x in grid.apart if "HVDC" in x.reason], "70 MW of generators on 'DC'" in notes) == ([-10], True)


def test_a_branch_that_may_carry_nothing_is_dropped_and_one_with_no_rating_kept():
    network = two_buses(snapshots=2)
    network.add("Line", "works", bus0="a", bus1="b", x=10, s_nom=50, s_max_pu=[0, 1])
    network.add("Line", "unrated", bus0="a", bus1="b", x=10)
    network.add("Transformer", "planned", bus0="a", bus1="b", x=0.1, s_nom_extendable=True)
    network.add("Transformer", "none", bus0="a", bus1="b", type="100 MVA 220/110 kV", num_parallel=0)
    network.add("ShuntImpedance", "off", bus="b", b=1e-3, active=False)
    found = read_network(network, Notes(), voltage=True)
    assert ([line.rating_mva for line in found.lines], balance(found).unexplained) == ([900, None], {})


def test_what_is_not_read_is_noted_with_its_size():
    network = two_buses()
    network.generators.loc["main", ["ramp_limit_up", "e_sum_max"]] = 0.1, 500
    network.add("StorageUnit", "cells", bus="b", p_nom=5, state_of_charge_initial=4)
    network.add("Store", "bare", bus="b", e_nom=12)
    wanted = ("20 MW a snapshot", "500 MWh at up to 200 MW", "5 MW; state_of_charge_initial 4")
    grid, notes = read(network)
    assert [words for words in wanted if words not in notes] == []
    assert [x.name for x in grid.apart] == ["bare, of 12 MWh"]
