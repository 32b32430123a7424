"""What RAW and MATPOWER files say beside their power flow: names, stations, fuels, emergency limits and own bases."""

import numpy as np
import pytest
from builders import FAULTS, GRIDS, MORE_GRIDS, needs_grids
from scipy.io import savemat
from scipy.optimize import brentq

from restore_env import InputError, import_case
from restore_env._importing.formats.table import read_grid
from restore_env._importing.notes import Notes

MOTORS = (FAULTS / "motor-rated-kv.raw").read_text()
TABLES = {
    "baseMVA": [[100]],
    "bus": [[bus, 1, 10, 0, 0, 0, 1, 1, 0, 110, 1, 1.05, 0.95] for bus in (1, 2, 3)],
    "gen": [[bus, 5, 0, 9, -9, 1, 100, 1, 50, 0] for bus in (1, 3)],
    "branch": [[1, bus, 0, 0.1, 0, 0, 0, 0, 0, 0, 1] for bus in (2, 3)],
}


def read(path, text=None, notes=None):
    if text is not None:
        path.write_text(text, "utf-8")
    return read_grid(path, notes or Notes())


def script(*comments):
    def rows(name):
        ends = comments if name == "gen" and comments else [""] * len(TABLES[name])
        return "".join(f"{' '.join(map(str, row))}; {end}\n" for row, end in zip(TABLES[name], ends, strict=True))

    return "".join(f"mpc.{name} = [\n{rows(name)}];\n" for name in TABLES)


def test_a_motor_draws_by_its_circuit_on_its_own_rated_voltage():
    def draw(slip, pu):
        return 5 * pu**2 / np.conj(0.01 + 0.08j + 1 / (1 / 3j + 1 / (0.02 / slip + 0.1j)))

    found = [load.mvar for load in read(FAULTS / "motor-rated-kv.raw").demands]
    by_hand = [draw(brentq(lambda s, pu=pu: draw(s, pu).real - 2, 1e-6, 0.05), pu).imag for pu in (1, 4.16 / 3.8)]
    assert found == pytest.approx(by_hand, abs=2e-3)
    assert found == pytest.approx([1.760, 2.057], abs=1e-3)


@pytest.mark.parametrize(("code", "ratio"), [(1, 1.0), (2, 1.0), (3, 1.05)])
def test_a_blank_ratio_and_range_are_those_of_the_winding_code(code, ratio, tmp_path):
    text = MOTORS.replace("'2',3,", f"'2',{code},").replace("1.0,4.16\n", ",4.16\n").replace("0,0,1.1,0.9,", "1,0,,,")
    branch = read(tmp_path / "a.raw", text).branches[1]
    assert (branch.tap_ratio, branch.changer.low, branch.changer.high) == pytest.approx(ratio * np.array([1, 0.9, 1.1]))


def test_raw_gives_names_as_written_and_only_the_emergency_limits_that_it_states(tmp_path):
    text = MOTORS.replace("'A',4.16,3,1,1,1,1.0,0.0", '" O\'Hare 4 ",4.16,3,1,1,1,1.0,0.0,1.05,0.95,1.12,0.88')
    grid = read(tmp_path / "a.raw", text.replace("'B'", "'2 '"))
    assert (grid.bus_names, grid.emergency_voltage_pu) == ({"1": "O'Hare 4"}, {"1": (0.88, 1.12)})
    assert read(tmp_path / "a.raw", text.replace("1.12,0.88", "0.88,1.12"), notes := Notes()).emergency_voltage_pu == {}
    assert any("EVLO" in line for line in notes.lines())
    assert read(FAULTS / "substation_v34.raw").stations == {"2": "YARD"}


@pytest.mark.parametrize(("output", "stated"), [("5", True), ("0", True), ("", False)])
def test_a_blank_output_is_not_stated(output, stated, tmp_path):
    grid = read(tmp_path / "a.raw", MOTORS.replace("1,'1',5,", f"1,'1',{output},"))
    assert grid.machines[0].output_stated is stated


def test_a_script_gives_names_and_fuels_and_no_emergency_limits(tmp_path):
    words = (
        "mpc.bus_name = {'King''s Lynn '; ''; '3'};\nmpc.genfuel = {'Coal'; 'unknown'};\nmpc.gentype = {'ST'; 'WT'};"
    )
    grid = read(tmp_path / "a.m", script() + words)
    assert (grid.bus_names, grid.emergency_voltage_pu) == ({"1": "King's Lynn"}, {})
    assert [(unit.fuel, unit.inverter) for unit in grid.machines] == [("Coal", False), ("WT", True)]


def test_only_pglibs_comments_are_fuels(tmp_path):
    text = script("% NUC", "% the new one")
    assert [unit.fuel for unit in read(tmp_path / "a.m", text).machines] == ["NUC", ""]
    assert [unit.fuel for unit in read(tmp_path / "a.m", text + "mpc.gen(1, :) = [];").machines] == [""]


@pytest.mark.parametrize("kind", [object, str])
def test_a_mat_file_gives_names_from_cells_or_rows_of_text(kind, tmp_path):
    units = np.array([["first", "ST", "Coal"], ["second", "PV", "Solar"]], object)
    names = np.array(["Zürich", "Basel", "3"], kind)
    savemat(tmp_path / "a.mat", {"mpc": TABLES | {"bus_name": names, "gen_name": units}})
    grid = read(tmp_path / "a.mat")
    assert grid.bus_names == {"1": "Zürich", "2": "Basel"}
    found = [(unit.label, unit.fuel, unit.inverter) for unit in grid.machines]
    assert found == [("first", "Coal", False), ("second", "Solar", True)]


@needs_grids
def test_real_files_give_their_names_and_fuels():
    sample, rts = read(MORE_GRIDS / "psse_sample_v36.raw"), read(MORE_GRIDS / "RTS_GMLC.m")
    assert (sample.bus_names["101"], sample.stations["101"]) == ("NUC-A", "SS01_NILE_TYP_3_DBDB")
    assert sample.emergency_voltage_pu["101"] == (0.9, 1.1)
    assert (rts.bus_names["101"], rts.machines[2].fuel) == ("ABEL", "Coal")
    assert [unit.fuel for unit in read(GRIDS / "pglib_opf_case39_epri.m").machines[:2]] == ["NUC", "COW"]


@pytest.mark.parametrize("name", ["a.dyd", "a.DYD", "a.aux", "a.epc"])
def test_dynamics_of_powerworld_and_pslf_get_advice_to_save_them_for_psse(name):
    with pytest.raises(InputError, match=rf"^{name}: .*not read\. Save .*\.dyr"):
        import_case(FAULTS / "motor-rated-kv.raw", dyr=name)
