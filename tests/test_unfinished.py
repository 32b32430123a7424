"""An incomplete plan says why: causes first, what waits behind each, a mend that works, and how much was served."""

import re

import pytest
from builders import chain, unit

from planners import Greedy, Search
from restore_env import Shunt, load_case, play, replay

BAND = {"voltage_min_pu": 0.9, "voltage_max_pu": 1.1}


def why(case):
    return play(case, Greedy()).summary.unfinished


def test_the_line_that_all_waits_behind_comes_first_with_a_reactor_that_lets_it_close():
    loads = [("A", 2, 4), ("huge", 2, 30), *((f"B{bus}", bus, 5) for bus in range(4, 21))]
    case = chain(20, loads, [unit("G2", 9, max_mw=80)], black_start={"min_mvar": -20}, max_steps=60, **BAND)
    case = case.replace_element("2-3", charging_pu=0.9)
    line, block, served = why(case)
    assert line.startswith("line 2-3 is still off (reactive)")
    assert "Behind it: 85 MW of load, 1 unit of 80 MW and 17 lines." in line
    assert block.startswith("load huge is still off (nadir)")
    assert served == "The plan served 4 of the 119 MW of load (3.3%)."
    mvar = float(re.search(r"A reactor of (\d+) Mvar at bus 3 lets line 2-3 close", line)[1])
    mw = float(re.search(r"A size of ([\d.]+) MW lets load huge come on", block)[1])
    reactor = Shunt(name="R", bus=3, min_mvar=-mvar, max_mvar=0, step_mvar=mvar)
    assert 60 <= mvar <= 100
    assert play(case.replace(shunts=[reactor]).replace_element("huge", mw=mw), Search()).summary.completed


def test_blocks_that_lack_capacity_wait_behind_the_unit():
    stuck = unit("G2", 1, cranking_mw=15, cranking_minutes=4)
    case = chain(1, [(f"A{at}", 1, 4) for at in range(30)], [stuck], black_start={"max_mw": 22, "rating_mva": 200})
    first, second, served = why(case.replace(max_steps=60))
    assert first.startswith("generator G2 is still off (nadir)") and "Blocks of 100 MW elsewhere wait" in first
    assert "(capacity)" in second and "100 MW of load in all" in second and "20 of the 120 MW" in served


def test_a_rating_that_would_do_is_given():
    case = chain(2, [("A", 2, 4), ("B", 2, 4)], rating_mw=5)
    rating = float(re.search(r"A rating of ([\d.]+) MW on line 1-2 lets load B come on", why(case)[0])[1])
    assert rating == 8 and play(case.replace_element("1-2", rating_mw=rating), Greedy()).summary.completed


def test_an_area_with_several_ways_in_is_one_cause():
    case = chain(3, [("A", 3, 4)], black_start={"min_mvar": -5}, **BAND)
    cable = case.lines[0].replace(charging_pu=0.5)
    cause, _ = why(case.replace(lines=[cable, case.lines[1], cable.replace(name="1-3", to_bus=3)]))
    assert "Behind it: 4 MW of load and 1 line. The other ways in are 1-3." in cause


@pytest.mark.parametrize("loads", [[], [("A", 2, 4)]])
def test_a_plan_that_does_nothing(loads):
    first, *_, last = replay(chain(2, loads), []).summary.unfinished
    assert "line 1-2 is still off (nothing)" in first and last.startswith(
        f"The plan served 0 of the {4 * len(loads)} MW"
    )


@pytest.mark.parametrize("limit", ["rating", "overload"])
def test_the_limit_of_an_earlier_step_gets_no_mend_from_figures_of_this_one(limit):
    from restore_env import initial_state
    from restore_env._play.mends import Mender
    from restore_env.compiled import unpack

    case = load_case("ieee9").replace_element("4B", bus="1", mw=1000)
    load = next(x for x in case.loads if x.name == "4B")
    assert "rating" not in Mender(*unpack(initial_state(case)), 3).mend(load, limit)
