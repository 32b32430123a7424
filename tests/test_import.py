"""Grid files in."""

import random
import subprocess
import sys

import numpy as np
import openpyxl
import pytest
from builders import FIXTURES, GRIDS, ROOT, needs_grids, run

from experiments.speed.scaling import ladder_file
from planners import Greedy
from restore_env import InputError, import_case, load_case, play

RAW, DYR, UNITS = (FIXTURES / name for name in ("grid.raw", "grid.dyr", "units.csv"))


def units_of(imported):
    return {unit.name: unit for unit in imported.case.generators}


def test_each_oddity_is_handled_and_noted():
    imported = import_case(RAW, dyr=DYR, paper_model=True)
    case, units, notes = imported.case, units_of(imported), "\n".join(imported.notes)
    assert (case.frequency_hz, case.base_mva, case.buses) == (50, 1000, ("1", "2", "7", "12", "star1"))
    assert {line.name: (line.reactance_pu, line.rating_mw) for line in case.lines} == {
        "2-12": (0.5, 250), "2-12#2": (0.6, None), "1-12": (-0.05, None),
        "1-star1": (0.75, 200), "2-star1": (0.25, 190), "7-star1": (1.75, None),
    }  # fmt: skip
    assert [sum(x.mw for x in case.loads if x.bus == bus) for bus in ("2", "12")] == pytest.approx([55, 31.7], abs=1e-9)
    assert {name: (x.max_mw, x.inertia_s, x.rating_mva) for name, x in units.items()} == {
        "G1-2": (250, 4.5, 260), "G1-1": (100, 3.25, 90), "G7-H": (40, 2.75, 100), "G12": (30, 0, 30),
    }  # fmt: skip
    given = units["G1-2"].governor
    assert (given.k, given.t3, given.uo, given.uc, given.t5, given.k3, given.t6) == (20, 0.15, 0.3, -0.4, 5, 0.4, 0.5)
    for words in (
        "GMIN [1]: G7-H",
        "no power [1]: G7-C",
        "-8 MW at bus 7",
        "99 MW at bus 2",
        "out of service [1]: G2",
        "nowhere [1]: 1-2",
    ):
        assert words in notes
    summary = play(case, Greedy()).summary
    assert summary.completed
    assert not summary.insecure_steps + summary.rejected_actions


def transfer(g, s):
    stages = np.cumprod([1 / (1 + s * lag) for lag in (g.t4, g.t5, g.t6, g.t7)])
    return g.k * (1 + s * g.t2) / (1 + s * g.t1) / (1 + s * g.t3) * (stages @ [g.k1, g.k3, g.k5, g.k7])


@pytest.mark.parametrize(("shaft", "share"), [("0 0", 0.4), ("1 1", 0.9), ("99 1", 0.4)])
def test_mapped_governors_keep_their_transfer_functions(tmp_path, shaft, share):
    text = DYR.read_text().replace("0.3 0.3 0.0 5.0 0.4 0.0", "0.3 0.3 0.0 5.0 0.4 0.5")
    (tmp_path / "odd.dyr").write_text(text.replace("2  0 0 20.0", f"2 {shaft} 20.0"))
    units = units_of(import_case(RAW, dyr=tmp_path / "odd.dyr"))
    for s in (0, 0.3j, 2j):
        assert transfer(units["G1-1"].governor, s) == pytest.approx(20 / (1 + 0.5 * s) * (1 + 2 * s) / (1 + 8 * s))
        turbine = (0.3 + (share + 0.3 / (1 + 0.5 * s)) / (1 + 5 * s)) / (1 + 0.3 * s)
        assert transfer(units["G1-2"].governor, s) == pytest.approx(20 / (1 + 0.15 * s) * turbine)


