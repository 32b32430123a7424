"""Start-up tables as people head and save them."""

import pytest
from builders import FAULTS, GRIDS, needs_grids

from restore_env import InputError, import_case
from restore_env._importing.formats.grid_data import Machine
from restore_env._importing.notes import Notes
from restore_env._importing.tables.roster import Roster
from restore_env._importing.tables.units import read_units

THREE_BUS, TWO_AT_BUS = FAULTS / "three_bus.m", FAULTS / "two_at_bus.m"


def imported_with(folder, text, grid=THREE_BUS, **options):
    (folder / "u.csv").write_bytes(text if isinstance(text, bytes) else text.encode())
    return import_case(grid, units=folder / "u.csv", **options)


def starter(imported):
    return next(unit.name for unit in imported.case.generators if unit.black_start)


@pytest.mark.parametrize("name", ["bs_unit.csv", "gen_bus_headers.csv", "small_starter.csv"])
def test_the_marked_unit_starts(name):
    assert starter(import_case(THREE_BUS, units=FAULTS / name)) == "G1"


def test_notes_say_how_each_column_was_read():
    imported = import_case(THREE_BUS, units=FAULTS / "gen_bus_headers.csv")
    second, notes = imported.case.generators[1], " ".join(imported.notes)
    assert (second.cranking_mw, second.cranking_minutes) == (1, 30)
    for words in (
        "'gen_bus' is read as bus",
        "'ramping_rate_MW_min' is read as ramp_mw_per_minute (MW per minute)",
        "'gen_key'",
    ):
        assert words in notes


@pytest.mark.parametrize(
    ("header", "cell", "key", "value"),
    [
        ("Cranking power needed [kW]", "1500", "cranking_mw", 1.5),
        ("CrankingPowerMW", "2", "cranking_mw", 2),
        ("STARTUPPOWER", "2", "cranking_mw", 2),
        ("P_start (MW)", "2", "cranking_mw", 2),
        ("Auxiliary load (% of Pmax)", "0.5%", "cranking_mw", 3),
        ("Cranking power of the plant (MW)", "2", "cranking_mw", 2),
        ("Time to crank (h)", "0.5", "cranking_minutes", 30),
        ("Start-up time, s", "600", "cranking_minutes", 10),
        ("crank_min", "7", "cranking_minutes", 7),
        ("Tctp", "35", "cranking_minutes", 35),
        ("Ramp-up rate (MW/h)", "120", "ramp_mw_per_minute", 2),
        ("Max ramp (%/min)", "2", "ramp_mw_per_minute", 12),
        ("ramp", "3", "ramp_mw_per_minute", 3),
        ("PMin", "9", "min_mw", 9),
        ("Min. stable generation (MW)", "9", "min_mw", 9),
        ("MW min", "9", "min_mw", 9),
        ("Rating(MW)", "500", "max_mw", 500),
        ("Installed capacity (GW)", "0.5", "max_mw", 500),
        ("Hot start-up time (h)", "0.5", "cranking_minutes", 30),
        ("Critical minimum interval (min)", "40", "earliest_minutes", 40),
        ("Critical max time (h)", "2", "hot_until_minutes", 120),
        ("H (s)", "3", "inertia_s", 3),
        ("Inertia constant (MWs/MVA)", "3", "inertia_s", 3),
        ("Blackstart capable? (Y/N)", "n", "black_start", False),
        ("Black start (yes/no)", "FALSE", "black_start", False),
        ("is_BSU", "0", "black_start", False),
        ("NBSU", "1", "black_start", False),
        ("Type", "NBS", "black_start", False),
    ],
)
def test_headers_are_matched_by_words_and_units(tmp_path, header, cell, key, value):
    for bus in ("Generator Bus No.", "bus #", "GenBus"):
        unit = imported_with(
            tmp_path, f'{bus},"{header}"\n2,{cell}\n', black_start=None if key == "black_start" else "G1"
        ).case.generators[1]
        assert getattr(unit, key) == value


