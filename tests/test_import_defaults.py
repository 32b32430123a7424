"""The blocks that import makes, and its warnings."""

import random
import re

import pytest
from builders import FAULTS, GRIDS, changed, needs_grids

from planners import Greedy, Search
from restore_env import Storage, import_case, play

THREE_BUS = FAULTS / "three_bus.m"


def test_a_small_black_start_unit_does_not_make_every_block_small():
    options = {"units": FAULTS / "small_starter.csv", "paper_model": True, "cranking_stages": 20, "blocks_for": "G1"}
    graded, equal = (import_case(THREE_BUS, block_mw=mw, **options).case for mw in (None, 15))
    assert {load.mw for load in equal.loads} == {15}
    assert sum(load.mw for load in graded.loads) == pytest.approx(300, abs=1e-9)
    for planner in (Search(), Greedy()):
        summary = play(graded, planner).summary
        assert summary.completed
        assert summary.restoration_minutes <= 1.05 * play(equal, planner).summary.restoration_minutes


@needs_grids
def test_a_real_table_with_a_slow_black_start_unit():
    grid, table = GRIDS / "egrip_case39.m", GRIDS / "egrip_BS_generator.csv"
    assert any(note.endswith("give --blocks-for G39.") for note in import_case(grid, units=table).notes)
    # With voltage, G39 alone cannot absorb the charging of the lines to the other units.
    summary = play(import_case(grid, units=table, blocks_for="G39", voltage=False).case, Search(effort=0.1)).summary
    assert summary.completed


def random_grid(folder, seed):
    """A tree with units of very different sizes, minimum outputs and cranking powers, started by any of them."""
    r = random.Random(seed)
    count = r.randint(3, 12)
    sizes = {bus: r.choice([20, 60, 200, 800]) for bus in r.sample(range(1, count + 1), r.randint(2, min(count, 5)))}
    shares = [r.random() ** 3 for _ in range(count)]
    loads = [round(share / sum(shares) * r.uniform(0.5, 0.95) * sum(sizes.values()), 2) for share in shares]
    tables = {
        "bus": [f"{bus} 1 {mw} 0 0 0 1 1 0 110 1 1.1 0.9" for bus, mw in enumerate(loads, 1)],
        "gen": [f"{bus} 0 0 9 -9 1 {mw} 1 {mw} {r.choice([0, 0.1, 0.3]) * mw}" for bus, mw in sizes.items()],
        "branch": [f"{r.randint(1, bus - 1)} {bus} 0 0.05 0 0 0 0 0 0 1" for bus in range(2, count + 1)],
    }
    text = "".join(f"mpc.{key} = [{';'.join(rows)}];\n" for key, rows in tables.items())
    (folder / "g.m").write_text("mpc.baseMVA = 100;\n" + text)
    rows = [
        f"{bus},{'' if at else 'yes'},{r.choice(['', 0.01 * mw]) if at else ''}\n"
        for at, (bus, mw) in enumerate(sizes.items())
    ]
    (folder / "u.csv").write_text("bus,black start,cranking_mw\n" + "".join(rows))
    return import_case(folder / "g.m", units=folder / "u.csv", voltage=False, blocks_for=str(next(iter(sizes)))), loads


def test_graded_blocks_add_up_and_can_be_finished_unless_import_warns(tmp_path):
    graded = warned = 0
    for seed in range(60):
        imported, loads = random_grid(tmp_path, seed)
        case, warning = imported.case, imported.notes[-1].startswith("Warning")
        assert [sum(x.mw for x in case.loads if x.bus == bus) for bus in case.buses] == pytest.approx(loads, abs=1e-9)
        hopeless = warning and len(case.loads) > 110  # where search would take most of a minute to give up
        summary = play(case, Greedy() if hopeless else Search(effort=0.1)).summary
        assert summary.completed or warning, seed
        assert not (summary.completed and "no plan will be" in imported.notes[-1]), seed
        assert not summary.insecure_steps
        graded, warned = graded + any("blocks that grow" in note for note in imported.notes), warned + warning
    assert graded > 20
    assert warned > 2


def test_a_unit_that_cannot_be_cranked_is_blamed_on_the_ramp():
    imported = import_case(THREE_BUS, units=FAULTS / "slow_starter.csv", paper_model=True)
    assert (
        "(ramp): G2 cannot be started. G2 needs 1.5 MW of cranking power at once, and G1 can ramp 1 MW a step"
        in imported.notes[-1]
    )
    first = play(imported.case, Search()).summary.unfinished[0]
    assert first.startswith("generator G2 is still off (ramp)")
    needed, reached = map(float, re.search(r"give ([\d.]+) MW, and their ramps reach only ([\d.]+) MW", first).groups())
    assert needed - reached == pytest.approx(1.5 - 1)


def test_ratings_that_hold_load_back_are_named():
    warning = import_case(FAULTS / "weak_tie.m", voltage=False).notes[-1]
    assert "ratings let 60 of 100 MW be served" in warning
    assert "1-2 (60 MW)" in warning


def test_other_warnings_name_their_limit_and_go_once_it_is_mended(tmp_path):
    def warning(grid=THREE_BUS, table="1,0,0\n", **options):
        (tmp_path / "u.csv").write_text("bus,cranking_mw,cranking_minutes,black_start\n" + table)
        note = import_case(grid, units=tmp_path / "u.csv", paper_model=True, **options).notes[-1]
        return note.partition("(")[2].partition(")")[0] if note.startswith("Warning") else None

    battery = Storage(name="S", bus=1, max_mw=9, capacity_mwh=9, initial_mwh=5, time_constant_s=1)
    assert (warning(block_mw=20), warning(block_mw=30), warning(block_mw=100)) == (None, "nadir", "ramp")
    heavy = "1,0,0,yes\n2,4,10,no\n"
    assert (warning(table=heavy), warning(table=heavy, storage=[battery])) == ("nadir", None)
    assert warning(table="1,1,200000\n") == "max_steps"
    assert warning(changed(tmp_path, THREE_BUS, "1 300 0", "1 700 0")) == "capacity"
    rated = changed(tmp_path, THREE_BUS, "1 2 0 0.05 0 0", "1 2 0 0.05 0 20")
    assert (warning(rated), warning(changed(tmp_path, rated, "1 60 0;", "1 60 30;"))) == (None, "rating")