def test_the_units_table_in_every_form(tmp_path):
    clean = import_case(RAW, dyr=DYR, units=UNITS)
    unit = units_of(clean)["G7-H"]
    assert (unit.cranking_mw, unit.cranking_minutes, unit.ramp_mw_per_minute, unit.min_mw, unit.inertia_s) == (
        0.75,
        4,
        8,
        2.5,
        3.5,
    )
    text, book = UNITS.read_text(), openpyxl.Workbook()
    for line in ["Start-up data", *text.splitlines()]:
        book.active.append([float(cell) if cell[:1].isdigit() else cell for cell in line.split(",")][::-1])
    book.save(tmp_path / "a.xlsx")
    (tmp_path / "b.csv").write_text(
        "Units\n\n" + text.replace(",", ";").replace(".", ",").upper(), "utf-16", newline="\r\n"
    )
    (tmp_path / "c.csv").write_text(text.replace("Unit,", "Bus,ID,").replace("\nG", "\n").replace("-", ","))
    for name in ("a.xlsx", "b.csv", "c.csv"):
        assert import_case(RAW, dyr=DYR, units=tmp_path / name).case == clean.case


@pytest.mark.parametrize(
    ("old", "new", "words"),
    [
        ("G7-H", "G7-J", "row 4: there is no unit"),
        ("(MW/min)", "(pu/min)", "other units"),
        ("0.75", "-0.75", "row 4: 'Cranking MW'"),
        ("0.75", "1 MW", "row 4: 'Cranking MW'"),
        ("3.5,no", "3.5,maybe", "row 4: 'Black start'"),
        ("G7-H", "G1-1", "already has a row"),
        (",20,", ",2000,", "row 3: 'Minimum output' 2000 is above Pmax"),
    ],
)
def test_a_bad_units_table(tmp_path, old, new, words):
    (tmp_path / "u.csv").write_text(UNITS.read_text().replace(old, new))
    with pytest.raises(InputError, match=words):
        import_case(RAW, units=tmp_path / "u.csv")


def test_garbled_dyr_text_gives_a_case_or_a_clear_error(tmp_path):
    r, text, path, refused = random.Random(0), DYR.read_text(), tmp_path / "x.dyr", 0
    for _ in range(400):
        at = r.randrange(len(text))
        cut = at + r.choice([0, 1, 3, 20, len(text)])
        path.write_text(
            text[:at] + r.choice(["", "/", "'", ",", "\n", "-", "e999", "nan", "²", "9" * 30, "//", "\0"]) + text[cut:],
            "utf-8",
        )
        try:
            import_case(RAW, dyr=path)
        except InputError as error:
            refused += 1
            assert "x.dyr" in str(error) or "--black-start" in str(error) or "--block-mw" in str(error)
    assert 100 < refused < 400


@pytest.mark.parametrize(
    ("old", "new"), [("0.1 0.4 /", "0.1 0.4"), ("4.5", "4,5"), ("0 0.8 /", "0 0.8"), ("// synthetic", "Title")]
)
def test_a_broken_dyr_record_is_never_misread(tmp_path, old, new):
    (tmp_path / "x.dyr").write_text(DYR.read_text().replace(old, new))
    with pytest.raises(InputError, match=r"x\.dyr: line \d"):
        import_case(RAW, dyr=tmp_path / "x.dyr")


def test_more_load_than_capacity_is_noted(tmp_path):
    (tmp_path / "m.m").write_text(ladder_file(12).replace("1 600 0", "1 60 0").replace("1 200 0", "1 20 0"))
    imported = import_case(tmp_path / "m.m")
    assert "exceeds the capacity of 80 MW" in imported.notes[-1]
    summary = play(imported.case, Greedy()).summary
    assert summary.unfinished
    assert not summary.rejected_actions


def test_the_command(tmp_path):
    options = "--dyr", DYR, "--units", UNITS, "--black-start", "g1-1", "--block-mw", 5, "--battery", "2:10:50"
    done = run("import", RAW, *options, "--out", tmp_path / "c.toml")
    case = load_case(tmp_path / "c.toml")
    assert "HYGOV" in done.stdout
    assert "# Default ramp" in (tmp_path / "c.toml").read_text()
    assert (
        [x.name for x in case.generators if x.black_start],
        max(x.mw for x in case.loads),
        case.storage[0].max_mw,
    ) == (["G1-1"], 5, 10)


def test_three_thousand_buses(tmp_path):
    (tmp_path / "big.m").write_text(ladder_file(3000))
    case = import_case(tmp_path / "big.m").case
    assert (len(case.buses), len(case.generators)) == (3000, 300)


