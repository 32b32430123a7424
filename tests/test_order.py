"""The switching order that prints."""

import re

import pytest
from builders import BROWSER, FIXTURES, battery, chain, needs_browser, shed_and_dark, unit
from printed_order import follow, printed_rows

from experiments.report.plans import write_orders
from experiments.results import Result
from planners import Greedy
from restore_env import Action, load_case, play, replay
from restore_env.files.plan_file import plan_document

BAND = {"voltage_min_pu": 0.9, "voltage_max_pu": 1.1}
PARTS = ["warning", "set beforehand", "switch", "then adjust", "note"]


def rows_of(case, actions, folder):
    return printed_rows(Result("plan", case, replay(case, actions)), folder)


@pytest.fixture(scope="module")
def mixed():
    case = load_case("rts73-mixed")
    return Result("greedy", case, play(case, Greedy()))


def test_each_action_has_a_row_on_the_sheet_of_its_island(tmp_path):
    odd = "</td><b>x"
    starter = unit("G3", 3, black_start=True)
    case = chain(3, [(odd, 2, 4)], [starter], storage=[battery(2)], max_steps=4, **BAND)
    actions = [Action(line="1-2", load=odd, storage="S", storage_mw={"S": 2}), Action(line="2-3")]
    rows = rows_of(case, actions, tmp_path)
    assert [(x.step, x.island, x.action) for x in rows if x.part == "switch"] == [
        (1, "G1", "Close line 1-2 from bus 1, which energises bus 2"),
        (1, "G1", "Connect battery S at bus 2"),
        (1, "G1", "Set battery S at bus 2 to +2.00 MW"),
        (1, "G1", f"Pick up {odd} at bus 2, 4 MW"),
        (2, "G1", "Close line 2-3 between bus 2 and bus 3, which synchronises with island G3"),
        (2, "G3", "Wait until island G1 has closed the tie 2-3"),
    ]
    assert (rows[-1].island, rows[-1].action) == ("G3", "Go on with the sheet of island G1")
    assert all((x.box == "☐") == (x.part in PARTS[1:4]) == bool(x.number) for x in rows)


def test_a_breaker_that_closes_a_loop_or_a_tie_has_its_angle_and_voltage(tmp_path):
    case = chain(3, [("A", 3, 10)], nadir_limit_hz=-30, **BAND)
    case = case.replace(lines=[*case.lines, case.lines[0].replace(name="1-3", to_bus=3)])
    rows = rows_of(case, [Action(line="1-2"), Action(line="2-3", load="A"), Action(line="1-3")], tmp_path)
    # 0.1 pu over 0.2 pu of reactance: sin 2δ = 0.04, and the far end is at cos δ.
    assert [x.expect for x in rows if "closes a loop" in x.action] == ["1.1°, 0.000 pu across"]
    islands = chain(2, [], [unit("G2", 2, black_start=True)], **BAND)
    apart = Action(setpoint_pu={"G1": 1.03, "G2": 1.0})
    rows = rows_of(islands, [apart, Action(line="1-2")], tmp_path)
    assert [x.expect for x in rows if "synchronises" in x.action] == ["0°, 0.030 pu across"]


def test_a_second_tie_in_one_step_closes_a_loop(tmp_path):
    case = load_case("ieee9").replace_element("G3", black_start=True, min_mw=0).replace(operators=2, max_steps=5)
    actions = [Action(line=x) for x in (["1-4", "3-6"], ["4-9", "6-7"], "8-9", "5-6", ["4-5", "7-8"])]
    tie, loop = (x.action for x in rows_of(case, actions, tmp_path) if x.step == 5 and x.action.startswith("Close"))
    assert (tie.endswith("synchronises with island G3"), loop.endswith("closes a loop")) == (True, True)


def test_a_unit_has_its_cranking_path_its_station_and_a_row_to_synchronise(tmp_path):
    second = unit("G3", 3, cranking_mw=2, cranking_minutes=4, min_mw=3)
    case = chain(3, [("A", 1, 5)], [second], bus_labels=[{"bus": 3, "station": "Hill"}], **BAND)
    rows = rows_of(case, [Action(line="1-2", load="A"), Action(line="2-3"), Action(generator="G3")], tmp_path)
    start, joins = (x for x in rows if "G3" in x.action and not x.action.startswith("Set"))
    assert start.action == "Start unit G3 at bus 3 [Hill], 2 MW. Cranking path: 1 → 2 → 3"
    assert (joins.step, joins.part) == (5, "then adjust")
    assert joins.action == "Synchronise G3 at bus 3 [Hill], holding 1.000 pu, and ramp it to 3 MW"


