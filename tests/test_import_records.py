"""Every kind of record in a grid file is kept or listed, and an odd one gets a default and a note."""

import math
import random
import re

import pytest
from builders import FAULTS, FIXTURES, MORE_GRIDS, changed, needs_grids, totals
from scipy.optimize import brentq

from planners import Search
from restore_env import InputError, import_case, load_case, play, save_case

TWO_BUS, GAIN = FAULTS / "two_bus_v33.raw", FAULTS / "small_turbine_gain.raw"


def said(imported):
    return "\n".join(imported.notes)


def shunts_of(case):
    return [(x.bus, x.min_mvar, x.max_mvar, x.step_mvar) for x in case.shunts]


def is_restored(case):
    summary = play(case, Search()).summary
    return summary.completed and not summary.insecure_steps + summary.rejected_actions


@pytest.mark.parametrize(
    ("fields", "winding"),
    [
        ("1,0.004,-0.06", "1.0,0"),
        (f"2,400000,{math.hypot(0.004, 0.06)}", "1.0,0"),
        (f"2,100000,{math.hypot(0.004, 0.06) / 4}", "1.0,69"),
    ],
)
def test_magnetising_is_kept_under_either_code(tmp_path, fields, winding):
    path = changed(tmp_path, FAULTS / "magnetising.raw", "1,0.004,-0.06", fields)
    imported = import_case(changed(tmp_path, path, "\n1.0,0,0,150", f"\n{winding},0,150"), voltage=True)
    assert imported.case.lines[1].charging_pu == pytest.approx(-0.06)
    assert "at 1 pu draw [1]: 0.4 MW at bus 1" in said(imported) and is_restored(imported.case)
    assert "at no load [1]: 0.4 MW and 6 Mvar at bus 1" in said(import_case(path, voltage=False))


@pytest.mark.parametrize(
    ("record", "expected"),
    [
        ("2,0,0,1,1.05,0.95,0,100,' ',-25.0,1,10.0", [("2", -25, 0, 25)]),
        ("2,0,0,1,1.05,0.95,0,100,' ',-25.0,3,-10.0", [("2", -25, 0, 25)]),
        ("2,0,0,1,1.05,0.95,0,100,' ',-20.0,3,-10.0", [("2", -30, 0, 10)]),
        ("2,1,0,1,1.05,0.95,0,100,' ',-25.0,1,10.0", [("2", 0, 10, 10), ("2", -25, 0, 25)]),
    ],
)
def test_a_switched_shunt_can_give_its_binit(tmp_path, record, expected):
    path = changed(tmp_path, FAULTS / "locked_shunt.raw", "2,0,0,1,1.05,0.95,0,100,' ',-25.0,1,10.0", record)
    case = import_case(path, voltage=True).case
    assert shunts_of(case) == expected and is_restored(case)


def test_a_statcom_is_a_shunt():
    case = import_case(FAULTS / "statcom.raw", voltage=True).case
    assert shunts_of(case) == [("2", -40, 40, None)] and is_restored(case)
    assert "model uses [1]: -40 to 40 Mvar at bus 2" in said(import_case(FAULTS / "statcom.raw", voltage=False))


@pytest.mark.parametrize(("tap", "reactance"), [("1.05,0,0", 0.15), ("1.025,0,0", 0.125), ("1.2,0,0", 0.18)])
def test_a_correction_table_counts_at_the_tap(tmp_path, tap, reactance):
    path = changed(tmp_path, FAULTS / "correction_table.raw", "\n1.05,0,0", f"\n{tap}")
    for voltage in (False, True):
        assert import_case(path, voltage=voltage).case.lines[0].reactance_pu == pytest.approx(reactance)


def test_a_table_of_angles_counts_at_the_shift_and_a_missing_one_is_noted(tmp_path):
    path = changed(tmp_path, FAULTS / "correction_table.raw", "\n1.05,0,0", "\n1.05,0,15")
    path = changed(tmp_path, path, "1, 0.90,0.80, 1.00,1.00, 1.05,1.50, 1.10,1.80", "1, -30,2, 0,1, 30,2")
    assert import_case(path).case.lines[0].reactance_pu == pytest.approx(0.15)
    missing = import_case(changed(tmp_path, path, "1, -30", "7, -30"))
    assert missing.case.lines[0].reactance_pu == 0.1 and "(TAB) is not in the file" in said(missing)