def test_the_bundled_cases_are_what_their_script_makes(tmp_path):
    subprocess.run([sys.executable, ROOT / "scripts" / "make_cases.py", tmp_path], check=True)
    for name in ("ieee9-reheat", "ieee9-hydro", "rts73", "ieee39", "ieee118", "ieee9-ac", "ieee39-ac", "ieee118-ac"):
        assert load_case(tmp_path / f"{name}.toml") == load_case(name)
    assert load_case(tmp_path / "ieee9-islands.toml") == load_case(
        ROOT / "experiments/benchmark/suites/cases/ieee9-islands.toml"
    )


def matpower_table(path, name):
    body = path.read_text().split(f"mpc.{name} = [")[1].split("];")[0]
    return np.array([line.split("%")[0].replace(";", "").split() for line in body.strip().splitlines()], float)


@needs_grids
@pytest.mark.parametrize("name", ["case59", "case_ACTIVSg200", "pglib_opf_case39_epri", "pglib_opf_case500_goc"])
def test_real_matpower_totals(name):
    case = import_case(GRIDS / f"{name}.m").case
    buses, units, branches = (matpower_table(GRIDS / f"{name}.m", key) for key in ("bus", "gen", "branch"))
    capacity = np.where(np.isinf(units[:, 8]), 1.25 * units[:, 1], units[:, 8]) @ units[:, 7]
    assert (sum(x.mw for x in case.loads), sum(x.max_mw for x in case.generators)) == pytest.approx(
        (buses[:, 2].sum(), capacity)
    )
    assert len(case.lines) == branches[:, 10].sum()


@needs_grids
@pytest.mark.parametrize(
    ("grid", "dyr", "lines", "load_mw"),
    [
        ("ieee9_v33.raw", "ieee9bus.dyr", 9, 315),
        ("ieee9_v33.raw", "gridpack_case9_HYGOV.dyr", 9, 315),
        ("IEEE39_v33.raw", "IEEE39_gov.dyr", 46, 5857),
        ("IEEE_14_bus_rev35.raw", None, 20, 259),
        ("240busWECC_2018_PSS32_fixed_shunts.raw", "240busWECC_2018_PSS.dyr", 447, 138635),
        ("RTS_30.raw", None, 120, 8550),
        ("case59.m", None, 138, 22300),
        ("case_ACTIVSg200.m", None, 245, 1476),
        ("pglib_opf_case39_epri.m", None, 46, 6254),
    ],
)
def test_real_files_plan_as_they_stand(grid, dyr, lines, load_mw):
    staged = "HYGOV" in str(dyr)  # a hydro unit takes these cranking powers only in stages, which the paper lacks
    case = import_case(GRIDS / grid, dyr=dyr and GRIDS / dyr, paper_model=not staged).case
    assert (len(case.lines), sum(x.mw for x in case.loads)) == (lines, pytest.approx(load_mw, abs=1))
    summary = play(case, Greedy()).summary
    assert summary.completed
    assert not summary.rejected_actions + summary.insecure_steps


def test_an_old_raw_version_is_named(tmp_path):
    (tmp_path / "old.raw").write_text("0  100.000\n 0, 100.00, 23, 0, 0, 60.00 / old\n\n1, 3, 0.0\n")
    with pytest.raises(InputError, match="version 23"):
        import_case(tmp_path / "old.raw")


def test_a_raw_file_cut_short_is_refused(tmp_path):
    (tmp_path / "cut.raw").write_text(RAW.read_text().split("1,2,7,'T1'")[0])
    with pytest.raises(InputError, match="cut short"):
        import_case(tmp_path / "cut.raw")


def test_ids_and_refusals_in_the_table_count(tmp_path):
    (tmp_path / "u.csv").write_text("generator,id,cranking mw,black start\n1,2,1.5,no\n")
    units = units_of(import_case(RAW, units=tmp_path / "u.csv"))
    assert (units["G1-2"].cranking_mw, units["G1-1"].cranking_mw, units["G1-1"].black_start) == (1.5, 0, True)
    (tmp_path / "u.csv").write_text("bus,id,cranking mw\n12,2,1.5\n")
    with pytest.raises(InputError, match="the id '2' does not fit"):
        import_case(RAW, units=tmp_path / "u.csv")