@pytest.mark.parametrize(
    "header",
    [
        "Cranking",
        "Cranking power (pu)",
        "Cranking power factor",
        "Cranking energy (MWh)",
        "crnking_mw",
        "Start time",
        "Warm start-up time (min)",
        "Cold start power (MW)",
        "Min cranking time",
        "Ramp (MW)",
        "Ramp time (min)",
        "Ramp down (MW/min)",
        "ramp_10",
        "Inertia (MWs)",
        "2H",
        "Black start order",
        "Min load pickup (MW)",
    ],
)
def test_a_column_that_seems_to_be_ours_is_never_skipped(tmp_path, header):
    with pytest.raises(InputError, match=r"u\.csv: the column .* is not read as"):
        imported_with(tmp_path, f"bus,pmax,{header}\n2,600,1\n")


@pytest.mark.parametrize(
    "header",
    [
        "Start-up cost ($)",
        "Vmin",
        "Min up time (h)",
        "Latitude",
        "Bus name",
        "Rating (kV)",
        "Ramp down (MW/min)",
        "Fuel price",
        "Status",
        "Rank",
    ],
)
def test_other_columns_are_skipped_with_a_note(tmp_path, header):
    imported = imported_with(tmp_path, f"bus,ramp,{header}\n2,4,1\n")
    assert imported.case == imported_with(tmp_path, "bus,ramp\n2,4\n").case
    assert f"Skipped columns of the units table [1]: {header!r}." in imported.notes


@pytest.mark.parametrize(
    "text",
    [
        "Name;Bus;Cranking power\r\r\nGöß – 1;1;0\r\r\nNörd;2;1,5\r\r\n".encode("cp1252"),
        "bus,cranking power\r1,0\r2,1.5\r",
        "bus,cranking power,cranking time\n,kW,min\n1,0,-\n2,1500,n/a\n",
        "Unit no,Unit name,cranking_mw\n2,G1,0\n1,G2,1.5\n",
        "Unit,Bus,cranking_mw\nG2,Bus 1,0\nG7,Bus 2,1.5\n",
    ],
)
def test_tables_as_people_save_them(tmp_path, text):
    assert imported_with(tmp_path, text).case == imported_with(tmp_path, "bus,cranking_mw\n1,0\n2,1.5\n").case


def test_a_rating_column_is_pmax():
    assert [x.max_mw for x in import_case(THREE_BUS, units=FAULTS / "rating_column.csv").case.generators] == [60, 600]


def test_a_buss_rows_go_to_its_units_in_order(tmp_path):
    units = import_case(TWO_AT_BUS, units=FAULTS / "row_per_unit.csv").case.generators
    assert [(x.name, x.black_start, x.cranking_mw) for x in units] == [("G1-1", True, 0), ("G1-2", False, 1)]
    for labels, ramps in (("ab", [3, 4]), ("23", [3, 4]), ("21", [4, 3])):
        case = imported_with(tmp_path, "unit,bus,ramp\n{},1,3\n{},1,4\n".format(*labels), TWO_AT_BUS).case
        assert [x.ramp_mw_per_minute for x in case.generators] == ramps
    for rows in ("a,1,3\n", "a,1,3\nb,1,3\nc,1,3\n", "2,1,3\nb,1,3\n"):
        with pytest.raises(InputError, match="do not say which is meant"):
            imported_with(tmp_path, "unit,bus,ramp\n" + rows, TWO_AT_BUS)


def test_all_marked_units_start_unless_fewer_islands_are_asked_for(tmp_path):
    text = "bus,black start\n1,yes\n2,yes\n"
    assert [unit.black_start for unit in imported_with(tmp_path, text).case.generators] == [True, True]
    assert starter(imported_with(tmp_path, text, islands=1)) == "G2"


@needs_grids
def test_a_real_table_with_labels_and_coordinates():
    path = GRIDS / "egrip_wecc_specs.csv"
    rows = [line.split(",") for line in path.read_text("utf-8").splitlines()[1:] if line]
    sizes = {"in_service": True, "inverter": False, "output_mw": 0, "max_mw": 1, "min_mw": 0, "base_mva": 1}
    entries = read_units(
        path, Roster([Machine(bus=row[1], id="1", name=f"G{row[1]}", **sizes) for row in rows]), Notes()
    )
    assert [[*entry.values.values(), entry.black_start] for entry in entries.values()] == [
        [*map(float, row[2:5]), float(row[9]), row[5] == "1"] for row in rows
    ]
