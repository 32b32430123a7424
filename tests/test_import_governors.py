"""Governors, cold load and start windows on import."""

import re
from pathlib import Path

import andes
import numpy as np
import pytest
from builders import FAULTS, GAS, GRIDS, HYDRO, PID, needs_grids

from planners import Search
from restore_env import Action, InputError, Load, import_case, initial_state, play, step

TWO_BUS, THREE_BUS = FAULTS / "two_bus_v33.raw", FAULTS / "three_bus.m"
NORDIC = Path(andes.__file__).parent / "cases" / "nordic44"
GGOV1 = "1 1 0.04 1 0.05 -0.05 10 2 0 1 1 0.15 0.5 1.5 0.2 0.1 0 0 3 2 0.67 1 0 0.1 -0.1 0 0.01 10 0.1 {} 0 4 5 99 -99"


def with_record(folder, model, values):
    (folder / "g.dyr").write_text(f"1 'GENCLS' 1 4.0 0.0 /\n1 '{model}' 1 {values} /\n")
    return import_case(TWO_BUS, dyr=folder / "g.dyr")


def test_wsieg1_is_its_ieeeg1_twin():
    mapped, twin = (import_case(TWO_BUS, dyr=FAULTS / name) for name in ("wsieg1.dyr", "ieeeg1_twin.dyr"))
    assert mapped.case == twin.case
    assert "Governors: 0 kept, 1 mapped onto IEEEG1, 0 defaulted." in mapped.notes
    without_delay = import_case(TWO_BUS, dyr=FAULTS / "wsieg1.dyr", paper_model=True).case
    assert play(without_delay, Search()).summary.restoration_minutes <= 12


def test_a_hydro_unit_keeps_its_governor_and_takes_a_real_step():
    imported = import_case(FAULTS / "small_base.raw", dyr=FAULTS / "hydro.dyr")
    assert imported.case.generators[0].governor == HYDRO.replace(tg=0.4, velm=0.15, dturb=0.5)
    assert float(re.search(r"alone takes ([\d.]+) MW", " ".join(imported.notes))[1]) > 1


@pytest.mark.parametrize(
    ("model", "values", "governor"),
    [
        ("HYGOV", "0.05 0.4 5 0.05 0.5 0.2 1 0 1 1.2 0.2 0.08", HYDRO),
        ("GAST", "0.05 0.4 0.1 3 1 2 1 0 0", GAS),
        ("GGOV1", GGOV1.format(0), PID),
    ],
)
def test_each_value_goes_to_its_key(tmp_path, model, values, governor):
    imported = with_record(tmp_path, model, values)
    assert imported.case.generators[0].governor == governor
    assert any(note.startswith(f"{model} is kept, with") for note in imported.notes)


def test_ggov1_is_on_its_turbines_rating(tmp_path):
    """So it responds as the same record does on a machine of that size with the same stored energy."""
    base = with_record(tmp_path, "GGOV1", GGOV1.format(0)).case.generators[0].rating_mva
    case = with_record(tmp_path, "GGOV1", GGOV1.format(base / 2)).case
    (ours,) = case.generators
    assert ours.max_mw <= 1.5 * 0.8 * base / 2 + 1e-6
    nadirs = []
    for unit in (ours, ours.replace(governor=PID, rating_mva=base / 2, inertia_s=8)):
        state = initial_state(case.replace(generators=[unit], loads=[Load(name="A", bus=unit.bus, mw=5)]))
        nadirs.append(step(state, Action(load="A"))[1].nadir_hz)
    assert nadirs[0] == pytest.approx(nadirs[1], abs=1e-4)


def test_ieesgo_keeps_its_transfer_function(tmp_path):
    g = with_record(tmp_path, "IEESGO", "0.2 0.1 0.3 0.25 6 0.4 18 0.7 0.6 1 0").case.generators[0].governor
    for s in (0, 0.3j, 2j):
        stages = np.cumprod([1 / (1 + s * lag) for lag in (g.t4, g.t5, g.t6, g.t7)])
        ours = g.k * (1 + s * g.t2) / (1 + s * g.t1) / (1 + s * g.t3) * (stages @ [g.k1, g.k3, g.k5, g.k7])
        turbine = (0.3 + 0.7 / (1 + 6 * s) * (0.4 + 0.6 / (1 + 0.4 * s))) / (1 + 0.25 * s)
        assert ours == pytest.approx(18 * (1 + 0.1 * s) / (1 + 0.2 * s) / (1 + 0.3 * s) * turbine)


