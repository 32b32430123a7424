"""CGMES models that pypowsybl alone would misread."""

import io
import re
import zipfile

import pytest
from builders import FAULTS

from restore_env import InputError, import_case
from restore_env._importing.building.network import read_network
from restore_env._importing.checks.balance import balance
from restore_env._importing.formats.libraries.cgmes_files import MAX_NESTING
from restore_env._importing.formats.table import read_grid
from restore_env._importing.notes import Notes

pytestmark = [pytest.mark.slow, pytest.mark.filterwarnings("ignore")]
END = "</rdf:RDF>"


def zipped(files):
    with zipfile.ZipFile(buffer := io.BytesIO(), "w") as archive:
        for name, content in files.items():
            archive.writestr(name, content)
    return buffer.getvalue()


def files_of(fault):
    """The texts of a model, by profile."""
    with zipfile.ZipFile(FAULTS / f"cgmes-{fault}.zip") as archive:
        return {name[:-4].rpartition("_")[2]: archive.read(name).decode() for name in archive.namelist()}


def element(kind, identity, **properties):
    """An object in XML. A key has _ for its dot, and a value that begins with # is a reference."""
    parts = []
    for key, value in properties.items():
        tag = "cim:" + key.replace("_", ".")
        parts.append(f'<{tag} rdf:resource="{value}"/>' if "#" in str(value) else f"<{tag}>{value}</{tag}>")
    return f'<cim:{kind} rdf:{"about" if "#" in identity else "ID"}="{identity}">{"".join(parts)}</cim:{kind}>'


def add(files, profile, *elements):
    files[profile] = files[profile].replace(END, "".join(elements) + END)
    return files


@pytest.fixture
def save(tmp_path):
    def save(files):
        (path := tmp_path / "model.zip").write_bytes(zipped({f"a_{key}.xml": text for key, text in files.items()}))
        return path

    return save


@pytest.fixture
def read(save):
    def read(files):
        return read_grid(save(files), notes := Notes()), " ".join(notes.lines())

    return read


@pytest.mark.parametrize(("fault", "mva"), [("mw-limit", 500), ("two-limit-sets", 3**0.5 * 220 * 0.5)])
def test_a_line_has_its_least_limit_of_any_kind_and_set(fault, mva, read):
    assert read(files_of(fault))[0].branches[0].ratings_mva == pytest.approx((mva, mva))


def test_an_emergency_rating_is_the_least_that_a_set_allows_for_a_time(read):
    kind = element(
        "OperationalLimitType", "_brief", IdentifiedObject_name="TATL", OperationalLimitType_acceptableDuration=600
    )
    limits = [
        element(
            "CurrentLimit",
            f"_brief{end}{season}",
            IdentifiedObject_name="TATL",
            CurrentLimit_value=amperes,
            OperationalLimit_OperationalLimitSet=f"#_L_ACLS_T_{end}_{season}_OLS",
            OperationalLimit_OperationalLimitType="#_brief",
        )
        for end in (1, 2)
        for season, amperes in (("DEFAULT", 700), ("WINTER", 800))
    ]
    grid, _ = read(add(files_of("two-limit-sets"), "EQ", kind, *limits))
    assert grid.branches[0].ratings_mva == pytest.approx((3**0.5 * 220 * 0.5, 3**0.5 * 220 * 0.7))


def test_a_model_whose_loads_lack_an_ssh_file_or_have_two_is_refused(read):
    whole = files_of("solved-taps")
    partial = whole | {
        "SSH": re.sub(r"<cim:EnergyConsumer .*?</cim:EnergyConsumer>", "", whole["SSH"], count=1, flags=re.S)
    }
    for files in (files_of("no-ssh"), partial):
        with pytest.raises(InputError, match="'D1' has no power, so its SSH file"):
            read(files)
    with pytest.raises(InputError, match="of one moment only"):
        read(whole | {"later_SSH": whole["SSH"].replace(".p>30<", ".p>31<")})