@pytest.mark.parametrize("code", [1, 2])
def test_an_induction_motor_is_a_load_by_its_circuit(tmp_path, code):
    def power(slip):
        """In MVA, and the MW on the shaft, from the air gap's voltage."""
        rotor = 1 / (0.02 / slip + 0.08j) + 1 / (999 / slip + 999j)
        current = 1 / (0.01 + 0.08j + 1 / (rotor + 1 / 3j))
        return 25 * current.conjugate(), 25 * abs(1 - current * (0.01 + 0.08j)) ** 2 * rotor.real * (1 - slip)

    drawn, _ = power(brentq(lambda slip: (power(slip)[1] if code == 1 else power(slip)[0].real) - 20, 1e-6, 0.05))
    case = import_case(changed(tmp_path, FAULTS / "motor.raw", "138.0,2,20.0", f"138.0,{code},20.0"), voltage=True).case
    assert sum(complex(x.mw, x.mvar) for x in case.loads) == pytest.approx(30 + 8j + drawn, abs=1e-3)
    assert code == 1 or totals(case)[0] == 50


@pytest.mark.parametrize("name", ["early_end.raw", "shunt_v36.raw"])
def test_the_switched_shunt_is_read(name):
    assert shunts_of(import_case(FAULTS / name, voltage=True).case) == [("2", -30, 0, 15)]


def test_a_file_that_is_cut_anywhere_is_refused_or_noted_or_whole(tmp_path):
    with pytest.raises(InputError, match=r"ends in its switched shunt data\. The file may be cut short"):
        import_case(FAULTS / "cut_short.raw")
    text = (FAULTS / "locked_shunt.raw").read_text()
    for end in range(text.index("1,'PLANT'"), len(text), 3):
        (tmp_path / "cut.raw").write_text(text[:end])
        try:
            imported = import_case(tmp_path / "cut.raw", voltage=True)
        except InputError:
            continue
        assert shunts_of(imported.case) == [("2", -25, 0, 25)] or "If it is cut short" in said(imported), text[:end]


@pytest.mark.parametrize("words", ["RAWD VER 30 written by another tool", "Version 30", "rev. 30", "rawd30", "v30"])
def test_a_version_in_words(tmp_path, words):
    path = changed(tmp_path, FAULTS / "ver30_words.raw", "RAWD VER 30 written by another tool", words)
    assert totals(import_case(path).case) == (40, {"G1": 90}, 1)


def test_the_advice_on_a_missing_version_works(tmp_path):
    path = changed(tmp_path, FAULTS / "ver30_words.raw", "RAWD VER 30 written by another tool", "saved 30 May")
    with pytest.raises(InputError, match="states no PSS/E RAW version") as refusal:
        import_case(path)
    advised = re.search(r"as in '(.*?)'", str(refusal.value))[1]
    assert totals(import_case(changed(tmp_path, path, " 0, 100.0", advised)).case)[0] == 40


def test_a_record_never_lowers_pmax_below_the_solved_output(tmp_path):
    dyr = FAULTS / "small_turbine_gain.dyr"
    imported = import_case(GAIN, dyr=dyr)
    assert totals(imported.case)[1]["G2"] == 80 and "G2 (GGOV1 in line 4 allows 48.6 MW; it runs at 70" in said(
        imported
    )
    idle = changed(tmp_path, GAIN, "2,'1',70,5", "2,'1',20,5")
    assert totals(import_case(idle, dyr=dyr).case)[1]["G2"] == 48.6
    for grid in (GAIN, idle):
        raised = import_case(grid, dyr=dyr, units=FAULTS / "raise_pmax.csv")
        assert totals(raised.case)[1]["G2"] == 80 and "lower" not in said(raised)