def test_a_record_that_cannot_give_pmax_lowers_it(tmp_path):
    imported = with_record(tmp_path, "GAST", "0.05 0.4 0.1 3 1 2 0.5 0 0")
    (unit,) = imported.case.generators
    assert unit.max_mw == unit.rating_mva / 2
    assert any(note.startswith("Pmax was lowered") for note in imported.notes)


def test_a_unit_that_is_unstable_alone_is_warned_of_and_not_chosen(tmp_path):
    usual = next(unit for unit in import_case(THREE_BUS).case.generators if unit.black_start)
    record = f"{usual.bus} 'GENCLS' 1 2.0 0.0 /\n{usual.bus} 'HYGOV' 1 0.05 0.1 2 0.05 0.5 0.2 99 0 3 1.2 0 0.08 /\n"
    (tmp_path / "g.dyr").write_text(record)
    imported = import_case(THREE_BUS, dyr=tmp_path / "g.dyr")
    assert not next(unit for unit in imported.case.generators if unit.name == usual.name).black_start
    assert any(re.match(rf"Warning: .*unstable alone.*{usual.name}", note) for note in imported.notes)


def test_cold_load_and_windows_from_options_and_the_table(tmp_path):
    (tmp_path / "u.csv").write_text("bus,Earliest start (min),Hot until (h),Cold start-up time (h)\n2,10,0.5,3\n")
    options = {"cold_factor": 1.5, "cold_minutes": 20, "reference_delay_s": 5, "black_start": "G1"}
    case = import_case(THREE_BUS, units=tmp_path / "u.csv", **options).case
    unit = case.generators[1]
    assert (unit.earliest_minutes, unit.hot_until_minutes, unit.cold_cranking_minutes) == (10, 30, 180)
    assert ({(x.cold_factor, x.cold_minutes) for x in case.loads}, case.reference_delay_s) == ({(1.5, 20)}, 5)
    assert play(case, Search()).summary.completed
    unit = import_case(THREE_BUS, hot_until_minutes=40, black_start="G1").case.generators[1]
    assert (unit.hot_until_minutes, unit.cold_cranking_minutes) == (40, 210)
    with pytest.raises(InputError, match=r"cold_factor: 0\.5 is not allowed"):
        import_case(THREE_BUS, cold_factor=0.5)


def test_nordic_44_is_restored_with_its_own_governors():
    imported = import_case(NORDIC / "N44_BC.raw", dyr=NORDIC / "N44_BC.dyr", paper_model=True)
    assert any(
        re.match(r"Governors: [1-9]\d* kept, [1-9]\d* mapped onto IEEEG1, 0 defaulted", x) for x in imported.notes
    )
    summary = play(imported.case, Search(effort=0.1)).summary
    assert (summary.completed, summary.insecure_steps) == (True, 0)


@needs_grids
@pytest.mark.parametrize(
    ("grid", "dyr"),
    [
        ("240busWECC_2018_PSS32_fixed_shunts.raw", "240busWECC_2018_PSS.dyr"),
        ("SouthCarolina500.RAW", "tamu_500bus_detail.dyr"),
    ],
)
def test_real_files_keep_their_governors(grid, dyr):
    assert not any(
        "in place of" in x for x in import_case(GRIDS / grid, dyr=GRIDS / dyr).notes if x.startswith("Default")
    )


def test_where_no_unit_is_stable_alone_the_default_stands_in_with_a_warning(tmp_path):
    imported = with_record(tmp_path, "HYGOV", "0.05 0.075 12 0.5 20 0.1 1 0 15 1.5 0 0.08")
    assert imported.case.generators[0].governor.model == "IEEEG1"
    assert any(note.startswith("Warning: every unit is unstable alone") for note in imported.notes)