@pytest.mark.parametrize(
    ("item", "left"),
    [
        ("GB", (90, 50, 2, 1)),
        ("GA_GU", (0, 50, 2, 1)),
        ("D1", (90, 20, 2, 1)),
        ("T", (90, 50, 1, 1)),
        ("L", (90, 50, 1, 1)),
        ("C", (90, 50, 2, 0)),
    ],
)
def test_equipment_that_is_not_in_service_is_dropped(item, left, read):
    grid, _ = read(
        add(files_of("not-in-service"), "SSH", element("Equipment", f"#_{item}", Equipment_inService="false"))
    )
    units_mw, load_mw = sum(unit.max_mw for unit in grid.machines), sum(load.mw for load in grid.demands)
    assert (units_mw, load_mw, len(grid.branches), len(grid.shunts)) == left


def test_a_closed_switch_that_is_not_in_service_parts_its_buses(read, tmp_path):
    from pypowsybl.network import create_four_substations_node_breaker_network

    create_four_substations_node_breaker_network().save(
        str(tmp_path / "four.zip"), "CGMES", {"iidm.export.cgmes.cim-version": "100"}
    )
    with zipfile.ZipFile(tmp_path / "four.zip") as archive:
        files = {name[:-4].rpartition("_")[2]: archive.read(name).decode() for name in archive.namelist()}
    before = len(read(files)[0].bus_types)
    grid, notes = read(add(files, "SSH", element("Equipment", "#_S1VL2_COUPLER", Equipment_inService="false")))
    assert (len(grid.bus_types), "count as open [1]" in notes) == (before + 1, True)


def test_machines_share_their_units_limits_by_their_size(read):
    files = files_of("one-unit-two-machines")
    assert [unit.max_mw for unit in read(files)[0].machines] == [60, 60]
    files["EQ"] = files["EQ"].replace("ratedS>70<", "ratedS>140<", 1).replace("minOperatingP>0<", "minOperatingP>30<")
    assert [(unit.min_mw, unit.max_mw) for unit in read(files)[0].machines] == [(20, 80), (10, 40)]
    files["EQ"] = files["EQ"].replace("Kind.generator", "Kind.condenser", 1)
    assert [(unit.max_mw, unit.output_mw > 0) for unit in read(files)[0].machines] == [(120, True), (0, False)]


def test_equipment_that_pypowsybl_passes_over_is_refused_or_named(read):
    files = files_of("one-unit-two-machines")
    for name, key in (("GU_GA", "GeneratingUnit.maxOperatingP"), ("L", "ACLineSegment.bch")):
        with pytest.raises(InputError, match=f"'{name}' has no {key}"):
            read(files | {"EQ": re.sub(f"<cim:{key}>.*", "", files["EQ"])})
    with pytest.raises(InputError, match="its TP file"):
        read({profile: text for profile, text in files.items() if profile != "TP"})
    assert "did not read" not in read(files)[1]
    add(files, "EQ", element("ConformLoad", "_stray", IdentifiedObject_name="mill"))
    add(files, "SSH", element("ConformLoad", "#_stray", EnergyConsumer_p=12, EnergyConsumer_q=0))
    assert "ConformLoad mill (draws 12 MW)" in read(files)[1]


def test_the_solution_balances_at_the_taps_and_shunts_of_the_sv_file(save):
    files = files_of("solved-taps")
    files["SSH"] = files["SSH"].replace("sections>0<", "sections>2<").replace(".p>30<", ".p>28<")
    network = read_network(save(files), notes := Notes(), voltage=True)
    found = balance(network)
    assert (found.checked, found.unexplained, network.loads["South_220"][0]) == (3, {}, 28)
    assert re.search(r"T \(7 for 5\), C \(0 for 2\).* draw more, by \[1\]: 2 MW", " ".join(notes.lines()))


def test_flows_of_zero_in_the_sv_file_leave_the_powers_of_the_ssh_file(read):
    files = files_of("solved-taps")
    files["SV"] = re.sub(r"(<cim:SvPowerFlow\.[pq]>)[^<]*", r"\g<1>0", files["SV"])
    grid, _ = read(files)
    assert ([unit.output_mw for unit in grid.machines], grid.apart) == ([35, 35], [])


