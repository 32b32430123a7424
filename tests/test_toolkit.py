"""The toolkit's answers are those that `step` gives."""

import random
import re
from dataclasses import replace

import pytest
from builders import ROOT, after, battery, chain, random_case, unit

from planners import Greedy, Random, Search
from restore_env import Action, InputError, Load, initial_state, load_case, play, replay, step
from restore_env.toolkit import SWITCHING_PARTS, is_dead_end, largest_pickup_mw, legal_moves, try_steps, with_setpoints


def states_on_the_way(case, planner):
    state = initial_state(case)
    for action in play(case, planner).actions[:14]:
        yield state
        state = step(state, action)[0]


def names(case):
    groups = case.lines, case.loads, case.generators, case.storage
    return {part: [x.name for x in group] for part, group in zip(SWITCHING_PARTS, groups, strict=True)}


def is_legal(outcome):
    return not outcome.rejected and outcome.end != "unbalanced"


def test_legal_moves_are_those_that_step_does_not_reject():
    stopped_by_dispatch = 0
    for seed in range(25):
        case, r = random_case(seed), random.Random(seed)
        for state in states_on_the_way(case, Random(seed=seed)):
            beside = Action(line=r.choice([None, *names(case)["line"]]))
            found, reachable = legal_moves(state, beside), legal_moves(state, beside, network_only=True)
            for part, own in names(case).items():
                outcomes = {name: step(state, replace(beside, **{part: name}))[1] for name in own}
                assert found[part] == [name for name in own if is_legal(outcomes[name])]
                rules = {name: {x.rule for x in outcomes[name].rejected[:1] if x.part == part} for name in own}
                assert set(found[part]) <= set(reachable[part])
                assert not any(rules[name] & {"no live path", "already on"} for name in reachable[part])
            stopped_by_dispatch += found != reachable
    assert stopped_by_dispatch


def test_trials_are_steps_that_work():
    verdicts = set()
    for seed in range(25):
        case, r = random_case(seed), random.Random(seed)
        pairs = [
            (
                state,
                Action(
                    **{
                        part: r.choice([None, None, *own])
                        for part, own in legal_moves(state, network_only=True).items()
                    }
                ),
            )
            for state in states_on_the_way(case, Greedy())
            for _ in range(4)
        ]
        for (state, action), trial, legal, aided in zip(
            pairs, try_steps(pairs), try_steps(pairs, simulate=False), try_steps(pairs, setpoints="bank"), strict=True
        ):
            following, outcome = step(state, action)
            assert (bool(legal), bool(trial)) == (is_legal(outcome), is_legal(outcome) and outcome.secure)
            assert not trial or (trial.state, trial.nadir_hz) == (following, outcome.nadir_hz)
            if aided:
                following, outcome = step(state, aided.action)
                assert (aided.state, outcome.secure, outcome.rejected) == (following, True, ())
            verdicts.add((bool(legal), bool(trial), bool(aided)))
    assert verdicts >= {(False, False, False), (True, False, False), (True, False, True), (True, True, True)}


def test_the_largest_pickup_is_the_edge_of_what_works():
    for seed in range(30):
        case = random_case(seed)
        case = case.replace(lines=[line.replace(rating_mw=None) for line in case.lines])
        case = case.replace(loads=[*case.loads, Load(name="probe", bus=1, mw=1e5)])
        actions = play(case, Greedy()).actions[: seed % 9]

        def state_with(mw, case=case, actions=actions):
            return after(case.replace_element("probe", mw=mw), *map(vars, actions))[0]

        mw = largest_pickup_mw(state_with(1))
        works = [bool(with_setpoints(state_with(share * mw), Action(load="probe"))) for share in (0.98, 1.04)]
        assert works[0], seed
        # The toolkit keeps half the settling band in hand.
        assert not works[1] or step(state_with(1.04 * mw), Action(load="probe"))[1].nadir_hz > case.nadir_limit_hz


def test_the_largest_pickup_on_the_papers_case():
    state = after(load_case("ieee9-storage"), {"line": "1-4"})[0]
    assert largest_pickup_mw(state) == pytest.approx(8.42, abs=0.01)
    assert largest_pickup_mw(state, Action(line="4-5", storage="S5")) > 16


def test_setpoints_bank_or_rest():
    state = after(chain(1, [("A", 1, 7), ("B", 1, 1), ("C", 1, 15)], storage=[battery(1)]), {"load": "A"})[0]
    action = Action(load="B", storage="S")
    assert with_setpoints(state, action).storage_mw["S"] < -5
    assert with_setpoints(state, action, aim="rest") == action


def test_a_start_with_too_little_load_is_a_dead_end():
    case = chain(1, [("A", 1, 5)], [unit("G2", 1, min_mw=20, cranking_minutes=4)])
    assert is_dead_end(after(case, {"generator": "G2"})[0])
    assert replay(case, [Action(generator="G2"), Action(load="A")]).summary.end == "unbalanced"
    fine = after(case.replace_element("G2", min_mw=4), {"generator": "G2"})[0]
    assert (is_dead_end(fine), is_dead_end(fine, largest_step_mw=1)) == (False, True)


def test_bad_questions():
    state, over = initial_state("ieee9"), after(chain(1), {})[0]
    for ask, words in (
        (lambda: try_steps([(state, Action()), (initial_state("ieee39"), Action())]), "different cases"),
        (lambda: try_steps([(state, Action(load="nothing"))]), "no load"),
        (lambda: try_steps([], setpoints="charge"), "setpoints"),
        (lambda: legal_moves(over), "ended"),
    ):
        with pytest.raises(InputError, match=words):
            ask()


def test_the_docs_beam_search_is_short_secure_and_close_to_ours():
    (code,) = [
        x for x in re.findall(r"```python\n(.*?)```", (ROOT / "docs/toolkit.md").read_text(), re.S) if "beam" in x
    ]
    assert len(code.splitlines()) <= 60
    assert set(re.findall(r"from (\S+) import", code)) <= {"restore_env", "restore_env.case", "restore_env.toolkit"}
    example, case = {"__name__": "example"}, load_case("ieee9-storage")
    exec(code, example)
    summary = replay(case, example["beam_search"](case)).summary
    assert (summary.completed, summary.insecure_steps, summary.rejected_actions) == (True, 0, 0)
    assert summary.weighted_delay <= 1.03 * play(case, Search()).summary.weighted_delay
