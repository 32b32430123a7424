"""Risk on the command line, in suites, in reports and in `import`."""

import csv

import numpy as np
import pytest
from builders import FIXTURES, run, shed_and_dark
from scipy import stats

from experiments.benchmark.risks import wilson, worst_tenth
from experiments.benchmark.suite import load_suite
from experiments.results import Result
from experiments.words import exposure_line
from restore_env import InputError, Relay, import_case, load_case, replay, risk_scenario, save_case
from restore_env.case import has_odds

GRID = FIXTURES / "grid.raw"


def test_a_plan_under_drawn_events_replays_with_the_same_seed(tmp_path):
    planned = run(
        "plan", "ieee9-risk", "--risk-seed", 12, "--effort", 0.05, "--survive-trips", "--out", tmp_path / "p.csv"
    )
    assert planned.returncode == 0, planned.stderr
    assert "G3 trips at" in planned.stdout
    assert "would leave an island dark in" in planned.stdout
    again = run("replay", "ieee9-risk", tmp_path / "p.csv", "--risk-seed", 12)
    delay = f"{replay(risk_scenario('ieee9-risk', 12)[0], tmp_path / 'p.csv').summary.weighted_delay:.1f}"
    assert (again.returncode, delay in again.stdout, delay in planned.stdout) == (0, True, True)


def test_a_suite_gives_each_planner_the_same_faults_and_a_table_of_risks(tmp_path):
    done = run("benchmark", FIXTURES / "suite-3.toml", "--out", tmp_path, "--jobs", 1)
    assert done.returncode == 0, done.stderr
    rows = list(csv.DictReader((tmp_path / "results.csv").read_text().splitlines()))
    own = [row for row in rows if (row["case"], row["planner"]) == ("ieee9-risk", "greedy")]
    for row in rows:
        truth, drawn = load_case(tmp_path / row["case_file"]), risk_scenario("ieee9-risk", int(row["seed"]))[0]
        assert [x.trip_after_minutes for x in truth.generators] == [x.trip_after_minutes for x in drawn.generators]
        assert (truth == drawn) == (row["case"] == "ieee9-risk")
        summary = replay(truth, tmp_path / row["plan_file"]).summary
        assert (summary.weighted_delay, summary.blackouts) == (float(row["weighted_delay"]), int(row["blackouts"]))
    delays, dark = sorted(float(row["weighted_delay"]) for row in own), sum(row["blackouts"] != "0" for row in own)
    line = (
        (tmp_path / "table.md").read_text().split("worst tenth")[1].split("| ieee9-risk | greedy |")[1].split("\n")[0]
    )
    mean, tail, _, share = (cell.split()[0] for cell in line.split("|")[:4])
    assert (float(mean), float(tail)) == pytest.approx(
        (np.mean(delays), (delays[-1] + 0.2 * delays[-2]) / 1.2), abs=0.5
    )
    assert 0 < int(share) == round(100 * dark / 12)


def test_the_intervals_and_the_worst_tenth():
    for count in (0, 3, 40):
        assert wilson(count, 40) == pytest.approx(tuple(stats.binomtest(count, 40).proportion_ci(method="wilson")))
    assert [worst_tenth(np.arange(runs, dtype=float)) for runs in (1, 5, 30)] == [0, 4, 28]


def test_only_a_case_with_odds_can_be_left_unvaried(tmp_path):
    (tmp_path / "s.toml").write_text('seeds = 2\nplanners = ["greedy"]\ncases = [{ case = "ieee9", vary = false }]')
    with pytest.raises(InputError, match="Give seeds and a case with odds"):
        load_suite(str(tmp_path / "s.toml"), [], None)


def test_the_summary_counts_the_steps_in_which_a_trip_would_darken_an_island():
    assert "dark in 2 of 8 steps" in exposure_line(Result("plan", *shed_and_dark()))


def imported(folder, table, **options):
    (folder / "u.csv").write_text(table)
    return import_case(GRID, units=folder / "u.csv", **options)