def test_the_mismatch_of_a_solution_is_no_load(read):
    slack = element(
        "SvInjection", "_slack", SvInjection_pInjection=-7, SvInjection_qInjection=0, SvInjection_TopologicalNode="#_s1"
    )
    grid, _ = read(add(files_of("solved-taps"), "SV", slack))
    assert sum(load.mw for load in grid.demands) == 75
    assert [x.draw for x in grid.apart if "SvInjection" in x.reason] == [-7]


def test_inertias_come_from_the_dy_file_and_its_governors_are_named(read):
    files = add(files_of("dynamics-profile"), "DY", element("GovHydro1", "_governor"))
    grid, notes = read(files)
    assert ([unit.inertia_s for unit in grid.machines], "GovHydro1 ×1" in notes) == ([2.5, 8], True)
    files["DY"] = files["DY"].replace(">true<", ">false<", 1).replace(">8.0<", ">560<")
    grid, notes = read(files)
    assert ([unit.inertia_s for unit in grid.machines], "GB (560 s)" in notes) == ([None, None], True)


@pytest.mark.parametrize(("fault", "high", "low"), [("solved-taps", 220, 110), ("not-in-service", 132, 33)])
def test_buses_have_the_names_of_their_nodes_and_stations(fault, high, low, read):
    grid, _ = read(files_of(fault))
    assert grid.bus_names == {f"North_{high}": "n1", f"South_{high}": "s1", f"South_{low}": "s2"}
    assert grid.stations == {f"North_{high}": "North", f"South_{high}": "South", f"South_{low}": "South"}
    assert grid.emergency_voltage_pu == {}


def test_a_machine_has_its_units_class_or_fuel_and_says_if_it_has_no_output(read):
    files = files_of("solved-taps")
    for kind in ("Hydro", "Thermal"):
        files["EQ"] = re.sub(r"(</?cim:)(GeneratingUnit[ >])", rf"\1{kind}\2", files["EQ"], count=2)
    assert [(x.fuel, x.output_stated) for x in read(files)[0].machines] == [("Hydro", True), ("Thermal", True)]
    del files["SV"]
    files["SSH"] = re.sub(r"<cim:RotatingMachine\.p>.*", "", files["SSH"], count=1)
    gas = "http://iec.ch/TC57/2013/CIM-schema-cim16#FuelType.gas"
    add(
        files,
        "EQ",
        element("FossilFuel", "_f", FossilFuel_fossilFuelType=gas, FossilFuel_ThermalGeneratingUnit="#_GB_GU"),
    )
    machines = read(files)[0].machines
    assert [(x.fuel, x.output_stated) for x in machines] == [("Hydro", False), ("gas", True)]
    assert machines[1].setpoint_pu == pytest.approx(1.02)


def test_nested_zips_are_read_as_deep_as_the_limit_that_is_named(tmp_path):
    path, data = tmp_path / "nested.zip", (FAULTS / "cgmes-mw-limit.zip").read_bytes()
    for _ in range(MAX_NESTING - 1):
        data = zipped({"inner.zip": data})
    path.write_bytes(data)
    assert read_grid(path, Notes()) == read_grid(FAULTS / "cgmes-mw-limit.zip", Notes())
    path.write_bytes(zipped({"inner.zip": data}))
    with pytest.raises(InputError, match=f"nested more than {MAX_NESTING} deep"):
        read_grid(path, Notes())


def test_a_load_of_five_thousand_digits_gets_one_message(save):
    files = files_of("solved-taps")
    files["SSH"] = files["SSH"].replace(".p>30<", f".p>{'9' * 5000}<")
    with pytest.raises(InputError, match=r"^.{1,400}$") as raised:
        read_network(save(files), Notes())
    assert "the load at bus South_220" in str(raised.value)


def test_the_case_has_the_inertias_of_the_dy_file():
    units = import_case(FAULTS / "cgmes-dynamics-profile.zip").case.generators
    assert [(unit.inertia_s, unit.rating_mva) for unit in units] == [(2.5, 70), (8, 70)]