@pytest.mark.parametrize(
    "record",
    ["'IEESGO' 1 50 5 0.5 0.05 0.5 0 20 3 0 1 0", "'IEEEG1' 1 0 0 20 50 5 0.5 1 -1 1 0 0.05 -2 0 0.5 3 0 0 0 0 0 0 0"],
)
def test_a_water_column_is_kept(tmp_path, record):
    dyr = changed(tmp_path, FAULTS / "water_column.dyr", "'IEESGO' 1 50 5 0.5 0.05 0.5 0 20 3 0 1 0", record)
    case = import_case(TWO_BUS, dyr=dyr, paper_model=True).case
    governor = case.generators[0].governor
    assert (governor.k1, governor.k3, governor.t5) == (-2, 3, 0.5) and is_restored(case)
    save_case(case, tmp_path / "c.toml")
    assert load_case(tmp_path / "c.toml") == case


@pytest.mark.parametrize(
    ("record", "words"),
    [
        ("'IEESGO' 1 50 5 0.5 0.05 0.5 0 20 30 0 1 0", "(K2 is 30)"),
        ("'TGOV1' 1 0.00001 0.4 1 0 2 6 0", "(R is 1e-05)"),
        ("'TGOV1' 1 0.05 0.4 1 0 2 -6 0", "(T3 is -6)"),
        ("'TGOV1' 1 0.05 0.4 1 0 2 6", "(6 values follow the machine id where the model has 7)"),
        ("'HYGOV' 1 0.05 -0.4 5 0.05 0.5 0.2 1 0 1 1.2 0.2 0.08", "(r is -0.4)"),
        ("'GAST' 1 0.05 0.4 0.1 3 **** 2 1 0 0", "(AT is '****' and not a number)"),
        ("'GENCLS' 1 -3 0", "(H is -3)"),
    ],
)
def test_an_odd_dyr_record_gets_a_default_and_a_note_in_its_own_words(tmp_path, record, words):
    (tmp_path / "odd.dyr").write_text(f"1 {record} /\n")
    imported = import_case(TWO_BUS, dyr=tmp_path / "odd.dyr")
    assert imported.case == import_case(TWO_BUS).case
    assert any(note.startswith("Warning") and f"of G1 in line 1 {words}" in note for note in imported.notes)


@pytest.mark.parametrize("model", ["REGFMA1", "REGFMB1", "REGCB1", "REECC1", "CBEST", "WT4G1", "CIMTR3"])
def test_an_inverter_of_any_model_does_not_black_start(tmp_path, model):
    case = import_case(GAIN, dyr=changed(tmp_path, FAULTS / "forming.dyr", "REGFMA1", model)).case
    assert [(x.name, x.black_start) for x in (*case.generators, *case.storage)] == [("G1", True), ("G2", False)]
    assert [x.name for x in case.generators if x.governor] == ["G1"]


def test_a_condensers_row_is_skipped_and_mj_per_mw_are_seconds():
    for voltage in (False, True):
        imported = import_case(FAULTS / "condenser.m", units=FAULTS / "condenser_row.csv", voltage=voltage)
        assert [(x.name, x.ramp_mw_per_minute) for x in imported.case.generators] == [("G1", 4)]
        assert "rows for condensers and dropped units [1]: G2" in said(imported)
    assert import_case(FAULTS / "condenser.m", units=FAULTS / "inertia_mj.csv").case.generators[0].inertia_s == 3.5


def test_a_table_may_call_units_as_the_file_does_or_count_each_type_from_1(tmp_path):
    named = tmp_path / "named.m"
    named.write_text((FAULTS / "two_at_bus.m").read_text() + "mpc.gen_name = {'1_CT_1' 'CT'; '1_PV_1' 'PV'};\n")
    for grid, rows in ((named, "1_PV_1,1,1,4\n1_CT_1,1,1,3"), (FAULTS / "two_at_bus.m", "1_CT_1,1,1,3\n1_PV_1,1,1,4")):
        (tmp_path / "u.csv").write_text(f"GEN UID,Bus ID,Gen ID,Ramp\n{rows}\n")
        units = import_case(grid, units=tmp_path / "u.csv").case.generators
        assert [x.ramp_mw_per_minute for x in units] == [3, 4] and (units[1].inertia_s == 0) == (grid is named)


