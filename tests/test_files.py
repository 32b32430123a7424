"""Case and plan files: round trips, what people type, and bad input."""

import json
import re

import pytest
from builders import FIXTURES, chain, random_case

from planners import Random, Search
from restore_env import InputError, bundled_cases, load_case, play, replay, save_case, save_plan

CASE = (FIXTURES / "case-1.toml").read_text()


def test_cases_come_back_equal(tmp_path):
    for case in [*map(load_case, bundled_cases()), *map(random_case, range(20)), chain(1, [('"é\\#', 1, 1)])]:
        save_case(case, tmp_path / "c.toml", comments=["a\nb\x07"])
        assert load_case(tmp_path / "c.toml") == case


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16"])
def test_a_case_as_people_save_it(tmp_path, encoding):
    typed = re.sub(r'bus = "(\d)"', r"bus = \1", CASE).replace("mw = 5.0", "mw = 5")
    (tmp_path / "c.toml").write_text(typed, encoding, newline="\r\n")
    assert load_case(tmp_path / "c.toml") == load_case(FIXTURES / "case-1.toml")


@pytest.mark.parametrize(
    ("old", "new", "words"),
    [
        (
            "cranking_minutes = 4",
            "cranking_minuts = 4",
            "unknown key 'cranking_minuts'. Did you mean 'cranking_minutes'",
        ),
        ('"B", bus = "2"', '"B", bus = "22"', r"loads, entry 2 \('B'\): unknown bus '22'"),
        ('name = "B"', 'name = "A"', "duplicate name 'A'"),
        ("mw = 5.0", "mw = nan", "finite"),
        ("mw = 5.0", "mw = -5.0", "at least 0"),
        ("black_start = true", "", "no black-start unit"),
        ("max_steps = 20", "max_steps = 20\noperators = 0", "at least 1"),
        ("format = 1", "format = 99", "Upgrade"),
        ("max_steps = 20", "max_steps = 1000000000", "at most 50000"),
        ("step_minutes = 2.0", "step_minutes = 2,0", "point, not a comma"),
    ],
)
def test_a_bad_case(tmp_path, old, new, words):
    assert old in CASE
    (tmp_path / "c.toml").write_text(CASE.replace(old, new, 1))
    with pytest.raises(InputError, match=rf"c\.toml: .*{words}"):
        load_case(tmp_path / "c.toml")


def test_unreachable_elements_are_reported(tmp_path):
    save_case(chain(2, [("far", 2, 1)], lines=[]), tmp_path / "c.toml")
    with pytest.warns(UserWarning, match="load far"):
        load_case(tmp_path / "c.toml")


@pytest.mark.parametrize("name", ["p.json", "p.csv"])
def test_plans_replay_to_the_same_steps(tmp_path, name):
    odd = chain(2, [("=1+1", 1, 1), ("-a,b;'", 2, 2), ("é", 2, 3)])
    for case, planner in ((load_case("ieee9-storage"), Search()), (odd, Random())):
        plan = play(case, planner)
        save_plan(plan, tmp_path / name)
        assert replay(case, tmp_path / name).steps == plan.steps
    assert ",=1+1" not in (tmp_path / name).read_text("utf-8")


def test_a_typed_plan_needs_only_its_orders(tmp_path):
    steps = [
        {"step": 3, "line": "4-5", "storage": "S5", "storage_mw": {"S5": 2.5}, "outcome": {"nadir_hz": 9}},
        {"step": 1, "line": "1-4", "load": "4A"},
    ]
    (tmp_path / "p.json").write_text(json.dumps({"steps": steps, "summary": {"objective": 1e9}}))
    (tmp_path / "p.csv").write_text(
        "My order\nStep;Line;LOAD;Storage;storage_mw:S5\n1;1-4;4A\n\n3;4-5;;S5;2,5\n", "utf-16"
    )
    plans = [replay("ieee9-storage", tmp_path / name) for name in ("p.json", "p.csv")]
    assert plans[0].steps == plans[1].steps
    assert (len(plans[0].steps), plans[0].summary.objective) == (70, 1.5 * 70 + 2 * 68)


@pytest.mark.parametrize(
    ("text", "words"),
    [
        ('{"steps": [{"step": 1, "lode": "4A"}]}', "Did you mean 'load'"),
        ('{"steps": [{"step": 1, "load": "4Z"}]}', "step 1: load"),
        ('{"steps": [{"step": 1}, {"step": 1}]}', "2 times"),
        ('{"steps": [{"step": 1, "storage_mw": {"S5": NaN}}]}', "finite"),
        ('{"steps": [{"step": 99, "line": "1-4"}]}', "max_steps"),
        ('{"format": 7, "steps": []}', "Upgrade"),
        ('{"steps": [', "not valid JSON"),
    ],
)
def test_a_bad_plan(tmp_path, text, words):
    (tmp_path / "p.json").write_text(text)
    with pytest.raises(InputError, match=rf"p\.json: .*{words}"):
        replay("ieee9-storage", tmp_path / "p.json")