@pytest.mark.parametrize(
    ("header", "cells"),
    [
        ("start_failure,trips_per_hour", "0.25,0.5"),
        ("Start-up failure (%),Trip rate (1/h)", "25,0.5"),
        ("Probability of failure to start,Trips per day", "25%,12"),
        ("StartFailure,trips/year", "0.25,4380"),
    ],
)
def test_a_units_table_gives_odds_and_the_options_give_the_rest(tmp_path, header, cells):
    plain = import_case(GRID).case
    name = next(x.name for x in plain.generators if not x.black_start)
    case = imported(tmp_path, f"unit,{header}\n{name},{cells}\n", start_failure=0.1, trips_per_hour=0.01).case
    odds = {x.name: (x.start_failure, x.trips_per_hour) for x in case.generators}
    assert odds == {x.name: (0.1 * (not x.black_start), 0.01) for x in plain.generators} | {name: (0.25, 0.5)}
    assert (case.loads, case.max_steps) == (plain.loads, 4 * (plain.max_steps + 15))


def test_odds_out_of_range_are_refused_and_unclear_ones_are_skipped_with_a_note(tmp_path):
    with pytest.raises(InputError, match=r"row 2.*'start failure': 25.0 is not allowed"):
        imported(tmp_path, "unit,start failure\nG12,25\n")
    made = imported(tmp_path, "unit,cranking_mw,trip rate,failed starts,Start reliability %\nG12,1,1,1,95\n")
    assert not has_odds(made.case)
    assert any("Skipped" in note and "'trip rate', 'failed starts'" in note for note in made.notes)


def test_the_command_adds_relays_in_any_order(tmp_path):
    relays = "--relay", "-1.6:15%", "--relay=-1.2:0.1"
    done = run("import", GRID, "--out", tmp_path / "c.toml", *relays, "--trips-per-hour", 0.1, "--restart-minutes", 10)
    assert done.returncode == 0, done.stderr
    case = load_case(tmp_path / "c.toml")
    assert (case.relays, case.restart_minutes) == ((Relay(hz=-1.2, share=0.1), Relay(hz=-1.6, share=0.15)), 10)


PEEK = """
from restore_env import Action
from restore_env.case import has_events

class Peek:
    def reset(self, case):
        self.notes = [f"sees {has_events(case)}"]

    def act(self, state):
        return Action()
"""


def test_a_suite_shows_the_events_of_a_case_only_to_one_who_knows_the_truth(tmp_path):
    save_case(shed_and_dark()[0], tmp_path / "c.toml")
    (tmp_path / "peek.py").write_text(PEEK)
    seer = '{ name = "seer", planner = "peek:Peek", knows_truth = true }'
    (tmp_path / "s.toml").write_text(f'cases = ["c.toml"]\nplanners = ["peek:Peek", {seer}]')
    assert run("benchmark", "s.toml", "--out", "out", "--jobs", 1, cwd=tmp_path).returncode == 0
    rows = csv.DictReader((tmp_path / "out" / "results.csv").read_text().splitlines())
    assert [row["notes"] for row in rows] == ["sees False", "sees True"]


def test_under_risk_the_gap_is_starred_and_only_runs_with_odds_count_for_blackouts(tmp_path):
    from experiments.benchmark.risks import risk_table
    from experiments.benchmark.standings import standings, standings_notes, standings_table
    from experiments.benchmark.store import Store
    from planners import lower_bound
    from restore_env.case import without_odds

    store = Store(FIXTURES / "results-3-risk")
    runs, manifest = [x for x in store.latest.values() if x.case == "ieee9-risk"], store.manifest()
    calm = lower_bound(without_odds(load_case("ieee9-risk"))).weighted_delay
    assert [(x.delay_bound, x.calm_bound) for x in runs] == [(None, pytest.approx(calm))] * 3
    rows = standings(store, manifest)
    gap = 100 * (np.mean([x.weighted_delay for x in runs]) / calm - 1)
    assert [row[-1].count("*") for row in standings_table(rows, "greedy").rows] == [1, 0]
    assert standings_table(rows, "greedy").rows[0][-1] == f"{gap:+.1f}*"
    rows[0].by_seed("blackouts")[:], rows[0].by_seed("trips")[:] = (1, 0, 0), (1, np.nan, 0)
    assert risk_table(rows).rows[0][-1].startswith("50 ")
    assert not any("cut a proof short" in note for note in standings_notes(rows, manifest))
    rows[0].by_seed("bound_cut_short")[0] = True
    assert any("cut a proof short" in note for note in standings_notes(rows, manifest))