def test_a_warning_comes_before_its_action(tmp_path):
    case = chain(2, [("A", 2, 20)], operators=2)
    rows = rows_of(case, [Action(line=["1-2", "1-2"], load="A")], tmp_path)
    warnings, actions = ([x.action for x in rows if x.part == part] for part in ("warning", "switch"))
    assert [x.action for x in rows[: len(warnings) + 2]] == warnings + actions
    assert warnings[0].startswith("INSECURE STEP: the nadir") and warnings[-1].startswith("Not carried out: line 1-2")
    assert actions == ["Close line 1-2 from bus 1, which energises bus 2", "Pick up A at bus 2, 20 MW"]


def test_it_has_the_events_and_each_steps_exposure(tmp_path):
    rows = printed_rows(Result("plan", *shed_and_dark()), tmp_path)
    picked = next(x for x in rows if x.action == "Pick up B at bus 1, 4 MW")
    assert picked.heading.endswith("A trip of G1 at 4.0 MW: survives, shedding 4.0 MW.")
    actions = [x.action for x in rows]
    assert next(words for words in actions if "G2 trips" in words).endswith("4.0 MW are shed (B)")
    assert {"EVENT: G1 trips at 4.0 MW, and its island goes dark", "G2 will be live again at 0:12"} <= set(actions)


def test_what_governors_do_by_themselves_is_not_listed(tmp_path):
    case = chain(1, [("A", 1, 20), ("B", 1, 20)], [unit("G2", 1)], nadir_limit_hz=-30)
    steps = [Action(generator="G2"), Action(load="A")]
    assert not [x for x in rows_of(case, [*steps, Action(load="B")], tmp_path) if "output" in x.action]
    rows = rows_of(case, [*steps, Action(load="B", dispatch_mw={"G2": 35})], tmp_path)
    assert "Set output of G2 at bus 1 to 35.0 MW" in [x.action for x in rows if x.part == "then adjust"]


@pytest.mark.slow
@pytest.mark.parametrize("name", [FIXTURES / "case-2.toml", FIXTURES / "case-3.toml", "ieee39-ac", "rts73-mixed"])
def test_an_operator_who_follows_it_keeps_the_limits(tmp_path, mixed, name):
    """Settings are rounded and small changes left out, which may cost 0.005 pu, and 3% of a rating."""
    case = load_case(name)
    result = mixed if name == "rts73-mixed" else Result("greedy", case, play(case, Greedy()))
    rows = printed_rows(result, tmp_path)
    inside, ends = follow(case, plan_document(result.plan), rows)
    for (low, high, loading), margin_pu, most in (
        (inside, case.switching_margin_pu, case.switching_overload),
        (ends, 0, 1),
    ):
        assert case.voltage_min_pu - margin_pu - 0.005 < low and high < case.voltage_max_pu + margin_pu + 0.005
        assert loading < most + 0.03
    for island, step in {(x.island, x.step) for x in rows}:
        parts = [PARTS.index(x.part) for x in rows if (x.island, x.step) == (island, step)]
        assert parts == sorted(parts)


@pytest.mark.slow
@needs_browser
def test_it_prints_on_few_pages_and_no_name_breaks(tmp_path, mixed):
    from playwright.sync_api import sync_playwright

    with sync_playwright() as driver:
        page = driver.chromium.launch(executable_path=BROWSER).new_page()
        page.goto(write_orders(tmp_path, "test", [mixed]).as_uri())
        assert 10 < len(re.findall(rb"/Type\s*/Page\b", page.pdf(format="A4"))) <= 60
        headings = page.locator(".sheet").all_inner_texts()
        assert len(headings) == 2 == page.locator(".sheet a[href='report.html']").count()
        assert all("greedy on rts73-mixed: island " in x for x in headings)
        for width in (390, 700):
            page.set_viewport_size({"width": width, "height": 800})
            heights = page.evaluate("[...document.querySelectorAll('td span')].map(x => x.offsetHeight)")
            assert len(heights) > 1000 and max(heights) < 1.5 * min(heights)
            assert page.evaluate("document.documentElement.scrollWidth") <= width