def test_a_matpower_hvdc_link_is_listed_with_its_power(tmp_path):
    (tmp_path / "m.m").write_text((FAULTS / "three_bus.m").read_text() + "mpc.dcline = [1 3 1 50 48 -10 5 1 1 0 90];\n")
    assert "50 MW and 10 Mvar at bus 1 (mpc.dcline row 1), -48 MW and -5 Mvar at bus 3" in said(
        import_case(tmp_path / "m.m")
    )


OUR_KEYS = re.compile(r"\b[a-z]+(_[a-z]+)*_(mw|mva|mvar|pu|deg|ratio|s|step|minutes?)\b|\b(k[1357]|t[1-7]|uo|uc)\b")


@pytest.mark.parametrize(
    ("grid", "dyr"),
    [
        (FIXTURES / "grid.raw", None),
        (FAULTS / "magnetising.raw", None),
        (FAULTS / "motor.raw", None),
        (FAULTS / "statcom.raw", None),
        (FAULTS / "correction_table.raw", None),
        (FAULTS / "three_bus.m", None),
        (FIXTURES / "grid.raw", FIXTURES / "grid.dyr"),
        (GAIN, FAULTS / "small_turbine_gain.dyr"),
    ],
    ids=lambda path: path and path.name,
)
@pytest.mark.filterwarnings("error")
def test_an_odd_figure_never_ends_an_import_in_our_words(tmp_path, grid, dyr):
    """What may still be refused is a file that cannot be read as it is meant, or a grid that cannot be started."""
    source, r, refusals = dyr or grid, random.Random(0), []
    text = source.read_text()
    figures = list(
        re.finditer(r"(?<=[ ,\t])-?\d+\.?\d*(?=[ ,;\n\t])", text[(skip := 0 if dyr else text.index("\n")) :])
    )
    for found in r.sample(figures * 120, 120):
        odd = r.choice(["0", "-1", "-0.5", "1e-9", "50", "9999", "1e7", "-1e7", "1e200"])
        (path := tmp_path / source.name).write_text(text[: skip + found.start()] + odd + text[skip + found.end() :])
        try:
            import_case(grid if dyr else path, dyr=dyr and path, voltage=r.random() < 0.7)
        except InputError as error:
            refusals.append(str(error).replace(str(tmp_path), ""))
    assert not [x for x in refusals if OUR_KEYS.search(x.partition(": ")[2])]
    fair = r"not among the file's buses|not a bus number|black-start|--block-mw|Correct it|baseMVA|line \d+"
    assert not [x for x in refusals if not re.search(fair, x) or (dyr and "line" in x and "start" not in x)]


@needs_grids
def test_the_sample_of_version_36():
    imported = import_case(MORE_GRIDS / "psse_sample_v36.raw", voltage=True)
    assert next(x.rating_mva for x in imported.case.lines if x.name == "151-201") > 1000
    assert sum(x.min_mvar for x in imported.case.shunts if x.bus == "152") == -2 * 233 - 15 - 2  # and two lines' own
    assert len(imported.case.coordinates) > 20 and "Skipped records" not in said(imported)
    assert re.search(r"HVDC links, which draw \[12\]: 1491 MW and 42\d\.\d+ Mvar at bus 301", said(imported))


@needs_grids
@pytest.mark.parametrize("voltage", [False, True])
@pytest.mark.parametrize(
    ("grid", "more", "capacity_mw"),
    [
        ("Hawaii40_20231026.RAW", {"dyr": "Hawaii40_20231026.dyr"}, 1250),
        ("RTS_GMLC.m", {"units": "rts_gen.csv"}, 9076),
    ],
)
def test_more_real_files_are_restored(grid, more, capacity_mw, voltage):
    case = import_case(MORE_GRIDS / grid, voltage=voltage, **{key: MORE_GRIDS / x for key, x in more.items()}).case
    assert sum(x.max_mw for x in case.generators) >= capacity_mw and is_restored(case)
